// Discards the start of a log in etcd. Normally one transaction raises the floor, stores the snapshot and deletes the
// values below the floor.
//
// When its storage quota is full, etcd stores nothing, so a log that had filled the quota could never be truncated that
// way. The floor and the snapshot then go into a note in the log nodes' archive, and etcd is asked only to delete. The
// floor key in etcd lags until the next truncation. Therefore only values that a progress mark shows to be decided are
// deleted, which has two effects:
//   - A new leader starts after those values, and never takes one for a gap that it must fill.
//   - A reader that misses one knows that it was deleted rather than not yet written, and reads the note.

import type { Runtime } from '../../runtime/runtime.js';
import type { Archive } from '../archive/archive.js';
import { NO_VALUE, type Truncated } from '../consensus.js';
import type { Gateway } from './gateway.js';
import { type LogKeys, parseMark, within } from './keys.js';
import { readNote, writeNote } from './notes.js';
import {
  deleteRange,
  type KeyRange,
  padded,
  put,
  readKeys,
  remove,
  scan,
  transactIfRoom,
  valueIs,
} from './requests.js';

function keysBelow(keys: LogKeys, instance: number): KeyRange[] {
  return [
    { from: keys.values, below: keys.value(instance) },
    { from: keys.marks, below: keys.mark(instance) },
  ];
}

export class Truncation {
  readonly #runtime: Runtime;
  readonly #gateway: Gateway;
  readonly #archive: Archive;

  constructor(runtime: Runtime, gateway: Gateway, archive: Archive) {
    this.#runtime = runtime;
    this.#gateway = gateway;
    this.#archive = archive;
  }

  async truncate(keys: LogKeys, floor: number, snapshot: Uint8Array, wanted: () => boolean): Promise<void> {
    const raise = {
      compare: [valueIs(keys.floor, 'LESS', padded(floor))],
      success: [put(keys.floor, padded(floor)), put(keys.snapshot, snapshot), ...keysBelow(keys, floor).map(remove)],
    };
    if (await transactIfRoom(this.#gateway, raise, wanted)) return;

    const note = { version: floor, metadata: snapshot };
    if (!(await writeNote(this.#runtime, this.#archive, keys.floorNote, note, wanted))) return;
    // The mark that shows these values to be decided is not deleted, because its own instance is at or above `below`.
    const below = Math.min(floor, await this.#markedBelow(keys, 0, wanted));
    for (const range of keysBelow(keys, below)) await deleteRange(this.#gateway, range, wanted);
  }

  /** For an instance whose key was just found missing: returns the truncation that removed it, if one did. */
  async above(keys: LogKeys, instance: number, wanted: () => boolean): Promise<Truncated | undefined> {
    // The marks are read before the floor, because a truncation that removes them in between also raises the floor.
    const wasDecided = (await this.#markedBelow(keys, instance, wanted)) > instance;
    const floorOnly = await readKeys(this.#gateway, [keys.floor], wanted);
    if (Number(floorOnly?.get(keys.floor)?.value) > instance) {
      const head = await readKeys(this.#gateway, [keys.floor, keys.snapshot], wanted);
      const floor = Number(head?.get(keys.floor)?.value);
      return { type: 'truncated', floor, snapshot: head?.get(keys.snapshot)?.value ?? NO_VALUE };
    }
    const note = wasDecided ? await readNote(this.#archive, keys.floorNote) : undefined;
    return note && note.version > instance
      ? { type: 'truncated', floor: note.version, snapshot: note.metadata }
      : undefined;
  }

  /** The instance below which all are decided, according to the progress marks from instance `first` on. */
  async #markedBelow(keys: LogKeys, first: number, wanted: () => boolean): Promise<number> {
    let below = 0;
    await scan(
      this.#gateway,
      { ...within(keys.marks), from: keys.mark(first) },
      ({ value }) => {
        below = Math.max(below, parseMark(value).decidedBelow);
      },
      wanted,
    );
    return below;
  }
}
