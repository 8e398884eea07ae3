// How long `sprintdb import` takes, and whether the time grows in step with the rows.

import { execFileSync } from 'node:child_process';
import { appendFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import Sqlite from 'better-sqlite3';
import { figure, spreadOf, table, withSpread } from '../../../src/tools/harness/figures.js';
import { update } from '../../../src/tools/harness/progress.js';
import { type Defer, temporaryFolder } from '../../../src/tools/harness/scoped.js';

const MAIN = fileURLToPath(new URL('../../../src/cli/main.js', import.meta.url));
const SIZES = [100_000, 1_000_000];
const SHARDS = '4';
const CREATE = 'CREATE TABLE sale (id INTEGER PRIMARY KEY, customer INTEGER, name TEXT, zip TEXT, price REAL);';
const INTO_TABLE = ['--table', 'sale'];

const CASES = [
  { name: 'CSV, new table', extension: 'csv', options: INTO_TABLE },
  {
    name: 'CSV, partitioned table',
    extension: 'csv',
    options: INTO_TABLE,
    schema: `${CREATE} PARTITION TABLE sale ON (id)`,
  },
  { name: 'SQL dump', extension: 'sql', options: [] },
  { name: 'SQLite file', extension: 'db', options: [] },
];

export async function importSection(defer: Defer, { repeats }: { readonly repeats: number }): Promise<string[]> {
  const folder = temporaryFolder(defer);
  const data = join(folder, 'data');
  const sprintdb = (...args: string[]): string =>
    execFileSync(process.execPath, [MAIN, ...args, '--data', data, '--shards', SHARDS, '--json'], {
      stdio: 'pipe',
      encoding: 'utf8',
    });
  for (const rows of SIZES) writeSamples(join(folder, `${rows}`), rows);

  const lines = CASES.map(({ name, extension, options, schema }) => {
    const timeOnce = (rows: number): number => {
      update(`${name}: ${figure(rows)} rows`);
      if (schema) sprintdb('sql', '-c', schema);
      const startedMs = performance.now();
      sprintdb('import', join(folder, `${rows}.${extension}`), ...options);
      const seconds = (performance.now() - startedMs) / 1000;
      const [{ sum }] = JSON.parse(sprintdb('sql', '-c', 'SELECT sum(id) AS sum FROM sale'));
      if (sum !== (rows * (rows + 1)) / 2) throw new Error(`${name}: the imported ids add up to ${sum}.`);
      rmSync(data, { recursive: true });
      return seconds;
    };
    const spreads = SIZES.map((rows) => spreadOf(Array.from({ length: repeats }, () => timeOnce(rows))));
    const [small = Number.NaN, large = Number.NaN] = spreads.map(({ median }) => median);
    const megabytes = statSync(join(folder, `${SIZES.at(-1)}.${extension}`)).size / 1e6;
    return [name, figure(megabytes), ...spreads.map(withSpread), figure(large / small)];
  });
  return [
    `Seconds for the whole command, into an embedded database of ${SHARDS} shards on disk.`,
    table([['Source', 'Larger file, MB', ...SIZES.map((rows) => `${figure(rows)} rows`), 'Ratio'], ...lines]),
  ];
}

/** The same rows as a CSV, a dump and a SQLite file. */
function writeSamples(stem: string, count: number): void {
  const sqlite = new Sqlite(`${stem}.db`);
  sqlite.exec(`${CREATE}
    WITH RECURSIVE n (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n WHERE id < ${count})
    INSERT INTO sale SELECT id, id * 7919 % 50000, 'Name ' || id, format('%05d', id % 99991), id % 100000 / 100.0 FROM n`);
  const write = (extension: string, head: string, line: string, tail: string): void => {
    const page = sqlite
      .prepare(`SELECT group_concat(${line} || char(10), '') FROM sale WHERE id > ? AND id <= ?`)
      .pluck();
    appendFileSync(`${stem}.${extension}`, head);
    for (let last = 0; last < count; last += 10_000)
      appendFileSync(`${stem}.${extension}`, String(page.get(last, last + 10_000)));
    appendFileSync(`${stem}.${extension}`, tail);
  };
  write('csv', 'id,customer,name,zip,price\n', `format('%d,%d,"%s",%s,%s', id, customer, name, zip, price)`, '');
  const insert = "format('INSERT INTO sale VALUES(%d,%d,%Q,%Q,%s);', id, customer, name, zip, price)";
  write('sql', `BEGIN TRANSACTION;\n${CREATE}\n`, insert, 'COMMIT;\n');
  sqlite.close();
}
