// Embedded SprintDB against better-sqlite3 on a file, each as durable as the other.

import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { open } from 'sprintdb';
import { figure, table, withSpread } from '../../../src/tools/harness/figures.js';
import { type Defer, temporaryFolder } from '../../../src/tools/harness/scoped.js';
import { Random } from '../../../tpcc/random.js';
import { type Contestant, embeddedContestant, race, ratio, resultTable, type Settings } from '../race.js';

const ROWS = 100_000;
/** Reads are timed by the hundred, since timing one would cost a good part of it. */
const READS_AT_ONCE = 100;
const SET_UP = `CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL, owner TEXT NOT NULL);
  WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < ${ROWS})
  INSERT INTO account SELECT id, 0, 'owner ' || id FROM ids`;
const WRITE = 'UPDATE account SET balance = balance + 1 WHERE id = ?';
const READ = 'SELECT id, balance, owner FROM account WHERE id = ?';

export async function embeddedSection(defer: Defer, options: Settings): Promise<string[]> {
  const folder = temporaryFolder(defer);
  const db = await open(join(folder, 'sprintdb'));
  defer(() => db.close());
  await db.exec(SET_UP);
  const sqliteAt = (path: string): Sqlite.Database => {
    const sqlite = new Sqlite(path).exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; ${SET_UP}`);
    defer(() => sqlite.close());
    return sqlite;
  };
  const file = sqliteAt(join(folder, 'sqlite.db'));
  const write = file.prepare(WRITE);

  const random = new Random(1);
  const anyId = (): number => random.integer(1, ROWS);
  const bareReader = (name: string, read: Sqlite.Statement): Contestant =>
    embeddedContestant(name, 1, () => {
      for (let count = 0; count < READS_AT_ONCE; count++) read.all(anyId());
    });

  const settings = { ...options, seconds: Math.min(options.seconds, 1) };
  const writes = await race(
    [1, 64].flatMap((writers) => [
      embeddedContestant(`SprintDB, ${writers} writing`, writers, () => db.query(WRITE, [anyId()])),
      embeddedContestant(`SQLite file, ${writers} writing`, writers, () => write.run(anyId())),
    ]),
    settings,
  );
  const reads = await race(
    [
      embeddedContestant('SprintDB', 1, async () => {
        for (let count = 0; count < READS_AT_ONCE; count++) await db.query(READ, [anyId()]);
      }),
      bareReader('SQLite file', file.prepare(READ)),
      bareReader('SQLite in memory', sqliteAt(':memory:').prepare(READ)),
    ],
    settings,
  );
  return [
    `Each write updates one of ${figure(ROWS)} rows and commits. The file is in WAL mode with \`synchronous = FULL\`.`,
    resultTable(writes),
    [...ratio(writes[0], writes[1]), ...ratio(writes[2], writes[3])].join('\n'),
    table([
      ['Point read', 'µs', "SprintDB's cost, in these"],
      ...reads.map((read) => [
        read.name,
        withSpread(read.spread(({ tps }) => 1e6 / tps / READS_AT_ONCE)),
        figure(read.tps / (reads[0]?.tps ?? Number.NaN)),
      ]),
    ]),
  ];
}
