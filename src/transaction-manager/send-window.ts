// Bounds the bytes of the large requests that one Database has in flight. The others wait here, oldest first, where a
// deadline that passes costs nothing: a request that was never sent has not committed.

import { PLANNED_COPIES, type WaitingRoom } from './waiting-room.js';

const MAX_BYTES = 32 * 2 ** 20;

interface Parcel {
  readonly bytes: number;
  readonly ageMs: number;
}

export class SendWindow<Request> {
  readonly #room: WaitingRoom;
  readonly #inFlight = new Map<Request, Parcel>();
  /** Oldest first. */
  readonly #waiting: (Parcel & { readonly request: Request })[] = [];
  #bytes = 0;

  constructor(room: WaitingRoom) {
    this.#room = room;
  }

  /** Tells whether the request has a place to wait. `next` gives it in its turn, which may be at once. */
  add(request: Request, bytes: number, ageMs: number): boolean {
    const goesAtOnce = ageMs < (this.#waiting[0]?.ageMs ?? Number.POSITIVE_INFINITY) && this.#hasRoomFor(ageMs);
    if (goesAtOnce) this.#room.squeezeIn(PLANNED_COPIES * bytes);
    else if (!this.#room.enter(PLANNED_COPIES * bytes)) return false;
    this.#waiting.splice(this.#waiting.findLastIndex((other) => other.ageMs <= ageMs) + 1, 0, {
      request,
      bytes,
      ageMs,
    });
    return true;
  }

  next(): Request | undefined {
    const [oldest] = this.#waiting;
    if (oldest === undefined || !this.#hasRoomFor(oldest.ageMs)) return undefined;
    this.#waiting.shift();
    this.#room.leave(PLANNED_COPIES * oldest.bytes);
    this.#inFlight.set(oldest.request, oldest);
    this.#bytes += oldest.bytes;
    return oldest.request;
  }

  remove(request: Request): void {
    const sent = this.#inFlight.get(request);
    if (sent !== undefined) {
      this.#inFlight.delete(request);
      this.#bytes -= sent.bytes;
      return;
    }
    const index = this.#waiting.findIndex((waiter) => waiter.request === request);
    for (const { bytes } of index < 0 ? [] : this.#waiting.splice(index, 1)) this.#room.leave(PLANNED_COPIES * bytes);
  }

  /** One that is older than all in flight always goes. They may all be waiting for its transaction's locks. */
  #hasRoomFor(ageMs: number): boolean {
    if (this.#bytes < MAX_BYTES) return true;
    for (const sent of this.#inFlight.values()) if (sent.ageMs <= ageMs) return false;
    return true;
  }
}
