// Implements `Scratch` in a node's own folder, or else in a temporary folder that is removed when the process exits.

import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Scratch, ScratchFile } from '../disk.js';
import { atExit } from './at-exit.js';
import { readAt, removeFile, writeAt } from './files.js';

const PREFIX = 'scratch-';
/** The suffixes of a database file and of the files that SQLite may leave beside it. */
const SUFFIXES = ['', '-journal', '-wal', '-shm'];

function withFile<Result>(path: string, use: (descriptor: number) => Result): Result {
  const descriptor = fs.openSync(path, 'r+');
  try {
    return use(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

function createFile(path: string): ScratchFile {
  fs.writeFileSync(path, '', { mode: 0o600 });
  const sizeBytes = (): number => fs.statSync(path).size;
  return {
    path,
    get sizeBytes() {
      return sizeBytes();
    },
    append: (chunks) => void withFile(path, (file) => writeAt(file, chunks, sizeBytes())),
    read: (offset, length) => withFile(path, (file) => readAt(file, offset, Math.min(length, sizeBytes() - offset))),
    remove: () => {
      for (const suffix of SUFFIXES) removeFile(path + suffix);
    },
  };
}

export class FolderScratch implements Scratch {
  #folder: string | undefined;
  #removeFolder: (() => void) | undefined;
  #created = 0;

  /**
   * Removes the scratch files that an earlier process left. Without `folder`, a temporary one is made for the first
   * file.
   */
  constructor(folder?: string) {
    this.#folder = folder;
    this.#clear();
  }

  create(): ScratchFile {
    this.#folder ??= this.#makeTemporaryFolder();
    return createFile(join(this.#folder, `${PREFIX}${this.#created++}`));
  }

  close(): void {
    this.#clear();
    this.#removeFolder?.();
  }

  #makeTemporaryFolder(): string {
    const folder = fs.mkdtempSync(join(tmpdir(), 'sprintdb-scratch-'));
    this.#removeFolder = atExit(() => fs.rmSync(folder, { recursive: true, force: true }));
    return folder;
  }

  #clear(): void {
    if (this.#folder === undefined || !fs.existsSync(this.#folder)) return;
    for (const name of fs.readdirSync(this.#folder)) {
      if (name.startsWith(PREFIX)) fs.rmSync(join(this.#folder, name), { force: true });
    }
  }
}
