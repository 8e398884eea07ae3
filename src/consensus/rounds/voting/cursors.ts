// A relay's cursor chooses the cell for each record. It only moves forward, and that alone ensures that a relay never
// sends two values for one cell.

import type { Submission } from '../plan/messages.js';

/** A relay that is far behind need not skip instances that the others have long finished. */
const MAX_SKIPS = 256;
/** A history that has not been closed by this size takes no more records. */
const MAX_HISTORY_BYTES = 4 << 20;
const MAX_HISTORY_RECORDS = 8192;

export interface Place {
  readonly instance: number;
  readonly lane: number;
  readonly position: number;
}

export interface Cursor {
  /** Takes the next free cell for a record. Returns undefined if the record must wait for a history to be closed. */
  take(record: Submission): Place | undefined;
  /** Takes this cell, unless the cursor has passed it. */
  takeAt(place: Place, record: Submission): boolean;
  /** Moves on to an instance, because those before it are decided or have collided. */
  moveTo(instance: number): void;
  /** Notes that another lane has a record in this instance. */
  giveUp(instance: number): void;
}

/** For instances of one value, and for one lane of a lane map. */
export class LaneCursor implements Cursor {
  readonly #lane: number;
  readonly #skip: ((place: Place) => void) | undefined;
  #next: number;

  /** `skip` is called for each instance that a lane map must do without this lane. */
  constructor(lane: number, from: number, skip?: (place: Place) => void) {
    this.#lane = lane;
    this.#next = from;
    this.#skip = skip;
  }

  take(): Place {
    return { instance: this.#next++, lane: this.#lane, position: 0 };
  }

  takeAt({ instance }: Place): boolean {
    if (instance < this.#next) return false;
    this.giveUp(instance - 1);
    this.#next++;
    return true;
  }

  moveTo(instance: number): void {
    this.#next = Math.max(this.#next, instance);
  }

  giveUp(instance: number): void {
    this.moveTo(instance - MAX_SKIPS);
    while (this.#next <= instance) {
      const place = this.take();
      this.#skip?.(place);
    }
  }
}

/** For histories. A record's lane is its key. */
export class HistoryCursor implements Cursor {
  #instance: number;
  readonly #positions = new Map<number, number>();
  #records = 0;
  #sizeBytes = 0;

  constructor(from: number) {
    this.#instance = from;
  }

  take(record: Submission): Place | undefined {
    const { key: lane } = record;
    if (lane === undefined) return undefined;
    const place = { instance: this.#instance, lane, position: this.#positions.get(lane) ?? 0 };
    return this.takeAt(place, record) ? place : undefined;
  }

  takeAt({ instance, lane, position }: Place, { value }: Submission): boolean {
    this.moveTo(instance);
    const isFull = this.#records >= MAX_HISTORY_RECORDS || this.#sizeBytes >= MAX_HISTORY_BYTES;
    if (isFull || instance < this.#instance || position < (this.#positions.get(lane) ?? 0)) return false;
    this.#positions.set(lane, position + 1);
    this.#records++;
    this.#sizeBytes += value.length;
    return true;
  }

  moveTo(instance: number): void {
    if (instance <= this.#instance) return;
    this.#instance = instance;
    this.#positions.clear();
    this.#records = 0;
    this.#sizeBytes = 0;
  }

  giveUp(): void {}
}
