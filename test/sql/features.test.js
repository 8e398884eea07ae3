// What unpartitioned tables can do, through the public interface. test/sqlite takes the same through checkpoints.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { temporaryFolder } from '../support/temporary-folder.js';
import { open } from './checkout.js';
import { rowsOf, Twins } from './twins.js';

const FEATURES = `
  CREATE TABLE author (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE, shout TEXT AS (upper(name)), seen INT DEFAULT 0) STRICT;
  CREATE TABLE book (
    author INT REFERENCES author ON DELETE CASCADE DEFERRABLE INITIALLY DEFERRED, title TEXT, facts TEXT, PRIMARY KEY (author, title)
  ) WITHOUT ROWID;
  CREATE TABLE post (body, touched DEFAULT 0);
  CREATE VIRTUAL TABLE search USING fts5(body, content=post);
  CREATE TRIGGER post_added AFTER INSERT ON post BEGIN INSERT INTO search (rowid, body) VALUES (new.rowid, new.body); END;
  CREATE TRIGGER post_touched AFTER UPDATE ON post BEGIN UPDATE post SET touched = touched + 1 WHERE rowid = new.rowid; END;
  CREATE VIEW shelf AS SELECT name, title FROM author JOIN book ON author = id;
  CREATE TRIGGER shelved INSTEAD OF INSERT ON shelf BEGIN
    INSERT INTO author (name) VALUES (new.name) ON CONFLICT DO UPDATE SET seen = seen + 1;
    INSERT INTO book SELECT id, new.title, '{}' FROM author WHERE name = new.name;
  END;
  INSERT INTO shelf VALUES ('ann', 'One'), ('ann', 'Two'), ('ben', 'Three');
  /* fails: cannot store */ INSERT INTO author (name, seen) VALUES ('cat', 1), ('dan', 'many');
  INSERT OR REPLACE INTO author (name) VALUES ('ben') RETURNING *;
  UPDATE book SET facts = json_set(facts, '$.n', length(title)) RETURNING facts ->> 'n';
  INSERT INTO post (rowid, body) VALUES (7, 'green tea'), (NULL, 'black coffee');
  UPDATE post SET body = body;
  ALTER TABLE author RENAME COLUMN seen TO visits;
  ALTER TABLE book ADD COLUMN pages INT DEFAULT 10;
  CREATE TABLE ranked AS WITH s AS (SELECT * FROM shelf) SELECT *, row_number() OVER (ORDER BY title DESC) AS n FROM s;
  ALTER TABLE ranked RENAME TO listed;
  ALTER TABLE listed DROP COLUMN name;
  DELETE FROM author WHERE name = 'ben'`;

const CONTENTS = `
  SELECT type, name, tbl_name, sql FROM sqlite_schema;
  SELECT * FROM author; SELECT * FROM book; SELECT rowid, * FROM post; SELECT rowid, * FROM listed;
  SELECT * FROM sqlite_sequence; SELECT rowid, body FROM search('tea');
  PRAGMA table_xinfo(author); PRAGMA foreign_key_list(book); PRAGMA index_list(author);
  SELECT m.name, p.name FROM sqlite_master m, pragma_table_info(m.name) p`;

test('unpartitioned tables do what SQLite does, roll it all back, and keep it over a restart', async (t) => {
  const folder = temporaryFolder();
  const twins = new Twins();
  const db = await open(folder, { shards: 2 });
  twins.db = await db.begin();
  twins.plain.exec('BEGIN');
  await twins.agree(FEATURES, CONTENTS, 'SAVEPOINT s; DROP TABLE search; DELETE FROM author; ROLLBACK TO s', CONTENTS);
  await twins.db.rollback();
  twins.plain.exec('ROLLBACK');
  assert.deepEqual(await rowsOf(db, 'SELECT * FROM sqlite_schema'), []);

  twins.db = db;
  await twins.agree(FEATURES, "/* fails: FOREIGN KEY */ INSERT INTO book VALUES (99, 'Orphan', NULL, 1)", CONTENTS);
  await db.close();
  twins.db = await open(folder);
  t.after(() => twins.db.close());
  await twins.agree("INSERT INTO author (name) VALUES ('eve'); INSERT INTO post (body) VALUES ('more tea')", CONTENTS);
});

test('the pragmas that dumps and ORMs send are honoured or harmless', async (t) => {
  const { db } = await Twins.open(t, 'CREATE TABLE t (k); PARTITION TABLE t ON (k)');
  await db.exec(`
    PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA busy_timeout = 5000; PRAGMA cache_size = -2000;
    PRAGMA encoding = 'UTF-8'; PRAGMA temp_store = MEMORY; PRAGMA legacy_alter_table = OFF; PRAGMA optimize;
    PRAGMA wal_checkpoint(TRUNCATE); PRAGMA defer_foreign_keys = ON; PRAGMA user_version = 7; ANALYZE; VACUUM; REINDEX`);
  assert.deepEqual(await rowsOf(db, 'PRAGMA user_version'), [[7]]);
  assert.deepEqual(await rowsOf(db, 'PRAGMA foreign_keys'), [[1]]);
});
