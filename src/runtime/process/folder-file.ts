// Implements `DiskFile` on a real file. Writes go to the operating system at once. A sync normally runs on another
// thread. If it is likely to be quick and this thread has nothing else to do, it runs here instead, because the
// handover to another thread and back can cost as much as the sync.

import * as fs from 'node:fs';
import type { DiskFile } from '../disk.js';
import type { Meter } from '../runtime.js';
import { performance } from '../timers.js';
import { readAt, writeAt } from './files.js';
import type { RealClock } from './real-clock.js';

const QUICK_SYNC_MS = 1;
const QUICK_SYNC_BYTES = 64 * 1024;

const PAGE_BYTES = 4096;
const ZEROS = Buffer.alloc(32 * 1024);
const PIECES_RESERVED = 32;
/** Beyond this, writing every byte twice costs more than it saves. */
const MAX_RESERVED_APPEND_BYTES = 64 * 1024;

type Done = (error?: Error) => void;

export class FolderFile implements DiskFile {
  sizeBytes: number;
  readonly #descriptor: number;
  readonly #clock: RealClock;
  readonly #meter: Meter;
  readonly #onClose: () => void;
  /** The offset at which the zeros that `reserve` wrote end. */
  #reservedBytes = 0;
  #unsyncedBytes = 0;
  /**
   * A moving average of the time of a sync. It starts high, so that syncs run on this thread only after they have
   * proved quick.
   */
  #syncMs = 2 * QUICK_SYNC_MS;
  #syncing = 0;
  #closed = false;

  constructor(path: string, clock: RealClock, meter: Meter, onClose: () => void) {
    this.#descriptor = fs.openSync(path, fs.constants.O_RDWR | fs.constants.O_CREAT, 0o600);
    this.sizeBytes = fs.fstatSync(this.#descriptor).size;
    this.#clock = clock;
    this.#meter = meter;
    this.#onClose = onClose;
  }

  append(chunks: readonly Uint8Array[]): void {
    this.sizeBytes += this.#write(chunks, this.sizeBytes);
  }

  /**
   * A sync is cheaper if the file's size and blocks are unchanged, because it then needs no commit of the file system's
   * journal.
   */
  reserve(appendBytes: number): void {
    const endBytes = this.sizeBytes + appendBytes;
    if (endBytes <= this.#reservedBytes || appendBytes > MAX_RESERVED_APPEND_BYTES) return;
    // The zeros go in small pieces. Linux caches a large write as one unit, and would write that whole unit again at
    // each sync of a few bytes within it.
    const pieceBytes = Math.min(Math.max(2 ** Math.floor(Math.log2(appendBytes)), PAGE_BYTES), ZEROS.length);
    const descriptor = this.#open;
    this.#reservedBytes = endBytes - (endBytes % pieceBytes) + PIECES_RESERVED * pieceBytes;
    try {
      for (let at = endBytes; at < this.#reservedBytes; at += pieceBytes - (at % pieceBytes)) {
        this.#unsyncedBytes += fs.writeSync(descriptor, ZEROS, 0, pieceBytes - (at % pieceBytes), at);
      }
    } catch {
      // The append may fit although the zeros do not. If it does not fit either, it reports the cause.
    }
  }

  read(offset: number, length: number): Uint8Array {
    return readAt(this.#open, offset, Math.min(length, this.sizeBytes - offset));
  }

  truncate(sizeBytes: number): void {
    fs.ftruncateSync(this.#open, sizeBytes);
    this.sizeBytes = sizeBytes;
    this.#reservedBytes = 0;
  }

  rewrite(offset: number): void {
    this.#write([this.read(offset, this.sizeBytes)], offset);
  }

  sync(done: Done): void {
    const descriptor = this.#open;
    const quick = this.#syncMs < QUICK_SYNC_MS && this.#unsyncedBytes <= QUICK_SYNC_BYTES && this.#syncing === 0;
    this.#unsyncedBytes = 0;
    this.#syncing++;
    const start = (here: boolean): void => {
      const startMs = performance.now();
      if (here) this.#onSynced(syncHere(descriptor), startMs, done);
      else fs.fdatasync(descriptor, (error) => this.#onSynced(error ?? undefined, startMs, done));
    };
    if (quick) this.#clock.askToBlock(start);
    else start(false);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#onClose();
    // The descriptor stays open while a sync is pending, which could otherwise sync another file under the same number,
    // and report success.
    if (this.#syncing === 0) fs.closeSync(this.#descriptor);
  }

  #write(chunks: readonly Uint8Array[], position: number): number {
    const writtenBytes = writeAt(this.#open, chunks, position);
    this.#unsyncedBytes += writtenBytes;
    return writtenBytes;
  }

  #onSynced(error: Error | undefined, startMs: number, done: Done): void {
    const tookMs = performance.now() - startMs;
    this.#syncMs += (tookMs - this.#syncMs) / 8;
    this.#meter.count('syncs');
    this.#meter.observe('sync_ms', tookMs);
    if (--this.#syncing === 0 && this.#closed) fs.closeSync(this.#descriptor);
    this.#clock.post(() => done(error));
  }

  get #open(): number {
    if (this.#closed) throw new Error('The file is closed');
    return this.#descriptor;
  }
}

function syncHere(descriptor: number): Error | undefined {
  try {
    fs.fdatasyncSync(descriptor);
    return undefined;
  } catch (error) {
    return error as Error;
  }
}
