// Implements `Disk` on a real folder.

import * as fs from 'node:fs';
import { join } from 'node:path';
import type { Disk, DiskFile } from '../disk.js';
import type { Meter } from '../runtime.js';
import { canSyncFolders, removeFile } from './files.js';
import { FolderFile } from './folder-file.js';
import type { RealClock } from './real-clock.js';

type Done = (error?: Error) => void;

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
