// Bounds the bytes of the large requests that one Database has in flight. The others wait here, oldest first, where a
// deadline that passes costs nothing: a request that was never sent has not committed.

import { PLANNED_COPIES, type WaitingRoom } from './queue-budget.js';

const MAX_BYTES = 32 * 2 ** 20;
/** Room beside a full window, so that a shard that is down or locked does not stall the others. */
const MAX_SPARE_BYTES = 96 * 2 ** 20;

interface Parcel {
  readonly shard: number;
  readonly bytes: number;
  readonly ageMs: number;
}

export class SendWindow<Request> {
  readonly #room: WaitingRoom;
  readonly #inFlight = new Map<Request, Parcel>();
  /** Oldest first. */
  readonly #waiting: (Parcel & { readonly request: Request })[] = [];
  /** Those in flight that found the window full. */
  readonly #inSpareRoom = new Set<Request>();
  #bytes = 0;
  #spareBytes = 0;

  constructor(room: WaitingRoom) {
    this.#room = room;
  }

  /** Tells whether the request has a place to wait. `next` gives it in its turn, which may be at once. */
  add(request: Request, parcel: Parcel): boolean {
    const { bytes, ageMs } = parcel;
    const goesAtOnce = this.#firstWithRoom([parcel]) === 0;
    if (goesAtOnce) this.#room.squeezeIn(PLANNED_COPIES * bytes);
    else if (!this.#room.enter(PLANNED_COPIES * bytes)) return false;
    this.#waiting.splice(this.#waiting.findLastIndex((other) => other.ageMs <= ageMs) + 1, 0, { ...parcel, request });
    return true;
  }

  next(): Request | undefined {
    const index = this.#firstWithRoom(this.#waiting);
    const [parcel] = index < 0 ? [] : this.#waiting.splice(index, 1);
    if (parcel === undefined) return undefined;
    const { request, bytes } = parcel;
    this.#room.leave(PLANNED_COPIES * bytes);
    this.#inFlight.set(request, parcel);
    if (this.#bytes < MAX_BYTES) {
      this.#bytes += bytes;
    } else {
      this.#inSpareRoom.add(request);
      this.#spareBytes += bytes;
    }
    return request;
  }

  remove(request: Request): void {
    const sent = this.#inFlight.get(request);
    if (sent !== undefined) {
      this.#inFlight.delete(request);
      if (this.#inSpareRoom.delete(request)) this.#spareBytes -= sent.bytes;
      else this.#bytes -= sent.bytes;
      return;
    }
    const index = this.#waiting.findIndex((waiter) => waiter.request === request);
    for (const { bytes } of index < 0 ? [] : this.#waiting.splice(index, 1)) this.#room.leave(PLANNED_COPIES * bytes);
  }

  /**
   * The index of the first that may go, or -1. One that is older than all in flight always goes, since they may all be
   * waiting for its transaction's locks. While there is spare room, only those in flight to its own shard count.
   */
  #firstWithRoom(parcels: readonly Parcel[]): number {
    if (parcels.length === 0) return -1;
    if (this.#bytes < MAX_BYTES) return 0;
    const hasSpareRoom = this.#spareBytes < MAX_SPARE_BYTES;
    const oldestByShard = new Map<number, number>();
    let oldestMs = Number.POSITIVE_INFINITY;
    const oldestMsOn = (shard: number): number => oldestByShard.get(shard) ?? Number.POSITIVE_INFINITY;
    for (const { shard, ageMs } of this.#inFlight.values()) {
      oldestMs = Math.min(oldestMs, ageMs);
      if (ageMs < oldestMsOn(shard)) oldestByShard.set(shard, ageMs);
    }
    return parcels.findIndex(({ shard, ageMs }) => ageMs < (hasSpareRoom ? oldestMsOn(shard) : oldestMs));
  }
}
