// A shard stops a write that reaches it by mistake, or that leaves the keys which were locked for it.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { open, procedure } from 'sprintdb';
import { Router } from '#src/query/router.js';
import { Confinement } from '#src/sql/analysis/confinement.js';
import { partition, replicate, run, statement, TestShard } from './test-shard.js';

const ELSEWHERE = { code: 'UNSUPPORTED', message: /belongs on shard 0/ };
const UNLOCKED = { code: 'UNSUPPORTED', message: /key was not locked/ };

/** Shard 1 of 2, which holds the odd keys. */
function oddShard() {
  const shard = new TestShard({ shard: 1, shards: 2 });
  shard.run(
    'CREATE TABLE t (id INTEGER PRIMARY KEY, k, v)',
    'CREATE TABLE w (v, k, PRIMARY KEY (k)) WITHOUT ROWID',
    'CREATE TABLE child (k, kind REFERENCES kind ON DELETE SET NULL)',
    'CREATE TABLE kind (id INTEGER PRIMARY KEY)',
    'CREATE TABLE single (v)',
    'CREATE VIRTUAL TABLE words USING fts5 (v)',
    'CREATE VIEW route (k, v) AS SELECT 0, 0',
    `CREATE TRIGGER routed INSTEAD OF INSERT ON route BEGIN
       INSERT INTO t (k) VALUES (1), (new.k);
       INSERT INTO single SELECT 1 WHERE new.v = 'single';
       INSERT INTO words SELECT 'word' WHERE new.v = 'postponed';
       INSERT INTO words SELECT 'word' WHERE new.v = 'words' UNION SELECT 'word' WHERE 0;
     END`,
    ...['t', 'w', 'child'].map((table) => partition(table, 'k')),
    replicate('kind'),
    'INSERT INTO t VALUES (1, 1, 0), (3, 3, 0)',
    'INSERT INTO w VALUES (0, 1), (0, 3)',
    'INSERT INTO kind VALUES (1)',
    'INSERT INTO child VALUES (3, 1)',
  );
  return shard;
}

const apply = (table, columns, rows, more) => ({ type: 'apply', images: [{ table, columns, rows }], ...more });
const onKeyOne = (sql, params) => statement(sql, params, { keys: [1] });
const T = ['id', 'k', 'v'];

const UNDO_THE_STATEMENT = [
  [statement('INSERT INTO t VALUES (?, ?, ?), (?, ?, ?)', [5, 1, 0, 7, 2, 0]), ELSEWHERE],
  [statement("INSERT INTO t (k) SELECT 1 UNION ALL SELECT '2'"), ELSEWHERE],
  [statement('INSERT OR FAIL INTO t (k) VALUES (1), (2)'), ELSEWHERE],
  [statement('UPDATE t SET k = k * k / 2 + (k = 1)'), ELSEWHERE],
  [statement('UPDATE t SET k = (SELECT 2)'), ELSEWHERE],
  [statement('UPDATE w SET k = 2 WHERE k = 3'), ELSEWHERE],
  [statement('INSERT INTO w VALUES (0, 1) ON CONFLICT DO UPDATE SET k = 2'), ELSEWHERE],
  [statement('INSERT INTO route VALUES (2, 0)'), ELSEWHERE],
  [statement("INSERT INTO route VALUES (1, 'single')"), ELSEWHERE],
  [statement("INSERT INTO route VALUES (1, 'postponed')"), ELSEWHERE],
  [statement('INSERT INTO single VALUES (?)', [1]), ELSEWHERE],
  [statement('DELETE FROM single'), ELSEWHERE],
  [statement("INSERT INTO words VALUES ('word')"), ELSEWHERE],
  [{ type: 'refill', table: 'words_content', rows: [[1n, 'word']], first: true }, ELSEWHERE],
  [apply('t', T, [{ before: [1n, 1n, 0n], after: [1n, 2n, 0n] }]), ELSEWHERE],
  [apply('t', T, [{ after: [null, 2n, 0n] }]), ELSEWHERE],
  [apply('single', ['v'], [{ after: [1n] }]), ELSEWHERE],
  [onKeyOne('INSERT INTO t VALUES (?, ?, ?)', [5, 3, 0]), UNLOCKED],
  [onKeyOne('UPDATE t SET v = v + 1'), UNLOCKED],
  [onKeyOne('UPDATE t SET v = (SELECT 1)'), UNLOCKED],
  [onKeyOne('UPDATE w SET v = v + 1'), UNLOCKED],
  [onKeyOne('UPDATE t SET k = 1'), UNLOCKED],
  [onKeyOne('UPDATE t SET id = id + 10, k = 1'), UNLOCKED],
  [onKeyOne('UPDATE t SET k = 3 WHERE k = 1'), UNLOCKED],
  [onKeyOne('DELETE FROM t'), UNLOCKED],
  [onKeyOne('DELETE FROM kind'), UNLOCKED],
  [onKeyOne('INSERT INTO route VALUES (3, 0)'), UNLOCKED],
  [statement('DELETE FROM t', [], { keys: [1, 5, 7, 9, 11, 13, 15, 17, 19] }), UNLOCKED],
  [apply('t', T, [{ before: [3n, 1n, 0n] }], { keys: [1] }), UNLOCKED],
  [apply('kind', ['id'], [{ before: [1n] }], { keys: [1], cascade: true }), UNLOCKED],
];

/** These show only once the statement has ended, when it can no longer be undone alone. */
const UNDO_THE_TRANSACTION = [
  [onKeyOne('REPLACE INTO t VALUES (3, 1, 0)'), UNLOCKED],
  [statement("INSERT INTO route VALUES (1, 'words')"), ELSEWHERE],
];

for (const kind of ['one-shot', 'interactive']) {
  test(`a misrouted write fails, and leaves nothing in memory or in the log (${kind})`, () => {
    for (const [operation, error] of [...UNDO_THE_STATEMENT, ...UNDO_THE_TRANSACTION]) {
      const name = operation.sql ?? `${operation.type} ${operation.table ?? operation.images[0].table}`;
      // A new shard, since a statement takes its shortcut only while no other has made capture triggers.
      const shard = oddShard();
      shard.run('CREATE TABLE forgets_triggers (a)');
      const before = shard.contents();
      const transaction = shard.begin(kind);
      assert.throws(() => run(transaction, operation), error, name);
      const endsTransaction = UNDO_THE_TRANSACTION.some(([each]) => each === operation);
      assert.equal(transaction.rolledBack, endsTransaction, name);
      if (endsTransaction) transaction.abort();
      else shard.commit(transaction);
      assert.deepEqual(shard.contents(), before, name);
      assert.deepEqual(shard.replayed().contents(), before, name);
    }
  });
}

test('a row may leave a shard on which it does not belong, and may not change there', () => {
  const shard = oddShard();
  shard.run('UPDATE t SET v = 2', partition('t', 'v'));
  assert.throws(() => shard.run('UPDATE t SET k = 5'), ELSEWHERE);
  shard.run(apply('t', T, [{ before: [1n, null, null] }, { before: [3n, null, null] }]));
  assert.deepEqual(shard.rows('SELECT * FROM t'), []);
});

async function openAccounts(t, procedures = {}) {
  const db = await open(':memory:', { shards: 2, procedures });
  t.after(() => db.close());
  await db.exec(
    'CREATE TABLE account (id, cents); PARTITION TABLE account ON (id); INSERT INTO account VALUES (1, 0), (3, 0)',
  );
  return db;
}

async function assertUnchanged(db) {
  const { rows } = await db.query('SELECT * FROM account ORDER BY id', [], { rowMode: 'array' });
  assert.deepEqual(rows, [
    [1, 0],
    [3, 0],
  ]);
}

test('a client that is made to choose the wrong shard stores nothing', async (t) => {
  const db = await openAccounts(t);
  const { route } = Router.prototype;
  const planted = t.mock.method(Router.prototype, 'route', function (...args) {
    const chosen = route.apply(this, args);
    return { ...chosen, shard: 1 - chosen.shard };
  });
  const insert = 'INSERT INTO account VALUES (2, 5)';
  await assert.rejects(db.query(insert), ELSEWHERE);
  await assert.rejects(
    db.transaction((tx) => tx.query(insert)),
    ELSEWHERE,
  );
  planted.mock.restore();
  await assertUnchanged(db);
});

test('a procedure whose statements are wrongly taken to stay on its key stores nothing', async (t) => {
  const payAll = procedure({ key: () => 1, run: (shard) => shard.run('UPDATE account SET cents = 5') });
  const db = await openAccounts(t, { payAll });
  t.mock.method(Confinement.prototype, 'bind', () => []);
  await assert.rejects(db.call('payAll'), UNLOCKED);
  await assertUnchanged(db);
});
