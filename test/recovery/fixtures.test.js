// Folders that each release wrote. If these fail, a format has changed, and needs a new version.

import assert from 'node:assert/strict';
import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { open } from 'sprintdb';
import { FORMAT_NAME, frameRecord, segmentName } from '#src/consensus/journal/record.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { restored } from '../transfer/follow-support.js';
import {
  BACKUPS,
  CHECKPOINTED,
  callBothGroups,
  FORMATS,
  fixtureOf,
  kindsOf,
  LOGGED,
  RESHARDED,
  SPECULATIVE,
  withStored,
} from './stored-folders.js';

const QUESTIONS = [
  ...['account', 'person', 'rate', 'late', 'rich'].map((table) => `SELECT * FROM ${table} ORDER BY 1`),
  // These go to one shard, and find nothing if keys now hash differently.
  ...['ADA', 'Björn', 'chidi', 'Dara', 'Eve', 'Farid', 'Gao'].map(
    (name) => `SELECT * FROM person WHERE name = '${name}'`,
  ),
  ...[-1, 1, 2].map((id) => `SELECT * FROM account, rate WHERE id = ${id} ORDER BY currency`),
  'SELECT type, name, sql FROM sqlite_schema ORDER BY name',
  'PRAGMA user_version',
  "INSERT INTO note (text) VALUES ('kept since') RETURNING id",
  'SELECT * FROM note ORDER BY id',
  "SELECT rowid, text FROM page WHERE page MATCH 'kept' ORDER BY rowid",
];

const plain = (rows) => rows.map((row) => row.map((value) => (value instanceof Uint8Array ? [...value] : `${value}`)));

function copyOf(format, kind) {
  const folder = temporaryFolder();
  cpSync(fixtureOf(format, kind), folder, { recursive: true });
  return folder;
}

/** Gives a check that a database holds what SQLite holds after the statements of a format's fixtures. */
function comparerOf(t, format) {
  const sqlite = new Sqlite(':memory:').defaultSafeIntegers();
  t.after(() => sqlite.close());
  const script = [...CHECKPOINTED, ...LOGGED, ...(format > 1 ? SPECULATIVE : [])];
  for (const text of script) if (!/^(PARTITION|REPLICATE)/.test(text)) sqlite.exec(text);
  return async (db) => {
    for (const text of QUESTIONS) {
      const { rows } = await db.query(text, [], { rowMode: 'array' });
      assert.deepEqual(plain(rows), plain(sqlite.prepare(text).raw().all()), text);
    }
    assert.notEqual(await db.locate('late', 1), await db.locate('late', 2));
  };
}

const OPENINGS = [
  ...FORMATS.flatMap((format) => kindsOf(format).map((kind) => [format, kind, 'classic'])),
  [1, 'coordinated', 'generic'],
  [2, 'coordinated', 'fast'],
  [3, 'planned', 'fast'],
];

for (const [format, kind, rounds] of OPENINGS) {
  test(`a stored ${kind} database of format ${format} holds in ${rounds} rounds what SQLite holds after the same statements`, async (t) => {
    const folder = copyOf(format, kind);
    assert.ok(readdirSync(folder, { recursive: true }).some((name) => name.includes('archive-')));
    const compare = comparerOf(t, format);
    await withStored(
      kind,
      folder,
      async (db) => {
        if (kind === 'groups') await callBothGroups(db);
        await compare(db);
        if (format === 1) await db.reshard(3);
        else assert.equal((await db.status()).shards.length, format > 2 ? RESHARDED : 2);
      },
      { rounds },
    );
    // The configuration still names two shards.
    if (format === 1)
      await withStored(kind, folder, (db) =>
        compare(db).then(async () => assert.equal((await db.status()).shards.length, 3)),
      );
  });
}

for (const name of BACKUPS) {
  test(`the stored backup "${name}" restores what SQLite holds after the same statements`, async (t) => {
    await comparerOf(t, 3)(await restored(t, fixtureOf(3, name), {}, 2));
  });
}

test('a folder or a journal of a newer format is refused by name, and left as it is', async () => {
  const newerHeader = frameRecord({ segment: 1, offset: 0 }, [FORMAT_NAME, 3], new Uint8Array());
  for (const [file, renew, message] of [
    ['sprintdb.json', (bytes) => String(bytes).replace('"format": 1', '"format": 2'), /has format 2, .* format 1/],
    [
      join('store', segmentName(1)),
      (bytes) => Buffer.concat([newerHeader, bytes.subarray(newerHeader.length)]),
      /journal-0+1 has journal format 3, .* format 2/,
    ],
  ]) {
    const folder = copyOf(1, 'embedded');
    const store = join(folder, 'store');
    const stored = () => readdirSync(store).map((name) => [name, readFileSync(join(store, name))]);
    writeFileSync(join(folder, file), renew(readFileSync(join(folder, file))));
    const before = stored();
    await assert.rejects(open(folder), { code: 'CONFIG', message });
    assert.deepEqual(stored(), before);
  }
});
