import assert from 'node:assert/strict';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { DEFAULT_LIMITS } from '#src/sqlite/limits.js';
import { sprintdb } from '../support/command-line.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { reshardAgainstSqlite } from './against-sqlite.js';

const itemsOf = (rows, bytes) => `
  CREATE TABLE item (id INTEGER PRIMARY KEY, body BLOB);
  PARTITION TABLE item ON (id);
  WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${rows})
  INSERT INTO item SELECT i, zeroblob(${bytes}) FROM n`;
const countOf = async (db) => (await db.query('SELECT count(*) AS n FROM item')).rows[0].n;

async function openWith(t, schema, shards, folder = ':memory:') {
  const db = await open(folder, { shards });
  t.after(() => db.close());
  await db.exec(schema);
  return db;
}

test('while a database grows and shrinks, every statement gives the answer that SQLite gives', async () => {
  await reshardAgainstSqlite(temporaryFolder(), 1, [2, 4, 3]);
});

test('a reshard spreads the keys evenly, and reports its progress up to the last slot', async (t) => {
  const db = await openWith(t, itemsOf(1020, 1), 2);
  const reports = [];
  await db.reshard(5, { onProgress: (progress) => reports.push(progress) });
  const { totalSlots, copiedRows } = reports.at(-1);
  assert.deepEqual(reports.at(0), { from: 2, to: 5, movedSlots: 0, totalSlots, copiedRows: 0 });
  assert.equal(reports.at(-1).movedSlots, totalSlots);
  assert.ok(Math.abs(copiedRows - (3 / 5) * 1020) <= 2, 'only the rows of the new shards move');
  const { rows } = await db.query("SELECT rows FROM sprintdb_tables WHERE table_name = 'item'", [], {
    rowMode: 'array',
  });
  assert.deepEqual(
    rows.flat().map((count) => Math.abs(count - 204) <= 1),
    new Array(5).fill(true),
  );
  await db.reshard(5, { onProgress: () => assert.fail('nothing has to move') });
});

test('generated ids stay unique, and AUTOINCREMENT never gives one twice', async (t) => {
  const tables = ['plain', 'counted', 'owned', 'shared'];
  const db = await openWith(
    t,
    `CREATE TABLE plain (id INTEGER PRIMARY KEY, owner); PARTITION TABLE plain ON (id);
     CREATE TABLE counted (id INTEGER PRIMARY KEY AUTOINCREMENT, owner); PARTITION TABLE counted ON (id);
     CREATE TABLE owned (id INTEGER PRIMARY KEY AUTOINCREMENT, owner); PARTITION TABLE owned ON (owner);
     CREATE TABLE shared (id INTEGER PRIMARY KEY AUTOINCREMENT, owner); REPLICATE TABLE shared`,
    2,
  );
  const given = Object.fromEntries(tables.map((table) => [table, []]));
  let owner = 0;
  const insert = async () => {
    owner++;
    for (const table of tables) {
      const { lastInsertRowid } = await db.query(`INSERT INTO ${table} (owner) VALUES (?)`, [owner]);
      given[table].push(lastInsertRowid);
      if (table !== 'plain' && owner % 2 === 0) await db.query(`DELETE FROM ${table} WHERE id = ?`, [lastInsertRowid]);
    }
  };
  for (const count of [5, 1, 3]) {
    for (let rows = 0; rows < 12; rows++) await insert();
    let hasEnded = false;
    const ended = db.reshard(count).then(() => (hasEnded = true));
    while (!hasEnded) await insert().then(() => new Promise(setImmediate));
    await ended;
  }
  for (let rows = 0; rows < 12; rows++) await insert();
  for (const table of tables) assert.equal(new Set(given[table]).size, owner, table);
  for (const id of given.plain) assert.equal((await db.query('SELECT 1 FROM plain WHERE id = ?', [id])).rows.length, 1);
});

test('a wrong count, a cancelled call and a second reshard change nothing', async (t) => {
  const db = await openWith(t, itemsOf(10, 1), 2);
  for (const count of [0, 1025, 2.5, '3', undefined]) {
    await assert.rejects(db.reshard(count), { code: 'MISUSE', message: /1 to 1024 shards/ });
  }
  await assert.rejects(db.reshard(4, { signal: AbortSignal.abort() }), { code: 'CANCELLED' });
  const first = db.reshard(3);
  await assert.rejects(db.reshard(4), { code: 'MISUSE', message: /to 3 shards is under way/ });
  await first;
  assert.equal((await db.status()).shards.length, 3);
});

test("a shrink that would pass a shard's size limit is refused, and changes nothing", async (t) => {
  const { shardBytes } = DEFAULT_LIMITS;
  DEFAULT_LIMITS.shardBytes = 2 ** 20;
  t.after(() => Object.assign(DEFAULT_LIMITS, { shardBytes }));
  const db = await openWith(t, itemsOf(3000, 400), 4);
  await assert.rejects(db.reshard(1), {
    code: 'LIMIT',
    message: /Shard 0 would grow to about 1\.\d MB, past its limit/,
  });
  assert.deepEqual([(await db.status()).shards.length, await db.locate('item', 3)], [4, 3]);
  await db.reshard(3);
  assert.equal(await countOf(db), 3000);
});

test('a reshard goes on when its database is opened again, with the number of shards that it was created with', async (t) => {
  const folder = temporaryFolder();
  const first = await openWith(t, itemsOf(20_000, 1), 2, folder);
  const closing = [];
  await assert.rejects(first.reshard(4, { onProgress: () => closing.push(first.close()) }), /closed/);
  await Promise.all(closing);
  const { stdout } = await sprintdb(['reshard', '--shards', '4', '--data', folder]);
  assert.match(stdout, /^Went from 2 to 4 shards|has 4 shards already/);
  await assert.rejects(open(folder, { shards: 3 }), { code: 'CONFIG', message: /reshard/ });
  const db = await open(folder, { shards: 2 });
  t.after(() => db.close());
  assert.deepEqual([(await db.status()).shards.length, await countOf(db)], [4, 20_000]);
});
