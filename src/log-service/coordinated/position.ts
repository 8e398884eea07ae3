// A position in the coordinated log. It holds every shard's account, and many shards' positions hold the same
// ones, so the mark is encoded or decoded once for them all.

import { decode, encode } from '../../runtime/codec.js';
import type { Position } from '../log-service.js';
import { restore, store } from '../stored-format.js';
import type { Snapshot } from './ledger.js';

/** Where a vote ends. */
export type VoteAddress = readonly [incarnation: number, batch: number, piece: number];

/**
 * A ledger from before the first piece of any vote not yet given out, and the last vote that was. The log below
 * that mark is of no use to the shard.
 */
export type StoredPosition = readonly [snapshot: Snapshot, lastDelivered: VoteAddress];

const prefixes = new WeakMap<Snapshot, Buffer>();

export function writePosition([snapshot, lastDelivered]: StoredPosition): Position {
  return Buffer.concat([prefixOf(snapshot), encode(lastDelivered)]);
}

export class PositionReader {
  #lastSnapshot: Snapshot | undefined;

  read(position: Position): StoredPosition {
    const snapshot = this.#lastSnapshot;
    if (snapshot !== undefined) {
      const prefix = prefixOf(snapshot);
      if (prefix.equals(position.subarray(0, prefix.length))) {
        return [snapshot, decode(position.subarray(prefix.length)) as VoteAddress];
      }
    }
    const stored = restore<StoredPosition>(position, "A checkpoint's position in the log");
    // Equal marks can differ in their bytes, if one is of an earlier format.
    if (snapshot?.next === stored[0].next) return [snapshot, stored[1]];
    this.#lastSnapshot = stored[0];
    return stored;
  }
}

/** All of a position that comes before its place. In MessagePack an array ends with its last item. */
function prefixOf(snapshot: Snapshot): Buffer {
  const prefix = prefixes.get(snapshot) ?? Buffer.from(store([snapshot, null]).subarray(0, -encode(null).length));
  prefixes.set(snapshot, prefix);
  return prefix;
}
