// What the engine keeps outside etcd: entries of the log nodes' archive that have a label and an empty file.

import type { Runtime } from '../../runtime/runtime.js';
import type { Archive, Label } from '../archive/archive.js';

export function readNote(archive: Archive, name: string): Promise<Label | undefined> {
  return new Promise((done) => archive.latest(name, done));
}

export async function writeNote({ scratch }: Runtime, archive: Archive, name: string, note: Label): Promise<void> {
  const file = scratch.create();
  await new Promise((done) => archive.put(name, note, file, done));
  file.remove();
}
