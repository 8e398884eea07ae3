import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { StorageEngine } from '#src/resource-manager/storage/engine.js';
import { SqliteTransaction } from '#src/resource-manager/storage/sqlite-transaction.js';
import { DEFAULT_LIMITS } from '#src/sqlite/limits.js';
import { run, statement } from './test-shard.js';

const HIDDEN = '_sprintdb_secret';

test("SprintDB's own tables and triggers are out of sight and out of reach", () => {
  const engine = new StorageEngine(':memory:', { shard: 0, shards: 1 }, { nowMs: () => 0 }, DEFAULT_LIMITS);
  const plain = new Sqlite(':memory:');
  const ours = (operation) => {
    const local = new SqliteTransaction(engine, 'interactive', true);
    try {
      const result = run(local, operation);
      local.commit();
      return result;
    } finally {
      local.abort();
    }
  };
  const agree = (...statements) => {
    for (const sql of statements) {
      const theirs = plain.prepare(sql);
      if (theirs.reader) assert.deepEqual(ours(sql).rows, theirs.raw().all(), sql);
      else if (!sql.startsWith('INSERT')) assert.ok(ours(sql) && theirs.run());
      else assert.equal(ours(sql).lastInsertRowid, theirs.run().lastInsertRowid, sql);
    }
  };
  agree(
    'SELECT * FROM sqlite_temp_schema',
    'CREATE TABLE t (a UNIQUE)',
    'CREATE TABLE seen (name)',
    'CREATE VIEW objects AS SELECT name FROM sqlite_master UNION ALL SELECT name FROM pragma_table_list',
    "CREATE VIEW described AS SELECT i.name FROM t, pragma_table_info('_spr' || t.a) i",
    'CREATE TRIGGER r AFTER INSERT ON t BEGIN INSERT INTO seen SELECT name FROM main.sqlite_schema; END',
  );
  engine.sqlite.exec(`CREATE TABLE ${HIDDEN} (value UNIQUE); CREATE INDEX ${HIDDEN}_2 ON ${HIDDEN} (value)`);
  engine.rewriter.reload();
  const stored = () => engine.sqlite.prepare('SELECT rowid, * FROM sqlite_schema').all();
  const before = stored();
  agree(
    "INSERT INTO t VALUES ('intdb_secret')",
    'SELECT * FROM seen',
    'SELECT rowid, * FROM sqlite_master ORDER BY rowid DESC',
    "SELECT count(*) FROM t LEFT JOIN 'sqlite_schema' ON rootpage > '0'",
    'SELECT * FROM sqlite_temp_master',
    'SELECT * FROM objects ORDER BY 1',
    'SELECT * FROM described',
    'SELECT * FROM pragma_table_list(NULL) ORDER BY name',
    'SELECT DISTINCT name FROM dbstat ORDER BY 1',
    'SELECT l.* FROM t, main.pragma_table_list l ORDER BY name',
    `SELECT * FROM pragma_table_list('${HIDDEN}') UNION ALL SELECT * FROM pragma_table_list('T')`,
    `SELECT name FROM pragma_index_list('${HIDDEN}') UNION ALL SELECT name FROM pragma_index_list('t')`,
    `PRAGMA table_info('${HIDDEN}')`,
    `PRAGMA main.index_xinfo = '${HIDDEN}_2'`,
    `PRAGMA table_list('${HIDDEN}')`,
    `SELECT '${HIDDEN}'`,
  );
  const room = { rows: 100, bytes: 10_000, spool: false };
  assert.deepEqual(ours(statement('SELECT count(*) FROM sqlite_schema', [], { room })).rows, [[6]]);
  for (const sql of [`SELECT * FROM '${HIDDEN}'`, `SELECT 1 IN main.'${HIDDEN}'`, `DELETE FROM '${HIDDEN}'`]) {
    assert.throws(() => ours(sql), { code: 'UNSUPPORTED' }, sql);
  }
  for (const resolution of ['ABORT', 'FAIL', 'ROLLBACK']) {
    const insert = `INSERT OR ${resolution} INTO t SELECT type FROM sqlite_schema`;
    assert.throws(() => ours(insert), { code: 'SQLITE_CONSTRAINT_UNIQUE' });
    assert.deepEqual(stored(), before);
  }
  engine.sqlite.close();
});
