// Decides when a transaction's request may run. A new transaction is held while the log is congested or in trouble,
// or while the shard is about to move. An ordered call first waits for its turn. Any request waits while the shard's
// memory budget is used up.

import type { Incarnation } from '../log-service/log-service.js';
import { bytesOfBody } from '../protocol/request-size.js';
import type { BodyOf, Failure } from '../protocol/shard-messages.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Executor } from './executor.js';
import { CROWDED_OUT, CULPRIT, NO_ROOM_FOR_REQUEST, OUT_OF_TURN, OVERDUE } from './failures.js';
import type { LockManager } from './locks/lock-manager.js';
import type { MemoryBudget } from './memory-budget.js';
import type { CallOrder } from './ordered/call-order.js';
import type { Replica } from './replica.js';
import type { ShardTransaction } from './shard-transaction.js';
import type { ShardWatch } from './shard-watch.js';
import type { Termination } from './termination.js';

const THROTTLED = 'writes are slowed until a checkpoint shrinks it. Write less, or look for failed checkpoints';

export interface AdmissionParts {
  readonly replica: Replica;
  readonly log: Incarnation;
  readonly locks: LockManager<ShardTransaction>;
  readonly budget: MemoryBudget<ShardTransaction>;
  readonly executor: Executor;
  readonly termination: Termination;
  readonly watch: ShardWatch;
  readonly order: CallOrder | undefined;
  /** Whether the shard is about to move, and so starts no transaction. */
  isPaused(): boolean;
}

export class Admission {
  readonly #runtime: Runtime;
  readonly #parts: AdmissionParts;
  /** Each queue is in order of arrival. Reads have their own, because they do not wait for a congested log. */
  readonly #heldReads = new Set<ShardTransaction>();
  readonly #heldWrites = new Set<ShardTransaction>();
  #isRunning = false;

  constructor(runtime: Runtime, parts: AdmissionParts) {
    this.#runtime = runtime;
    this.#parts = parts;
  }

  /** While a request is running, do not call `runWaiting`: requests would nest. Whoever started that one will. */
  get isRunning(): boolean {
    return this.#isRunning;
  }

  get heldCount(): number {
    return this.#heldReads.size + this.#heldWrites.size;
  }

  /** Runs, holds or refuses a transaction's first request. */
  admit(transaction: ShardTransaction, body: BodyOf<'run' | 'execute'>): void {
    const { budget, order, termination } = this.#parts;
    if (this.#runtime.blame?.isCulprit(transaction)) termination.abort(transaction, CULPRIT);
    else if (!budget.keepRequest(transaction, bytesOfBody(body))) termination.abort(transaction, NO_ROOM_FOR_REQUEST);
    else if (!order?.takes(transaction, body)) this.#startOrHold(transaction, body);
  }

  /** Starts one-shot transactions again after their speculative run was undone. */
  readmit(transactions: readonly ShardTransaction[]): void {
    for (const transaction of transactions) this.#parts.budget.produce(transaction, 0);
    for (const transaction of transactions) {
      if (transaction.run !== undefined) this.#startOrHold(transaction, transaction.run);
    }
  }

  /** Every request comes through here before it runs, and again after each wait for a lock. */
  advance(transaction: ShardTransaction): void {
    if (!this.#parts.budget.admit(transaction)) return;
    const { blame } = this.#runtime;
    blame?.begin(transaction, transaction.orphan);
    this.#isRunning = true;
    this.#parts.executor.advance(transaction);
    this.#isRunning = false;
    blame?.end();
  }

  /** Runs the requests that no longer have to wait for a lock, for memory, for the log or for their turn. */
  runWaiting(): void {
    const { budget, locks, order } = this.#parts;
    locks.wakeWaiters();
    for (let next = budget.next(); next !== undefined; next = budget.next()) {
      // The log may have become congested while the transaction waited for memory.
      if (next.state.kind === 'held') this.#startOrHold(next, next.state.body);
      else this.advance(next);
      locks.wakeWaiters();
    }
    if (this.#heldReads.size > 0) this.#startHeld(this.#heldReads);
    if (this.#heldWrites.size > 0) this.#startHeld(this.#heldWrites);
    for (let next = order?.next(); next !== undefined; next = order?.next()) {
      if (next.state.kind === 'held') this.#startOrHold(next, next.state.body);
      locks.wakeWaiters();
    }
  }

  remove(transaction: ShardTransaction): void {
    this.#queueOf(transaction).delete(transaction);
  }

  /** The error for a transaction whose deadline has passed. It names what the transaction was waiting for. */
  whyOverdue(transaction: ShardTransaction): Failure {
    const { budget, log, order, replica, watch } = this.#parts;
    const { state, cancellation } = transaction;
    if (cancellation !== undefined) return cancellation;
    if (budget.isWaiting(transaction) && log.trouble === undefined) return CROWDED_OUT;
    if (order?.isQueued(transaction) && log.trouble === undefined) return OUT_OF_TURN;
    if (state.kind !== 'held' && state.kind !== 'answering') return watch.lockTimeout(transaction) ?? OVERDUE;
    const wasThrottled = state.kind === 'held' && !transaction.readOnly && log.isThrottled;
    const cause = log.trouble ?? (wasThrottled ? THROTTLED : 'it did not answer in time');
    return { code: 'UNAVAILABLE', message: `Shard ${replica.shard} could not use its log: ${cause}.` };
  }

  close(): void {
    this.#heldReads.clear();
    this.#heldWrites.clear();
  }

  #startOrHold(transaction: ShardTransaction, body: BodyOf<'run' | 'execute'>): void {
    transaction.state = { kind: 'held', body };
    const queue = this.#queueOf(transaction);
    // A newcomer that went first would take the room in the log that the held ones have been waiting for.
    if (queue.size > 0 || this.#mustHold(transaction)) queue.add(transaction);
    else this.advance(transaction);
  }

  #startHeld(queue: Set<ShardTransaction>): void {
    for (const transaction of queue) {
      if (this.#mustHold(transaction)) break;
      queue.delete(transaction);
      this.advance(transaction);
      this.#parts.locks.wakeWaiters();
    }
  }

  #mustHold(transaction: ShardTransaction): boolean {
    const { log, isPaused } = this.#parts;
    if (isPaused()) return true;
    // While the log is in trouble, a write that never starts can fail cleanly, but one that voted would have an
    // unknown outcome. A read that ran would keep its rows in memory until the log is back.
    return (transaction.oneShot && log.trouble !== undefined) || (!transaction.readOnly && log.congested);
  }

  #queueOf({ readOnly }: ShardTransaction): Set<ShardTransaction> {
    return readOnly ? this.#heldReads : this.#heldWrites;
  }
}
