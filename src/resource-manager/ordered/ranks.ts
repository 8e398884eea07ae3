// Who wins a lock conflict on a shard that runs ordered calls. There are three ranks:
//
// 1. Seniors, by age. A transaction becomes one once it has been under way for a while, counting its earlier attempts.
//    So a stream of ordered calls starves nothing, whether it wounds a transaction or only keeps it waiting.
// 2. Ordered calls, none of which precedes another. The key queues keep them apart. Should two meet at a lock all the
//    same, the one that asks wounds the holder, since a wait that does not follow the queues could close a cycle.
// 3. All others, by age.
//
// Shards may disagree on who is senior, but only until a waiting transaction has become one on all of them.

import { isOlder } from '../locks/lock-manager.js';
import type { ShardTransaction } from '../shard-transaction.js';

const SENIOR_MS = 100;

export class Ranks {
  readonly #ordered = new WeakSet<ShardTransaction>();
  /** The age of the youngest senior. All that are older count as seniors too, which keeps the order transitive. */
  #seniorAgeMs = Number.NEGATIVE_INFINITY;

  addOrdered(transaction: ShardTransaction): void {
    this.#ordered.add(transaction);
  }

  isOrdered(transaction: ShardTransaction): boolean {
    return this.#ordered.has(transaction);
  }

  precedes(one: ShardTransaction, other: ShardTransaction): boolean {
    if (this.#ordered.has(one)) return !this.#ordered.has(other) && other.ageMs > this.#seniorAgeMs;
    return this.#ordered.has(other) ? one.ageMs <= this.#seniorAgeMs : isOlder(one, other);
  }

  /** Returns whether the transaction has just become senior. */
  promote(transaction: ShardTransaction, nowMs: number): boolean {
    const { ageMs, stampMs, startedMs } = transaction;
    if (ageMs <= this.#seniorAgeMs || this.#ordered.has(transaction)) return false;
    // One difference is on the client's clock and one on the shard's, so the two clocks need not agree.
    if (Math.max(stampMs - ageMs, nowMs - startedMs) < SENIOR_MS) return false;
    this.#seniorAgeMs = ageMs;
    return true;
  }

  /**
   * Finds the seniors afresh, and returns whether they may have changed. A senior whose clock was far ahead would
   * otherwise leave every later transaction senior.
   */
  review(transactions: Iterable<ShardTransaction>, nowMs: number): boolean {
    const before = this.#seniorAgeMs;
    this.#seniorAgeMs = Number.NEGATIVE_INFINITY;
    for (const transaction of transactions) this.promote(transaction, nowMs);
    return this.#seniorAgeMs !== before;
  }
}
