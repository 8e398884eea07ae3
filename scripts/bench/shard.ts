// `npm run bench:shard`: what one shard's SQLite costs on top of a bare one, with no locks, log or network.
// The same TPC-C transactions run on each in turns. It also times replay and the loading of a checkpoint.

import { mkdtempSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Operation } from '../../src/resource-manager/operations.js';
import { ShardDatabase } from '../../src/resource-manager/sqlite/shard-database.js';
import type { WorkKind } from '../../src/resource-manager/sqlite/work.js';
import { createBareSystem } from '../../tpcc/bare-system.js';
import { figure, spreadOf, table } from '../../tpcc/harness/figures.js';
import { load } from '../../tpcc/load.js';
import { PARTS, type RunPart, transactionsOf } from '../../tpcc/parts.js';
import { createStatements, fullScale, TABLES } from '../../tpcc/schema.js';
import { runSteps } from '../../tpcc/steps.js';
import type { System } from '../../tpcc/system.js';
import { Terminal } from '../../tpcc/terminal.js';
import { UNUSED_ITEM } from '../../tpcc/transactions/new-order.js';

const ROUNDS = 12;
const TRANSACTIONS = 500;
const IDENTITY = { shard: 0, shards: 1 };
const clock = { nowMs: () => performance.now() };
const scale = fullScale(1);

function cpuMicroseconds(): number {
  const { user, system } = process.cpuUsage();
  return user + system;
}

class Shard {
  readonly database = ShardDatabase.create(IDENTITY, clock);
  log: Uint8Array[] = [];

  transact<Output>(kind: WorkKind, body: (run: (operation: Operation) => object[]) => Output): Output {
    const work = this.database.begin(kind);
    try {
      const output = body((operation) => {
        work.footprint(operation);
        const { columns, rows } = work.run(operation, Number.POSITIVE_INFINITY);
        return rows.map((row) => {
          const object: Record<string, unknown> = {};
          for (const [index, name] of columns.entries()) object[name] = row[index];
          return object;
        });
      });
      const changes = work.seal();
      if (changes) this.log.push(changes);
      work.commit();
      return output;
    } finally {
      work.abort();
    }
  }

  system(kind: WorkKind): System {
    const alone: RunPart = async (name, input) =>
      this.transact(kind, (run) =>
        runSteps(PARTS[name](input), (sql, params) => run({ type: 'statement', sql, params: params as [] })),
      );
    const transactions = transactionsOf({ alone, together: (body) => body(alone) });
    return { ...bare, transactions, populate: (portion) => alone('populate', portion) };
  }
}

async function microsecondsEach({ transactions }: System, seed: number): Promise<number> {
  const terminal = new Terminal(scale, seed, 0, 1);
  const requests = Array.from({ length: TRANSACTIONS }, () => terminal.next(Date.now()));
  const start = cpuMicroseconds();
  for (const { type, input } of requests) {
    await (transactions[type] as (input: unknown) => Promise<unknown>)(input).catch((error: Error) => {
      if (error.message !== UNUSED_ITEM) throw error;
    });
  }
  return (cpuMicroseconds() - start) / TRANSACTIONS;
}

function loadCheckpoint(log: readonly Uint8Array[]): { follower: ShardDatabase; megabytesPerSecond: number } {
  const folder = mkdtempSync(join(tmpdir(), 'sprintdb-bench-'));
  try {
    const path = join(folder, 'checkpoint');
    const file = ShardDatabase.openFile(path, IDENTITY);
    file.replay(log);
    file.save();
    file.close();
    const start = cpuMicroseconds();
    const steps = ShardDatabase.load(path, IDENTITY, clock);
    let step = steps.next();
    while (!step.done) step = steps.next();
    return { follower: step.value, megabytesPerSecond: statSync(path).size / (cpuMicroseconds() - start) };
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const bare = createBareSystem();
const shard = new Shard();
shard.transact('instant', (run) => {
  for (const sql of createStatements('sqlite')) run({ type: 'statement', sql, params: [] });
  for (const { name, warehouseColumn: column } of TABLES) {
    run({ type: 'place', table: name, placement: column ? { type: 'partitioned', column } : { type: 'replicated' } });
  }
});
await load(bare, scale);
await load(shard.system('instant'), scale);
const { follower, megabytesPerSecond } = loadCheckpoint(shard.log);

const samples: Record<string, number>[] = [];
for (let round = 0; round < ROUNDS; round++) {
  shard.log = [];
  await microsecondsEach(bare, ROUNDS + round);
  const sample = {
    'Bare SQLite, µs': await microsecondsEach(bare, round),
    'Open work, µs': await microsecondsEach(shard.system('open'), ROUNDS + round),
    'Instant work, µs': await microsecondsEach(shard.system('instant'), round),
  };
  const start = cpuMicroseconds();
  for (let first = 0; first < shard.log.length; first += 100) follower.replay(shard.log.slice(first, first + 100));
  const replay = (cpuMicroseconds() - start) / (2 * TRANSACTIONS);
  const bytes = shard.log.reduce((total, changes) => total + changes.length, 0) / (2 * TRANSACTIONS);
  samples.push({ ...sample, 'Replay, µs': replay, 'Changes, bytes': bytes });
}
const medians = Object.keys(samples[0] ?? {}).map((name) => [
  name,
  figure(spreadOf(samples.map((sample) => sample[name] ?? 0)).median),
]);
console.log(table([['CPU time of one transaction', 'Median'], ...medians]));
console.log(`\nA checkpoint loads at ${figure(megabytesPerSecond)} MB for each second of CPU time.`);
