// Implements `Disk` in memory, for ':memory:' databases and for benchmarks without durability.

import type { Disk, DiskFile } from '../disk.js';
import type { RealClock } from './real-clock.js';

const PAGE_BYTES = 64 * 1024;

class MemoryFile implements DiskFile {
  sizeBytes = 0;
  readonly #clock: RealClock;
  readonly #pages: Uint8Array[] = [];

  constructor(clock: RealClock) {
    this.#clock = clock;
  }

  append(chunks: readonly Uint8Array[]): void {
    for (const chunk of chunks) {
      for (let copied = 0; copied < chunk.length; ) {
        const start = this.sizeBytes % PAGE_BYTES;
        const part = chunk.subarray(copied, copied + PAGE_BYTES - start);
        this.#pageAt(this.sizeBytes).set(part, start);
        copied += part.length;
        this.sizeBytes += part.length;
      }
    }
  }

  read(offset: number, length: number): Uint8Array {
    const bytes = Buffer.allocUnsafeSlow(Math.max(0, Math.min(length, this.sizeBytes - offset)));
    for (let copied = 0; copied < bytes.length; ) {
      const start = (offset + copied) % PAGE_BYTES;
      const part = this.#pageAt(offset + copied).subarray(start, start + bytes.length - copied);
      bytes.set(part, copied);
      copied += part.length;
    }
    return bytes;
  }

  truncate(sizeBytes: number): void {
    this.sizeBytes = Math.min(sizeBytes, this.sizeBytes);
    this.#pages.length = Math.ceil(this.sizeBytes / PAGE_BYTES);
  }

  reserve(): void {}

  rewrite(): void {}

  sync(done: () => void): void {
    this.#clock.post(done);
  }

  close(): void {}

  #pageAt(offset: number): Uint8Array {
    const index = Math.floor(offset / PAGE_BYTES);
    this.#pages[index] ??= Buffer.allocUnsafeSlow(PAGE_BYTES);
    return this.#pages[index];
  }
}

export class MemoryDisk implements Disk {
  readonly #clock: RealClock;
  readonly #files = new Map<string, MemoryFile>();

  constructor(clock: RealClock) {
    this.#clock = clock;
  }

  describe(name: string): string {
    return `${name} (in memory)`;
  }

  list(): string[] {
    return [...this.#files.keys()].sort();
  }

  open(name: string): DiskFile {
    const file = this.#files.get(name) ?? new MemoryFile(this.#clock);
    this.#files.set(name, file);
    return file;
  }

  rename(from: string, to: string): void {
    const file = this.#files.get(from);
    if (!file) throw Object.assign(new Error(`ENOENT: no such file, ${this.describe(from)}`), { code: 'ENOENT' });
    this.#files.delete(from);
    this.#files.set(to, file);
  }

  remove(name: string): void {
    this.#files.delete(name);
  }

  syncNames(done: () => void): void {
    this.#clock.post(done);
  }

  close(): void {
    this.#files.clear();
  }
}
