// Places submitted records in the cells of one lane, and places them again if other records win those cells.
//
// The relays of a lane must mostly agree on the cells without talking first. They do while they receive the same
// records in the same order. One that misses a record would number all later ones differently, so a relay also copies
// whatever another relay has placed in a cell that is still free here.

import type { Clock } from '../../../runtime/runtime.js';
import { asBuffer } from '../../journal/record.js';
import { isSame } from '../../paxos/pick.js';
import type { Relayed, Submission } from '../plan/messages.js';
import type { Cursor } from './cursors.js';

/** Further records are dropped, and their submitters send them again. */
const MAX_PENDING_RECORDS = 4096;
const MAX_PENDING_BYTES = 64 << 20;
/** Between this many and twice as many ids are remembered, to recognize the later copies of a record. */
const REMEMBERED_IDS = 4096;

interface Pending {
  readonly record: Submission;
  readonly sinceMs: number;
  /** The last instance in which any relay has placed the record. Below 0 if none has. */
  instance: number;
}

export interface RelayHost {
  send(cell: Relayed): void;
  /** A record waits for the open history to be closed. */
  blocked(): void;
}

export class Relay {
  readonly cursor: Cursor;
  readonly #clock: Clock;
  readonly #host: RelayHost;
  /** Whether to keep records until they are decided. An acceptor that placed one again alone would only collide. */
  readonly #retries: boolean;
  /** By id, the longest waiting first. */
  readonly #pending = new Map<number, Pending>();
  #pendingBytes = 0;
  /** The ids of the records that this relay has placed, or has seen decided. */
  #handled = new Set<number>();
  #handledBefore = new Set<number>();

  constructor(clock: Clock, cursor: Cursor, retries: boolean, host: RelayHost) {
    this.cursor = cursor;
    this.#clock = clock;
    this.#retries = retries;
    this.#host = host;
  }

  /** The undecided records, the longest waiting first. */
  get pending(): Submission[] {
    return Array.from(this.#pending.values(), ({ record }) => record);
  }

  get oldestSinceMs(): number {
    return this.#pending.values().next().value?.sinceMs ?? Number.POSITIVE_INFINITY;
  }

  submit(record: Submission): void {
    if (this.#isFull || this.#isHandled(record.id)) return;
    this.#markHandled(record.id);
    if (!this.#isCopy(record)) this.#place(record);
  }

  /** Handles what another relay of this lane has sent. */
  onPlaced(cell: Relayed, key: number | undefined): void {
    const record = { id: cell.id, key, value: cell.value };
    const isDecided = this.#isHandled(record.id) && !this.#pending.has(record.id);
    if (!isDecided && !this.#isFull) this.#keep(record, cell.instance);
    if (!this.cursor.takeAt(cell, record)) return;
    this.#markHandled(record.id);
    this.#host.send(cell);
  }

  /** Forgets the records that these bytes include. */
  onDecided(bytes: Uint8Array): void {
    for (const { record } of this.#pending.values()) {
      if (!asBuffer(bytes).includes(asBuffer(record.value))) continue;
      this.#markHandled(record.id);
      this.#forget(record);
    }
  }

  /** Moves on to the instance `next`, and places again the records that were left out of those before it. */
  retryBelow(next: number): void {
    this.cursor.moveTo(next);
    for (const { record, instance } of [...this.#pending.values()]) {
      if (instance >= next) continue;
      this.#forget(record);
      this.#markHandled(record.id);
      this.#place(record);
    }
  }

  get #isFull(): boolean {
    return this.#pending.size >= MAX_PENDING_RECORDS || this.#pendingBytes >= MAX_PENDING_BYTES;
  }

  /** Whether the submitter has lost patience with a record that this relay is still seeing to. */
  #isCopy({ id, value }: Submission): boolean {
    for (const { record } of this.#pending.values()) if (record.id !== id && isSame(record.value, value)) return true;
    return false;
  }

  #place(record: Submission): void {
    const place = this.cursor.take(record);
    if (this.#retries) this.#keep(record, place?.instance ?? -1);
    if (place) this.#host.send({ ...place, id: record.id, value: record.value });
    else this.#host.blocked();
  }

  #keep(record: Submission, instance: number): void {
    const known = this.#pending.get(record.id);
    if (known) known.instance = Math.max(known.instance, instance);
    else {
      this.#pending.set(record.id, { record, instance, sinceMs: this.#clock.nowMs() });
      this.#pendingBytes += record.value.length;
    }
  }

  #forget({ id, value }: Submission): void {
    this.#pending.delete(id);
    this.#pendingBytes -= value.length;
  }

  #isHandled(id: number): boolean {
    return this.#handled.has(id) || this.#handledBefore.has(id);
  }

  #markHandled(id: number): void {
    if (this.#handled.size >= REMEMBERED_IDS) [this.#handledBefore, this.#handled] = [this.#handled, new Set()];
    this.#handled.add(id);
  }
}
