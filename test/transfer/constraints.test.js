// Whatever copies, moves or reloads a database keeps its constraints across shards, and shows none of their hidden tables.

import assert from 'node:assert/strict';
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { exportFile } from '#src/tools/transfer/export/export.js';
import { restoreFile } from '#src/tools/transfer/import/restore.js';
import { FORMATS, fixtureOf, withStored } from '../recovery/stored-folders.js';
import { Twins } from '../sql/twins.js';
import { eventually } from '../support/eventually.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { everythingIn, fileOf, importInto, newJob, newPath, openEmpty, rowsOf, sqliteFileOf } from './support.js';

const TABLES = `
  CREATE TABLE person (id INTEGER PRIMARY KEY, email TEXT COLLATE NOCASE UNIQUE, handle TEXT, active INTEGER);
  CREATE UNIQUE INDEX one_handle ON person (lower(handle)) WHERE active;
  CREATE TABLE token (
    uuid TEXT PRIMARY KEY, tenant INTEGER, owner TEXT REFERENCES person (email) ON DELETE CASCADE ON UPDATE CASCADE
  ) WITHOUT ROWID;`;
const ROWS = `
  INSERT INTO person VALUES (1, 'ada@x', 'Ada', 1), (2, 'bob@x', 'Bob', 1), (3, 'eve@x', 'ada', 0), (4, NULL, NULL, 1),
    (5, NULL, NULL, 1), (6, 'gone@x', 'Gone', 1);
  INSERT INTO token VALUES ('t1', 1, 'bob@x'), ('t2', 2, 'ada@x'), ('t3', 3, 'bob@x'), ('t6', 1, 'gone@x');`;
const CHANGES = `DELETE FROM person WHERE id = 6; UPDATE person SET email = 'eva@x' WHERE id = 3;`;
const PLACEMENTS = 'PARTITION TABLE token ON (tenant); PARTITION TABLE person ON (id);';
const PLACED = TABLES + PLACEMENTS + ROWS + CHANGES;

const SIGHTS = `
  SELECT type, name, tbl_name FROM sqlite_schema;
  SELECT name FROM pragma_table_list WHERE name NOT LIKE 'sqlite%';
  PRAGMA integrity_check;
  PRAGMA foreign_key_check;`;
/** Every value that is there is refused under another key, and every freed one is taken. The rows end as they began. */
const PROBES = `
  /* fails: person.email */ INSERT INTO person VALUES (11, 'ADA@x', NULL, 1);
  /* fails: person.email */ INSERT INTO person VALUES (12, 'eva@x', NULL, 1);
  /* fails: one_handle */ INSERT INTO person VALUES (13, NULL, 'BOB', 1);
  /* fails: one_handle */ UPDATE person SET active = 1 WHERE id = 3;
  /* fails: token.uuid */ INSERT INTO token VALUES ('t1', 2, NULL);
  /* fails: FOREIGN KEY */ INSERT INTO token VALUES ('t4', 2, 'gone@x');
  INSERT INTO person VALUES (17, 'gone@x', 'Gone', 1), (14, 'eve@x', NULL, 1);
  INSERT INTO token VALUES ('t6', 2, 'gone@x');
  SELECT * FROM person WHERE email = 'Bob@x';
  SELECT * FROM token WHERE uuid = 't3';
  DELETE FROM person WHERE id > 10;
  SELECT * FROM person;
  SELECT * FROM token;`;

/** Plain SQLite with the rows of PLACED, beside a database that ought to have the same. */
function twinsOf(t, db) {
  const twins = Object.assign(new Twins(), { db });
  t.after(() => twins.plain.close());
  twins.plain.exec(TABLES + ROWS + CHANGES);
  return twins;
}

const assertSound = (twins) => twins.agree(SIGHTS, PROBES);

async function exported(db, extension, options) {
  const path = newPath(extension);
  await exportFile(db, path, newJob(), options);
  return path;
}

test('a backup and the exports hold only the tables of the application, and each brings the constraints back', async (t) => {
  const { db } = await Twins.open(t, PLACED);
  const expected = everythingIn(sqliteFileOf(`PRAGMA foreign_keys = ON; ${TABLES}${ROWS}${CHANGES}`));
  const backup = await exported(db, 'backup', { backup: true });
  const [file, dump] = [await exported(db, 'db'), await exported(db, 'sql')];
  assert.deepEqual(everythingIn(backup), expected);
  assert.deepEqual(everythingIn(file), expected);
  assert.doesNotMatch(readFileSync(dump, 'utf8'), /_sprintdb/);

  for (const [shards, load] of [
    [5, (copy) => restoreFile(async () => copy, backup, newJob())],
    [2, (copy) => restoreFile(async () => copy, backup, newJob(), { instalmentBytes: 1 })],
    [2, (copy) => importInto(copy, file).then(() => copy.exec(PLACEMENTS))],
    [4, (copy) => importInto(copy, fileOf(readFileSync(dump, 'utf8') + PLACEMENTS))],
  ]) {
    const copy = await openEmpty(t, shards);
    await load(copy);
    assert.notEqual(await copy.locate('person', 1), await copy.locate('person', 2));
    await assertSound(twinsOf(t, copy));
  }
});

test('an import into partitioned tables is refused whole for a duplicate or an orphan, and takes its values otherwise', async (t) => {
  const twins = await Twins.open(t, PLACED);
  const csv = (table, text) => importInto(twins.db, fileOf(text, 'csv'), { table });
  const script = (text) => importInto(twins.db, fileOf(text, 'sql'));
  const [duplicate, orphan] = [/UNIQUE constraint failed: person\.email/, /FOREIGN KEY|foreign key/];
  await assert.rejects(csv('person', 'id,email\n21,new@x\n23,BOB@X\n'), duplicate);
  await assert.rejects(csv('person', 'id,email\n21,new@x\n22,NEW@x\n'), duplicate);
  await assert.rejects(csv('token', 'uuid,tenant,owner\nt7,1,ada@x\nt8,2,nobody@x\n'), orphan);
  await assert.rejects(
    script("INSERT INTO person (id, email) VALUES (21, 'new@x'); INSERT INTO person (id, email) VALUES (22, 'ada@x');"),
    duplicate,
  );
  await assert.rejects(script("INSERT INTO token VALUES ('t8', 2, 'nobody@x');"), orphan);
  await assertSound(twins);

  await csv('person', 'id,email\n7,new@x\n8,newer@x\n');
  await script(
    "INSERT INTO token VALUES ('t9', 2, 'newest@x'); INSERT INTO person (id, email) VALUES (9, 'newest@x');",
  );
  twins.plain.exec(`INSERT INTO person (id, email) VALUES (7, 'new@x'), (8, 'newer@x'), (9, 'newest@x');
    INSERT INTO token VALUES ('t9', 2, 'newest@x')`);
  await twins.agree("/* fails: person.email */ INSERT INTO person (id, email) VALUES (21, 'newer@x')");
  await assertSound(twins);
});

test('the constraints follow their tables through other placements, renames and drops', async (t) => {
  const twins = await Twins.open(t, PLACED);
  for (const script of [
    'UNPARTITION TABLE person',
    'REPLICATE TABLE token; PARTITION TABLE person ON (handle)',
    'PARTITION TABLE token ON (owner); PARTITION TABLE person ON (email)',
    PLACEMENTS,
  ]) {
    await twins.exec(script);
    await assertSound(twins);
  }

  await twins.exec(
    'ALTER TABLE person RENAME TO human; ALTER TABLE human RENAME email TO mail; ALTER TABLE token RENAME tenant TO shop',
  );
  await twins.agree(SIGHTS, PROBES.replaceAll('person', 'human').replaceAll('email', 'mail'));
  // The old name is free for a table with values of its own.
  await twins.exec(`CREATE TABLE person (id INTEGER PRIMARY KEY, email UNIQUE); INSERT INTO person VALUES (2, 'ada@x');
    DROP INDEX one_handle`);
  await twins.agree(
    SIGHTS,
    `UPDATE human SET active = 1;
    /* fails: person.email */ INSERT INTO person VALUES (3, 'ada@x');
    DROP TABLE human; SELECT * FROM token; DROP TABLE token; DROP TABLE person`,
    SIGHTS,
  );
  await twins.exec(PLACED);
  await assertSound(twins);
});

test('a unique index across shards is refused for a duplicate, which it names, and leaves nothing behind', async (t) => {
  const twins = await Twins.open(t, PLACED);
  await assert.rejects(twins.db.exec('CREATE UNIQUE INDEX one_token ON token (owner)'), {
    code: 'SQLITE_CONSTRAINT_UNIQUE',
    message: /^UNIQUE constraint failed: token\.owner.*bob@x/,
  });
  await twins.agree("INSERT INTO token VALUES ('t5', 3, 'ada@x')");
  await assertSound(twins);
});

test('the constraints come back from the log, from a checkpoint, and from both', async (t) => {
  const folder = temporaryFolder();
  const store = join(folder, 'store');
  const journals = () => readdirSync(store).filter((name) => name.startsWith('journal-'));
  const isTruncated = () => journals().every((name) => readFileSync(join(store, name)).includes('floor'));
  const reopen = (use, options) => withStored('embedded', folder, use, options);
  const check = (db) => assertSound(twinsOf(t, db));
  await reopen((db) =>
    db
      .exec(TABLES + PLACEMENTS)
      .then(() => db.exec(ROWS))
      .then(() => db.exec(CHANGES)),
  );
  await reopen(check);
  assert.ok(!isTruncated());
  await reopen(() => eventually(isTruncated), { checkpointBytes: 1024 });
  await reopen(check);
  await reopen(check);
});

for (const format of FORMATS) {
  test(`a stored database of format ${format} can get constraints across shards`, async () => {
    const folder = temporaryFolder();
    cpSync(fixtureOf(format, 'embedded'), folder, { recursive: true });
    await withStored('embedded', folder, (db) =>
      db.exec(`CREATE UNIQUE INDEX one_balance ON account (balance);
        CREATE TABLE card (number TEXT PRIMARY KEY, account INTEGER REFERENCES account ON DELETE CASCADE);
        PARTITION TABLE card ON (number);
        INSERT INTO card VALUES ('a', 1), ('b', 1), ('c', 2)`),
    );
    const db = await open(folder);
    try {
      await assert.rejects(db.query('INSERT INTO account VALUES (10, 0, 1)'), { code: 'SQLITE_CONSTRAINT_UNIQUE' });
      await assert.rejects(db.query("INSERT INTO card VALUES ('d', 4)"), { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' });
      await db.exec('DELETE FROM account WHERE id IN (-1, 1); INSERT INTO account VALUES (10, 0, 1)');
      assert.deepEqual(await rowsOf(db, 'SELECT * FROM card'), [['c', 2]]);
      assert.deepEqual(await rowsOf(db, 'PRAGMA integrity_check'), [['ok']]);
    } finally {
      await db.close();
    }
  });
}
