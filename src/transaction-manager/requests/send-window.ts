// Bounds the bytes of the large requests that one Database has in flight. Requests that do not fit wait here, those of
// the oldest transaction first. Waiting in the client is safer than waiting on a shard: if the deadline passes, a
// request that was never sent is known not to have committed.

import { PLANNED_COPIES, type QueueBudget } from './queue-budget.js';

const MAX_BYTES = 32 * 2 ** 20;
/** Extra bytes allowed when the window is full, so that one shard that is down or locked does not stall the others. */
const MAX_OVERFLOW_BYTES = 96 * 2 ** 20;

interface RequestInfo {
  readonly shard: number;
  readonly bytes: number;
  readonly ageMs: number;
}

export class SendWindow<Request> {
  readonly #budget: QueueBudget;
  readonly #inFlight = new Map<Request, RequestInfo>();
  /** Sorted by the age of the transaction, oldest first. */
  readonly #waiting: (RequestInfo & { readonly request: Request })[] = [];
  /** The requests in flight that were sent while the window was full. */
  readonly #inOverflow = new Set<Request>();
  #bytes = 0;
  #overflowBytes = 0;

  constructor(budget: QueueBudget) {
    this.#budget = budget;
  }

  /** Queues a request, or returns false if the queue budget is used up. Call `next` to see whether it may be sent. */
  add(request: Request, info: RequestInfo): boolean {
    const { bytes, ageMs } = info;
    const isSendable = this.#firstSendable([info]) === 0;
    if (isSendable) this.#budget.reserve(PLANNED_COPIES * bytes);
    else if (!this.#budget.tryReserve(PLANNED_COPIES * bytes)) return false;
    this.#waiting.splice(this.#waiting.findLastIndex((other) => other.ageMs <= ageMs) + 1, 0, { ...info, request });
    return true;
  }

  /** Takes the next request that may be sent, if there is one, and counts it as in flight. */
  next(): Request | undefined {
    const index = this.#firstSendable(this.#waiting);
    const [info] = index < 0 ? [] : this.#waiting.splice(index, 1);
    if (info === undefined) return undefined;
    const { request, bytes } = info;
    this.#budget.release(PLANNED_COPIES * bytes);
    this.#inFlight.set(request, info);
    if (this.#bytes < MAX_BYTES) {
      this.#bytes += bytes;
    } else {
      this.#inOverflow.add(request);
      this.#overflowBytes += bytes;
    }
    return request;
  }

  remove(request: Request): void {
    const sent = this.#inFlight.get(request);
    if (sent !== undefined) {
      this.#inFlight.delete(request);
      if (this.#inOverflow.delete(request)) this.#overflowBytes -= sent.bytes;
      else this.#bytes -= sent.bytes;
      return;
    }
    const index = this.#waiting.findIndex((waiter) => waiter.request === request);
    for (const { bytes } of index < 0 ? [] : this.#waiting.splice(index, 1))
      this.#budget.release(PLANNED_COPIES * bytes);
  }

  /**
   * The index of the first candidate that may be sent, or -1. When the window is full, a request may still be sent if
   * its transaction is older than those of all requests in flight, because they may all be waiting for its locks. Until
   * the overflow is used up, it need only be older than the requests in flight to its own shard.
   */
  #firstSendable(candidates: readonly RequestInfo[]): number {
    if (candidates.length === 0) return -1;
    if (this.#bytes < MAX_BYTES) return 0;
    const mayOverflow = this.#overflowBytes < MAX_OVERFLOW_BYTES;
    const oldestByShard = new Map<number, number>();
    let oldestMs = Number.POSITIVE_INFINITY;
    const oldestMsOn = (shard: number): number => oldestByShard.get(shard) ?? Number.POSITIVE_INFINITY;
    for (const { shard, ageMs } of this.#inFlight.values()) {
      oldestMs = Math.min(oldestMs, ageMs);
      if (ageMs < oldestMsOn(shard)) oldestByShard.set(shard, ageMs);
    }
    return candidates.findIndex(({ shard, ageMs }) => ageMs < (mayOverflow ? oldestMsOn(shard) : oldestMs));
  }
}
