// Encodes and decodes positions in the coordinated log. A position includes a ledger snapshot, which has an entry for
// every shard. The positions of many shards often share one snapshot, so it is encoded or decoded once for them all.

import { decode, encode } from '../../runtime/codec.js';
import type { Position } from '../log-service.js';
import { restore, store } from '../stored-format.js';
import type { Snapshot } from './ledger.js';

/** Identifies a vote by its last piece. */
export type VoteAddress = readonly [incarnation: number, batch: number, piece: number];

/**
 * A ledger snapshot from before the first piece of every vote that the replay has not delivered, and the last vote that
 * it has delivered. The shard needs nothing from the log before that snapshot.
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
    // Two snapshots at the same instance are equal, but their bytes differ if one has an earlier format.
    if (snapshot?.next === stored[0].next && snapshot.peers?.group === stored[0].peers?.group)
      return [snapshot, stored[1]];
    this.#lastSnapshot = stored[0];
    return stored;
  }
}

/**
 * The bytes of a position that come before its vote address. This works because a MessagePack array has no end marker.
 */
function prefixOf(snapshot: Snapshot): Buffer {
  const prefix =
    prefixes.get(snapshot) ??
    Buffer.from(store([snapshot, null], snapshot.peers !== undefined).subarray(0, -encode(null).length));
  prefixes.set(snapshot, prefix);
  return prefix;
}
