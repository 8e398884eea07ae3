// Helpers for real files. The operating system may read or write fewer bytes than it was asked to, so these functions
// repeat the call until it is complete.

import * as fs from 'node:fs';
import { dirname, resolve } from 'node:path';
import { explainFullDisk } from '../full-disk.js';

/** Below this size, joining the chunks is cheaper than passing the system a list of them. */
const JOINED_BYTES = 4096;

/** Writes all of the chunks or throws, and returns their size. */
export function writeAt(descriptor: number, chunks: readonly Uint8Array[], position: number): number {
  let totalBytes = 0;
  for (const chunk of chunks) totalBytes += chunk.length;
  let written = totalBytes < JOINED_BYTES ? 0 : fs.writevSync(descriptor, chunks, position);
  if (written < totalBytes) {
    // A disk that fills up accepts part of a write without an error. The next write reports the cause.
    const whole = (chunks.length === 1 && chunks[0]) || Buffer.concat(chunks, totalBytes);
    while (written < totalBytes) {
      written += fs.writeSync(descriptor, whole, written, totalBytes - written, position + written);
    }
  }
  return totalBytes;
}

export function readAt(descriptor: number, position: number, length: number): Uint8Array {
  const bytes = Buffer.allocUnsafeSlow(Math.max(0, length));
  let filled = 0;
  while (filled < length) {
    const read = fs.readSync(descriptor, bytes, filled, length - filled, position + filled);
    if (read === 0) break;
    filled += read;
  }
  return bytes.subarray(0, filled);
}

/** Unlinks a file at once. Freeing a large file's blocks is slow, so that is left to a close on another thread. */
export function removeFile(path: string): void {
  if (!fs.existsSync(path)) return;
  const descriptor = fs.openSync(path, 'r');
  try {
    fs.unlinkSync(path);
  } finally {
    fs.close(descriptor, () => {});
  }
}

export function bytesAt(path: string, position: number, length: number): Buffer {
  const descriptor = fs.openSync(path, 'r');
  try {
    return Buffer.from(readAt(descriptor, position, length));
  } finally {
    fs.closeSync(descriptor);
  }
}

/**
 * Creates a folder that only its owner can enter. Its parents are synced, so that a power cut cannot lose the folder
 * together with the synced files in it.
 */
export function makePrivateFolder(path: string): void {
  const folder = resolve(path);
  const firstCreated = fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
  if (firstCreated === undefined) return;
  for (let created = folder; created.length >= firstCreated.length; created = dirname(created)) {
    syncFolder(dirname(created));
  }
}

/** Replaces a file atomically: after a crash it holds either the old text or the new. */
export function replaceFile(path: string, text: string): void {
  try {
    fs.writeFileSync(`${path}.new`, text, { mode: 0o600, flush: true });
    fs.renameSync(`${path}.new`, path);
    syncFolder(dirname(path));
  } catch (error) {
    throw explainFullDisk(error, path) ?? error;
  }
}

/** Windows refuses to sync a folder, with EPERM. There, the durability of file names is left to the journal of NTFS. */
export function canSyncFolders(): boolean {
  return process.platform !== 'win32';
}

export function syncFolder(path: string): void {
  if (!canSyncFolders()) return;
  const descriptor = fs.openSync(path, 'r');
  try {
    fs.fsyncSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}
