// Keeps a copy of one shard up to date, and holds it at the cuts of its readers. The copy stops at the first marker that
// names an expected reader, and goes on once all such readers are released. Snapshot reads and exports both use this.

import Denque from 'denque';
import type { Fetched } from '../../consensus/archive/archive.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { type Marker, markerIn } from '../cut-marker.js';
import { Follower, type ShardCopy, type ShardSource } from '../recovery/follower.js';

const FOLLOW_PERIOD_MS = 100;
const BATCH_BYTES = 2 ** 20;

export interface CutFollowerEvents {
  /** The copy has caught up, has stopped at a cut, has buffered more of the log, or has lost expected readers. */
  changed(): void;
  /** The checkpoint could not be fetched. Only `close` may follow. */
  failed(cause: Error): void;
}

interface Hold {
  readonly cut: string;
  readonly readers: Set<string>;
  readonly sinceMs: number;
}

export class CutFollower {
  readonly #runtime: Runtime;
  readonly #copy: ShardCopy;
  readonly #events: CutFollowerEvents;
  readonly #readsAhead: boolean;
  readonly #follower: Follower;
  readonly #expected = new Set<string>();
  /** The updates that have been read from the log, and not yet applied. */
  readonly #buffer = new Denque<Uint8Array>();
  #bufferedBytes = 0;
  #hold: Hold | undefined;
  /** The copy takes one call at a time. */
  #isWorking = false;
  #nextLoad: { readonly checkpoint: Fetched | undefined; readonly done: () => void } | undefined;
  /** Lets the follower read its next page. */
  #readOn: (() => void) | undefined;
  #loadingSinceMs: number | undefined;
  #restMs = FOLLOW_PERIOD_MS;
  #cancelRest: Cancel | undefined;

  /** With `readsAhead`, a held copy buffers the log, so that a truncation cannot make it start over. */
  constructor(runtime: Runtime, source: ShardSource, copy: ShardCopy, events: CutFollowerEvents, readsAhead: boolean) {
    this.#runtime = runtime;
    this.#copy = copy;
    this.#events = events;
    this.#readsAhead = readsAhead;
    this.#loadingSinceMs = runtime.clock.nowMs();
    const buffering: ShardCopy = {
      load: (checkpoint, done) => this.#onCheckpoint(checkpoint, done),
      apply: (updates, done) => this.#onUpdates(updates, done),
      discard: () => this.close(),
    };
    this.#follower = new Follower(runtime, source, buffering, (cause) => events.failed(cause));
    this.#advance();
  }

  get isLoading(): boolean {
    return this.#loadingSinceMs !== undefined;
  }

  /** For how long the copy has been loading, or held at its present cut. */
  get busyMs(): number {
    const nowMs = this.#runtime.clock.nowMs();
    return nowMs - (this.#loadingSinceMs ?? this.#hold?.sinceMs ?? nowMs);
  }

  get bufferedBytes(): number {
    return this.#bufferedBytes;
  }

  /** Call this before the reader's cut is asked for. */
  expect(reader: string): void {
    this.#expected.add(reader);
  }

  /** A reader stops being expected when the copy reaches its marker, or loads a checkpoint that may lie past that. */
  expects(reader: string): boolean {
    return this.#expected.has(reader);
  }

  /** The cut at which the copy is held for the reader, if it is. */
  cutOf(reader: string): string | undefined {
    return this.#hold?.readers.has(reader) ? this.#hold.cut : undefined;
  }

  release(reader: string): void {
    this.#expected.delete(reader);
    if (!this.#hold?.readers.delete(reader) || this.#hold.readers.size > 0) return;
    this.#hold = undefined;
    this.#work();
  }

  /** A marker is in the log, so the follower reads again at once, with only brief pauses. */
  hurry(): void {
    this.#restMs = 0;
    if (this.#cancelRest) this.#advance();
  }

  /** Stops following. The copy still belongs to the caller. */
  close(): void {
    this.#cancelRest?.();
    this.#cancelRest = undefined;
    this.#follower.close();
    this.#nextLoad?.checkpoint?.file.remove();
    this.#nextLoad = undefined;
    this.#readOn = undefined;
    this.#isWorking = true;
    this.#buffer.clear();
  }

  #advance(): void {
    this.#cancelRest?.();
    this.#cancelRest = undefined;
    this.#follower.advance(({ caughtUp }) => {
      const restMs = !caughtUp ? 0 : this.#expected.size === 0 ? FOLLOW_PERIOD_MS : this.#restMs;
      this.#restMs = Math.min(2 * this.#restMs + 1, FOLLOW_PERIOD_MS);
      this.#cancelRest = this.#runtime.clock.after(restMs, () => this.#advance());
      if (!caughtUp || !this.isLoading) return;
      this.#loadingSinceMs = undefined;
      this.#events.changed();
    });
  }

  #onCheckpoint(checkpoint: Fetched | undefined, done: () => void): void {
    this.#loadingSinceMs ??= this.#runtime.clock.nowMs();
    this.#expected.clear();
    this.#buffer.clear();
    this.#bufferedBytes = 0;
    this.#nextLoad = { checkpoint, done };
    this.#work();
    this.#events.changed();
  }

  #onUpdates(updates: readonly Uint8Array[], done: () => void): void {
    for (const update of updates) {
      this.#buffer.push(update);
      this.#bufferedBytes += update.length;
    }
    this.#readOn = done;
    this.#work();
    if (updates.length > 0 && this.#hold !== undefined) this.#events.changed();
  }

  #work(): void {
    if (this.#isWorking) return;
    const load = this.#nextLoad;
    if (this.#hold !== undefined) {
      if (this.#readsAhead) this.#letFollowerRead();
    } else if (load !== undefined) {
      this.#nextLoad = undefined;
      this.#isWorking = true;
      this.#copy.load(load.checkpoint, () => {
        this.#isWorking = false;
        load.done();
      });
    } else if (this.#buffer.isEmpty()) {
      this.#letFollowerRead();
    } else {
      this.#applyBatch();
    }
  }

  #applyBatch(): void {
    const updates: Uint8Array[] = [];
    const bytesBefore = this.#bufferedBytes;
    let marker: Marker | undefined;
    while (marker === undefined && bytesBefore - this.#bufferedBytes < BATCH_BYTES) {
      const update = this.#buffer.shift();
      if (update === undefined) break;
      this.#bufferedBytes -= update.length;
      updates.push(update);
      marker = this.#expectedMarkerIn(update);
    }
    this.#isWorking = true;
    this.#copy.apply(updates, () => {
      this.#isWorking = false;
      const readers = marker?.readers.filter((reader) => this.#expected.delete(reader)) ?? [];
      if (marker && readers.length > 0) {
        this.#hold = { cut: marker.cut, readers: new Set(readers), sinceMs: this.#runtime.clock.nowMs() };
      }
      this.#work();
      if (readers.length > 0) this.#events.changed();
    });
  }

  #expectedMarkerIn(update: Uint8Array): Marker | undefined {
    const marker = this.#expected.size > 0 ? markerIn(update) : undefined;
    return marker?.readers.some((reader) => this.#expected.has(reader)) ? marker : undefined;
  }

  #letFollowerRead(): void {
    const readOn = this.#readOn;
    this.#readOn = undefined;
    readOn?.();
  }
}
