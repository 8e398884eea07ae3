// Follows one shard's transactions for the node's `Inspector`: it times their steps and lock waits, and describes them
// for the system tables and for the error of a lock timeout.

import { type NodeRows, textOfCall } from '../protocol/inspection-messages.js';
import type { Failure, GroupOutput, Step } from '../protocol/shard-messages.js';
import { labelOf } from '../runtime/network.js';
import type { Runtime } from '../runtime/runtime.js';
import { quoteString } from '../sql/names.js';
import type { Key } from '../sql/values.js';
import { isInterrupted } from '../sqlite/interrupts.js';
import { shortKey } from './inspection/hot-keys.js';
import type { Inspector } from './inspection/inspector.js';
import type { Usage } from './inspection/statement-usage.js';
import type { LockManager } from './locks/lock-manager.js';
import type { Replica } from './replica.js';
import type { ShardTransaction } from './shard-transaction.js';
import type { StepObserver } from './step-runner.js';

/** A lock on more keys of one table is shown as one row, with their number. A step on more counts toward no hot key. */
const MAX_LISTED_KEYS = 100;
/** The meter hears of steps together with one that is sampled, or once they have taken this long. */
const MAX_UNMETERED_MS = 5;

type Activity = NodeRows['sprintdb_activity'];

export class ShardWatch implements StepObserver<ShardTransaction> {
  weight = 0;
  readonly #runtime: Runtime;
  readonly #inspector: Inspector;
  readonly #replica: Replica;
  readonly #locks: LockManager<ShardTransaction>;
  readonly #label: string;
  /** The step that is running. */
  #step: Step | undefined;
  /** The steps that the meter has yet to hear of, and their time. */
  #steps = 0;
  #busyMs = 0;

  constructor(runtime: Runtime, inspector: Inspector, replica: Replica, locks: LockManager<ShardTransaction>) {
    this.#runtime = runtime;
    this.#inspector = inspector;
    this.#replica = replica;
    this.#locks = locks;
    this.#label = String(replica.shard);
  }

  begin(transaction: ShardTransaction, step: Step): void {
    const nowMs = this.#runtime.clock.nowMs();
    this.#step = step;
    transaction.stepStartedMs = nowMs;
    this.weight = this.#inspector.hotKeys.sample(nowMs);
    this.#inspector.running = transaction;
    // A node that works through a long queue of short steps must answer inquiries too.
    isInterrupted(nowMs);
  }

  touch(tables: readonly string[], keys: readonly Key[]): void {
    if (keys.length > MAX_LISTED_KEYS) return;
    for (const table of tables)
      for (const key of keys) this.#inspector.hotKeys.access(this.#replica.shard, table, key, this.weight);
  }

  end(transaction: ShardTransaction, step: Step, rows: number, stop: GroupOutput | 'blocked' | undefined): void {
    const { clock } = this.#runtime;
    const usage = this.#usageOfStep(transaction, step);
    const { source } = transaction;
    const inspector = this.#inspector;
    const ms = clock.nowMs() - transaction.stepStartedMs;
    transaction.usage = usage;
    inspector.running = this.#step = undefined;
    this.#meter(ms);
    const failure = stop !== 'blocked' && stop?.type === 'failed' ? stop : undefined;
    const isNamed = step.type === 'statement' || step.type === 'call';
    if (usage === undefined || (source === undefined && !isNamed)) return;
    // A step that has to run again is counted then, and a part of a statement is counted by its client, with the rest.
    if (source === undefined && (stop === undefined || failure))
      inspector.count(usage, ms, rows, failure !== undefined);
    if (ms < inspector.slowLog.thresholdMs) return;
    const error = (transaction.cancellation ?? failure)?.code;
    const more = { shard: this.#replica.shard, id: transaction.name, rows, error };
    inspector.slowLog.write('a slow statement', usage.text, ms, transaction.from, more);
  }

  /** The transaction has begun to wait for a lock. */
  waits(transaction: ShardTransaction): void {
    const { table, key = null } = this.#locks.obstacleOf(transaction) ?? {};
    this.#runtime.meter.count('lock_waits');
    transaction.waitingSinceMs = this.#runtime.clock.nowMs();
    this.conflicts(transaction);
    if (table !== undefined) this.#inspector.hotKeys.wait(this.#replica.shard, this.#shown(table), key);
  }

  /** Ends the transaction's wait for a lock, if it was waiting. */
  resumes(transaction: ShardTransaction): void {
    const { waitingSinceMs, usage, from, name } = transaction;
    if (waitingSinceMs === undefined || usage === undefined) return;
    const { slowLog } = this.#inspector;
    const ms = this.#runtime.clock.nowMs() - waitingSinceMs;
    transaction.waitingSinceMs = undefined;
    usage.waitMs += ms;
    if (ms >= slowLog.thresholdMs)
      slowLog.write('a long wait for a lock', usage.text, ms, from, { shard: this.#replica.shard, id: name });
  }

  /** The transaction has to wait for another's lock, or to give up one of its own. */
  conflicts(transaction: ShardTransaction): void {
    transaction.usage = this.#usageOf(transaction);
    if (transaction.usage !== undefined) transaction.usage.conflicts++;
  }

  /** The error for a transaction whose deadline has passed, if it is waiting for a lock. */
  lockTimeout(transaction: ShardTransaction): Failure | undefined {
    const obstacle = this.#locks.obstacleOf(transaction);
    if (obstacle === undefined) return undefined;
    const { owner, table, key, isHeld } = obstacle;
    const short = shortKey(key ?? null);
    const part = short === null ? '' : `key ${typeof short === 'string' ? quoteString(short) : short} of `;
    const lock = table === undefined ? `shard ${this.#replica.shard}` : `${part}table ${this.#shown(table)}`;
    const holder = `transaction ${owner.name} of client ${JSON.stringify(labelOf(owner.from))}`;
    const age = `${(this.#ageOf(owner) / 1000).toFixed(1)} s`;
    return {
      code: 'TIMEOUT',
      message:
        `The deadline passed during a wait for a lock on ${lock}, and the transaction was rolled back. The lock is ` +
        `${isHeld ? 'held by' : 'promised to'} ${holder}, which began ${age} ago. End that with db.cancel, or raise timeoutMs.`,
    };
  }

  activityOf(transaction: ShardTransaction): Activity {
    const { name, from } = transaction;
    const statement = this.#usageOf(transaction)?.text ?? null;
    const waitsFor = this.#locks.obstacleOf(transaction)?.owner.name ?? null;
    const ageMs = Math.round(this.#ageOf(transaction));
    const statementMs = this.#runtime.clock.nowMs() - transaction.stepStartedMs;
    return [
      name,
      labelOf(from),
      ageMs,
      this.#stateOf(transaction),
      statement,
      statementMs,
      waitsFor,
      this.#replica.shard,
    ];
  }

  *locks(): Generator<NodeRows['sprintdb_locks']> {
    for (const { owner, table, keys, writes, isHeld } of this.#locks.list()) {
      const mode = table === undefined ? 'exclusive' : writes ? 'write' : 'read';
      const holder = [owner.name, labelOf(owner.from), this.#replica.shard] as const;
      const shown = table === undefined ? null : this.#shown(table);
      const granted = isHeld ? 1 : 0;
      if (keys === undefined || keys.length > MAX_LISTED_KEYS)
        yield [...holder, shown, null, keys?.length ?? null, mode, granted];
      else for (const key of keys) yield [...holder, shown, shortKey(key), 1, mode, granted];
    }
  }

  #meter(ms: number): void {
    this.#steps++;
    this.#busyMs += ms;
    if (this.weight === 0 && this.#busyMs < MAX_UNMETERED_MS) return;
    this.#runtime.meter.count('shard_steps', this.#steps, this.#label);
    this.#runtime.meter.count('shard_busy_ms', this.#busyMs, this.#label);
    this.#steps = this.#busyMs = 0;
  }

  /** The entries of a global index are in a hidden table, which is shown under the name of the indexed one. */
  #shown(table: string): string {
    const index = this.#replica.database.catalog.globalIndexes?.find(({ name }) => name === table);
    return index === undefined ? table : `${index.table} (global index)`;
  }

  /** The client's clock may be ahead of this one. */
  #ageOf({ ageMs, startedMs }: ShardTransaction): number {
    const { clock } = this.#runtime;
    return Math.max(ageMs > 0 ? clock.wallMs() - ageMs : 0, clock.nowMs() - startedMs);
  }

  #stateOf(transaction: ShardTransaction): Activity[3] {
    const { state } = transaction;
    if (this.#inspector.running === transaction) return 'running';
    if (this.#locks.isWaiting(transaction)) return 'waiting';
    if (state.kind === 'voted' || state.kind === 'answering') return 'committing';
    return state.kind === 'interactive' && 'type' in state.progress ? 'idle' : 'queued';
  }

  #usageOfStep({ source, usage }: ShardTransaction, step: Step): Usage | undefined {
    const { statements } = this.#inspector;
    if (source !== undefined) return statements.of(source);
    if (step.type === 'statement') return statements.of(step.sql);
    return step.type === 'call' ? statements.ofCall(step.name) : usage;
  }

  /** That of the transaction's latest statement, or of its first if none has begun. */
  #usageOf(transaction: ShardTransaction): Usage | undefined {
    const { usage, state } = transaction;
    if (this.#step && this.#inspector.running === transaction) return this.#usageOfStep(transaction, this.#step);
    if (usage !== undefined) return usage;
    const request = state.kind === 'interactive' ? state.progress : state;
    if (!('body' in request)) return undefined;
    const { body } = request;
    const texts = body.type === 'run' ? body.steps.map(textOf) : [body.source, ...body.groups.flat().map(textOf)];
    const text = texts.find((each) => each !== undefined);
    return text === undefined ? undefined : this.#inspector.statements.of(text);
  }
}

function textOf(step: Step): string | undefined {
  if (step.type === 'statement') return step.sql;
  return step.type === 'call' ? textOfCall(step.name) : undefined;
}
