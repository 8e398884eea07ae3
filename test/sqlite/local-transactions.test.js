import assert from 'node:assert/strict';
import { test } from 'node:test';
import { partition, run, statement, TestShard } from './test-shard.js';

function shardWith(...operations) {
  const shard = new TestShard();
  shard.run(...operations);
  return shard;
}

test('parameters bind by their numbers, however they are spelled', () => {
  const { columns, rows } = new TestShard().run(statement('SELECT ?3, :a, ?, @a, :a, ?1', [1, 2, 3, 4, 5, 6]));
  assert.deepEqual(columns, ['?3', ':a', '?', '@a', ':a', '?1']);
  assert.deepEqual(rows, [[3, 4, 5, 6, 4, 1]]);
});

test('a whole number binds as INTEGER, and an integer comes back as a bigint only if a number would round it', () => {
  const shard = new TestShard();
  assert.deepEqual(shard.rows('SELECT typeof(?), typeof(?), typeof(?), ?, ?', [1, 1.5, 1e19, 5n, 2n ** 53n + 1n]), [
    ['integer', 'real', 'real', 5, 2n ** 53n + 1n],
  ]);
  assert.deepEqual(shard.run(statement('SELECT ?, ?', [1, 1n], { exact: true })).rows, [[1, 1n]]);
  assert.throws(() => shard.rows('SELECT ?', [2n ** 63n]), { code: 'MISUSE' });
  assert.throws(() => shard.rows('SELECT ?', []), { code: 'MISUSE' });
});

test('a footprint names the tables behind views, triggers and foreign keys', () => {
  const shard = shardWith(
    'CREATE TABLE Parent (id INTEGER PRIMARY KEY); ',
    'CREATE TABLE child (parent REFERENCES parent ON DELETE CASCADE)',
    'CREATE TABLE audit (note)',
    'CREATE TABLE other (a)',
    'CREATE VIEW seen AS SELECT * FROM other',
    'CREATE TRIGGER gone AFTER DELETE ON child BEGIN INSERT INTO audit SELECT a FROM seen; END',
    'CREATE TABLE later (parent REFERENCES later (id) DEFERRABLE INITIALLY DEFERRED, id UNIQUE)',
    'CREATE VIRTUAL TABLE words USING fts5(body)',
  );
  const footprint = (sql) => {
    const { reads, writes, exclusive, simple } = shard.begin().footprint(statement(sql));
    return { reads, writes, exclusive, simple };
  };
  assert.deepEqual(footprint('DELETE FROM parent'), {
    reads: ['other'],
    writes: ['Parent', 'child', 'audit'],
    exclusive: false,
    simple: false,
  });
  assert.deepEqual(footprint("SELECT * FROM seen, json_each('[]')"), {
    reads: ['other'],
    writes: [],
    exclusive: false,
    simple: true,
  });
  for (const sql of ['INSERT INTO later VALUES (1, 1)', 'SELECT * FROM words', 'DROP TABLE audit']) {
    assert.equal(footprint(sql).exclusive, true, sql);
  }
});

test('an update logs only the columns that it changed, and a read logs nothing', () => {
  const shard = shardWith('CREATE TABLE t (n, long)', "INSERT INTO t VALUES (1, printf('%.5000c', 'x'))");
  for (const sql of ['UPDATE t SET n = n + 1, long = long', 'UPDATE OR REPLACE t SET n = n + 1, long = long']) {
    const local = shard.begin();
    run(local, sql);
    assert.ok(shard.commit(local).length < 10, sql);
  }
  const local = shard.begin();
  run(local, 'SELECT * FROM t', 'UPDATE t SET n = n');
  assert.equal(shard.commit(local), undefined);
});

test('random values, the time and what triggers made of them replay as they were', () => {
  const shard = shardWith(
    'CREATE TABLE t (id INTEGER PRIMARY KEY, a DEFAULT (random()), at DEFAULT CURRENT_TIMESTAMP, version DEFAULT 0)',
    'CREATE TRIGGER stamp AFTER UPDATE ON t BEGIN UPDATE t SET version = random() WHERE id = new.id; END',
    'INSERT INTO t (id) VALUES (1), (random())',
    'UPDATE t SET a = randomblob(4)',
    'CREATE TABLE copy AS SELECT random() AS r, (SELECT count(*) FROM t, t) FROM t',
  );
  assert.deepEqual(shard.run('SELECT * FROM copy').columns, ['r', '(SELECT count(*) FROM t, t)']);
  shard.assertDurable();
});

test('REPLACE with a random rowid is refused, since its victim could not be put back', () => {
  const shard = shardWith('CREATE TABLE t (id INTEGER PRIMARY KEY)');
  assert.throws(() => shard.run('REPLACE INTO t VALUES (random())'), { code: 'UNSUPPORTED' });
});

test('rows that swap unique values replay and roll back', () => {
  const shard = shardWith(
    'CREATE TABLE seat (name, number UNIQUE)',
    "INSERT INTO seat VALUES ('a', 1), ('b', 2)",
    'CREATE VIEW swap AS SELECT 1 AS go',
    `CREATE TRIGGER swapping INSTEAD OF INSERT ON swap BEGIN
       UPDATE seat SET number = -number; UPDATE seat SET number = 3 + number; END`,
  );
  const before = shard.contents();
  const local = shard.begin();
  run(local, 'INSERT INTO swap VALUES (1)');
  local.abort();
  assert.deepEqual(shard.contents(), before);
  shard.run('INSERT INTO swap VALUES (1)');
  assert.deepEqual(shard.rows('SELECT number FROM seat ORDER BY name'), [[2], [1]]);
  shard.assertDurable();
});

test('a trigger that no longer compiles keeps neither undo nor replay from running', () => {
  const shard = shardWith(
    'CREATE TABLE t (a UNIQUE)',
    'CREATE TABLE gone (a)',
    'CREATE TRIGGER broken AFTER DELETE ON t BEGIN DELETE FROM gone; END',
    'DROP TABLE gone',
    'INSERT INTO t VALUES (1)',
    'REPLACE INTO t VALUES (1)',
  );
  const local = shard.begin();
  run(local, 'INSERT INTO t VALUES (2)');
  local.abort();
  assert.deepEqual(shard.rows('SELECT rowid, a FROM t'), [[2, 1]]);
  shard.assertDurable();
});

test('undo neither cascades nor checks, and foreign keys hold again afterwards', () => {
  const shard = shardWith(
    'CREATE TABLE parent (id INTEGER PRIMARY KEY, CHECK (id < 9))',
    'CREATE TABLE child (parent REFERENCES parent ON DELETE CASCADE)',
    'INSERT INTO parent VALUES (1)',
    'INSERT INTO child VALUES (1)',
  );
  const before = shard.contents();
  const local = shard.begin();
  run(local, 'DELETE FROM parent', 'INSERT INTO parent VALUES (1)');
  local.abort();
  assert.deepEqual(shard.contents(), before);
  assert.throws(() => shard.run('INSERT INTO child VALUES (2)'), { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' });
  assert.throws(() => shard.run('INSERT INTO parent VALUES (9)'), { code: 'SQLITE_CONSTRAINT_CHECK' });
});

test('a transaction that takes the shard midway undoes both halves, and nobody sees its catalog before it commits', () => {
  const shard = shardWith('CREATE TABLE t (a)', 'INSERT INTO t VALUES (1)');
  const before = shard.contents();
  const local = shard.begin();
  run(local, 'UPDATE t SET a = 2', { type: 'savepoint' }, 'UPDATE t SET a = 3');
  assert.equal(run(local, 'ALTER TABLE t RENAME TO u').catalog.version, 2);
  assert.equal(shard.database.catalog.version, 1);
  assert.deepEqual(run(local, { type: 'rollback' }, 'SELECT a FROM t').rows, [[2]]);
  run(local, 'DROP TABLE t', 'PRAGMA user_version = 4');
  local.abort();
  assert.deepEqual(shard.contents(), before);
  assert.deepEqual(shard.rows('PRAGMA user_version'), [[0]]);
});

test('a table is rebuilt with foreign keys turned off in the middle of a transaction', () => {
  const shard = shardWith(
    'CREATE TABLE parent (id INTEGER PRIMARY KEY)',
    'CREATE TABLE child (parent, FOREIGN KEY (parent) REFERENCES parent (id) ON DELETE CASCADE NOT DEFERRABLE)',
  );
  const local = shard.begin();
  run(
    local,
    'INSERT INTO parent VALUES (1), (2)',
    'INSERT INTO child VALUES (1), (2)',
    'CREATE TABLE fresh (id UNIQUE)',
  );
  local.foreignKeys = false;
  run(local, 'INSERT INTO fresh SELECT * FROM parent', 'DROP TABLE parent', 'ALTER TABLE fresh RENAME TO parent');
  assert.equal(run(local, 'PRAGMA foreign_key_list(child)').rows.length, 1);
  local.foreignKeys = true;
  run(local, 'DELETE FROM parent WHERE id = 1');
  shard.commit(local);
  assert.deepEqual(shard.rows('SELECT * FROM child'), [[2]]);
  shard.assertDurable();
});

test('deferred foreign keys are checked by seal, also when a pragma deferred them', () => {
  const shard = shardWith('CREATE TABLE parent (id UNIQUE)', 'CREATE TABLE child (parent REFERENCES parent (id))');
  const defer = ['PRAGMA defer_foreign_keys = ON', 'INSERT INTO child VALUES (1)'];
  assert.throws(() => shard.run(...defer), { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' });
  shard.run(...defer, 'INSERT INTO parent VALUES (1)');
  assert.throws(() => run(shard.begin(), 'INSERT INTO child VALUES (2)'), { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' });
});

test("one client learns nothing of another's last rowid or changes, even through a view", () => {
  const shard = shardWith(
    'CREATE TABLE t (id INTEGER PRIMARY KEY, a UNIQUE)',
    'CREATE VIEW counters AS SELECT last_insert_rowid(), changes(), total_changes()',
  );
  const [first, second] = [shard.begin(), shard.begin()];
  assert.equal(run(first, 'INSERT INTO t VALUES (7, 1), (8, 2)').lastInsertRowid, 8);
  assert.deepEqual(run(second, 'SELECT * FROM counters').rows, [[0, 0, 0]]);
  assert.deepEqual(run(first, 'SELECT * FROM counters').rows, [[8, 2, 2]]);
  const upsert = run(first, 'INSERT INTO t (a) VALUES (1) ON CONFLICT DO UPDATE SET a = 3');
  assert.deepEqual([upsert.changes, upsert.lastInsertRowid], [1, 0]);
});

test("lastInsertRowid is the statement's own row, not its trigger's", () => {
  const shard = shardWith(
    'CREATE TABLE t (a)',
    'CREATE TABLE audit (id INTEGER PRIMARY KEY, row)',
    'CREATE TRIGGER noted AFTER INSERT ON t BEGIN INSERT INTO audit VALUES (99, last_insert_rowid()); END',
  );
  assert.equal(shard.run('INSERT INTO t VALUES (0)').lastInsertRowid, 1);
  assert.deepEqual(shard.rows('SELECT * FROM audit'), [[99, 1]]);
});

test('AUTOINCREMENT never reuses an id after a restore, and sqlite_sequence can be written', () => {
  const shard = shardWith('CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT)', 'INSERT INTO t VALUES (5)');
  shard.run('DELETE FROM t');
  assert.equal(shard.restored().run('INSERT INTO t DEFAULT VALUES').lastInsertRowid, 6);
  shard.run('UPDATE sqlite_sequence SET seq = 40');
  assert.equal(shard.replayed().run('INSERT INTO t DEFAULT VALUES').lastInsertRowid, 41);
  shard.run('DROP TABLE t');
  shard.assertDurable();
});

test('full-text and spatial indexes go on working on a copy', () => {
  const shard = shardWith(
    'CREATE TABLE post (id INTEGER PRIMARY KEY, body)',
    "CREATE VIRTUAL TABLE search USING fts5(body, content='post', content_rowid='id')",
    "CREATE VIRTUAL TABLE bare USING fts5(body, content='', contentless_delete=1)",
    'CREATE VIRTUAL TABLE box USING rtree(id, low, high, +label)',
    `CREATE TRIGGER added AFTER INSERT ON post BEGIN
       INSERT INTO search (rowid, body) VALUES (new.id, new.body);
       INSERT INTO bare (rowid, body) VALUES (new.id, new.body);
       INSERT INTO box VALUES (new.id, new.id, new.id + 1, 'x'); END`,
    `CREATE TRIGGER removed AFTER DELETE ON post BEGIN
       INSERT INTO search (search, rowid, body) VALUES ('delete', old.id, old.body);
       DELETE FROM bare WHERE rowid = old.id; DELETE FROM box WHERE id = old.id; END`,
  );
  const add = `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 150)
    INSERT INTO post (body) SELECT 'word' || (i % 3) || ' ' || hex(randomblob(40)) FROM n`;
  shard.run(add);
  shard.run('DELETE FROM post WHERE id > 90', 'ALTER TABLE bare RENAME TO plain');
  shard.assertDurable(1);
  const copy = shard.restored(1);
  copy.run(add, "INSERT INTO search (search, rank) VALUES ('integrity-check', 1)");
  const counts =
    "SELECT (SELECT count(*) FROM search('word1')), (SELECT count(*) FROM plain('word1')), rtreecheck('box')";
  assert.deepEqual(copy.rows(counts), [[80, 80, 'ok']]);
  copy.run("INSERT INTO plain (plain) VALUES ('delete-all')", 'DROP TABLE search');
  copy.assertDurable();
});

test('the widest table, and names that need quoting, are captured', () => {
  const columns = Array.from({ length: 1995 }, (_, index) => `c${index}`);
  const shard = shardWith(
    `CREATE TABLE "new" ("a ""b""" UNIQUE, rowid, ${columns})`,
    `INSERT INTO "new" VALUES (1, 1, ${columns.map((_, index) => index)})`,
  );
  const before = shard.contents();
  const local = shard.begin();
  run(local, `UPDATE "new" SET ${columns.map((column) => `${column} = 0`)}`, 'REPLACE INTO new ("a ""b""") VALUES (1)');
  local.abort();
  assert.deepEqual(shard.contents(), before);
  shard.assertDurable();
  assert.throws(() => shard.run('CREATE TABLE hidden (rowid, oid, _rowid_)'), { code: 'UNSUPPORTED' });
});

test('text that is not valid UTF-8 is refused, because it would not replay', () => {
  const shard = shardWith('CREATE TABLE t (a)', "INSERT INTO t VALUES (char(65533)), ('a' || char(0) || 'b')");
  const invalid = "CAST(x'ff' AS TEXT)";
  for (const sql of [
    `INSERT INTO t VALUES (${invalid})`,
    `UPDATE t SET a = ${invalid}`,
    `UPDATE OR FAIL t SET a = ${invalid}`,
  ]) {
    assert.throws(() => shard.run(sql), { code: 'UNSUPPORTED', message: /UTF-8/ });
  }
  shard.run('CREATE VIRTUAL TABLE words USING fts5(body)');
  assert.throws(() => shard.run(`INSERT INTO words VALUES (${invalid})`), { code: 'UNSUPPORTED' });
  shard.assertDurable();
});

test('a schema change is refused if the rows or the schema could not be put back after it', () => {
  const shard = new TestShard();
  shard.run('CREATE TABLE t_content (doc)', `INSERT INTO t_content VALUES ('{}'), ('')`);
  shard.run('CREATE VIRTUAL TABLE f USING fts5(a)');
  const before = shard.contents();
  for (const [sql, message] of [
    ["ALTER TABLE t_content ADD COLUMN a AS (json_extract(doc, '$.a'))", /malformed JSON/],
    ["ALTER TABLE main.t_content ADD a DEFAULT (CAST(x'ff' AS TEXT))", /UTF-8/],
    ["CREATE VIRTUAL TABLE t USING fts5(doc, content = 't_content')", /t_content belongs to a virtual table/],
    ['CREATE INDEX i ON f_content (c0)', /f_content belongs to a virtual table/],
  ]) {
    const local = shard.begin();
    assert.throws(() => run(local, sql), { message }, sql);
    shard.commit(local);
    assert.deepEqual(shard.contents(), before);
  }
  shard.run('ALTER TABLE t_content ADD a AS (length(doc))');
  shard.assertDurable();
});

test('seal refuses a placement that cannot work', () => {
  const shard = shardWith('CREATE TABLE t (a, k AS (a + 1))');
  assert.throws(() => shard.run(partition('T', 'K')), { code: 'UNSUPPORTED', message: /generated column/ });
  assert.throws(() => shard.run(partition('t', 'none')), { message: 'no such column: none' });
  assert.deepEqual(shard.database.catalog.placements, []);
});
