// Scratch files have to be real, because SQLite opens them by path. They go when their world closes,
// or at the latest when this process exits.

import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

let folder;
let created = 0;

function newPath() {
  if (folder === undefined) {
    // In memory where the system offers that, since thousands of checkpoints would wait for a disk.
    folder = fs.mkdtempSync(join(fs.existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'sprintdb-simulation-'));
    process.once('exit', () => fs.rmSync(folder, { recursive: true, force: true }));
  }
  return join(folder, String(created++));
}

export class SimulatedScratch {
  #files = new Set();

  create() {
    const path = newPath();
    const descriptor = fs.openSync(path, 'ax+');
    const file = {
      path,
      get sizeBytes() {
        return fs.fstatSync(descriptor).size;
      },
      append: (chunks) => void fs.writevSync(descriptor, chunks),
      read: (offset, length) => {
        const bytes = Buffer.allocUnsafe(Math.max(0, Math.min(length, file.sizeBytes - offset)));
        return bytes.subarray(0, fs.readSync(descriptor, bytes, 0, bytes.length, offset));
      },
      remove: () => {
        if (!this.#files.delete(file)) return;
        fs.closeSync(descriptor);
        fs.unlinkSync(path);
      },
    };
    this.#files.add(file);
    return file;
  }

  /** Files that were created and not removed. */
  get size() {
    return this.#files.size;
  }

  clear() {
    for (const file of this.#files) file.remove();
  }
}
