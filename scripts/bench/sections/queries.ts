// Everyday statements that cross shards, on tables of several sizes, beside better-sqlite3 on a file. A statement that
// moves only the rows that it needs takes about as long at every size, unless SQLite itself must scan.

import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import Sqlite from 'better-sqlite3';
import { open, SprintError } from 'sprintdb';
import { runClosedLoop } from '../../../src/tools/harness/closed-loop.js';
import { counted, figure, spreadOf, table, withSpread } from '../../../src/tools/harness/figures.js';
import { say } from '../../../src/tools/harness/progress.js';
import { untilQuiet } from '../../../src/tools/harness/quiet.js';
import { type Defer, temporaryFolder } from '../../../src/tools/harness/scoped.js';
import type { Settings } from '../race.js';

const SHARDS = 4;
const ROWS_PER_INSERT = 50_000;
const MAX_RUN_SECONDS = 1;
const WORKERS = [1, 16];

const SCHEMA = `
  CREATE TABLE job (id INTEGER PRIMARY KEY, owner INTEGER NOT NULL, due INTEGER NOT NULL, state TEXT NOT NULL);
  CREATE INDEX job_by_owner ON job (owner);
  CREATE INDEX job_by_state ON job (state, due);
  CREATE TABLE watched (owner INTEGER PRIMARY KEY, reason TEXT NOT NULL);
  INSERT INTO watched VALUES (3, 'late'), (17, 'new'), (40, 'large'), (71, 'late'), (99, 'new')`;

/** Each owner has four jobs at every size, and no two jobs are due at the same time. */
const insertion = (first: number, last: number): string => `
  WITH RECURSIVE ids (id) AS (SELECT ${first} UNION ALL SELECT id + 1 FROM ids WHERE id < ${last})
  INSERT INTO job SELECT id, id / 4, id * 48271 % 2147483647, 'ready' FROM ids`;

const READS = {
  'Scalar subquery': 'SELECT * FROM job WHERE id = (SELECT max(id) FROM job)',
  EXISTS: "SELECT EXISTS (SELECT 1 FROM job WHERE state = 'ready')",
  'IN subquery': 'SELECT * FROM job WHERE owner IN (SELECT owner FROM watched) ORDER BY id',
  'Join to a single table': 'SELECT id, reason FROM job JOIN watched USING (owner) ORDER BY id',
  'Page with its count': 'SELECT id, due, count(*) OVER () FROM job ORDER BY id LIMIT 20',
};
const CLAIM = `UPDATE job SET state = 'running'
  WHERE id = (SELECT id FROM job WHERE state = 'ready' ORDER BY due LIMIT 1) RETURNING *`;
const RELEASE = "UPDATE job SET state = 'ready' WHERE state = 'running'";

/** Runs a statement, and gives its rows. */
type Query = (sql: string) => Promise<unknown[]>;

interface Pair {
  readonly rows: number;
  readonly sprintdb: Query;
  readonly sqlite: Query;
}

/** The statements a second of each run, on both systems. `failure` says why SprintDB has no figure. */
interface Rates {
  readonly pair: Pair;
  readonly sprintdb: number[];
  readonly sqlite: number[];
  failure?: string;
}

export async function queriesSection(
  defer: Defer,
  settings: Settings & { readonly rows: readonly number[] },
): Promise<string[]> {
  const pairs: Pair[] = [];
  for (const rows of settings.rows) pairs.push(await load(defer, rows));
  await untilQuiet(async () => process.cpuUsage().user / 1000);

  const times = [['', 'Rows', 'SprintDB ms', 'SQLite ms', 'Times SQLite', 'Growth', "SQLite's growth"]];
  for (const [name, sql] of Object.entries(READS))
    times.push(...timeRows(name, await measure(pairs, sql, 1, settings)));
  const claims = [['Workers', 'Rows', 'SprintDB claims/s', 'SQLite claims/s']];
  for (const workers of WORKERS) {
    const results = await measure(pairs, CLAIM, workers, settings);
    if (workers === 1) times.push(...timeRows("Job queue's claim", results));
    for (const { pair, sprintdb, sqlite, failure } of results) {
      const rates = [failure ?? withSpread(spreadOf(sprintdb)), withSpread(spreadOf(sqlite))];
      claims.push([String(workers), figure(pair.rows), ...rates]);
    }
  }
  return [
    `SprintDB is embedded, on ${SHARDS} shards. The SQLite file is in WAL mode with \`synchronous = FULL\`, and both ` +
      'sync each claim. Growth is the time as a multiple of that at the first size.',
    table(times),
    table(claims),
  ];
}

async function load(defer: Defer, rows: number): Promise<Pair> {
  say(`Loading ${counted(rows, 'row')}`);
  const folder = temporaryFolder(defer);
  const db = await open(join(folder, 'sprintdb'), { shards: SHARDS });
  defer(() => db.close());
  const file = new Sqlite(join(folder, 'sqlite.db'));
  defer(() => file.close());
  await db.exec(`${SCHEMA}; PARTITION TABLE job ON (id)`);
  // SprintDB holds its tables in memory, so SQLite gets a cache that holds them too.
  file.exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -1000000; ${SCHEMA}`);
  for (let first = 1; first <= rows; first += ROWS_PER_INSERT) {
    const sql = insertion(first, Math.min(rows, first + ROWS_PER_INSERT - 1));
    await db.query(sql);
    file.exec(sql);
  }
  // Without statistics SQLite would scan the large table of the join.
  file.exec('ANALYZE');
  const prepared = new Map<string, Sqlite.Statement>();
  return {
    rows,
    sprintdb: async (sql) => (await db.query(sql, [], { rowMode: 'array' })).rows,
    sqlite: async (sql) => {
      const statement = prepared.get(sql) ?? file.prepare(sql);
      prepared.set(sql, statement);
      if (statement.reader) return statement.raw().all();
      statement.run();
      return [];
    },
  };
}

/** The sizes and systems take turns, so that a machine whose speed drifts treats them alike. */
async function measure(pairs: readonly Pair[], sql: string, clients: number, settings: Settings): Promise<Rates[]> {
  say(`${counted(clients, 'client')}: ${sql.replace(/\s+/g, ' ')}`);
  const results = pairs.map((pair): Rates => ({ pair, sprintdb: [], sqlite: [] }));
  const seconds = Math.min(settings.seconds, MAX_RUN_SECONDS);
  for (let round = 0; round < settings.repeats; round++) {
    for (const result of results) {
      const { pair } = result;
      const run = (query: Query): Promise<Run> => runFor(query, sql, { clients, seconds, most: pair.rows / 2 });
      const theirs = await run(pair.sqlite);
      result.sqlite.push(theirs.rate);
      if (result.failure !== undefined) continue;
      try {
        const ours = await run(pair.sprintdb);
        if (!isDeepStrictEqual(ours.answer, theirs.answer)) throw new Error(`SQLite answers otherwise to ${sql}`);
        result.sprintdb.push(ours.rate);
      } catch (error) {
        if (!(error instanceof SprintError)) throw error;
        result.failure = `${['LIMIT', 'UNSUPPORTED'].includes(error.code) ? 'refused' : 'failed'}: ${error.code}`;
      }
    }
  }
  return results;
}

interface Run {
  /** To the first statement, which is not timed. */
  readonly answer: unknown[];
  readonly rate: number;
}

/** A run ends early after `most` statements, since a claim from an empty queue would cost no commit. */
async function runFor(
  query: Query,
  sql: string,
  { clients, seconds, most }: { clients: number; seconds: number; most: number },
): Promise<Run> {
  await query(RELEASE);
  const answer = await query(sql);
  const enough = new AbortController();
  let started = 0;
  const { tps } = await runClosedLoop({ clients, seconds, signal: enough.signal }, () => async () => {
    if (++started >= most) enough.abort();
    await query(sql);
    return 'statement';
  });
  return { answer, rate: tps };
}

function timeRows(name: string, results: readonly Rates[]): string[][] {
  const medianMs = (rates: readonly number[] = []): number => 1000 / spreadOf(rates).median;
  const [first] = results;
  return results.map(({ pair, sprintdb, sqlite, failure }) => [
    name,
    figure(pair.rows),
    failure ?? withSpread(spreadOf(sprintdb.map((rate) => 1000 / rate))),
    figure(medianMs(sqlite)),
    figure(medianMs(sprintdb) / medianMs(sqlite)),
    figure(medianMs(sprintdb) / medianMs(first?.sprintdb)),
    figure(medianMs(sqlite) / medianMs(first?.sqlite)),
  ]);
}
