import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { test } from 'node:test';
import { connect } from 'sprintdb';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { exportFile } from '#src/tools/transfer/export/export.js';
import { restoreFile } from '#src/tools/transfer/import/restore.js';
import { startTransfers } from '../support/transfer-load.js';
import { everythingIn, fileOf, importInto, newJob, newPath, openEmpty, rowsOf, sqliteFileOf } from './support.js';

const EVERYTHING = `
  PRAGMA page_size = 1024; PRAGMA user_version = 7; PRAGMA application_id = -5; PRAGMA foreign_keys = OFF;
  CREATE TABLE customer (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT, loud AS (upper(name)) STORED);
  CREATE TABLE sale (id INTEGER PRIMARY KEY AUTOINCREMENT, customer REFERENCES customer, cents);
  CREATE TABLE "odd ""name""" (rowid TEXT, value);
  CREATE TABLE rate (a TEXT COLLATE nocase, b REAL, PRIMARY KEY (a DESC, b)) WITHOUT ROWID;
  CREATE TABLE audit (sale);
  CREATE INDEX by_cents ON sale (cents + 1) WHERE cents > 0;
  CREATE VIEW totals AS SELECT customer, sum(cents) FROM sale GROUP BY 1;
  CREATE TRIGGER audited AFTER INSERT ON sale BEGIN INSERT INTO audit VALUES (new.id); END;
  CREATE VIRTUAL TABLE notes USING fts5(text, tokenize = porter);
  CREATE VIRTUAL TABLE bare USING fts5(text, content = '');
  CREATE VIRTUAL TABLE box USING rtree(id, low, high);
  INSERT INTO customer (name) VALUES ('a'), ('b'), ('c'), ('d'), ('gone');
  DELETE FROM customer WHERE name = 'gone';
  INSERT INTO sale VALUES (3, 1, 10), (4, 2, 20), (9, 3, 30), (10, 4, 40), (50, 1, 0);
  DELETE FROM sale WHERE id = 50;
  INSERT INTO "odd ""name""" (_rowid_, value) VALUES (-4, 5.0), (7, 5), (8, '5'), (90, x'00ff'), (91, NULL),
    (92, 9223372036854775807), (93, 9e999), (94, 'a' || char(0, 65533, 128512)), (95, 0.1 + 0.2);
  INSERT INTO rate VALUES ('x', 1), ('Y', 2), ('z', 2.5);
  INSERT INTO notes (rowid, text) VALUES (5, 'running dogs'), (8, 'a cat');
  INSERT INTO notes (notes, rank) VALUES ('rank', 'bm25(2.0)');
  INSERT INTO bare (rowid, text) VALUES (12, 'kept nowhere');
  INSERT INTO box VALUES (1, 2, 3), (2, 10, 20);
  ANALYZE;`;
const PLACEMENTS = `PARTITION TABLE customer ON (id); PARTITION TABLE sale ON (customer);
  PARTITION TABLE "odd ""name""" ON (value); REPLICATE TABLE rate;`;
const MANY_ROWS = 'WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 9000) SELECT i FROM n';

async function exported(db, options) {
  const path = newPath('db');
  await exportFile(db, path, newJob(), options);
  return path;
}

const restoreInto = (db, path, options, job = newJob()) => restoreFile(async () => db, path, job, options);
const namesIn = async (db) => (await rowsOf(db, 'SELECT name FROM sqlite_schema ORDER BY 1')).flat();

test('a SQLite file comes back equal from an import, placements, a backup and a restore', async (t) => {
  const source = sqliteFileOf(EVERYTHING);
  const [first, second] = [await openEmpty(t, 2), await openEmpty(t, 3)];
  await importInto(first, source);
  await first.exec(PLACEMENTS);
  const backup = await exported(first, { backup: true });
  assert.deepEqual(everythingIn(backup), everythingIn(source));
  await restoreInto(second, backup);
  assert.deepEqual(everythingIn(await exported(second)), everythingIn(source));

  assert.deepEqual(await rowsOf(second, 'SELECT cents FROM sale WHERE customer = 2'), [[20]]);
  assert.equal(await second.locate('sale', 2), 2);
  for (const customer of [1, 2, 3]) {
    assert.ok((await second.sql`INSERT INTO sale (customer) VALUES (${customer})`).lastInsertRowid > 50);
  }
  assert.ok((await second.query("INSERT INTO customer (name) VALUES ('e')")).lastInsertRowid > 5);
  assert.deepEqual(await rowsOf(second, 'SELECT count(*) FROM audit'), [[8]]);
  await second.exec("INSERT INTO notes VALUES ('runs'); INSERT INTO box VALUES (3, 11, 12)");
  assert.deepEqual(await rowsOf(second, "SELECT rowid FROM notes('run') ORDER BY 1"), [[5], [9]]);
  assert.deepEqual(await rowsOf(second, "SELECT rowid FROM bare('nowhere')"), [[12]]);
  assert.deepEqual(await rowsOf(second, 'SELECT id FROM box WHERE high > 9 ORDER BY 1'), [[2], [3]]);
  const { integrity, rows } = everythingIn(await exported(second));
  assert.deepEqual([integrity, rows.sale.length], [[['ok']], 7]);
});

test('a backup taken during cross-shard transfers on 4 shards restores onto 3 with the right total', async (t) => {
  const roles = { solo: ['acceptor', 'coordinator', 'data'] };
  const cluster = await startPrivateCluster({ shards: 4, termination: 'uncoordinated', roles });
  const db = await connect(cluster.configPath, { timeoutMs: 120_000 });
  t.after(() => Promise.all([db.close(), cluster.stop()]));
  const transfers = await startTransfers(db);
  await transfers.goesOn();
  const [[sentBefore]] = await rowsOf(db, 'SELECT sum(sent) FROM account');
  const backup = await exported(db, { backup: true });
  await transfers.goesOn();
  await transfers.stop();

  const smaller = await openEmpty(t, 3);
  await restoreInto(smaller, backup);
  const [[total, sent]] = await rowsOf(smaller, 'SELECT sum(balance), sum(sent) FROM account');
  assert.equal(total, 1200);
  assert.ok(sent >= sentBefore);
  assert.equal(await smaller.locate('account', 5), 2);
  await assert.rejects(restoreInto(db, backup), /not empty: it has the table account/);
  await db.exec('DROP TABLE account');

  // A restore whose client dies after its first instalment leaves tables that the cluster refuses.
  const transaction = db.transaction.bind(db);
  const dying = newJob((line) => {
    if (line.startsWith('Loading')) db.transaction = () => Promise.reject(new Error('dead'));
  });
  await assert.rejects(restoreInto(db, backup, { instalmentBytes: 1 }, dying), /dead/);
  db.transaction = transaction;
  await assert.rejects(db.query('SELECT * FROM account WHERE id = 1'), { code: 'UNAVAILABLE', message: /cut short/ });
  await assert.rejects(exported(db, { backup: true }), /cut short/);
  await restoreInto(db, backup);
  assert.deepEqual(await rowsOf(db, 'SELECT sum(balance), sum(sent) FROM account'), [[total, sent]]);
});

test('an export is of one moment, while transfers never let up', async (t) => {
  const db = await openEmpty(t, 4);
  await db.exec(`CREATE TABLE account (id INTEGER PRIMARY KEY, balance); PARTITION TABLE account ON (id);
    INSERT INTO account VALUES (0, 0), (1, 0), (2, 0), (3, 0)`);
  let running = true;
  // Each shard's balance tells how many transfers its file has seen.
  const transfers = (async () => {
    while (running) await db.query('UPDATE account SET balance = balance + 1');
  })();
  const path = await exported(db).finally(() => {
    running = false;
  });
  await transfers;
  const seen = everythingIn(path).rows.account.map(([, , balance]) => balance);
  assert.deepEqual(seen, Array(4).fill(seen[0]));
  assert.ok(seen[0] < (await rowsOf(db, 'SELECT max(balance) FROM account'))[0][0]);
});

test('an export neither waits for an open transaction nor aborts it', async (t) => {
  const db = await openEmpty(t, 2);
  await db.exec('CREATE TABLE t (id INTEGER PRIMARY KEY); PARTITION TABLE t ON (id)');
  const idle = await db.begin();
  await idle.query('INSERT INTO t VALUES (1)');
  await db.query('INSERT INTO t VALUES (2)');
  assert.equal(everythingIn(await exported(db)).rows.t.length, 1);
  await idle.commit();
  assert.equal(everythingIn(await exported(db)).rows.t.length, 2);
});

test('a truncated or damaged backup is refused before the database is opened', async (t) => {
  const db = await openEmpty(t);
  await db.exec("CREATE TABLE t (a); INSERT INTO t VALUES ('precious')");
  const whole = readFileSync(await exported(db, { backup: true }));
  const restore = (bytes) => restoreFile(assert.fail, fileOf(bytes), newJob());
  for (const length of [1, 100, 4096, 8192, whole.length - 60, whole.length - 1]) {
    await assert.rejects(restore(whole.subarray(0, length)), /truncated/);
  }
  for (const at of [0, whole.indexOf('precious'), whole.indexOf('placements'), whole.length - 50, whole.length - 20]) {
    const damaged = Buffer.from(whole);
    damaged[at] ^= 1;
    await assert.rejects(restore(damaged), /checksum/);
  }
  await assert.rejects(restore(''), /is empty/);
});

test('an export replaces a file only when told to, and a failed one leaves nothing', async (t) => {
  const db = await openEmpty(t);
  const path = fileOf('mine');
  await assert.rejects(exportFile(db, path, newJob()), /already exists/);
  const before = readdirSync(dirname(path));
  const failing = newJob((line) => assert.doesNotMatch(line, /Fetching/));
  await assert.rejects(exportFile(db, path, failing, { overwrite: true }), /Fetching/);
  assert.deepEqual([readFileSync(path, 'utf8'), readdirSync(dirname(path))], ['mine', before]);
  await exportFile(db, path, newJob(), { overwrite: true });
  assert.deepEqual(everythingIn(path).schema, []);
  writeFileSync(`${path}-wal`, '');
  await assert.rejects(exportFile(db, path, newJob(), { overwrite: true }), /in use/);
  await assert.rejects(exportFile(db, `${path}.d/x`, newJob()), /no folder/);
  assert.ok(!existsSync(`${path}.d`));
});

test('an import in instalments is whole, or is taken back', async (t) => {
  const db = await openEmpty(t, 2);
  const options = { instalmentBytes: 1 };
  const start = `CREATE TABLE a (i INTEGER PRIMARY KEY); INSERT INTO a ${MANY_ROWS}; CREATE VIEW v AS SELECT 1;
    CREATE TABLE b (i REFERENCES a, text); INSERT INTO b VALUES (1, NULL);`;
  const bad = sqliteFileOf(`${start} CREATE TABLE c (text); INSERT INTO c VALUES (CAST(x'e9' AS TEXT))`);
  await assert.rejects(importInto(db, bad, options), /c\.text holds text that is not UTF-8/);
  assert.deepEqual(await namesIn(db), []);

  const { notes } = await importInto(db, sqliteFileOf(start), options);
  assert.match(notes.join(), /too much for one transaction/);
  assert.deepEqual(await namesIn(db), ['a', 'b', 'v']);
  assert.deepEqual(await rowsOf(db, 'SELECT count(*) FROM a'), [[9000]]);
});

test('an instalment that loses a conflict runs again', async (t) => {
  const db = await openEmpty(t);
  const source = sqliteFileOf(`CREATE TABLE a (i); INSERT INTO a ${MANY_ROWS}`);
  const transaction = db.transaction.bind(db);
  let older;
  db.transaction = async (...args) => {
    older = await db.begin();
    return transaction(...args);
  };
  // Two batches to an instalment, so this is the middle of the second.
  let visits = 0;
  const job = newJob((line) => {
    const rival = older;
    if (/3,072/.test(line) && ++visits === 1) rival.query('PRAGMA user_version').then(() => rival.commit());
  });
  await importInto(db, source, { instalmentBytes: 20_000 }, job);
  assert.equal(visits, 2);
  assert.deepEqual(await rowsOf(db, 'SELECT count(*), count(DISTINCT i) FROM a'), [[9000, 9000]]);
});

test('what a killed import left is dropped only when the user says so', async (t) => {
  const db = await openEmpty(t);
  await db.exec('CREATE TABLE mine (i)');
  const source = sqliteFileOf(`CREATE TABLE a (i); INSERT INTO a ${MANY_ROWS}`);
  const dying = newJob((line) => {
    if (!/8,192/.test(line)) return;
    db.transaction = () => Promise.reject(new Error('dead'));
    throw new Error('killed');
  });
  await assert.rejects(importInto(db, source, { instalmentBytes: 1 }, dying), /killed/);
  delete db.transaction;
  await assert.rejects(importInto(db, source), /--discard-unfinished/);
  await importInto(db, source, { discardUnfinished: true });
  assert.deepEqual([await namesIn(db), await rowsOf(db, 'SELECT count(*) FROM a')], [['a', 'mine'], [[9000]]]);
});

test('a SQLite file that cannot be taken is refused with the cause, and changes nothing', async (t) => {
  const db = await openEmpty(t);
  await db.exec('CREATE TABLE taken (a)');
  const whole = readFileSync(sqliteFileOf(`CREATE TABLE a (i); INSERT INTO a ${MANY_ROWS}`));
  for (const [path, cause] of [
    [sqliteFileOf('CREATE TABLE fine (a); CREATE TABLE taken (b)'), /The table taken: .*already exists/],
    [sqliteFileOf('CREATE VIRTUAL TABLE old USING fts4(a)'), /The table old: .*fts4/],
    [fileOf(whole.subarray(0, 20_000)), /malformed|damaged/],
    [fileOf('ciphertext', 'db'), /not a SQLite file/],
    [newPath('db'), /no file/],
  ]) {
    await assert.rejects(importInto(db, path), cause);
  }
  assert.deepEqual(await namesIn(db), ['taken']);
});

test('a row that has aged past its CHECK is still imported, placed and restored, and new rows are checked', async (t) => {
  const source = sqliteFileOf(`
    CREATE TABLE offer (k INT, ends CHECK (ends > CURRENT_TIMESTAMP));
    PRAGMA ignore_check_constraints = ON; INSERT INTO offer VALUES (1, '2001-01-01'), (2, '2002-01-01')`);
  const [first, second] = [await openEmpty(t, 2), await openEmpty(t, 3)];
  await importInto(first, source);
  await first.exec('PARTITION TABLE offer ON (k)');
  await restoreInto(second, await exported(first, { backup: true }));
  assert.deepEqual(everythingIn(await exported(second)), everythingIn(source));
  for (const sql of [
    "INSERT INTO offer VALUES (1, '2003'), (2, '2003')",
    "UPDATE offer SET k = k + 1, ends = '2003'",
  ]) {
    await assert.rejects(second.query(sql), { code: 'SQLITE_CONSTRAINT_CHECK' });
  }
});
