import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { SPANS } from '#src/resource-manager/storage/constraints/obligation-list.js';
import { emptyFile, partition, run, statement, TestShard } from './test-shard.js';

const numbers = (count) => `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${count})`;

test("what would reach the host's files or the shared connection is refused, and changes nothing", () => {
  const shard = new TestShard();
  shard.run('CREATE TABLE t (a)', 'CREATE VIRTUAL TABLE f USING fts5(a)', 'INSERT INTO t VALUES (1)');
  const before = shard.contents();
  const path = `${emptyFile()}-new`;
  const refused = [
    `ATTACH '${path}' AS other`,
    `/* a comment */ ; vacuum main INTO '${path}'`,
    `SELECT load_extension('${path}')`,
    "SELECT fts3_tokenizer('simple')",
    'CREATE TEMP TABLE scratch (a)',
    'CREATE VIEW "temp".scratch AS SELECT 1',
    'CREATE TEMP TRIGGER scratch AFTER INSERT ON t BEGIN SELECT 1; END',
    "SELECT * FROM '_sprintdb_canary'",
    'PRAGMA writable_schema = ON',
    'PRAGMA "Recursive_Triggers"(1)',
    'EXPLAIN PRAGMA writable_schema = ON',
    'PRAGMA foreign_keys = OFF',
    'PRAGMA max_page_count = 1',
    `PRAGMA temp_store_directory = '${path}'`,
    'PRAGMA temp.user_version = 1',
    'SELECT * FROM pragma_optimize',
    'SELECT "_SprintDB_inserted"(1, 0.0)',
    "DROP TRIGGER '_sprintdb_1'",
    'CREATE VIRTUAL TABLE pages USING dbstat',
  ];
  for (const sql of refused) assert.throws(() => shard.run(sql), { code: 'UNSUPPORTED' }, sql);
  for (const sql of ['BEGIN', 'COMMIT', 'SAVEPOINT s', 'ROLLBACK TO s', 'SELECT 1; PRAGMA writable_schema = ON']) {
    assert.throws(() => shard.run(sql), { code: 'MISUSE' }, sql);
  }
  for (const sql of ['DELETE FROM f_data', 'DROP TABLE f_data', 'DELETE FROM sqlite_schema', 'SELEC 1']) {
    assert.throws(() => shard.run(sql), { code: 'SQLITE_ERROR' }, sql);
  }
  assert.equal(existsSync(path), false);
  assert.deepEqual(shard.contents(), before);
  assert.deepEqual(shard.rows('SELECT * FROM pragma_writable_schema, pragma_foreign_keys'), [[0, 1]]);
});

test('the pragmas that tools send are honoured or harmless', () => {
  const shard = new TestShard();
  shard.run(
    'PRAGMA synchronous = NORMAL',
    'PRAGMA busy_timeout = 5000',
    'PRAGMA optimize',
    'VACUUM',
    'ANALYZE',
    '-- none',
  );
  assert.deepEqual(shard.rows('PRAGMA journal_mode = WAL'), [['memory']]);
  shard.run('PRAGMA user_version = 7', 'PRAGMA main.application_id = -3');
  for (const copy of [shard.replayed(), shard.restored()]) {
    assert.deepEqual(copy.rows('SELECT * FROM pragma_user_version, pragma_application_id'), [[7, -3]]);
  }
});

test("the schema shows the user's text, and nothing of ours", () => {
  const definitions = [
    'CREATE TABLE t (a /* first */, b REFERENCES t (a), UNIQUE (a))',
    'CREATE VIEW v AS SELECT (SELECT max(a) FROM t) FROM t',
    'CREATE TRIGGER r AFTER INSERT ON t BEGIN DELETE FROM t WHERE a IN (SELECT * FROM v) AND 0; END',
  ];
  const shard = new TestShard();
  shard.run(...definitions, 'INSERT INTO t (a) VALUES (1)');
  for (const copy of [shard, shard.restored()]) {
    assert.deepEqual(copy.rows('SELECT sql FROM sqlite_master WHERE sql NOT NULL').flat(), definitions);
    assert.deepEqual(copy.rows("SELECT name FROM pragma_table_info('v')"), [['(SELECT max(a) FROM t)']]);
    const names = copy.rows('PRAGMA table_list').map(([, name]) => name);
    assert.deepEqual(names.sort(), ['sqlite_schema', 'sqlite_temp_schema', 't', 'v']);
  }
});

test('a runaway statement ends at its deadline, undoes itself, and the transaction goes on', () => {
  const endless = 'WITH RECURSIVE r (i) AS (SELECT 1 UNION ALL SELECT i FROM r) SELECT count(*) FROM r';
  const shard = new TestShard();
  shard.run(
    'CREATE TABLE t (a)',
    'CREATE TABLE keyed (a PRIMARY KEY) WITHOUT ROWID',
    'CREATE TABLE one (a)',
    `${numbers(3000)} INSERT INTO t SELECT i FROM n`,
    'INSERT INTO keyed SELECT a FROM t',
    'INSERT INTO one VALUES (1)',
    'CREATE TABLE parent (id INTEGER PRIMARY KEY)',
    'CREATE TABLE child (id REFERENCES parent)',
    `${numbers(6000)} INSERT INTO parent SELECT i FROM n`,
    'INSERT INTO child SELECT 1 FROM t LIMIT 50',
    `CREATE VIEW endless AS ${endless}`,
    'CREATE VIEW pairs AS SELECT x.a + y.a AS sum FROM t x, t y',
    'CREATE TRIGGER slow AFTER UPDATE ON one BEGIN SELECT count(*) FROM t, t, t, t; END',
  );
  const runaways = [
    endless,
    'SELECT * FROM endless',
    'SELECT count(*) FROM one CROSS JOIN t x CROSS JOIN t y CROSS JOIN t z WHERE x.a + y.a + z.a < 0',
    'SELECT count(*) FROM one CROSS JOIN keyed CROSS JOIN keyed CROSS JOIN keyed CROSS JOIN keyed',
    'SELECT count(*) FROM one, pairs p, pairs q WHERE p.sum + q.sum < 0',
    'WITH c AS MATERIALIZED (SELECT a FROM one, t USING (a) UNION SELECT 2) SELECT count(*) FROM one, t, t, t, c',
    'SELECT (SELECT count(*) FROM t y WHERE (SELECT count(*) FROM t z WHERE z.a + y.a + x.a < 0)) FROM t x',
    'SELECT count(*) FROM one CROSS JOIN (t a CROSS JOIN t b CROSS JOIN t c CROSS JOIN t d)',
    'SELECT count(*) FROM one LEFT JOIN (t a, t b JOIN t c ON a.a + b.a + c.a < 0 LEFT JOIN one ON 1) ON 1',
    'SELECT count(*) FROM one CROSS JOIN t x CROSS JOIN t x CROSS JOIN t x CROSS JOIN t x',
    'SELECT count(*) FROM one CROSS JOIN (t) CROSS JOIN (t) y CROSS JOIN (t) z CROSS JOIN (t) w',
    'WITH c AS MATERIALIZED (SELECT a + (SELECT a FROM one) FROM t) SELECT count(*) FROM c, c, c, c',
    'UPDATE t SET a = 0 FROM t x, t y, t z WHERE t.a + x.a + y.a + z.a < 0',
    'UPDATE one SET a = 2',
    'DELETE FROM parent WHERE id > 1',
    'UPDATE parent SET id = -id WHERE id > 1',
    `INSERT INTO one ${endless}`,
    `CREATE TABLE made AS ${endless}`,
  ];
  const before = shard.contents();
  const local = shard.begin();
  for (const sql of runaways) {
    assert.throws(() => local.run(statement(sql), shard.clock.nowMs() + 500), { code: 'TIMEOUT' }, sql);
  }
  assert.equal(shard.commit(local), undefined);
  assert.deepEqual(shard.contents(), before);
});

test('the deadline guard changes no answer, and no name of a column', () => {
  const schema = `CREATE TABLE t (k, a, "left"); INSERT INTO t VALUES (1, '{', 1), (2, '{', 2), (3, 'b', NULL)`;
  const plain = new Sqlite(':memory:').exec(schema);
  const shard = new TestShard();
  shard.run(...schema.split(';'));
  for (const sql of [
    'SELECT * FROM (SELECT (SELECT min(k) FROM t), a FROM t x JOIN t y USING (a))',
    'SELECT * FROM (SELECT (SELECT min(k) FROM t) /* note */ FROM t x JOIN t y USING (a))',
    'WITH c AS (SELECT k + (SELECT max(k) FROM t) FROM t) SELECT * FROM c x, c y',
    'SELECT y.k FROM (SELECT json(a), k FROM t) x JOIN t y USING (k)',
    'SELECT * FROM t x LEFT JOIN (t y JOIN t z ON y.left = z.left LEFT JOIN t w ON w.k > z.k) ON x.k = y.k',
    'SELECT * FROM t x JOIN (t y NATURAL JOIN t z) ON x.k = y.k',
    'SELECT * FROM t x JOIN (t y CROSS JOIN (SELECT 2 AS n) z JOIN (SELECT 1 AS n) USING (n)) j ON 1',
    'SELECT y.k, t.a FROM t x, (t) y, (t)',
    'SELECT x.k, x.n FROM t x, (SELECT 5 AS n) x',
  ]) {
    const expected = plain.prepare(sql).raw();
    const { columns, rows } = shard.run(sql);
    assert.deepEqual([columns, rows.sort()], [expected.columns().map(({ name }) => name), expected.all().sort()], sql);
  }
  assert.deepEqual(shard.run(statement('SELECT * FROM (SELECT :a + k FROM t LIMIT 1), t LIMIT 1', [1])).rows[0][0], 2);
});

test('a point statement never looks at the clock', () => {
  const shard = new TestShard();
  shard.run('CREATE TABLE t (id INTEGER PRIMARY KEY, a)');
  const startMs = shard.clock.nowMs();
  for (let id = 0; id < 20; id++) shard.run(`INSERT INTO t VALUES (${id}, 1)`, 'UPDATE t SET a = 2', 'SELECT * FROM t');
  assert.equal(shard.clock.nowMs(), startMs + 1);
});

test('past a limit a statement fails with LIMIT, and leaves nothing', () => {
  const limits = { rowBytes: 10_000, resultBytes: 50_000, transactionBytes: 100_000 };
  const shard = new TestShard({ limits });
  shard.run('CREATE TABLE t (a)', 'INSERT INTO t VALUES (1)');
  const cases = [
    ['INSERT INTO t VALUES (2), (zeroblob(10001))', /A row/],
    ['UPDATE t SET a = zeroblob(10001)', /A row/],
    ['UPDATE OR REPLACE t SET a = zeroblob(10001)', /A row/],
    [`${numbers(1e12)} SELECT i FROM n`, /result/],
    [`${numbers(200)} INSERT INTO t SELECT zeroblob(1000) FROM n`, /transaction/],
    [`${numbers(200)} REPLACE INTO t SELECT zeroblob(1000) FROM n`, /transaction/],
  ];
  for (const kind of ['interactive', 'one-shot']) {
    const local = shard.begin(kind);
    for (const [sql, message] of cases) assert.throws(() => run(local, sql), { code: 'LIMIT', message }, sql);
    assert.equal(shard.commit(local), undefined);
  }
  assert.deepEqual(shard.rows('SELECT * FROM t'), [[1]]);
});

test('the limit on a row counts bytes of UTF-8, and the columns that an update leaves alone', () => {
  const wide = '\u20ac'.repeat(3400);
  const half = 'x'.repeat(6000);
  const cases = [
    statement('INSERT INTO t VALUES (?, ?, ?, ?)', [2, wide, null, 0]),
    statement('INSERT INTO t SELECT 2, ?, NULL, 0', [wide]),
    statement('UPDATE t SET a = ?', [wide]),
    statement('UPDATE t SET b = ?', [half]),
    statement('UPDATE t SET n = ?', [Buffer.from(half)]),
    statement('UPDATE t SET b = (SELECT a FROM t)'),
    statement('UPDATE OR REPLACE t SET a = ?', [wide]),
    statement('INSERT INTO t (id) VALUES (1) ON CONFLICT DO UPDATE SET b = a'),
  ];
  for (const operation of cases) {
    const shard = new TestShard({ limits: { rowBytes: 10_000 } });
    shard.run('CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT, b TEXT, n INTEGER)');
    shard.rows('INSERT INTO t VALUES (?, ?, ?, ?)', [1, half, null, 0]);
    assert.throws(() => shard.run(operation), { code: 'LIMIT', message: /A row/ }, operation.sql);
    assert.deepEqual(shard.rows('UPDATE t SET b = ?, n = 12 RETURNING a', [half.slice(2000)]), [[half]]);
  }
});

test('a row past the limit that is already stored still replays and loads, and can be mended', () => {
  const shard = new TestShard({ limits: { rowBytes: 2 ** 27 } });
  shard.run('CREATE TABLE t (a, n)', statement('INSERT INTO t VALUES (?, 0)', ['\u20ac'.repeat(11.5 * 2 ** 20)]));
  for (const copy of [shard.replayed(), shard.restored()]) {
    assert.deepEqual(copy.rows('UPDATE t SET n = 1 RETURNING octet_length(a)'), [[34.5 * 2 ** 20]]);
    assert.deepEqual(copy.rows("UPDATE t SET a = 'short' RETURNING a"), [['short']]);
    copy.database.close();
  }
});

test('a write whose obligations would not fit a result is left to the client', () => {
  const shard = new TestShard({ limits: { resultBytes: 5_000 } });
  shard.run(
    'CREATE TABLE u (k, v UNIQUE)',
    'CREATE TABLE p (id INTEGER PRIMARY KEY)',
    'CREATE TABLE c (k, p REFERENCES p)',
  );
  shard.run(partition('u', 'k'), partition('c', 'k'));
  for (const table of ['u', 'c']) {
    const local = shard.begin();
    local.obligations = local.newObligationList();
    run(local, `INSERT INTO ${table} VALUES (0, 0)`);
    assert.throws(
      () => run(local, `${numbers(200)} INSERT INTO ${table} SELECT i, i FROM n`),
      (thrown) => thrown === SPANS,
    );
    local.abort();
  }
});

test('a write with obligations that its sender did not expect takes its transaction back', () => {
  const shard = new TestShard();
  shard.run('CREATE TABLE u (k, v UNIQUE)', 'CREATE TABLE other (a)', 'INSERT INTO u VALUES (1, 1)');
  shard.run(partition('u', 'k'));
  const before = shard.contents();
  for (const sql of ['INSERT INTO u VALUES (2, 2)', 'UPDATE u SET v = 3', 'UPDATE u SET rowid = 9', 'DELETE FROM u']) {
    const local = shard.begin();
    assert.throws(() => run(local, 'INSERT INTO other VALUES (1)', sql), /not foreseen/);
    local.abort();
    assert.deepEqual(shard.contents(), before, sql);
  }
  shard.assertDurable();
});

test('a write whose result is too large takes its transaction back, so that shard and log still agree', () => {
  const shard = new TestShard({ limits: { resultBytes: 50_000 } });
  shard.run('CREATE TABLE t (a)', 'INSERT INTO t VALUES (1), (2)');
  for (const write of [
    'UPDATE t SET a = 0',
    'DELETE FROM t',
    'INSERT INTO t VALUES (4), (5)',
    'REPLACE INTO t SELECT 6 FROM t',
  ]) {
    for (const kind of ['interactive', 'one-shot']) {
      const local = shard.begin(kind);
      run(local, 'INSERT INTO t VALUES (3)');
      assert.throws(() => run(local, `${write} RETURNING zeroblob(30000)`), { code: 'LIMIT', message: /result/ });
      assert.ok(local.rolledBack);
      local.abort();
      assert.deepEqual(shard.rows('SELECT * FROM t'), [[1], [2]]);
    }
  }
  shard.assertDurable();
});

test('a full shard refuses new rows, and still undoes, reads and deletes', () => {
  const shard = new TestShard({ limits: { shardBytes: 200_000 } });
  const fill = (table) => `${numbers(40)} INSERT INTO ${table} SELECT zeroblob(3000) FROM n`;
  shard.run('CREATE TABLE t (a)', 'CREATE TABLE u (a)', fill('t'));
  assert.throws(() => shard.run(fill('u')), { code: 'LIMIT', message: /The shard/ });
  const deleter = shard.begin();
  run(deleter, 'DELETE FROM t');
  shard.run(fill('u'));
  deleter.abort();
  assert.ok(shard.database.sizeBytes > 200_000);
  shard.run('DELETE FROM u');
  assert.deepEqual(shard.rows('SELECT count(*) FROM t'), [[40]]);
  shard.assertDurable();
});
