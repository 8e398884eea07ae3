// Bounds the memory that a shard holds for its transactions (rule 10). It counts two kinds of bytes.
//
// - Output bytes are what running a request has produced: results that wait for the log or for a connection, and the
//   undo records of speculative transactions. They go away without any lock being released. So when there are too many,
//   a request can safely wait.
// - Kept bytes are requests, and answers that a client may ask for again. They can stay for as long as some transaction
//   holds a lock, so making that transaction's next request wait for them would be a deadlock. When there are too many,
//   a large request is refused.

import { LARGE_BYTES } from '../protocol/request-size.js';
import type { NodeId } from '../runtime/network.js';
import type { Cancel, Runtime } from '../runtime/runtime.js';

const MEGABYTE = 2 ** 20;
/** The shards of a database divide these budgets among them, since one node may have to serve them all. */
const OUTPUT_BYTES = 32 * MEGABYTE;
const KEPT_BYTES = 512 * MEGABYTE;
const LEAST_OUTPUT_BYTES = MEGABYTE;
const LEAST_KEPT_BYTES = 64 * MEGABYTE;
/** While more than this waits to be sent to a client, the shard runs none of that client's requests. */
const UNSENT_BYTES = 16 * MEGABYTE;
const POLL_MS = 1;

export interface BudgetUser {
  readonly from: NodeId;
  outputBytes: number;
  keptBytes: number;
}

export class MemoryBudget<Owner extends BudgetUser> {
  readonly #runtime: Runtime;
  readonly #maxOutputBytes: number;
  readonly #maxKeptBytes: number;
  readonly #eased: () => void;
  /** The waiting transactions of each client, in order of arrival. The clients are served round robin. */
  readonly #queues = new Map<NodeId, Set<Owner>>();
  readonly #waiting = new Map<Owner, Set<Owner>>();
  /** The clients that have been sent large answers, and may not have received them yet. */
  readonly #receiving = new Set<NodeId>();
  readonly #backlogged = new Set<NodeId>();
  #outputBytes = 0;
  /** The output bytes that were handed to the network since the last poll, and that it may not have counted yet. */
  #leavingBytes = 0;
  #keptBytes = 0;
  #cancelPoll: Cancel | undefined;

  /** `eased` is called when a poll of the network has freed memory, so that `next` may have a transaction to give. */
  constructor(runtime: Runtime, shards: number, eased: () => void) {
    this.#runtime = runtime;
    this.#maxOutputBytes = Math.max(OUTPUT_BYTES / shards, LEAST_OUTPUT_BYTES);
    this.#maxKeptBytes = Math.max(KEPT_BYTES / shards, LEAST_KEPT_BYTES);
    this.#eased = eased;
  }

  /** Returns whether the owner may run now. If not, the owner is queued until `next` returns it. */
  admit(owner: Owner): boolean {
    const { from } = owner;
    const isBacklogged = this.#backlogged.size > 0 && this.#backlogged.has(from);
    if (this.#outputBytes < this.#maxOutputBytes && !isBacklogged) return true;
    if (this.#waiting.has(owner)) return false;
    const queue = this.#queues.get(from) ?? new Set();
    this.#queues.set(from, queue.add(owner));
    this.#waiting.set(owner, queue);
    return false;
  }

  isWaiting(owner: Owner): boolean {
    return this.#waiting.has(owner);
  }

  next(): Owner | undefined {
    if (this.#queues.size === 0 || this.#outputBytes >= this.#maxOutputBytes) return undefined;
    for (const [client, queue] of this.#queues) {
      if (this.#backlogged.has(client)) continue;
      const [owner] = queue;
      this.#queues.delete(client);
      if (owner === undefined) continue;
      this.#dequeue(owner);
      if (queue.size > 0) this.#queues.set(client, queue);
      return owner;
    }
    return undefined;
  }

  /** Sets the owner's output bytes, in place of those that it had. */
  produce(owner: Owner, bytes: number): void {
    this.#outputBytes += bytes - owner.outputBytes;
    owner.outputBytes = bytes;
  }

  /** Notes that the owner's answer has been handed to the network. */
  sent(owner: Owner): void {
    if (owner.outputBytes < LARGE_BYTES) return this.produce(owner, 0);
    this.#leavingBytes += owner.outputBytes;
    owner.outputBytes = 0;
    this.#receiving.add(owner.from);
    this.#pollSoon();
  }

  /** Sets the owner's kept bytes to the size of a request. Returns false, and keeps none, if there is no room. */
  keepRequest(owner: Owner, bytes: number): boolean {
    return this.#keep(owner, bytes, this.#maxKeptBytes);
  }

  /** Like `keepRequest`, for an answer. Answers may fill only half of the budget, so that requests still get in. */
  keepAnswer(owner: Owner, bytes: number): boolean {
    return this.#keep(owner, bytes, this.#maxKeptBytes / 2);
  }

  forget(owner: Owner): void {
    this.produce(owner, 0);
    this.#keep(owner, 0, 0);
    if (this.#waiting.size > 0) this.#dequeue(owner);
  }

  close(): void {
    this.#cancelPoll?.();
    this.#queues.clear();
    this.#waiting.clear();
  }

  #keep(owner: Owner, bytes: number, maxBytes: number): boolean {
    const othersBytes = this.#keptBytes - owner.keptBytes;
    const hasRoom = bytes < LARGE_BYTES || othersBytes < maxBytes;
    owner.keptBytes = hasRoom ? bytes : 0;
    this.#keptBytes = othersBytes + owner.keptBytes;
    return hasRoom;
  }

  #dequeue(owner: Owner): void {
    this.#waiting.get(owner)?.delete(owner);
    this.#waiting.delete(owner);
  }

  #pollSoon(): void {
    this.#cancelPoll ??= this.#runtime.clock.after(POLL_MS, () => this.#poll());
  }

  #poll(): void {
    this.#cancelPoll = undefined;
    this.#outputBytes -= this.#leavingBytes;
    this.#leavingBytes = 0;
    this.#backlogged.clear();
    for (const client of this.#receiving) {
      if ((this.#runtime.network.unsentBytes?.(client) ?? 0) > UNSENT_BYTES) this.#backlogged.add(client);
      else this.#receiving.delete(client);
    }
    if (this.#receiving.size > 0) this.#pollSoon();
    this.#eased();
  }
}
