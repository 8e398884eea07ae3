// A Disk on a real folder. Writes go to the system at once; only syncs wait, on another thread.

import * as fs from 'node:fs';
import { join } from 'node:path';
import type { Disk, DiskFile } from '../disk.js';
import type { Meter } from '../runtime.js';
import { performance } from '../timers.js';
import { canSyncFolders, readAt, removeFile, writeAt } from './files.js';
import type { RealClock } from './real-clock.js';

type Done = (error?: Error) => void;

class FolderFile implements DiskFile {
  sizeBytes: number;
  readonly #descriptor: number;
  readonly #clock: RealClock;
  readonly #meter: Meter;
  readonly #onClose: () => void;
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
    this.sizeBytes += writeAt(this.#open, chunks, this.sizeBytes);
  }

  read(offset: number, length: number): Uint8Array {
    return readAt(this.#open, offset, Math.min(length, this.sizeBytes - offset));
  }

  truncate(sizeBytes: number): void {
    fs.ftruncateSync(this.#open, sizeBytes);
    this.sizeBytes = sizeBytes;
  }

  rewrite(offset: number): void {
    writeAt(this.#open, [this.read(offset, this.sizeBytes)], offset);
  }

  sync(done: Done): void {
    const startMs = performance.now();
    fs.fdatasync(this.#open, (error) => {
      this.#meter.count('syncs');
      this.#meter.observe('sync_ms', performance.now() - startMs);
      if (--this.#syncing === 0 && this.#closed) fs.closeSync(this.#descriptor);
      this.#clock.post(() => done(error ?? undefined));
    });
    this.#syncing++;
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#onClose();
    // A sync that has yet to start would find another file under this number, and report success.
    if (this.#syncing === 0) fs.closeSync(this.#descriptor);
  }

  get #open(): number {
    if (this.#closed) throw new Error('The file is closed');
    return this.#descriptor;
  }
}

export class FolderDisk implements Disk {
  readonly #folder: string;
  readonly #clock: RealClock;
  readonly #meter: Meter;
  readonly #files = new Set<FolderFile>();

  constructor(folder: string, clock: RealClock, meter: Meter) {
    this.#folder = folder;
    this.#clock = clock;
    this.#meter = meter;
  }

  describe(name: string): string {
    return join(this.#folder, name);
  }

  list(): string[] {
    return fs.readdirSync(this.#folder).sort();
  }

  open(name: string): DiskFile {
    const file = new FolderFile(this.describe(name), this.#clock, this.#meter, () => this.#files.delete(file));
    this.#files.add(file);
    return file;
  }

  rename(from: string, to: string): void {
    fs.renameSync(this.describe(from), this.describe(to));
  }

  remove(name: string): void {
    removeFile(this.describe(name));
  }

  syncNames(done: Done): void {
    if (!canSyncFolders()) return this.#clock.post(() => done());
    fs.open(this.#folder, 'r', (openError, descriptor) => {
      if (openError) return this.#clock.post(() => done(openError));
      fs.fsync(descriptor, (error) => {
        fs.closeSync(descriptor);
        this.#clock.post(() => done(error ?? undefined));
      });
    });
  }

  close(): void {
    for (const file of this.#files) file.close();
  }
}
