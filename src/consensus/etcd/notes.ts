// Notes are the few facts that the etcd engine must keep outside etcd. A note is an entry in the log nodes' archive
// that has a label and an empty file.

import type { ScratchFile } from '../../runtime/disk.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Archive, ArchiveLabel } from '../archive/archive.js';

const RETRY_MS = 1000;

export function readNote(archive: Archive, name: string): Promise<ArchiveLabel | undefined> {
  return new Promise((done) => archive.latest(name, done));
}

/**
 * Stores a note on a quorum. While the scratch disk cannot be used, it keeps trying. Returns false if the note stopped
 * being `wanted` before it could be written.
 */
export async function writeNote(
  runtime: Runtime,
  archive: Archive,
  name: string,
  note: ArchiveLabel,
  wanted: () => boolean,
): Promise<boolean> {
  const file = await createFile(runtime, wanted);
  if (file === undefined) return false;
  await new Promise((done) => archive.put(name, note, file, done));
  file.remove();
  return true;
}

async function createFile(
  { scratch, clock, logger }: Runtime,
  wanted: () => boolean,
): Promise<ScratchFile | undefined> {
  while (wanted()) {
    try {
      return scratch.create();
    } catch (cause) {
      logger.error(
        { cause: (cause as Error).message },
        'the etcd engine cannot create a scratch file, and will try again',
      );
      await new Promise<void>((done) => clock.after(RETRY_MS, done));
    }
  }
  return undefined;
}
