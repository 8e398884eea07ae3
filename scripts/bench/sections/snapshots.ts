// What a report that reads a whole table in a loop costs the writers, with standbys and without.

import { setTimeout as sleep } from 'node:timers/promises';
import { type Database, open } from 'sprintdb';
import { type Measurement, runClosedLoop } from '../../../src/tools/harness/closed-loop.js';
import { figure, spreadOf, sum, table, withSpread } from '../../../src/tools/harness/figures.js';
import { say } from '../../../src/tools/harness/progress.js';
import { type Defer, scoped } from '../../../src/tools/harness/scoped.js';
import { Testbed } from '../../../src/tools/harness/testbed.js';
import type { Settings } from '../race.js';

const ACCOUNTS = 200_000;
const SHARDS = 4;
const WRITERS = 8;
/** Each writer rests for this long after a transfer, so that the writers leave the report a core. */
const THINK_MS = 10;
const WARM_UP_SECONDS = 3;
const TOTAL = 'SELECT sum(balance) AS total FROM account';
/** It names no partition key, but each shard finds its answer at once. */
const SMALL_READ = 'SELECT max(id) FROM account';

const onCluster = (termination: 'coordinated' | 'uncoordinated', standbys: number) => async (defer: Defer) =>
  (await Testbed.start(defer, { shards: SHARDS, dataNodes: 2, termination, standbys })).db;

const embedded = (standbys: number) => async (defer: Defer) => {
  const db = await open(':memory:', { shards: SHARDS, standbys });
  defer(() => db.close());
  return db;
};

const SYSTEMS = {
  'Coordinated, no standby': onCluster('coordinated', 0),
  'Coordinated, 1 standby': onCluster('coordinated', 1),
  'Uncoordinated, 1 standby': onCluster('uncoordinated', 1),
  'Embedded, no standby': embedded(0),
  'Embedded, 1 standby': embedded(1),
};

export async function snapshotsSection(settings: Settings): Promise<string[]> {
  const rows = [
    ['', 'Transfers/s alone', 'Beside the report', 'Share kept, %', 'Reports/s', 'Reruns', 'Small read, ms'],
  ];
  for (const [name, start] of Object.entries(SYSTEMS)) {
    say(name);
    rows.push([name, ...(await scoped(async (defer) => measure(await start(defer), settings)))]);
  }
  return [table(rows)];
}

async function measure(db: Database, { seconds, repeats }: Settings): Promise<string[]> {
  await db.exec(`CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER); PARTITION TABLE account ON (id);
    WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${ACCOUNTS})
    INSERT INTO account SELECT i, 100 FROM n`);
  await besideReport(db, Math.min(seconds, WARM_UP_SECONDS));
  const runs = [];
  for (let round = 0; round < repeats; round++) {
    runs.push({ alone: (await transfers(db, seconds)).tps, ...(await besideReport(db, seconds)) });
  }
  const small = await runClosedLoop({ clients: 1, seconds: 1 }, () => async () => {
    await db.query(SMALL_READ);
    return 'read';
  });
  return [
    figure(spreadOf(runs.map(({ alone }) => alone)).median),
    figure(spreadOf(runs.map(({ beside }) => beside)).median),
    withSpread(spreadOf(runs.map(({ alone, beside }) => (100 * beside) / alone))),
    figure(spreadOf(runs.map(({ reports }) => reports)).median),
    figure(sum(runs.map(({ reruns }) => reruns))),
    figure(small.latencyMs.p50),
  ];
}

function transfers(db: Database, seconds: number): Promise<Measurement> {
  const add = (amount: number) =>
    ['UPDATE account SET balance = balance + ? WHERE id = ?', [amount, Math.ceil(Math.random() * ACCOUNTS)]] as const;
  return runClosedLoop({ clients: WRITERS, seconds }, () => async () => {
    await db.batch([add(-1), add(1)]);
    await sleep(THINK_MS);
    return 'transfer';
  });
}

async function besideReport(db: Database, seconds: number) {
  let starts = 0;
  const report = async (): Promise<string> => {
    const { rows } = await db.snapshot((view) => {
      starts++;
      return view.query(TOTAL);
    });
    if (rows[0]?.total !== 100 * ACCOUNTS) throw new Error(`A report found a total of ${rows[0]?.total}.`);
    // An embedded report under locks needs no I/O, and would otherwise starve the writers' timers.
    await sleep(0);
    return 'report';
  };
  const [writers, reader] = await Promise.all([
    transfers(db, seconds),
    runClosedLoop({ clients: 1, seconds }, () => report),
  ]);
  return { beside: writers.tps, reports: reader.tps, reruns: starts - reader.completed };
}
