// Full-text searches of a partitioned table, beside better-sqlite3 in memory. The index is FTS5's usual recipe: external
// content, which three triggers keep in step.

import { isDeepStrictEqual } from 'node:util';
import Sqlite from 'better-sqlite3';
import { open } from 'sprintdb';
import { figure, spreadOf, table, withSpread } from '../../../src/tools/harness/figures.js';
import { say } from '../../../src/tools/harness/progress.js';
import type { Defer } from '../../../src/tools/harness/scoped.js';
import type { Settings } from '../race.js';

const SHARDS = 4;
const ROWS = 100_000;
const WORDS_PER_ROW = 12;
const VOCABULARY = 10_000;
const MAX_RUN_SECONDS = 0.5;

const TABLE = 'CREATE TABLE doc (id INTEGER PRIMARY KEY, tenant INTEGER NOT NULL, title TEXT NOT NULL, body TEXT)';
const INDEX = `
  CREATE VIRTUAL TABLE f USING fts5(title, body, content='doc', content_rowid='id');
  INSERT INTO f (f) VALUES ('rebuild');
  CREATE TRIGGER doc_ai AFTER INSERT ON doc BEGIN
    INSERT INTO f (rowid, title, body) VALUES (new.id, new.title, new.body);
  END;
  CREATE TRIGGER doc_ad AFTER DELETE ON doc BEGIN
    INSERT INTO f (f, rowid, title, body) VALUES ('delete', old.id, old.title, old.body);
  END;
  CREATE TRIGGER doc_au AFTER UPDATE ON doc BEGIN
    INSERT INTO f (f, rowid, title, body) VALUES ('delete', old.id, old.title, old.body);
    INSERT INTO f (rowid, title, body) VALUES (new.id, new.title, new.body);
  END`;
const FILL = `INSERT INTO doc SELECT key + 1, key % 50, 'Document ' || key, value FROM json_each(?)`;

const JOIN = 'FROM f JOIN doc ON doc.id = f.rowid WHERE f MATCH ?';
const BEST = `SELECT doc.id, doc.title, snippet(f, 1, '[', ']', '…', 8) ${JOIN}`;
const SEARCHES: readonly (readonly [name: string, sql: string, word: string])[] = [
  ['The best 20, with snippets', `${BEST} ORDER BY rank LIMIT 20`, 'w3'],
  ['The same for one tenant of 50', `${BEST} AND tenant = 7 ORDER BY rank LIMIT 20`, 'w3'],
  ['The best 20 for a rare word', `${BEST} ORDER BY rank LIMIT 20`, 'w2000'],
  ['Every match', `SELECT doc.id, doc.title ${JOIN} ORDER BY rank`, 'w100'],
  ['A count of the joined rows', `SELECT count(*) ${JOIN}`, 'w3'],
];

export async function searchSection(defer: Defer, { seconds, repeats }: Settings): Promise<string[]> {
  say('Loading and indexing the documents');
  const db = await open(':memory:', { shards: SHARDS });
  defer(() => db.close());
  const plain = new Sqlite(':memory:');
  defer(() => plain.close());
  const bodies = JSON.stringify(documents());
  await db.exec(TABLE);
  await db.query(FILL, [bodies]);
  await db.exec(`${INDEX}; PARTITION TABLE doc ON (tenant)`);
  plain.exec(TABLE).prepare(FILL).run(bodies);
  plain.exec(INDEX);

  const lines = [['', 'Matches', 'SprintDB ms', 'SQLite ms', 'Times SQLite']];
  for (const [name, sql, word] of SEARCHES) {
    say(name);
    const statement = plain.prepare(sql).raw();
    const ours = async () => (await db.query(sql, [word], { rowMode: 'array' })).rows;
    const theirs = async () => statement.all(word);
    if (!isDeepStrictEqual(await ours(), await theirs())) throw new Error(`SQLite answers otherwise to ${sql}`);
    // The systems take turns, so that a machine whose speed drifts treats them alike.
    const times: [ours: number[], theirs: number[]] = [[], []];
    for (let round = 0; round < repeats; round++) {
      times[0].push(await meanMs(ours, seconds));
      times[1].push(await meanMs(theirs, seconds));
    }
    const [sprintdb, sqlite] = [spreadOf(times[0]), spreadOf(times[1])];
    const matches = Number(plain.prepare('SELECT count(*) FROM f(?)').pluck().get(word));
    lines.push([
      name,
      figure(matches),
      withSpread(sprintdb),
      withSpread(sqlite),
      figure(sprintdb.median / sqlite.median),
    ]);
  }
  return [
    `${figure(ROWS)} documents of ${WORDS_PER_ROW} words. SprintDB is embedded, with the table partitioned by tenant ` +
      `over ${SHARDS} shards. Each search joins the index to the table.`,
    table(lines),
  ];
}

/** The words' frequencies follow Zipf's law, as those of a language do. */
function documents(): string[] {
  let state = 1;
  const word = (): string => {
    state = (state * 48271) % 2147483647;
    return `w${Math.floor(VOCABULARY ** (state / 2147483647))}`;
  };
  return Array.from({ length: ROWS }, () => Array.from({ length: WORDS_PER_ROW }, word).join(' '));
}

async function meanMs(search: () => Promise<unknown>, seconds: number): Promise<number> {
  const startMs = performance.now();
  let count = 0;
  do {
    await search();
    count += 1;
  } while (performance.now() - startMs < 1000 * Math.min(seconds, MAX_RUN_SECONDS));
  return (performance.now() - startMs) / count;
}
