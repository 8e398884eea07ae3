// What migrations use besides plain DDL: temporary objects, legacy_alter_table, sqlite_sequence and the checks.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { TransactionHandle } from '#src/client/transaction.js';
import { shardOf } from '#src/sql/catalog/keys.js';
import { Schema } from '#src/sql/catalog/schema.js';
import { constraintsOf } from '#src/sql/constraints/constraints.js';
import { entryHash } from '#src/sql/constraints/entry-hash.js';
import { partition, run, statement, TestShard } from '../sqlite/test-shard.js';
import { rowsOf, Twins } from './twins.js';

const SHOP = `
  CREATE TABLE t (k INTEGER PRIMARY KEY, g TEXT, v INTEGER);
  PARTITION TABLE t ON (k);
  INSERT INTO t VALUES (1, 'a', 10), (2, 'a', 20), (3, 'B', NULL), (4, 'c', 1), (5, 'a', 60);
`;
const SCHEMA = 'SELECT type, name, tbl_name, sql FROM';

/** Compares the statements of a script inside one transaction. */
async function agreeInTransaction(twins, script) {
  const { db } = twins;
  try {
    await db.transaction((tx) => Object.assign(twins, { db: tx }).agree(script));
  } finally {
    twins.db = db;
  }
}

test('temporary objects', async (t) => {
  const twins = await Twins.open(t, SHOP);
  const { db } = twins;
  const gone = { code: 'SQLITE_ERROR', message: /^no such table: \S+ It was temporary/ };

  await t.test('act as in SQLite until their transaction ends', async () => {
    await agreeInTransaction(
      twins,
      `CREATE TEMPORARY TABLE copy AS SELECT k, g, v * 2 FROM t WHERE k > 1;
      CREATE TABLE temp."the log" (k UNIQUE, note);
      CREATE UNIQUE INDEX by_k ON copy (k);
      CREATE TEMP VIEW both AS SELECT * FROM t JOIN copy USING (k);
      CREATE TEMP TRIGGER noted AFTER UPDATE ON t BEGIN INSERT INTO "the log" VALUES (new.k, old.v); END;
      CREATE TEMP TABLE IF NOT EXISTS copy AS SELECT 1;
      /* fails: already exists */ CREATE TEMP TABLE copy AS SELECT 1;
      /* fails: already exists */ CREATE TEMP TABLE copy (a);
      /* fails: UNIQUE */ INSERT INTO temp.copy (k) VALUES (2);
      UPDATE t SET v = (SELECT "v * 2" FROM temp.copy WHERE temp.copy.k = t.k) WHERE g = 'a';
      SELECT * FROM both; SELECT * FROM temp."the log"; SELECT (SELECT count(*) FROM temp.copy), k FROM t;
      CREATE TABLE kept AS SELECT t.k FROM temp.copy, t WHERE copy.k = t.k;
      ${SCHEMA} sqlite_temp_master ORDER BY rowid; ${SCHEMA} temp.sqlite_schema; ${SCHEMA} sqlite_master;
      PRAGMA table_list; PRAGMA temp.table_list; PRAGMA table_info(copy); PRAGMA temp.index_list(copy);
      PRAGMA main.table_info(copy); PRAGMA temp.table_info(t);
      /* fails: no such table: main.copy */ SELECT * FROM main.copy;
      /* fails: no such table: temp.t */ DELETE FROM temp.t;
      /* fails: no such index: main.by_k */ DROP INDEX main.by_k;
      DROP TABLE IF EXISTS temp.t; DROP TABLE IF EXISTS main.copy; DROP VIEW temp.both;
      ALTER TABLE temp.copy RENAME TO renamed; ALTER TABLE renamed ADD COLUMN more;
      ${SCHEMA} sqlite_temp_schema`,
    );
    twins.plain.exec('DROP TRIGGER noted; DROP TABLE renamed; DROP TABLE "the log"');
    await twins.agree(`UPDATE t SET v = 1; SELECT * FROM t; SELECT * FROM kept; PRAGMA table_list;
      ${SCHEMA} sqlite_master UNION ALL ${SCHEMA} sqlite_temp_master`);
    await assert.rejects(db.query('SELECT * FROM renamed'), gone);
    await assert.rejects(db.exec('SELECT * FROM t, temp.renamed'), gone);
  });

  await t.test('go with a rollback, and are never seen by another transaction', async () => {
    const tx = await db.begin();
    await tx.exec('CREATE TEMP TABLE mine (a); SAVEPOINT s; DROP TABLE mine; ROLLBACK TO s');
    const other = assert.rejects(db.query('SELECT * FROM mine'), /no such table: mine/);
    await tx.commit('INSERT INTO mine VALUES (1)');
    await other;
    await assert.rejects(db.exec('CREATE TEMP TABLE failed (a); SELECT nothing_at_all'), /no such column/);
    await assert.rejects(db.query('SELECT * FROM failed'), gone);
  });

  await t.test('join the transactions of a script that share them', async () => {
    await twins.exec(`CREATE TEMP TABLE saved AS SELECT k FROM t; PRAGMA foreign_keys = OFF;
      BEGIN; DELETE FROM saved; ROLLBACK; BEGIN; INSERT INTO kept SELECT k + 10 FROM saved; COMMIT; DROP TABLE saved`);
    await twins.agree('SELECT * FROM kept; PRAGMA foreign_keys; PRAGMA foreign_keys = ON');
  });

  await t.test('are refused where they could differ from SQLite', async () => {
    for (const [script, message] of [
      ['CREATE TEMP TABLE IF NOT EXISTS t (a)', /cannot share a name/],
      ['CREATE TEMP TABLE a (a); CREATE TABLE IF NOT EXISTS a (a)', /cannot share a name/],
      ['CREATE TEMP TABLE a (a REFERENCES t)', /only one of them is temporary/],
      ['CREATE TABLE b (a REFERENCES a); CREATE TEMP TABLE a (a UNIQUE)', /only one of them is temporary/],
      ['CREATE TEMP TABLE a (a); CREATE VIEW v AS SELECT * FROM a', /is not temporary/],
      ['CREATE TEMP TABLE a (a INTEGER PRIMARY KEY AUTOINCREMENT)', /AUTOINCREMENT/],
      ['CREATE TEMP TABLE a (a); WITH a AS (SELECT 1) SELECT * FROM temp.a', /common table/],
      ["CREATE TEMP TABLE a (a); SELECT * FROM pragma_table_info('a', 'temp')", /given a schema/],
      ["CREATE TABLE a (a DEFAULT '/*_sprintdb_temporary*/')", /SprintDB's own/],
    ]) {
      await assert.rejects(db.exec(script), { code: 'UNSUPPORTED', message }, script);
    }
  });
});

test('a temporary table is in no replayed shard and no checkpoint', () => {
  const shard = new TestShard();
  const create = 'CREATE TABLE copy/*_sprintdb_temporary*/ (a)';
  shard.run('CREATE TABLE t (a)', create, 'INSERT INTO copy VALUES (1)', 'INSERT INTO t SELECT * FROM copy');
  for (const copy of [shard, shard.replayed(), shard.restored()]) {
    assert.deepEqual(copy.rows('SELECT name FROM sqlite_schema UNION SELECT name FROM sqlite_temp_schema'), [['t']]);
    assert.deepEqual(copy.rows('SELECT * FROM t'), [[1]]);
  }
});

test('legacy_alter_table lets a table be rebuilt under its views and children', async (t) => {
  const twins = await Twins.open(
    t,
    `${SHOP} CREATE VIEW v AS SELECT k FROM t; CREATE TABLE child (k REFERENCES t); PARTITION TABLE child ON (k);
    INSERT INTO child VALUES (1), (2); PRAGMA legacy_alter_table = ON; PRAGMA foreign_keys = OFF`,
  );
  await twins.exec(`ALTER TABLE t RENAME TO old; CREATE TABLE t (k INTEGER PRIMARY KEY, g);
    INSERT INTO t SELECT k, g FROM old; DROP TABLE old`);
  await twins.agree(`PRAGMA legacy_alter_table; PRAGMA foreign_keys = ON; ${SCHEMA} sqlite_schema; SELECT * FROM v;
    /* fails: FOREIGN KEY */ DELETE FROM t; PRAGMA legacy_alter_table = OFF; ALTER TABLE t RENAME TO u;
    ${SCHEMA} sqlite_schema`);
  assert.equal((await rowsOf(twins.db, 'EXPLAIN SELECT * FROM u'))[0][1], '0, 1, 2');
});

test('a rename under legacy_alter_table replays as it ran, with foreign keys on or off', () => {
  const setup = [
    'CREATE TABLE p (id PRIMARY KEY, up REFERENCES p)',
    'CREATE TABLE c (a REFERENCES [P] (id), b REFERENCES q)',
    'CREATE VIEW v AS SELECT * FROM p',
    'CREATE TRIGGER r AFTER INSERT ON p BEGIN DELETE FROM p; END',
  ];
  const rename = "ALTER TABLE main.p RENAME TO 'q'";
  for (const foreignKeys of [true, false]) {
    const plain = new Sqlite(':memory:');
    plain.exec(`${setup.join(';')}; PRAGMA foreign_keys = ${foreignKeys}; PRAGMA legacy_alter_table = ON; ${rename}`);
    const shard = new TestShard();
    shard.run(...setup);
    const local = shard.begin('interactive', foreignKeys);
    local.run(statement(rename, [], { legacyAlter: true }), Number.POSITIVE_INFINITY);
    shard.commit(local);
    for (const copy of [shard, shard.replayed(), shard.restored()]) {
      for (const sql of [`${SCHEMA} sqlite_schema`, 'PRAGMA foreign_key_list(c)']) {
        assert.deepEqual(copy.rows(sql), plain.prepare(sql).raw().all());
      }
    }
  }
});

test('sqlite_sequence', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE p (id INTEGER PRIMARY KEY AUTOINCREMENT, k); PARTITION TABLE p ON (k);
    CREATE TABLE r (id INTEGER PRIMARY KEY AUTOINCREMENT); REPLICATE TABLE r;
    CREATE TABLE s (id INTEGER PRIMARY KEY AUTOINCREMENT); CREATE VIEW counts AS SELECT * FROM sqlite_sequence;
    INSERT INTO p VALUES (7, 1), (50, 2), (9, 3); INSERT INTO r VALUES (4); INSERT INTO s VALUES (5)`,
  );
  const { db } = twins;
  /** Has every shard generate ids, and deletes those rows again. */
  const nextIds = async () => {
    const ids = [];
    for (let k = 0; k < 6; k++) ids.push((await db.query('INSERT INTO p (k) VALUES (?)', [k])).lastInsertRowid);
    await db.query(`DELETE FROM p WHERE id IN (${ids})`);
    return ids.sort((first, second) => first - second);
  };
  const from = (first) => Array.from({ length: 6 }, (_, offset) => first + offset);

  await t.test('shows the highest count of all shards', () =>
    twins.agree(`DELETE FROM p WHERE id = 50; SELECT * FROM sqlite_sequence; SELECT * FROM counts;
      SELECT name, seq, sql FROM sqlite_sequence JOIN sqlite_master USING (name);
      SELECT id FROM p, sqlite_sequence WHERE name = 'p' AND seq > id + 41;
      CREATE TABLE saved AS SELECT * FROM sqlite_sequence; SELECT * FROM saved`),
  );

  await t.test('is raised and lowered on every shard, but never below an id in use', async () => {
    await twins.agree("UPDATE sqlite_sequence SET seq = seq + 950 WHERE name <> 's' RETURNING *; SELECT * FROM counts");
    assert.deepEqual(await nextIds(), from(1001));
    await twins.agree(`UPDATE sqlite_sequence SET seq = 0 WHERE name = 'p'; SELECT * FROM counts;
      INSERT INTO r DEFAULT VALUES; SELECT * FROM r`);
    assert.deepEqual(await nextIds(), from(10));
    await twins.agree(`UPDATE sqlite_sequence SET seq = (SELECT max(id) + 10 FROM p) WHERE name = 'p';
      SELECT * FROM counts`);
    await assert.rejects(db.exec('DELETE FROM sqlite_sequence; SELECT no_such_column'));
    assert.deepEqual(await nextIds(), from(20));
    await twins.agree('DELETE FROM p; DELETE FROM sqlite_sequence; SELECT * FROM counts');
    assert.deepEqual(await nextIds(), from(1));
    await twins.exec("DELETE FROM sqlite_sequence; INSERT INTO sqlite_sequence VALUES ('p', '300')");
    assert.deepEqual(await nextIds(), from(301));
  });
});

test('a count that was reset stays so after recovery, and a rollback restores the reserved ids', () => {
  const shard = new TestShard();
  const reserve = (id) => ({ type: 'reserve', table: 'p', id });
  const reset = ['DELETE FROM sqlite_sequence', { type: 'unreserve', table: 'p' }, reserve(5n)];
  const insert = 'INSERT INTO p (k) VALUES (1)';
  shard.run('CREATE TABLE p (id INTEGER PRIMARY KEY AUTOINCREMENT, k)', partition('p', 'k'), reserve(100n));
  const local = shard.begin();
  assert.equal(run(local, ...reset, insert).lastInsertRowid, 6);
  local.abort();
  assert.equal(shard.run(insert).lastInsertRowid, 101);
  shard.run('DELETE FROM p', ...reset);
  for (const copy of [shard.replayed(), shard.restored(), shard]) assert.equal(copy.run(insert).lastInsertRowid, 6);
});

test('the checks are tables that cover every shard', async (t) => {
  const twins = await Twins.open(
    t,
    `${SHOP} CREATE TABLE kind (name PRIMARY KEY); REPLICATE TABLE kind;
    CREATE TABLE label (name PRIMARY KEY REFERENCES kind) WITHOUT ROWID; REPLICATE TABLE label;
    CREATE TABLE c (id INTEGER PRIMARY KEY, k REFERENCES t, kind REFERENCES kind); PARTITION TABLE c ON (k);
    CREATE VIEW orphans AS SELECT * FROM pragma_foreign_key_check(NULL); PRAGMA foreign_keys = OFF;
    INSERT INTO c VALUES (1, 1, 'x'), (2, 6, NULL), (3, 7, 'y'), (4, 8, NULL), (5, 2, NULL); INSERT INTO label VALUES (1)`,
  );
  await twins.agree(
    `PRAGMA foreign_key_check; PRAGMA main.foreign_key_check("c"); PRAGMA integrity_check(5); PRAGMA quick_check = t;
    SELECT * FROM pragma_foreign_key_check; SELECT * FROM orphans; SELECT * FROM pragma_foreign_key_check('t', 'main');
    SELECT * FROM pragma_integrity_check, pragma_quick_check('c');
    SELECT count(*) FROM pragma_foreign_key_check WHERE arg = 'label';
    SELECT m.name, count(f.fkid) FROM sqlite_master m LEFT JOIN pragma_foreign_key_check(m.name) f
      WHERE m.type = 'table' GROUP BY 1;
    SELECT c.*, l."from" FROM pragma_foreign_key_check f JOIN c ON c.id = f.rowid
      JOIN pragma_foreign_key_list(f."table") l ON l.id = f.fkid;
    SELECT json(ifnull((SELECT 1 FROM pragma_foreign_key_check('c')), 'malformed'));
    /* fails: no such table */ SELECT * FROM pragma_foreign_key_check('missing');
    /* fails: no such table */ PRAGMA integrity_check(missing)`,
    ['SELECT * FROM pragma_foreign_key_check(?)', ['c']],
  );
});

test('the checks cover the constraints that span shards', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE user (id INTEGER PRIMARY KEY, email TEXT COLLATE NOCASE UNIQUE); PARTITION TABLE user ON (id);
    CREATE TABLE plan (a, b, PRIMARY KEY (b, a));
    CREATE TABLE post (
      id INTEGER PRIMARY KEY, author TEXT REFERENCES USER, email REFERENCES user (email), up REFERENCES post, a, b,
      FOREIGN KEY (a, b) REFERENCES plan (a, b), FOREIGN KEY (id) REFERENCES absent
    );
    CREATE TABLE pin (post PRIMARY KEY REFERENCES post) WITHOUT ROWID; REPLICATE TABLE pin; PARTITION TABLE post ON (id);
    PRAGMA foreign_keys = OFF; INSERT INTO user VALUES (1, 'ada'), (2, 'bob'), (3, NULL), (4, '7');
    INSERT INTO plan VALUES (1, 2); INSERT INTO pin VALUES (1), (2), (9), (10);
    INSERT INTO post VALUES (1, '2', 'BOB', 2, 1, 2), (2, 9, 7, 2, 2, 1), (3, 'x', 'eve', 8, 5, NULL), (4, 9, NULL, 1.0, 1, 2)`,
  );
  const { db } = twins;

  await t.test('foreign_key_check finds the orphans, and no others', () =>
    twins.agree(`PRAGMA foreign_key_check; PRAGMA foreign_key_check(pin); PRAGMA foreign_key_check(user);
      SELECT parent, count(*) FROM pragma_foreign_key_check('POST') GROUP BY 1`),
  );

  await t.test('foreign_key_check reads on past a page', async () => {
    await twins.exec(`CREATE TABLE many (id INTEGER PRIMARY KEY, user REFERENCES user); WITH RECURSIVE n (i) AS
      (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000) INSERT INTO many SELECT i, iif(i % 2400, 1, i) FROM n`);
    await twins.agree('PRAGMA foreign_key_check(many)');
  });

  await t.test('no hidden table shows', () =>
    twins.agree(`${SCHEMA} sqlite_master ORDER BY rowid; PRAGMA table_list; SELECT DISTINCT name FROM dbstat`),
  );

  await t.test('integrity_check reports a global index that differs from its table', async () => {
    await twins.agree('PRAGMA integrity_check');
    const tx = await db.begin();
    const access = await TransactionHandle.shardAccess(tx);
    const schema = new Schema(access.catalog);
    const [{ projection, entries }] = constraintsOf(schema, schema.table('user')).globalIndexes;
    const enter = (email, id, isAdded) => {
      const hash = entryHash(projection, [email]);
      return access.send(shardOf(hash, access.catalog), [{ type: 'enter', changes: [[entries, hash, id, isAdded]] }]);
    };
    const report = async (sql = 'PRAGMA integrity_check') => (await rowsOf(tx, sql)).flat();
    const index = 'global index on user (email)';
    await enter('eve', 5n, true);
    assert.deepEqual(await report(), [`wrong # of entries in ${index}`]);
    await enter('bob', 2n, false);
    assert.deepEqual(await report('SELECT * FROM pragma_integrity_check'), [`row with 'bob' missing from ${index}`]);
    assert.deepEqual(await report('PRAGMA integrity_check(post)'), ['ok']);
    const images = [{ table: 'user', columns: ['id', 'email'], rows: [{ after: [5n, 'ada'] }] }];
    await access.send(shardOf(5, access.catalog), [{ type: 'apply', images, settles: true }]);
    await enter('ada', 5n, true);
    assert.ok((await report()).includes(`non-unique entry 'ada' in ${index}`));
    assert.equal((await report('PRAGMA integrity_check(1)')).length, 1);
    await tx.rollback();
    await twins.agree('PRAGMA integrity_check');
  });
});
