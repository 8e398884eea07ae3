// Full-text indexes and R*Trees beside partitioned tables, compared with plain SQLite.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { exportFile } from '#src/tools/transfer/export/export.js';
import { restoreFile } from '#src/tools/transfer/import/restore.js';
import { newJob, newPath, openEmpty } from '../transfer/support.js';
import { open, procedure } from './checkout.js';
import { rowsOf, stepsOf, Twins } from './twins.js';

const WORDS = ['ash', 'birch', 'cedar', 'elm', 'fir', 'oak', 'pine', 'yew'];

const TABLES = `
  CREATE TABLE author (id INTEGER PRIMARY KEY, name TEXT);
  CREATE TABLE doc (
    id INTEGER PRIMARY KEY, author INTEGER REFERENCES author ON DELETE CASCADE, title TEXT NOT NULL, body TEXT
  );
  INSERT INTO author VALUES (1, 'Ada'), (2, 'Bob'), (3, 'Cy'), (4, 'Di'), (5, 'Ed');`;

/** The recipe from FTS5's documentation. */
const RECIPE = `
  CREATE VIRTUAL TABLE f USING fts5(title, body, content='doc', content_rowid='id');
  CREATE TRIGGER doc_ai AFTER INSERT ON doc BEGIN
    INSERT INTO f(rowid, title, body) VALUES (new.id, new.title, new.body);
  END;
  CREATE TRIGGER doc_ad AFTER DELETE ON doc BEGIN
    INSERT INTO f(f, rowid, title, body) VALUES ('delete', old.id, old.title, old.body);
  END;
  CREATE TRIGGER doc_au AFTER UPDATE ON doc BEGIN
    INSERT INTO f(f, rowid, title, body) VALUES ('delete', old.id, old.title, old.body);
    INSERT INTO f(rowid, title, body) VALUES (new.id, new.title, new.body);
  END;`;

const CHECK = "INSERT INTO f(f, rank) VALUES ('integrity-check', 1)";
const RANKED = `SELECT doc.id, rank, snippet(f, 1, '[', ']', '…', 3) FROM f JOIN doc ON doc.id = f.rowid
  WHERE f MATCH 'oak OR elm' ORDER BY rank, doc.id`;

function randomFrom(seed) {
  let state = seed;
  const below = (count) => {
    state = (state * 48271) % 2147483647;
    return state % count;
  };
  return { below, text: () => Array.from({ length: 1 + below(6) }, () => WORDS[below(WORDS.length)]).join(' ') };
}

function documents(count, { below, text } = randomFrom(1)) {
  const rows = Array.from({ length: count }, (_, at) => `(${at + 1}, ${1 + below(5)}, '${text()}', '${text()}')`);
  return `INSERT INTO doc VALUES ${rows};`;
}

test('searches of a partitioned table give what SQLite gives, and copy no index', async (t) => {
  const twins = await Twins.open(
    t,
    `${TABLES} ${documents(60)} REPLICATE TABLE author; PARTITION TABLE doc ON (author); ${RECIPE}
    INSERT INTO f(f) VALUES ('rebuild');`,
  );
  const searches = [
    RANKED,
    `${RANKED} LIMIT 5 OFFSET 3`,
    `${RANKED} LIMIT -1`,
    `${RANKED} LIMIT 0`,
    "SELECT rowid, * FROM f WHERE f MATCH 'pine' ORDER BY rank LIMIT 4",
    "SELECT highlight(f, 0, '<', '>'), bm25(f, 5, 1) AS score FROM f('title: fir') ORDER BY score DESC, rowid DESC LIMIT 3",
    "SELECT count(*) FROM f WHERE body MATCH 'ash'",
    "SELECT rowid FROM f WHERE f = 'ash' AND rank MATCH 'bm25(9, 1)' ORDER BY rank, rowid LIMIT 7",
    "SELECT rowid FROM f WHERE f MATCH 'ash' AND title > 'e' LIMIT 3",
    "SELECT d.* FROM doc d, f WHERE f.rowid = d.id AND f MATCH 'yew' AND author = 2 ORDER BY rank, d.id LIMIT 3",
    "SELECT d.id FROM f JOIN doc d ON d.id = f.rowid WHERE f MATCH 'yew' ORDER BY rank, d.title DESC, d.id LIMIT 6",
    "SELECT d.id, rank FROM f JOIN doc d ON d.id = f.rowid WHERE f MATCH 'yew' ORDER BY d.title, d.id LIMIT 6",
    "SELECT title FROM doc WHERE id IN (SELECT rowid FROM f WHERE f MATCH 'elm' ORDER BY rank LIMIT 5)",
    `WITH best AS (SELECT rowid AS id, rank FROM f WHERE f MATCH 'elm' ORDER BY rank LIMIT 5)
      SELECT title, rank FROM best JOIN doc USING (id)`,
  ];
  await twins.agree(...searches);
  for (const sql of searches) assert.deepEqual((await stepsOf(twins.db, sql)).slice(-2), ['lend 0', 'run 0'], sql);
  const onShards = [
    "SELECT d.id FROM f JOIN doc d ON d.id = f.rowid WHERE f MATCH 'yew' ORDER BY d.title, d.id LIMIT 6",
    "SELECT count(*) FROM doc JOIN f AS m ON m.rowid = id WHERE f MATCH 'larch'",
    `SELECT name, count(*) FROM f JOIN doc ON doc.id = f.rowid JOIN author ON author.id = author
      WHERE f MATCH 'c*' GROUP BY name`,
  ];
  await twins.agree(...onShards);
  for (const sql of onShards)
    assert.deepEqual(await stepsOf(twins.db, sql), ['search 0', 'push down 0, 1, 2', 'finish client'], sql);
  await twins.agree(
    [
      'SELECT d.id FROM f JOIN doc d ON d.id = f.rowid WHERE f MATCH :q ORDER BY bm25(f), d.id LIMIT :n OFFSET :n',
      { q: 'oak', n: 4 },
    ],
    `/* fails: syntax error */ SELECT rowid FROM f WHERE f MATCH 'oak AND' ORDER BY rank LIMIT 3;
    SELECT count(*) FROM f;
    SELECT * FROM f WHERE rowid IN (7, 8, 9);
    SELECT doc.id, m.rank FROM doc LEFT JOIN (SELECT rowid, rank FROM f('fir')) m ON m.rowid = doc.id;
    SELECT doc.id FROM doc WHERE id NOT IN (SELECT rowid FROM f WHERE f MATCH 'fir');
    CREATE VIRTUAL TABLE terms USING fts5vocab(f, 'instance');
    SELECT term, sum(author) FROM terms JOIN doc ON doc.id = terms.doc GROUP BY term;
    CREATE TABLE found AS SELECT title FROM f WHERE f MATCH 'fir';
    SELECT * FROM found;
    INSERT INTO f(f) VALUES ('optimize');
    ${CHECK};
    INSERT INTO f(f, rowid, title, body) SELECT 'delete', id, title, body FROM doc WHERE id = 9;
    /* fails: SQLITE_CORRUPT_VTAB */ ${CHECK};
    INSERT INTO f(f) VALUES ('rebuild');
    ${CHECK}`,
  );

  const iterated = [];
  for await (const { id } of twins.db.iterate(`${RANKED} LIMIT 9`)) iterated.push(id);
  assert.deepEqual(iterated, twins.plain.prepare(`${RANKED} LIMIT 9`).pluck().all());

  const expected = await rowsOf(twins.db, RANKED);
  const undone = twins.db.transaction(async (tx) => {
    await tx.query("UPDATE doc SET body = 'larch' WHERE id <= 8");
    const found = await rowsOf(tx, "SELECT highlight(f, 1, '<', '>') FROM f WHERE f MATCH 'larch'");
    assert.deepEqual(found, Array(8).fill(['<larch>']));
    await tx.query('DELETE FROM doc WHERE id <= 4');
    assert.deepEqual(await rowsOf(tx, "SELECT rowid, body FROM f('larch') LIMIT 1"), [[5, 'larch']]);
    throw new Error('undo');
  });
  await assert.rejects(undone, /undo/);
  assert.deepEqual(await rowsOf(twins.db, RANKED), expected);
});

test('random writes keep every kind of index right, however the table is placed in between', async (t) => {
  const twins = await Twins.open(
    t,
    `${TABLES} ${RECIPE}
    CREATE VIRTUAL TABLE own USING fts5(body, name);
    CREATE VIRTUAL TABLE tagged USING fts5(doc UNINDEXED, title);
    CREATE VIRTUAL TABLE bare USING fts5(body, content='', contentless_delete=1);
    CREATE VIRTUAL TABLE box USING rtree(id, low, high);
    CREATE TRIGGER more_ai AFTER INSERT ON doc BEGIN
      INSERT INTO own(rowid, body, name) SELECT new.id, new.body, upper(new.title);
      INSERT INTO tagged VALUES (new.id, new.title);
      INSERT INTO bare(rowid, body) VALUES (new.id, new.body);
      INSERT INTO box VALUES (new.id, length(new.title), length(new.title) + new.author);
    END;
    CREATE TRIGGER more_au AFTER UPDATE ON doc BEGIN
      UPDATE own SET body = new.body WHERE rowid = new.id;
      UPDATE tagged SET title = new.title WHERE doc = new.id;
      UPDATE bare SET body = new.body WHERE rowid = new.id;
      UPDATE box SET high = 100 + new.author WHERE id = new.id;
    END;
    CREATE TRIGGER more_ad AFTER DELETE ON doc BEGIN
      DELETE FROM own WHERE rowid = old.id;
      DELETE FROM tagged WHERE doc = old.id;
      DELETE FROM bare WHERE rowid IN (SELECT old.id);
      DELETE FROM box WHERE id = old.id;
    END;
    ${documents(20)}`,
  );
  const { below, text } = randomFrom(7);
  let next = 100;
  const row = (id = next++) => [id, 1 + below(5), text(), text()];
  const upsert = 'ON CONFLICT (id) DO UPDATE SET body = excluded.body, author = excluded.author';
  const writes = [
    () => ['INSERT INTO doc VALUES (?, ?, ?, ?)', row()],
    () => ['INSERT INTO doc VALUES (?, ?, ?, ?), (?, ?, ?, ?), (?, ?, ?, ?)', [...row(), ...row(), ...row()]],
    () => ['/* fails: NOT NULL */ INSERT INTO doc VALUES (?, ?, ?, ?), (?, 1, NULL, 0)', [...row(), next++]],
    () => [`INSERT INTO doc VALUES (?, ?, ?, ?) ${upsert}`, row(1 + below(20))],
    () => ['INSERT OR IGNORE INTO doc VALUES (?, ?, ?, ?), (?, ?, ?, ?)', [...row(1 + below(20)), ...row()]],
    () => ['UPDATE doc SET body = ? WHERE id = ?', [text(), 1 + below(20)]],
    () => ['UPDATE doc SET title = ? WHERE author = ?', [text(), 1 + below(5)]],
    () => ['UPDATE doc SET author = ? WHERE id % 7 = ?', [1 + below(5), below(7)]],
    () => ['DELETE FROM doc WHERE id % 11 = ?', [below(11)]],
    () => ['DELETE FROM doc WHERE id IN (SELECT rowid FROM f WHERE f MATCH ?)', [`${text()} oak fir`]],
  ];
  const placements = [
    'PARTITION TABLE author ON (id); PARTITION TABLE doc ON (author)',
    'PARTITION TABLE doc ON (id)',
    'REPLICATE TABLE author; PARTITION TABLE doc ON (title)',
    'UNPARTITION TABLE doc; REPLICATE TABLE doc',
  ];
  for (const placement of placements) {
    await twins.exec(placement);
    await twins.agree(
      ...writes.map((write) => write()),
      ['DELETE FROM author WHERE id = ?', [1 + below(5)]],
      `INSERT OR IGNORE INTO author (id) VALUES (1), (2), (3), (4), (5);
      SELECT * FROM doc;
      ${RANKED};
      SELECT rowid, * FROM own;
      SELECT doc.*, rank FROM tagged JOIN doc ON doc.id = tagged.doc WHERE tagged MATCH 'ash OR yew';
      SELECT doc.*, rank FROM bare JOIN doc ON doc.id = bare.rowid WHERE bare MATCH 'ash OR yew';
      SELECT title, high FROM box JOIN doc USING (id);
      SELECT title, high FROM box JOIN doc ON doc.id = box.id WHERE low < 20;
      ${CHECK}`,
    );
  }
});

test('writes that cannot postpone their steps run on a copy of the virtual table', async (t) => {
  const twins = await Twins.open(
    t,
    `${TABLES} ${documents(12)} REPLICATE TABLE author; PARTITION TABLE doc ON (id);
    CREATE VIEW signed AS SELECT doc.id, body, name FROM doc JOIN author ON author.id = author;
    CREATE VIRTUAL TABLE f USING fts5(body, name, content=signed, content_rowid=id);
    CREATE VIRTUAL TABLE own USING fts5(body);
    CREATE VIRTUAL TABLE latest USING fts5(body);
    CREATE TABLE note (id INTEGER);
    CREATE TRIGGER note_ad AFTER DELETE ON note BEGIN DELETE FROM own WHERE rowid = old.id; END;
    CREATE TRIGGER doc_bd BEFORE DELETE ON doc BEGIN DELETE FROM f WHERE rowid = old.id; END;
    CREATE TRIGGER doc_ai AFTER INSERT ON doc BEGIN
      INSERT INTO f(rowid, body, name) SELECT id, body, name FROM signed WHERE id = new.id;
      INSERT INTO own(rowid, body) VALUES (new.id, new.body);
      INSERT OR REPLACE INTO latest(rowid, body) VALUES (new.author, new.body);
    END;
    CREATE TRIGGER doc_au AFTER UPDATE OF title ON doc BEGIN
      UPDATE own SET body = body || ' ' || new.title WHERE rowid = new.id;
    END`,
  );
  await twins.agree(`
    INSERT INTO f(f) VALUES ('rebuild');
    INSERT INTO own(rowid, body) SELECT id, body FROM doc;
    INSERT INTO doc VALUES (23, 1, 'a', 'oak one'), (22, 1, 'b', 'oak two'), (21, 1, 'c', 'oak three');
    SELECT rowid, * FROM latest;
    DELETE FROM doc WHERE id IN (3, 4, 5);
    UPDATE doc SET title = 'larch' WHERE id IN (1, 2);
    /* fails: constraint failed */ INSERT INTO doc VALUES (4, 2, 'd', 'oak four');
    INSERT OR REPLACE INTO doc VALUES (4, 2, 'd', 'oak four');
    /* fails: UNIQUE */ INSERT OR FAIL INTO doc VALUES (31, 3, 'e', 'oak five'), (1, 1, 'f', 'oak six');
    DELETE FROM own WHERE rowid IN (SELECT id FROM doc WHERE author = 4);
    UPDATE own SET body = own.body || doc.title FROM doc WHERE doc.id = own.rowid AND author = 3;
    INSERT INTO note VALUES (6), (7), (99);
    DELETE FROM note WHERE id IN (SELECT id FROM doc);
    SELECT rowid, * FROM own;
    SELECT rowid, * FROM latest;
    SELECT rowid, name, highlight(f, 0, '<', '>') FROM f WHERE f MATCH 'oak' ORDER BY rank, rowid LIMIT 8;
    INSERT INTO own(own) VALUES ('integrity-check');
    ${CHECK}`);
});

test('an index follows procedures, and comes back from recovery, backup and export', async (t) => {
  const run = procedure({
    key: ({ author }) => author,
    run: (shard, { author, statements, throws }) => {
      const outcomes = statements.map((sql) => {
        try {
          return shard.run(sql, { author }).changes;
        } catch (error) {
          return error.code;
        }
      });
      if (throws) throw new Error('undo');
      return outcomes;
    },
  });
  const search = procedure({ key: () => 1, run: (shard) => shard.all("SELECT rowid FROM f WHERE f MATCH 'oak'") });
  const folder = newPath('data');
  const db = await open(folder, { shards: 3, procedures: { run, search } });
  t.after(() => db.close());
  await db.exec(`${TABLES} REPLICATE TABLE author; PARTITION TABLE doc ON (author); ${RECIPE}
    CREATE UNIQUE INDEX one_of_a_kind ON doc (title) WHERE title = 'rare'`);
  const statements = [
    "INSERT INTO doc (author, title, body) VALUES (:author, 'a', 'oak'), (:author, 'b', 'ash'), (:author, 'c', 'oak')",
    "INSERT INTO doc (author, title, body) VALUES (:author, 'd', 'oak'), (:author, NULL, 'oak')",
    "UPDATE doc SET body = 'elm elm' WHERE author = :author AND title = 'b'",
    "DELETE FROM doc WHERE author = :author AND title = 'c'",
  ];
  for (const author of [1, 2, 3]) {
    assert.deepEqual(await db.call('run', { author, statements }), [3, 'SQLITE_CONSTRAINT_NOTNULL', 1, 1]);
    await assert.rejects(db.call('run', { author, statements, throws: true }), /undo/);
  }
  await assert.rejects(db.call('search'), { code: 'UNSUPPORTED', message: /index has partitioned content/ });
  // The second of these meets a row of another key, so the client runs the procedure.
  const rare = ["INSERT INTO doc (author, title, body) VALUES (:author, 'rare', 'oak')"];
  assert.deepEqual(await db.call('run', { author: 1, statements: rare }), [1]);
  const outcomes = await db.call('run', { author: 5, statements: [statements[0], ...rare, statements[3]] });
  assert.deepEqual(outcomes, [3, 'SQLITE_CONSTRAINT_UNIQUE', 1]);
  await db.transaction((tx) => tx.call('run', { author: 4, statements }));
  await db.batch([["INSERT INTO doc (author, title, body) VALUES (5, 'e', 'oak elm')", []]]);
  const steps = await stepsOf(db, "UPDATE doc SET body = 'fir' WHERE author = 1");
  assert.deepEqual(steps, ['run 1', 'maintain 0', 'index one', 'or client']);
  await db.query(CHECK);
  await db.query("INSERT INTO f(f) VALUES ('rebuild')");
  await db.query("UPDATE doc SET body = body || ' fir' WHERE title = 'a'");
  const expected = await rowsOf(db, RANKED);
  assert.equal(expected.length, 11);
  await db.close();

  const recovered = await open(folder);
  t.after(() => recovered.close());
  const backup = newPath('db');
  await exportFile(recovered, backup, newJob(), { backup: true });
  const restored = await openEmpty(t, 2);
  await restoreFile(async () => restored, backup, newJob());
  for (const each of [recovered, restored]) {
    assert.deepEqual(await rowsOf(each, RANKED), expected);
    await each.exec(`DELETE FROM doc WHERE title = 'b'; ${CHECK}`);
  }
  const file = new Sqlite(backup);
  t.after(() => file.close());
  assert.deepEqual(file.exec(CHECK).prepare(RANKED).raw().all(), expected);
});
