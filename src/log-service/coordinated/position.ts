// A position in the coordinated log. It holds every shard's account, and many shards' positions hold the same
// ones, so the mark is encoded or decoded once for them all.

import { decode, encode } from '../../runtime/codec.js';
import type { Position } from '../log-service.js';
import { restore, store } from '../stored-format.js';
import type { Snapshot } from './ledger.js';

/** Where a vote ends. */
export type Place = readonly [incarnation: number, run: number, piece: number];

/**
 * A ledger from before the first piece of any vote not yet given out, and the last vote that was. The log below
 * that mark is of no use to the shard.
 */
export type StoredPosition = readonly [mark: Snapshot, given: Place];

const prefixes = new WeakMap<Snapshot, Buffer>();

export function writePosition([mark, given]: StoredPosition): Position {
  return Buffer.concat([prefixOf(mark), encode(given)]);
}

export class PositionReader {
  #lastMark: Snapshot | undefined;

  read(position: Position): StoredPosition {
    const mark = this.#lastMark;
    if (mark !== undefined) {
      const prefix = prefixOf(mark);
      if (prefix.equals(position.subarray(0, prefix.length))) {
        return [mark, decode(position.subarray(prefix.length)) as Place];
      }
    }
    const stored = restore<StoredPosition>(position, "A checkpoint's position in the log");
    // Equal marks can differ in their bytes, if one is of an earlier format.
    if (mark?.next === stored[0].next) return [mark, stored[1]];
    this.#lastMark = stored[0];
    return stored;
  }
}

/** All of a position that comes before its place. In MessagePack an array ends with its last item. */
function prefixOf(mark: Snapshot): Buffer {
  const prefix = prefixes.get(mark) ?? Buffer.from(store([mark, null]).subarray(0, -encode(null).length));
  prefixes.set(mark, prefix);
  return prefix;
}
