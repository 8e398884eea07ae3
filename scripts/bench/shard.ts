// `npm run bench:shard`: what one shard's SQLite costs on top of a bare one, with no log or network. The same
// TPC-C transactions run on each in turns: on the shard as procedures, beside a few rows that others have locked.
// It also times replay and the loading of a checkpoint.

import { mkdtempSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ProcedureVersions } from '../../src/procedures/versions.js';
import { loadProcedures } from '../../src/protocol/procedure.js';
import { encodeValue } from '../../src/protocol/procedure-value.js';
import type { Step, StepResult } from '../../src/protocol/shard-messages.js';
import { LockManager } from '../../src/resource-manager/locks/lock-manager.js';
import { Replica } from '../../src/resource-manager/replica.js';
import type { ResultBuffer } from '../../src/resource-manager/result-buffer.js';
import { type StepOwner, StepRunner } from '../../src/resource-manager/step-runner.js';
import type { LocalTransaction, LocalTransactionKind } from '../../src/resource-manager/storage/local-transaction.js';
import { ShardDatabase } from '../../src/resource-manager/storage/shard-database.js';
import { RealClock } from '../../src/runtime/process/real-clock.js';
import { WorkQueue } from '../../src/runtime/process/work-queue.js';
import { figure, spreadOf, table } from '../../src/tools/harness/figures.js';
import { createBareSystem } from '../../tpcc/bare-system.js';
import { load } from '../../tpcc/load.js';
import { PARTS, type PartName, type RunPart, transactionsOf } from '../../tpcc/parts.js';
import { createStatements, fullScale, TABLES } from '../../tpcc/schema.js';
import { PROCEDURES_MODULE } from '../../tpcc/sprint-system.js';
import { runSteps, type Value } from '../../tpcc/steps.js';
import type { System } from '../../tpcc/system.js';
import { Terminal } from '../../tpcc/terminal.js';
import { UNUSED_ITEM } from '../../tpcc/transactions/new-order.js';

const ROUNDS = 12;
const TRANSACTIONS = 500;
const IDENTITY = { shard: 0, shards: 1 };
const clock = new RealClock(new WorkQueue());
const procedures = new ProcedureVersions(clock, { procedures: await loadProcedures([PROCEDURES_MODULE.href]) });
const scale = fullScale(1);

function cpuMicroseconds(): number {
  const { user, system } = process.cpuUsage();
  return user + system;
}

function callOf(name: PartName, input: unknown): Step {
  return { type: 'call', name: `tpcc_${name}`, args: encodeValue(input, 'The input') };
}

function statementOf(sql: string, params: readonly Value[] = []): Step {
  return { type: 'statement', sql, params: [...params] };
}

function ownerOf(client: string, kind: LocalTransactionKind): StepOwner {
  return { client, ageMs: 0, oneShot: kind !== 'interactive', deadlineMs: Number.POSITIVE_INFINITY };
}

class Shard {
  log: Uint8Array[] = [];
  readonly #replica = Replica.create(IDENTITY, clock);
  readonly #locks = new LockManager<StepOwner>({ resume: () => {}, wound: () => {} });
  readonly #steps = new StepRunner(this.#replica, procedures, this.#locks, clock);
  readonly #remote = ownerOf('remote', 'interactive');

  transact(kind: LocalTransactionKind, steps: readonly Step[]): StepResult[] {
    const owner = ownerOf('local', kind);
    const local = this.#replica.database.begin(kind);
    try {
      const results = this.#run(owner, local, steps);
      const changes = local.seal();
      if (changes) this.log.push(changes);
      local.commit();
      return results;
    } finally {
      local.abort();
      this.#locks.release(owner);
    }
  }

  /** As remote parts would, but on rows that do not exist: every statement is checked, and none waits. */
  lockRows(): void {
    const local = this.#replica.database.begin('interactive');
    this.#run(this.#remote, local, [
      callOf('supplyOrder', { warehouse: 1, district: 1, lines: [[0, 1, 1]] }),
      statementOf('UPDATE customer SET c_balance = 0 WHERE c_w_id = 1 AND c_d_id = 0 AND c_id = 0'),
    ]);
    local.abort();
  }

  /** The outputs stay encoded, since a client decodes them. */
  system(kind: LocalTransactionKind): System {
    const alone = (async (name: PartName, input: unknown) => {
      // Stock-Level is a join, which would wait for any lock on STOCK.
      if (name === 'stockLevel') this.#locks.release(this.#remote);
      const [output] = this.transact(kind, [callOf(name, input)]);
      if (name === 'stockLevel') this.lockRows();
      return output;
    }) as RunPart;
    const populate: System['populate'] = async (portion) => {
      if (portion.kind !== 'items') return alone('populate', portion);
      return runSteps(PARTS.populate(portion), (sql, params) => this.transact(kind, [statementOf(sql, params)]));
    };
    return { ...bare, transactions: transactionsOf({ alone, together: (body) => body(alone) }), populate };
  }

  #run(owner: StepOwner, local: LocalTransaction, steps: readonly Step[]): StepResult[] {
    const buffer: ResultBuffer = { results: [], resultBytes: 0 };
    const output = this.#steps.enter(owner) ? this.#steps.run(owner, local, steps, buffer) : 'blocked';
    if (output === 'blocked') throw new Error('A transaction met a lock.');
    if (output.type === 'failed') throw new Error(output.message);
    return buffer.results;
  }
}

async function secondsToLoad(system: System): Promise<string> {
  const start = cpuMicroseconds();
  await load(system, scale);
  return figure((cpuMicroseconds() - start) / 1e6);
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
for (const sql of createStatements('sqlite')) shard.transact('one-shot', [statementOf(sql)]);
for (const { name: table, warehouseColumn: column } of TABLES) {
  const placement = column ? ({ type: 'partitioned', column } as const) : ({ type: 'replicated' } as const);
  shard.transact('one-shot', [{ type: 'place', table, placement }]);
}
const loads = `${await secondsToLoad(shard.system('one-shot'))} s, and ${await secondsToLoad(bare)} s on bare SQLite`;
shard.lockRows();
const { follower, megabytesPerSecond } = loadCheckpoint(shard.log);

const samples: Record<string, number>[] = [];
for (let round = 0; round < ROUNDS; round++) {
  shard.log = [];
  await microsecondsEach(bare, ROUNDS + round);
  const sample = {
    'Bare SQLite, µs': await microsecondsEach(bare, round),
    'Interactive, µs': await microsecondsEach(shard.system('interactive'), ROUNDS + round),
    'Fast path, µs': await microsecondsEach(shard.system('speculative'), round),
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
console.log(`\nA warehouse loads in ${loads}.`);
console.log(`A checkpoint loads at ${figure(megabytesPerSecond)} MB for each second of CPU time.`);
