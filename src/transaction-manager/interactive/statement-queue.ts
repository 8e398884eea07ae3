// Runs the tasks of an interactive transaction in the order in which the application issued them. A task is a statement
// or a procedure call. Consecutive tasks that need one shard each form a batch, which costs one round trip to each of
// its shards. Any other statement runs alone.

import Denque from 'denque';
import { textOfCall } from '../../protocol/inspection-messages.js';
import { LARGE_BYTES } from '../../protocol/request-size.js';
import { type GroupOutput, rolledBack, type Step, type StepResult } from '../../protocol/shard-messages.js';
import { type ConnectionState, mayReadState, noteWrite, settingPragma } from '../../query/connection-state.js';
import { NO_RESULT } from '../../query/plan.js';
import type { Control, Route, ShardAccess, StatementResult } from '../../query/route.js';
import { unreachable } from '../../runtime/invariant.js';
import { isBytes } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { errorOf } from '../requests/errors.js';
import { QUEUE_FULL, type QueueBudget } from '../requests/queue-budget.js';
import type { StatementOutcome } from '../requests/statement-trace.js';
import type { RoutingCache } from '../routing-cache.js';
import { bytesOfTask, type ProcedureTask, routeOfTask, type StatementTask } from '../tasks.js';
import type { TransactionProtocol } from './interactive-transaction.js';
import { StaleCatalog, TransactionShardAccess } from './shard-access.js';
import { callSpanning } from './spanning-call.js';

/** A transaction may queue this many small tasks even when the queue budget is used up. */
const FEW_ITEMS = 16;
const MAX_BATCH = 1000;
/** A batch ends with the task that takes it past this size. */
const BATCH_BYTES = 8 * 2 ** 20;

interface Item {
  readonly task: StatementTask | ProcedureTask;
  readonly bytes: number;
  readonly resolve: (result: StepResult) => void;
  readonly reject: (error: unknown) => void;
}

interface BatchEntry {
  readonly item: Item;
  readonly step: Step;
  readonly shard: number | undefined;
  readonly writes: boolean;
  output: GroupOutput | undefined;
}

export class StatementQueue {
  readonly #transaction: TransactionProtocol;
  readonly #routing: RoutingCache;
  readonly #access: TransactionShardAccess;
  readonly #state: ConnectionState;
  readonly #budget: QueueBudget;
  readonly #items = new Denque<Item>();
  #draining: Promise<void> | undefined;
  #scripts = 0;
  /** The error of a task that was refused before it was queued. It is kept until the queue has drained. */
  #refusal: { readonly error: unknown } | undefined;
  /** The task that carries the commit, and the first failure of any task since that one was issued. */
  #last: { readonly task: StatementTask | ProcedureTask; failure: { readonly error: unknown } | undefined } | undefined;

  constructor(transaction: TransactionProtocol, routing: RoutingCache, state: ConnectionState, budget: QueueBudget) {
    this.#budget = budget;
    this.#transaction = transaction;
    this.#routing = routing;
    this.#access = new TransactionShardAccess(transaction, routing);
    this.#state = state;
  }

  get rolledBack(): boolean {
    return this.#access.rolledBack;
  }

  /** Lets a caller send operations directly. Use it only after a statement has run, and while none is running. */
  get shardAccess(): ShardAccess {
    return this.#access;
  }

  /** Resolves when every issued task has run. Undefined if the queue is idle. */
  get drained(): Promise<void> | undefined {
    return this.#draining;
  }

  statement(statement: StatementTask): Promise<StatementResult> {
    return this.#add(statement) as Promise<StatementResult>;
  }

  /** Runs the statements one by one, never as a batch, because none may run after one has failed. */
  async script(statements: readonly string[]): Promise<void> {
    this.#scripts++;
    try {
      for (const sql of statements) await this.statement({ sql, params: undefined });
    } finally {
      this.#scripts--;
    }
  }

  call(call: ProcedureTask): Promise<Uint8Array> {
    return this.#add(call) as Promise<Uint8Array>;
  }

  /**
   * Issues the transaction's last task, whose round trip may commit it. The caller has not seen the results of the
   * tasks that are still in progress. So if any of them fails, this fails too, and nothing commits.
   */
  async last(task: StatementTask | ProcedureTask): Promise<StepResult> {
    if (this.#scripts > 0)
      throw new SprintError('MISUSE', 'A script is still running. Await tx.exec before you commit.');
    this.#last = { task, failure: this.#refusal };
    try {
      const result = await this.#add(task);
      if (this.#last.failure === undefined) return result;
    } catch (error) {
      this.#last.failure ??= { error };
    }
    throw this.#last.failure.error;
  }

  /**
   * Records the error of a task that failed before it could be queued, and returns that error. The application may
   * issue the last task before it has seen the error, and that task must then not commit.
   */
  refuse(error: unknown): unknown {
    this.#refusal ??= { error };
    if (this.#last !== undefined) this.#last.failure ??= { error };
    this.#draining ??= this.#run();
    return error;
  }

  /** What must still be done on the shards before the transaction can commit, if anything. */
  get beforeCommit(): (() => Promise<void>) | undefined {
    return this.#access.beforeCommit;
  }

  close(): void {
    this.#access.close();
  }

  #add(task: StatementTask | ProcedureTask): Promise<StepResult> {
    return new Promise((resolve, reject) => {
      const item = { task, bytes: bytesOfTask(task), resolve, reject };
      // The budget may be used up by requests that wait for this transaction's locks. To let it finish, it may always
      // queue a few more tasks.
      const queued = this.#items.length;
      if (queued === 0 || (queued < FEW_ITEMS && item.bytes < LARGE_BYTES)) this.#budget.reserve(item.bytes);
      else if (!this.#budget.tryReserve(item.bytes)) return reject(this.refuse(errorOf(QUEUE_FULL)));
      this.#items.push(item);
      this.#draining ??= this.#run();
    });
  }

  async #run(): Promise<void> {
    // Yield once, so that the tasks which the caller issues together can form one batch.
    await undefined;
    for (let item = this.#take(); item !== undefined; item = this.#take()) {
      const error = this.#transaction.error ?? (this.#access.rolledBack ? rolledBack() : undefined);
      if (error !== undefined) {
        this.#reject(item, error);
        continue;
      }
      this.#access.refresh();
      const planned = this.#plan(item);
      if (typeof planned === 'function') await this.#runAlone(item, planned);
      else await this.#runBatch(this.#fillBatch(planned));
    }
    this.#draining = undefined;
    this.#refusal = undefined;
  }

  #reject(item: Item, cause: unknown): void {
    const error = this.#routing.expired.explain(cause);
    if (this.#last !== undefined) this.#last.failure ??= { error };
    item.reject(error);
  }

  #take(): Item | undefined {
    const item = this.#items.shift();
    if (item !== undefined) this.#budget.release(item.bytes);
    return item;
  }

  /** Returns an item to the front of the queue. */
  #putBack(item: Item): void {
    this.#budget.reserve(item.bytes);
    this.#items.unshift(item);
  }

  /** Returns an entry for a batch if the item needs one shard, or else a function that runs the item alone. */
  #plan(item: Item): BatchEntry | (() => Promise<StepResult>) {
    const { task } = item;
    const withdrawal = this.#access.withdrawalBefore('sql' in task ? task.sql : undefined);
    // The withdrawal changes the catalog, so the task is then planned again.
    if (withdrawal) return () => withdrawal().then(() => Promise.reject(new StaleCatalog()));
    if ('step' in task && task.spans)
      return () => callSpanning(this.#access, this.#routing, task, this.#state.foreignKeys);
    if ('step' in task) return { item, step: task.step, shard: task.shard, writes: false, output: undefined };
    let route: Route;
    try {
      route = routeOfTask(task, this.#access.router, this.#state);
    } catch (error) {
      return () => Promise.reject(error);
    }
    if (route.type === 'direct') {
      return { item, step: route.operation, shard: route.shard, writes: route.writes, output: undefined };
    }
    return async () => {
      if (route.type === 'control') return this.#control(route.control);
      const result = await route.run(this.#access);
      if (route.writes) noteWrite(this.#state, result);
      return result;
    };
  }

  #fillBatch(first: BatchEntry): BatchEntry[] {
    const batch = [first];
    for (let last = first, { bytes } = first.item; batch.length < MAX_BATCH && bytes < BATCH_BYTES; ) {
      // A call that may be redirected ends the batch. Otherwise it could run after tasks that were issued later.
      if ('step' in last.item.task && !this.#routing.runsWhereSent(last.item.task)) break;
      const item = this.#take();
      if (item === undefined) break;
      const planned = 'sql' in item.task && mayReadState(item.task.sql) ? undefined : this.#plan(item);
      // Calls and statements never share a batch, because a stale catalog stops statements but not calls.
      if (typeof planned !== 'object' || 'sql' in item.task !== 'sql' in first.item.task) {
        this.#putBack(item);
        break;
      }
      batch.push(planned);
      last = planned;
      bytes += item.bytes;
    }
    return batch;
  }

  async #runBatch(batch: readonly BatchEntry[]): Promise<void> {
    const anyShard = batch.find(({ shard }) => shard !== undefined)?.shard ?? this.#access.anyShard;
    const byShard = new Map<number, BatchEntry[]>();
    for (const entry of batch) {
      const entries = byShard.get(entry.shard ?? anyShard);
      if (entries === undefined) byShard.set(entry.shard ?? anyShard, [entry]);
      else entries.push(entry);
    }
    const last = batch.at(-1);
    const lastShard = last?.item.task === this.#last?.task ? (last?.shard ?? anyShard) : -1;
    const lastEntries = byShard.get(lastShard);
    byShard.delete(lastShard);
    try {
      await Promise.all(Array.from(byShard, ([shard, entries]) => this.#runOnShard(shard, entries, false)));
      // The last task's shard goes after the others, so that it can commit at once and holds no lock across a message.
      if (lastEntries !== undefined) await this.#runOnShard(lastShard, lastEntries, this.#mayCommitAfter(batch));
      this.#checkOrder(batch);
    } catch (error) {
      if (!(error instanceof SprintError)) throw error;
    }
    const { error } = this.#transaction;
    const again: Item[] = [];
    for (const entry of batch) {
      if (error !== undefined) this.#reject(entry.item, error);
      else if (!this.#deliver(entry)) again.push(entry.item);
    }
    for (const item of again.reverse()) this.#putBack(item);
  }

  /** Whether everything that has run since the last task was issued has succeeded. */
  #mayCommitAfter(batch: readonly BatchEntry[]): boolean {
    const succeeded = batch.every(({ output }) => output === undefined || output.type === 'results');
    return (
      succeeded && this.#last?.failure === undefined && !this.#access.rolledBack && this.beforeCommit === undefined
    );
  }

  async #runOnShard(shard: number, entries: readonly BatchEntry[], last: boolean): Promise<void> {
    const groups = entries.map(({ step }) => [step]);
    const outputs = await this.#access.roundTrip(shard, groups, entries[0]?.step.type !== 'call', last);
    for (const [index, entry] of entries.entries()) entry.output = outputs[index];
  }

  /** Aborts the transaction if a task must run again although a later task has already run. */
  #checkOrder(batch: readonly BatchEntry[]): void {
    const index = batch.findIndex(mustRunAgain);
    const task = batch[index]?.item.task;
    if (task === undefined || batch.slice(index).every(mustRunAgain)) return;
    const output = batch[index]?.output;
    if ('step' in task) this.#routing.redirect(task, output?.type === 'elsewhere' ? output : task);
    this.#transaction.abort(new SprintError('CONFLICT', 'A step of the transaction had to move. Run it again.'));
  }

  /** Resolves or rejects the entry's task. Returns false if the task must run again instead. */
  #deliver({ item, output, writes }: BatchEntry): boolean {
    const { task } = item;
    try {
      if (output?.type === 'failed') throw errorOf(output);
      if (output?.type === 'elsewhere' && 'step' in task) this.#routing.redirect(task, output);
      if (output?.type === 'spans' && 'step' in task) task.spans = true;
    } catch (error) {
      this.#reject(item, error);
      return true;
    }
    const result = output?.type === 'results' ? output.results[0] : undefined;
    if (result === undefined) return false;
    if ('step' in task) this.#routing.noteRan(task);
    else if (writes) noteWrite(this.#state, result as StatementResult);
    item.resolve(result);
    return true;
  }

  async #runAlone(item: Item, run: () => Promise<StepResult>): Promise<void> {
    const { task } = item;
    this.#transaction.trace.begin('sql' in task ? task.sql : textOfCall(task.name));
    const [ran] = await Promise.allSettled([run()]);
    this.#transaction.trace.end(outcomeOf(ran, this.#transaction.error));
    const [concluded] = await Promise.allSettled([this.#access.conclude()]);
    const failures = [ran, concluded].flatMap((settled) => (settled.status === 'rejected' ? [settled.reason] : []));
    if (this.#transaction.error !== undefined) this.#reject(item, this.#transaction.error);
    else if (failures.some((failure) => failure instanceof StaleCatalog)) this.#putBack(item);
    else if (ran.status === 'fulfilled' && failures.length === 0) item.resolve(ran.value);
    else this.#reject(item, failures[0]);
  }

  async #control(control: Control): Promise<StatementResult> {
    switch (control.verb) {
      case 'savepoint':
        this.#access.savepoint(control.name);
        return NO_RESULT;
      case 'release':
        this.#access.release(control.name);
        return NO_RESULT;
      case 'rollbackTo':
        await this.#access.rollBackTo(control.name);
        return NO_RESULT;
      case 'legacyAlterTable':
      case 'foreignKeys':
        // SQLite ignores foreign_keys inside a transaction. It is obeyed here, because a table rebuild that relies on it
        // would otherwise cascade, and delete the rows that refer to the table.
        return settingPragma(this.#state, control);
      case 'begin':
      case 'commit':
      case 'rollback':
        throw new SprintError(
          'MISUSE',
          `${control.verb.toUpperCase()} cannot run inside a transaction. Return from db.transaction or throw, call tx.commit() or tx.rollback() after db.begin(), and nest with SAVEPOINT.`,
        );
      default:
        return unreachable(control);
    }
  }
}

function outcomeOf(
  ran: PromiseSettledResult<StepResult>,
  failure: SprintError | undefined,
): StatementOutcome | undefined {
  if (ran.status === 'fulfilled') return { rows: isBytes(ran.value) ? 0 : ran.value.changes || ran.value.rows.length };
  const error: unknown = failure ?? ran.reason;
  return error instanceof SprintError ? { rows: 0, error: error.code } : undefined;
}

function mustRunAgain({ output }: BatchEntry): boolean {
  return output?.type === 'stale' || output?.type === 'elsewhere' || output?.type === 'spans';
}
