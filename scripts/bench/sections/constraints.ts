// What a unique column costs when it is not the partition key: an insert beside one into a table without that
// constraint, and a lookup by that column on few shards and on many.

import { join } from 'node:path';
import { type Database, open } from 'sprintdb';
import { figure, table, withSpread } from '../../../src/tools/harness/figures.js';
import { type Defer, temporaryFolder } from '../../../src/tools/harness/scoped.js';
import { Random } from '../../../tpcc/random.js';
import { type Contestant, embeddedContestant, race, ratio, resultTable, type Settings } from '../race.js';

const FEW_SHARDS = 4;
const MANY_SHARDS = 32;
const ROWS = 20_000;
const WRITERS = 64;
const MAX_RUN_SECONDS = 3;

const emailOf = (id: number): string => `person${id}@example.com`;

export async function constraintsSection(defer: Defer, options: Settings): Promise<string[]> {
  const settings = { ...options, seconds: Math.min(options.seconds, MAX_RUN_SECONDS) };
  const writers = options.clients ?? WRITERS;
  const inserts = await race(
    [
      inserter('Unique email', await load(defer, FEW_SHARDS, 'UNIQUE'), writers),
      inserter('No constraint', await load(defer, FEW_SHARDS, ''), writers),
    ],
    settings,
  );
  const lookups = await race(
    [
      reader(`${FEW_SHARDS} shards`, await load(defer, FEW_SHARDS, 'UNIQUE')),
      reader(`${MANY_SHARDS} shards`, await load(defer, MANY_SHARDS, 'UNIQUE')),
    ],
    settings,
  );
  return [
    `SprintDB is embedded, in a folder. The table starts with ${figure(ROWS)} rows, and is partitioned on its id. ` +
      `Each insert commits one row, on ${FEW_SHARDS} shards.`,
    resultTable(inserts),
    ratio(inserts[0], inserts[1]).join('\n'),
    table([
      ['Lookup by email', 'µs', `Times the cost on ${FEW_SHARDS} shards`],
      ...lookups.map((lookup) => [
        lookup.name,
        withSpread(lookup.spread(({ tps }) => 1e6 / tps)),
        figure((lookups[0]?.tps ?? Number.NaN) / lookup.tps),
      ]),
    ]),
  ];
}

async function load(defer: Defer, shards: number, constraint: string): Promise<Database> {
  const db = await open(join(temporaryFolder(defer), 'sprintdb'), { shards });
  defer(() => db.close());
  await db.exec(`
    CREATE TABLE person (id INTEGER PRIMARY KEY, email TEXT NOT NULL ${constraint}, name TEXT NOT NULL);
    WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < ${ROWS})
    INSERT INTO person SELECT id, 'person' || id || '@example.com', 'Person ' || id FROM ids;
    PARTITION TABLE person ON (id)`);
  return db;
}

function inserter(name: string, db: Database, writers: number): Contestant {
  let id = ROWS;
  return embeddedContestant(name, writers, async () => {
    id += 1;
    await db.query('INSERT INTO person VALUES (?, ?, ?)', [id, emailOf(id), `Person ${id}`]);
  });
}

function reader(name: string, db: Database): Contestant {
  const random = new Random(1);
  return embeddedContestant(name, 1, async () => {
    const id = random.integer(1, ROWS);
    const { rows } = await db.query('SELECT id, name FROM person WHERE email = ?', [emailOf(id)]);
    if (rows.length !== 1 || rows[0]?.id !== id) throw new Error(`The lookup of ${emailOf(id)} gave other rows.`);
  });
}
