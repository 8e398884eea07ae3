import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { Database } from '#src/client/database.js';
import { open, procedure, sqlAggregate, sqlFunction } from '#src/client/index.js';
import { startEmbedded } from '#src/cluster/connect/embedded.js';
import { loadProcedures, unloadedProcedures } from '#src/protocol/procedure.js';
import { exportFile } from '#src/tools/transfer/export/export.js';
import { restoreFile } from '#src/tools/transfer/import/restore.js';
import { TestShard } from '../sqlite/test-shard.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { newJob, newPath, openEmpty } from '../transfer/support.js';
import { openWith, rowsOf, stepsOf, Twins } from './twins.js';

const PURE = { deterministic: true };
const EXACT = { deterministic: true, safeIntegers: true };
let counter = 100;
let runningShard;

/** Plain SQLite gets these definitions too. */
const SCALARS = {
  twice: [EXACT, (value) => (value === null ? null : value * 2n)],
  shout: [PURE, (text) => `${text}!`.toUpperCase()],
  glue: [{ varargs: true }, (...parts) => parts.join('+')],
  regexp: [PURE, (pattern, text) => BigInt(new RegExp(pattern).test(text))],
};
const AGGREGATES = {
  product: { ...EXACT, start: 1n, step: (all, value) => all * value, inverse: (all, value) => all / value },
  sorted: { start: () => [], step: (all, value) => void all.push(value), result: (all) => all.sort().join() },
};

const refuse = (value, refused) => {
  if (value === refused) throw new Error(`not ${refused}`);
  return value;
};
const RETURNED = { object: {}, huge: 2n ** 63n, yes: true, whole: 2, half: 0.5, bytes: Uint8Array.of(1) };

const MODULE = {
  ...Object.fromEntries(Object.entries(SCALARS).map(([name, parts]) => [name, sqlFunction(...parts)])),
  ...Object.fromEntries(Object.entries(AGGREGATES).map(([name, options]) => [name, sqlAggregate(options)])),
  next: sqlFunction(() => ++counter),
  liar: sqlFunction(PURE, (_) => ++counter),
  unless: sqlFunction(PURE, refuse),
  last_unless: sqlAggregate({ step: (_, value, refused) => refuse(value, refused), result: (last) => last.valueOf() }),
  give: sqlFunction((kind) => (kind === 'promise' ? Promise.reject(new Error('late')) : RETURNED[kind])),
  reenter: sqlFunction(() => runningShard.get('SELECT 1 AS one').one),
  helper: () => 'An export without a mark is no function.',
  run: procedure({
    key: ([key]) => key,
    run: (shard, [, sql, ...params]) => {
      runningShard = shard;
      return shard.all(sql, params);
    },
  }),
};

const SCHEMA = `
  CREATE TABLE item (id INTEGER PRIMARY KEY, kind TEXT, n INTEGER, label TEXT DEFAULT (shout('new')));
  CREATE TABLE audit (id INTEGER, note TEXT);
  CREATE TABLE kind (name TEXT PRIMARY KEY, n INTEGER);
  PARTITION TABLE item ON (id); PARTITION TABLE audit ON (id); REPLICATE TABLE kind;
  CREATE VIEW by_kind AS SELECT kind, product(n) AS n FROM item GROUP BY kind;
  CREATE TRIGGER noted AFTER UPDATE OF n ON item BEGIN INSERT INTO audit VALUES (new.id, glue(old.n, new.n)); END;
  INSERT INTO kind VALUES ('a', 1), ('b', 2);
  INSERT INTO item (id, kind, n) VALUES (1, 'a', 2), (2, 'b', 3), (3, 'a', 4), (4, 'b', 5), (5, 'ab', 6), (6, 'a', 7)`;

const twins = new Twins();
let connection;
let db;

before(async () => {
  const procedures = await loadProcedures([MODULE]);
  connection = await startEmbedded(':memory:', { shards: 3, procedures });
  db = twins.db = newClient(procedures);
  for (const [name, parts] of Object.entries(SCALARS)) twins.plain.function(name, ...parts);
  for (const [name, options] of Object.entries(AGGREGATES)) twins.plain.aggregate(name, options);
  await twins.exec(SCHEMA);
});
after(async () => {
  await db.close();
  await connection.close();
});

/** Closing this client leaves the node running. */
function newClient(procedures) {
  return new Database({ ...connection, close: async () => {} }, { procedures });
}

test('functions answer as in plain SQLite, wherever the statement runs', async () => {
  await twins.agree(`
    SELECT twice(21), shout('a'), glue(), glue(1, 2.5, 'x');
    SELECT * FROM item WHERE id = twice(2);
    SELECT id FROM item WHERE kind REGEXP '^a' AND kind NOT REGEXP 'b$';
    SELECT twice(n) FROM item ORDER BY twice(-n) LIMIT 2;
    SELECT shout(kind), sum(twice(n)) FROM item GROUP BY 1;
    SELECT product(n), sorted(kind), sorted(DISTINCT kind), count(*) FROM item;
    SELECT product(n), sorted(kind) FROM item WHERE n < 0;
    SELECT id, product(n) FROM item GROUP BY id;
    SELECT n FROM (SELECT max(id) AS top, id, product(n) AS n FROM item) WHERE id = 6;
    SELECT (SELECT product(item.n)) FROM item;
    SELECT id, product(n) OVER (ORDER BY id ROWS 1 PRECEDING) FROM item;
    SELECT * FROM by_kind;
    SELECT a.id, b.id FROM item a JOIN item b ON a.n = twice(b.n) WHERE b.kind REGEXP 'a';
    UPDATE item SET n = twice(n) WHERE kind REGEXP 'b' RETURNING id, shout(kind);
    UPDATE item SET id = twice(id) + 10, n = n + 1 WHERE id = 1;
    UPDATE kind SET n = twice(n);
    INSERT INTO item (id, kind, n) VALUES (twice(10), shout('c'), 1), (twice(11), 'c', 2);
    INSERT INTO audit SELECT 0, sorted(n) FROM item;
    CREATE TABLE copied AS SELECT shout(kind) AS kind, product(n) AS n FROM item GROUP BY kind;
    SELECT * FROM item; SELECT * FROM audit; SELECT * FROM kind; SELECT * FROM copied;
    /* fails: wrong number of arguments */ SELECT twice(1, 2) FROM item;
    /* fails: no such function: helper */ SELECT helper() FROM item`);
  assert.deepEqual(await db.call('run', [4, 'SELECT shout(kind) AS k FROM item WHERE id = twice(?)', 2]), [
    { k: 'B!' },
  ]);
  await assert.rejects(db.call('run', [4, 'SELECT typo(n) FROM item WHERE id = 4']), /no such function: typo$/);
});

test('a deterministic function names a key and filters on the shards, and no other does', async () => {
  assert.deepEqual(await stepsOf(db, 'SELECT * FROM item WHERE id = twice(2)'), [`run ${await db.locate('item', 4)}`]);
  assert.deepEqual(await stepsOf(db, 'SELECT * FROM item WHERE id = next()'), ['run 0, 1, 2']);
  assert.deepEqual(await stepsOf(db, 'SELECT id, product(n) FROM item GROUP BY id'), [
    'push down 0, 1, 2',
    'finish client',
  ]);
  const gathered = async (where) => (await rowsOf(db, `EXPLAIN SELECT product(n) FROM item WHERE ${where}`))[0][2];
  assert.match(await gathered("kind REGEXP 'a'"), /REGEXP/);
  assert.doesNotMatch(await gathered('n < next()'), /next/);

  assert.equal((await rowsOf(db, 'SELECT DISTINCT (SELECT next()) FROM item')).length, 1);
  await db.exec(`CREATE TABLE ticket (id INTEGER DEFAULT (next()), x); PARTITION TABLE ticket ON (id);
    INSERT INTO ticket (x) VALUES (1), (2), (3); INSERT INTO ticket VALUES (next(), 4); UPDATE kind SET n = next()`);
  const tickets = await rowsOf(db, 'SELECT id, x FROM ticket');
  assert.equal(new Set(tickets.map(([id]) => id)).size, 4);
  for (const [id, x] of tickets) assert.deepEqual(await rowsOf(db, 'SELECT x FROM ticket WHERE id = ?', [id]), [[x]]);
  assert.equal((await rowsOf(db, "SELECT DISTINCT kind.n FROM item, kind WHERE name = 'a'")).length, 1);
});

test('values convert as parameters do, and a failing function fails only its statement', async () => {
  const types = "SELECT give('yes'), typeof(give('whole')), give('half'), hex(give('bytes')), give('nothing')";
  assert.deepEqual(await rowsOf(db, types), [[1, 'integer', 0.5, '01', null]]);
  for (const [kind, message] of [
    ['object', /"give" returned an Object/],
    ['huge', /"give" returned an integer of more than 64 bits/],
    ['promise', /"give" returned a promise/],
  ]) {
    await assert.rejects(db.query('SELECT give(?) FROM item', [kind]), { code: 'MISUSE', message });
  }

  const contents = () => rowsOf(db, 'SELECT id, n FROM item UNION ALL SELECT * FROM audit ORDER BY 1, 2');
  const earlier = await contents();
  await db.exec('CREATE TABLE doomed (id DEFAULT (unless(4, 4))); PARTITION TABLE doomed ON (id)');
  await db.transaction(async (tx) => {
    for (const sql of [
      'SELECT * FROM item WHERE id = unless(4, 4)',
      'SELECT last_unless(unless(id, 4), 0) FROM item WHERE id >= 4',
      'UPDATE item SET n = unless(id, 4)',
      'INSERT INTO doomed DEFAULT VALUES',
      'UPDATE OR FAIL item SET id = unless(id, 4) + 100',
      'INSERT INTO audit SELECT id, last_unless(id, 4) FROM item GROUP BY id',
      'INSERT OR FAIL INTO audit SELECT id, last_unless(id, 4) FROM item GROUP BY id',
    ]) {
      await assert.rejects(tx.query(sql), { code: 'SQLITE_ERROR', message: /unless" threw: not 4$/ }, sql);
    }
  });
  await assert.rejects(db.call('run', [4, 'UPDATE item SET n = reenter() WHERE id = 4']), /cannot run statements/);
  assert.deepEqual(await contents(), earlier);
});

test('two databases in one process keep their own functions', async (t) => {
  const procedures = { twice: sqlAggregate({ start: 0, step: (all, value) => all + 2 * value }) };
  const other = await openWith(t, 'CREATE TABLE item (id); PARTITION TABLE item ON (id)', { procedures });
  await other.exec('INSERT INTO item VALUES (2), (3), (4)');
  const sql = 'SELECT twice(id) FROM item WHERE id IN (2, 3, 4) ORDER BY 1';
  assert.deepEqual(await rowsOf(other, sql), [[18]]);
  assert.deepEqual(await rowsOf(db, sql), [[4], [6], [8]]);
});

test('a client that lacks a function refuses what it would have to guess, and says how to supply it', async (t) => {
  // The node's network has room for one client, so this test is the last that uses `db`.
  await db.close();
  const lacking = newClient(unloadedProcedures(new Error('It is lost.')));
  t.after(() => lacking.close());
  for (const sql of [
    'SELECT product(n) FROM item',
    'SELECT n FROM (SELECT id, product(n) AS n FROM item) WHERE id = 4',
    "SELECT * FROM item WHERE kind REGEXP 'a'",
    'SELECT * FROM by_kind',
    'UPDATE item SET n = 1',
    'CREATE TABLE other AS SELECT twice(n) FROM item',
  ]) {
    await assert.rejects(lacking.query(sql), { code: 'CONFIG', message: /under "procedures".* It is lost\.$/ }, sql);
  }
  await assert.rejects(lacking.query('SELECT typo(n) FROM item'), { message: 'no such function: typo' });
  assert.deepEqual(await rowsOf(lacking, 'SELECT twice(4)'), [[8]]);
});

test('bad definitions are refused by name', async () => {
  const one = sqlFunction(() => 1);
  const step = () => {};
  for (const [name, definition, reason] of [
    ['Lower', one, "SQLite's own"],
    ['bm25', one, "SQLite's own"],
    ['sqlite_rename_table', one, "SQLite's own"],
    ['_sprintdb_tick', one, "SprintDB's own"],
    ['sprint_sum', one, "SprintDB's own"],
    ['a b', one, 'letters'],
    ['regexp', sqlAggregate({ step }), 'scalar'],
    ['f', sqlFunction(async () => 1), 'remove async'],
    ['f', sqlAggregate({ step, result: async () => 1 }), 'remove async'],
    ['f', sqlAggregate({ step, start: [] }), 'share'],
    ['f', sqlFunction({ determinstic: true }, step), 'no option "determinstic"'],
    ['f', sqlFunction({ varargs: 1 }, step), 'boolean'],
  ]) {
    const refusal = { code: 'CONFIG', message: new RegExp(`"${name}" .*${reason}`) };
    await assert.rejects(open(':memory:', { procedures: { [name]: definition } }), refusal);
  }
  await assert.rejects(loadProcedures([{ f: one }, { F: sqlFunction(step) }]), /Two SQL functions are named "F"/);
  assert.throws(() => sqlFunction({}), { code: 'MISUSE' });
});

test('replay and checkpoints need no function', async () => {
  const shard = new TestShard();
  const { functions } = await loadProcedures([MODULE]);
  shard.database.provide(() => functions);
  shard.run(
    'CREATE TABLE t (a, b DEFAULT (next()), twice)',
    'CREATE TABLE log (a)',
    'CREATE INDEX plain ON t (twice)',
    'CREATE VIEW v AS SELECT product(a) AS p, product(a) OVER (ORDER BY b) AS q FROM t',
    "CREATE TRIGGER r AFTER INSERT ON t WHEN new.a REGEXP '1' BEGIN INSERT INTO log VALUES (next()); END",
    'INSERT INTO t (a) VALUES (1), (2)',
    'UPDATE t SET a = next()',
    'UPDATE t SET b = liar(a)',
    'ALTER TABLE t RENAME a TO c',
    'CREATE TABLE u AS SELECT shout(c) FROM t',
  );
  for (const sql of [
    'CREATE INDEX i ON t (shout(c))',
    "CREATE UNIQUE INDEX i ON t (c) WHERE c REGEXP 'x'",
    'CREATE TABLE w (a CHECK ("Twice"(a) > 0))',
    'CREATE TABLE w (a, b AS (twice(a)) STORED)',
    'ALTER TABLE t ADD d AS (twice(c))',
    'ALTER TABLE t ADD d CHECK (twice(c) > 0)',
  ]) {
    assert.throws(() => shard.run(sql), { code: 'UNSUPPORTED', message: /recoverable without it/ }, sql);
  }
  assert.throws(() => shard.run('INSERT INTO log SELECT last_unless(rowid, 2) FROM t GROUP BY rowid'), /not 2/);
  shard.run('CREATE VIEW whole AS SELECT product(c) FROM t HAVING product(c) > 1');
  assert.throws(() => shard.run('ALTER TABLE t RENAME TO s'), { code: 'UNSUPPORTED', message: /view whole/ });
  shard.assertDurable();
});

test('a database opens, and its backup restores, without its functions', async (t) => {
  const folder = join(temporaryFolder(), 'data');
  const first = await open(folder, { shards: 2, procedures: MODULE });
  await first.exec(`${SCHEMA}; CREATE TRIGGER checked BEFORE INSERT ON kind BEGIN SELECT unless(new.n, 0); END`);
  await first.close();
  const second = await open(folder);
  try {
    assert.deepEqual(await rowsOf(second, 'SELECT label, count(*) FROM item GROUP BY 1'), [['NEW!', 6]]);
    for (const sql of [
      'SELECT * FROM by_kind',
      'UPDATE item SET n = 0 WHERE id = 1',
      'INSERT INTO item (id) VALUES (9)',
    ]) {
      await assert.rejects(second.query(sql), /calls it, so export it from the "procedures" module/, sql);
    }
    const [backup, restored] = [newPath('db'), await openEmpty(t)];
    await exportFile(second, backup, newJob(), { backup: true });
    await restoreFile(async () => restored, backup, newJob());
    for (const sql of ['SELECT * FROM item, kind ORDER BY id, name', 'SELECT sql FROM sqlite_schema ORDER BY 1']) {
      assert.deepEqual(await rowsOf(restored, sql), await rowsOf(second, sql));
    }
  } finally {
    await second.close();
  }
});
