// Bounds, in bytes, what a shard holds for its transactions (rule 10). There are two kinds.
//
// Output is what running has produced: results that wait for the log or for a connection, and the undo records of
// speculative local. It goes away without any lock being released, so a request can safely wait its turn behind it.
// Kept bytes are requests, and answers that may be asked for again. They can stay as long as somebody holds a lock,
// and that somebody's next request must not wait for them. So past their bound a large request is refused.

import { LARGE_BYTES } from '../protocol/request-size.js';
import type { NodeId } from '../runtime/network.js';
import type { Cancel, Runtime } from '../runtime/runtime.js';

const MEGABYTE = 2 ** 20;
/** The shards of a database divide these among them, since one node may have to serve them all. */
const OUTPUT_BYTES = 32 * MEGABYTE;
const KEPT_BYTES = 512 * MEGABYTE;
const LEAST_OUTPUT_BYTES = MEGABYTE;
const LEAST_KEPT_BYTES = 64 * MEGABYTE;
/** A client with more than this still to receive has nothing run for it. Other clients go on. */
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
  /** By client, each in order of arrival. The clients take turns. */
  readonly #queues = new Map<NodeId, Set<Owner>>();
  readonly #waiting = new Map<Owner, Set<Owner>>();
  /** The clients that have been sent large answers, and may not have taken them yet. */
  readonly #receiving = new Set<NodeId>();
  readonly #backlogged = new Set<NodeId>();
  #outputBytes = 0;
  /** The part of the output that the network has been handed since the last poll, and has not yet counted. */
  #leavingBytes = 0;
  #keptBytes = 0;
  #cancelPoll: Cancel | undefined;

  /** `eased` runs when `next` may have more to give, other than through a call of the owner's. */
  constructor(runtime: Runtime, shards: number, eased: () => void) {
    this.#runtime = runtime;
    this.#maxOutputBytes = Math.max(OUTPUT_BYTES / shards, LEAST_OUTPUT_BYTES);
    this.#maxKeptBytes = Math.max(KEPT_BYTES / shards, LEAST_KEPT_BYTES);
    this.#eased = eased;
  }

  /** Whether the owner may run now. If not, `next` gives it in its turn. */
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

  /** The owner's output is now this much. */
  produce(owner: Owner, bytes: number): void {
    this.#outputBytes += bytes - owner.outputBytes;
    owner.outputBytes = bytes;
  }

  /** The owner's answer has been handed to the network. */
  sent(owner: Owner): void {
    if (owner.outputBytes < LARGE_BYTES) return this.produce(owner, 0);
    this.#leavingBytes += owner.outputBytes;
    owner.outputBytes = 0;
    this.#receiving.add(owner.from);
    this.#pollSoon();
  }

  /** Tells whether there is room for the request, which takes the place of what was kept for the owner. */
  keepRequest(owner: Owner, bytes: number): boolean {
    return this.#keep(owner, bytes, this.#maxKeptBytes);
  }

  /** The same for an answer. Answers leave half of the room to requests. */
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
