// The table rebuilds that migration tools write: they give SQLite's rows, keep the placement, and move no rows.

import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { temporaryFolder } from '../support/temporary-folder.js';
import { open, procedure } from './checkout.js';
import { rowsSentDuring } from './traffic.js';
import { rowsOf, stepsOf, Twins } from './twins.js';

const ROWS = 300;
/** The shards send a few counts and highest ids. */
const FEW_ROWS = 40;

const folder = temporaryFolder();
const countCopies = procedure({ key: () => 1, run: (shard) => shard.get('SELECT count(*) AS n FROM copy').n });
const twins = new Twins();
twins.db = await open(folder, { shards: 3, procedures: { countCopies } });
after(() => twins.db.close());

const WITH_ID = '(id INTEGER PRIMARY KEY, k INTEGER, v TEXT)';
const COUNTED = '(id INTEGER PRIMARY KEY AUTOINCREMENT, k INTEGER, v TEXT)';
const SWAP = 'DROP TABLE t; ALTER TABLE fresh RENAME TO t';

async function start(columns, placement = 'PARTITION TABLE t ON (k)') {
  await twins.exec(`
    PRAGMA foreign_keys = ON; DROP TABLE IF EXISTS copy; DROP TABLE IF EXISTS side; DROP TABLE IF EXISTS t;
    CREATE TABLE t ${columns}; ${placement};
    WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT ${ROWS})
    INSERT INTO t (id, k, v) SELECT 2 * i, i % 7, nullif('v' || (i % 5), 'v0') FROM n`);
}

const migrate = (steps) => twins.exec(`PRAGMA foreign_keys = OFF; BEGIN; ${steps}; COMMIT; PRAGMA foreign_keys = ON`);
const shardsOf = async (table, column) =>
  Promise.all([1, 2].map((key) => stepsOf(twins.db, `SELECT * FROM ${table} WHERE ${column} = ${key}`))).then(String);
const [PARTITIONED, SINGLE] = ['run 1,run 2', 'run 0,run 0'];

const REBUILDS = {
  'Drizzle, with a surrogate id': {
    steps: `CREATE TABLE fresh (id INTEGER PRIMARY KEY, k INTEGER, v TEXT DEFAULT 'x');
      INSERT INTO fresh ("id", "k", "v") SELECT "id", "k", "v" FROM t; ${SWAP}; CREATE INDEX by_v ON t (v)`,
  },
  'Prisma and Django, with AUTOINCREMENT, coalesce and other columns': {
    columns: COUNTED,
    steps: `CREATE TABLE fresh (id INTEGER PRIMARY KEY AUTOINCREMENT, w DEFAULT 3, v TEXT NOT NULL DEFAULT '', k INTEGER NOT NULL, u);
      INSERT INTO fresh (v, id, k, u) SELECT coalesce(v, 'none'), id, coalesce(k, 0), 'new' FROM t; ${SWAP}`,
  },
  'Alembic, with casts, on the key': {
    key: 'id',
    steps: `CREATE TABLE fresh (id INTEGER NOT NULL, k TEXT, v TEXT, PRIMARY KEY (id)); CREATE INDEX by_k ON fresh (k);
      INSERT INTO fresh (id, k, v) SELECT CAST(t.id AS BIGINT) AS id, CAST(t.k AS TEXT) AS k, t.v FROM t; ${SWAP}`,
  },
  'Knex, with hidden rowids and a filter': {
    columns: '(id, k, v)',
    steps: `CREATE TABLE fresh (id, k, v, UNIQUE (k, id)); INSERT INTO fresh SELECT * FROM t WHERE id % 3; ${SWAP}`,
  },
  'a table without rowids': {
    columns: '(id, k, v, PRIMARY KEY (k, id)) WITHOUT ROWID',
    steps: `CREATE TABLE fresh (id, k, v, PRIMARY KEY (id, k)) WITHOUT ROWID; INSERT INTO fresh SELECT * FROM t; ${SWAP}`,
  },
  'the old table renamed first': {
    steps: `ALTER TABLE t RENAME TO old; CREATE TABLE t ${COUNTED}; INSERT INTO t SELECT * FROM old; DROP TABLE old`,
  },
  'Rails and Sequelize, which copy out and back': {
    steps: `CREATE TABLE at ${COUNTED}; INSERT INTO at SELECT * FROM t; DROP TABLE t; PRAGMA table_info("at");
      CREATE TABLE t ${COUNTED}; INSERT INTO t SELECT * FROM at; DROP TABLE at`,
  },
};

for (const [name, { columns = WITH_ID, key = 'k', steps }] of Object.entries(REBUILDS)) {
  test(`a rebuild moves no rows: ${name}`, async () => {
    await start(columns, `PARTITION TABLE t ON (${key})`);
    const sent = await rowsSentDuring(() => migrate(steps));
    assert.ok(sent < FEW_ROWS, `${sent} rows were sent`);
    await twins.agree('SELECT * FROM t');
    assert.equal(await shardsOf('t', key), PARTITIONED);
    if (columns.includes('WITHOUT')) return;
    const [[highest]] = await rowsOf(twins.db, 'SELECT max(rowid) FROM t');
    await twins.db.exec('INSERT INTO t (k) VALUES (0); INSERT INTO t (k) VALUES (1); INSERT INTO t (k) VALUES (2)');
    const ids = `SELECT count(*) - count(DISTINCT rowid), sum(rowid > ${highest}) FROM t`;
    assert.deepEqual(await rowsOf(twins.db, ids), [[0, 3]]);
  });
}

test('a replicated table is rebuilt by each shard, with the same rowids', async () => {
  await start('(id, k INTEGER, v TEXT)', 'REPLICATE TABLE t');
  const steps = `CREATE TABLE fresh (id, k INT, v TEXT, w DEFAULT 0); INSERT INTO fresh (id, k, v) SELECT * FROM t; ${SWAP}`;
  assert.ok((await rowsSentDuring(() => migrate(steps))) < FEW_ROWS);
  await twins.exec('CREATE TABLE side (k); PARTITION TABLE side ON (k); INSERT INTO side VALUES (0), (1), (2)');
  await twins.agree('SELECT side.k, t.rowid, t.* FROM side, t');
});

test('a rebuild that changes keys moves those rows, and one that breaks a constraint changes nothing', async () => {
  await start(WITH_ID);
  await migrate(`CREATE TABLE fresh ${WITH_ID}; INSERT INTO fresh SELECT id, k + (id > 500), v FROM t; ${SWAP}`);
  await twins.agree('SELECT * FROM t WHERE k = 1', 'SELECT * FROM t WHERE k = 7');
  assert.equal(await shardsOf('t', 'k'), PARTITIONED);
  const strict = `CREATE TABLE fresh (id, k, v NOT NULL); INSERT INTO fresh SELECT * FROM t; ${SWAP}`;
  await assert.rejects(twins.db.exec(strict), { message: 'NOT NULL constraint failed: fresh.v' });
  await twins.agree('SELECT * FROM t', "SELECT name FROM sqlite_schema WHERE name = 'fresh'");
});

const COPY =
  'CREATE TABLE copy (n INTEGER PRIMARY KEY AUTOINCREMENT, k, v); INSERT INTO copy (k, v) SELECT k, v FROM t';
const COPIED = `SELECT k, v FROM copy; SELECT min(n), max(n), count(*) FROM copy;
  SELECT seq FROM sqlite_sequence WHERE name = 'copy'`;

test('a copy that is no rebuild is single, and has the ids that SQLite gives', async () => {
  await start(WITH_ID);
  for (const script of [
    COPY,
    `${COPY}; INSERT INTO copy (k) VALUES (1), (2); DELETE FROM copy; INSERT INTO copy (k, v) SELECT k, v FROM t`,
    `${COPY}; SAVEPOINT s; ALTER TABLE copy RENAME TO moved; ROLLBACK TO s; RELEASE s`,
    `${COPY.replaceAll('copy', 'early')}; ALTER TABLE early RENAME TO copy`,
  ]) {
    await migrate(`DROP TABLE IF EXISTS copy; ${script}`);
    await twins.agree(COPIED);
    assert.equal(await shardsOf('copy', 'k'), SINGLE, script);
  }
  await twins.agree('DROP TABLE copy; CREATE TABLE copy AS SELECT * FROM t; SELECT max(rowid), count(*) FROM copy');
  assert.equal(await shardsOf('copy', 'k'), SINGLE);
});

test('the transaction that makes a copy cannot tell that it was ever placed', async () => {
  await start(WITH_ID);
  const numbers = Array.from({ length: ROWS }, (_, index) => [index + 1]);
  for (const [use, expected] of [
    [(tx) => rowsOf(tx, 'SELECT changes(), last_insert_rowid(), n FROM copy WHERE n = 1'), [[ROWS, ROWS, 1]]],
    [(tx) => rowsOf(tx, 'SELECT n FROM copy'), numbers],
    [(tx) => tx.call('countCopies'), ROWS],
    [(tx) => tx.query('ALTER TABLE copy DROP COLUMN k').then(() => rowsOf(tx, 'SELECT count(*) FROM copy')), [[ROWS]]],
  ]) {
    const tx = await twins.db.begin();
    await tx.exec(COPY);
    assert.deepEqual(await use(tx), expected);
    await tx.rollback();
  }
  await twins.db.transaction(async (tx) => {
    await tx.exec(COPY);
    await tx.query('DELETE FROM t WHERE k = 1', [], { commit: true });
  });
  assert.equal(await shardsOf('copy', 'k'), SINGLE);
});

test('a copy into a partitioned table that has rows checks their ids', async () => {
  await start(WITH_ID);
  await twins.exec(
    `CREATE TABLE side ${WITH_ID}; PARTITION TABLE side ON (k); INSERT INTO side VALUES (2, 2, 'taken')`,
  );
  await twins.agree('/* fails: UNIQUE */ INSERT INTO side SELECT * FROM t; DELETE FROM side');
  assert.ok((await rowsSentDuring(() => twins.agree('INSERT INTO side SELECT * FROM t'))) < FEW_ROWS);
});

const SPANNING = '(id INTEGER PRIMARY KEY, k INTEGER REFERENCES owner, v TEXT UNIQUE, boss REFERENCES t)';

test('a rebuild keeps the constraints that span shards, and the key that they do not suggest', async () => {
  await start(WITH_ID, 'PARTITION TABLE t ON (id)');
  await twins.exec(`CREATE TABLE owner (id INTEGER PRIMARY KEY); PARTITION TABLE owner ON (id);
    INSERT INTO owner VALUES (0), (1), (2), (3), (4), (5), (6)`);
  const adding = (values) => `CREATE TABLE fresh ${SPANNING}; INSERT INTO fresh SELECT ${values} FROM t`;
  await assert.rejects(twins.db.exec(adding("id, k, 'v' || (id % 500), NULL")), {
    message: 'UNIQUE constraint failed: fresh.v',
  });
  await assert.rejects(twins.db.exec(adding('id, k + 1, id, NULL')), { message: 'FOREIGN KEY constraint failed' });
  await twins.exec(`${adding("id, k, 'v' || id, NULL")}; ${SWAP}; UPDATE t SET boss = 2`);
  for (const steps of [
    `${adding('*')}; ${SWAP}`,
    `CREATE TEMP TABLE at AS SELECT * FROM t; DROP TABLE t; CREATE TABLE t ${SPANNING};
      INSERT INTO t SELECT * FROM at; DROP TABLE at`,
  ]) {
    await migrate(steps);
    assert.equal(await shardsOf('t', 'id'), PARTITIONED);
    await twins.agree(`
      /* fails: UNIQUE */ INSERT INTO t VALUES (1, 1, 'v2', NULL);
      /* fails: FOREIGN KEY */ INSERT INTO t VALUES (1, 7, 'new', NULL);
      /* fails: FOREIGN KEY */ DELETE FROM t WHERE id = 2;
      SELECT * FROM t WHERE v = 'v8'; PRAGMA foreign_key_check; PRAGMA integrity_check`);
  }
  await twins.db.exec('UNPARTITION TABLE t');
  await migrate(`${adding('*')}; ${SWAP}`);
  assert.deepEqual([await shardsOf('t', 'id'), await shardsOf('t', 'k')], [SINGLE, SINGLE]);
});

test('a rebuilt table and a copy are there after a restart', async () => {
  await start(COUNTED);
  await migrate(`${COPY}; CREATE TABLE fresh ${COUNTED}; INSERT INTO fresh SELECT * FROM t; ${SWAP}`);
  await twins.db.close();
  twins.db = await open(folder);
  await twins.agree('SELECT * FROM t', "INSERT INTO copy (k) VALUES ('next')", COPIED);
  assert.deepEqual([await shardsOf('t', 'k'), await shardsOf('copy', 'k')], [PARTITIONED, SINGLE]);
});
