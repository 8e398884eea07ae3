// The migration with which Drizzle changes one default, on tables of several sizes, beside better-sqlite3 on a file.

import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import Sqlite from 'better-sqlite3';
import { open } from 'sprintdb';
import { counted, figure, spreadOf, table, withSpread } from '../../../src/tools/harness/figures.js';
import { say } from '../../../src/tools/harness/progress.js';
import { untilQuiet } from '../../../src/tools/harness/quiet.js';
import { type Defer, scoped, temporaryFolder } from '../../../src/tools/harness/scoped.js';

const SHARDS = 4;
const ROWS_PER_INSERT = 50_000;
const TIMEOUT_MS = 600_000;

const COLUMNS = 'id, customer, name, zip, price';
const INDEX = 'CREATE INDEX sale_by_customer ON sale (customer)';
const DIGEST = 'SELECT count(*), sum(id), sum(customer), max(name), max(zip), max(price) FROM sale';

const creation = (name: string, price: number): string =>
  `CREATE TABLE ${name} (id INTEGER PRIMARY KEY, customer INTEGER, name TEXT, zip TEXT, price REAL DEFAULT ${price})`;

const insertion = (first: number, last: number): string => `
  WITH RECURSIVE n (id) AS (SELECT ${first} UNION ALL SELECT id + 1 FROM n WHERE id < ${last})
  INSERT INTO sale SELECT id, id * 7919 % 49999, 'Name ' || id, format('%05d', id % 99991), id % 100000 / 100.0 FROM n`;

const migration = (price: number): string => `
  PRAGMA foreign_keys = OFF;
  BEGIN;
  ${creation('__new_sale', price)};
  INSERT INTO __new_sale (${COLUMNS}) SELECT ${COLUMNS} FROM sale;
  DROP TABLE sale;
  ALTER TABLE __new_sale RENAME TO sale;
  ${INDEX};
  COMMIT;
  PRAGMA foreign_keys = ON`;

interface Settings {
  readonly rows: readonly number[];
  readonly repeats: number;
}

export async function rebuildSection({ rows: sizes, repeats }: Settings): Promise<string[]> {
  const lines = [['Rows', 'SprintDB ms', 'SQLite ms', 'Times SQLite']];
  for (const rows of sizes) lines.push(await scoped((defer) => measure(defer, rows, repeats)));
  return [
    `SprintDB is embedded, on ${SHARDS} shards that share one thread. The SQLite file is in WAL mode with ` +
      '`synchronous = FULL`. Each time includes the commit.',
    table(lines, 0),
  ];
}

async function measure(defer: Defer, rows: number, repeats: number): Promise<string[]> {
  say(`Rebuilding ${counted(rows, 'row')}`);
  const folder = temporaryFolder(defer);
  const db = await open(join(folder, 'sprintdb'), { shards: SHARDS, timeoutMs: TIMEOUT_MS });
  defer(() => db.close());
  const file = new Sqlite(join(folder, 'sqlite.db'));
  defer(() => file.close());
  const schema = `${creation('sale', 0)}; ${INDEX}`;
  await db.exec(`${schema}; PARTITION TABLE sale ON (customer)`);
  // SprintDB holds its tables in memory, so SQLite gets a cache that holds them too.
  file.exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -1000000; ${schema}`);
  for (let first = 1; first <= rows; first += ROWS_PER_INSERT) {
    const sql = insertion(first, Math.min(rows, first + ROWS_PER_INSERT - 1));
    await db.query(sql);
    file.exec(sql);
  }

  const ours: number[] = [];
  const theirs: number[] = [];
  for (let round = 1; round <= repeats; round++) {
    await untilQuiet(async () => process.cpuUsage().user / 1000);
    theirs.push(await millisecondsOf(() => file.exec(migration(round))));
    ours.push(await millisecondsOf(() => db.exec(migration(round))));
  }
  const { rows: digest } = await db.query(DIGEST, [], { rowMode: 'array' });
  if (!isDeepStrictEqual(digest, file.prepare(DIGEST).raw().all())) throw new Error('The rebuilt tables differ.');
  const [sprintdb, sqlite] = [spreadOf(ours), spreadOf(theirs)];
  return [figure(rows), withSpread(sprintdb), withSpread(sqlite), figure(sprintdb.median / sqlite.median)];
}

async function millisecondsOf(action: () => unknown): Promise<number> {
  const startedMs = performance.now();
  await action();
  return performance.now() - startedMs;
}
