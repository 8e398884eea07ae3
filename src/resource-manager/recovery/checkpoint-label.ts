// The name and the label under which a shard's checkpoint is stored in the archive. The label holds the checkpoint's
// position: the point in the log from which the shard's updates have to be replayed.

import { deflateRawSync, inflateRawSync } from 'node:zlib';
import * as v from 'valibot';
import type { ArchiveLabel } from '../../consensus/archive/archive.js';
import type { Position } from '../../log-service/log-service.js';
import { decode, encode } from '../../runtime/codec.js';
import { bytes, count } from '../../runtime/shapes.js';
import { SprintError } from '../../runtime/sprint-error.js';

const PLAIN_FORMAT = 1;
/** A large position is compressed. It can hold state for every shard, and every shard's label holds a position. */
const DEFLATED_FORMAT = 2;
const MAX_PLAIN_BYTES = 4096;

export function checkpointName(shard: number): string {
  return `shard-${shard}`;
}

export function shardOfCheckpoint(name: string): number {
  return Number(name.slice('shard-'.length));
}

/**
 * The label's version is the checkpoint's progress through the log, and not a count of checkpoints. Otherwise a deposed
 * leader's slow checkpoint could replace a later one, after the log between the two had been truncated.
 */
export function labelAt(place: { readonly position: Position; readonly progress: number }, recency = 0): ArchiveLabel {
  const { position, progress } = place;
  const metadata =
    position.length > MAX_PLAIN_BYTES
      ? { format: DEFLATED_FORMAT, position: deflateRawSync(position, { level: 1 }) }
      : { format: PLAIN_FORMAT, position };
  return { version: progress, metadata: new Uint8Array(encode({ ...metadata, recency })) };
}

/**
 * Ranks the shards by when a checkpoint of each last reached the end of the log: the higher, the later. Versions
 * cannot tell that, because with uncoordinated termination each shard has a log of its own.
 */
export function recencyOf(label: ArchiveLabel): number {
  return v.parse(v.object({ recency: v.optional(count, 0) }), decode(label.metadata)).recency;
}

export function positionOf(label: ArchiveLabel): Position | SprintError {
  const metadata = decode(label.metadata);
  const { format } = v.parse(v.object({ format: count }), metadata);
  if (format > DEFLATED_FORMAT) {
    return new SprintError(
      'CONFIG',
      `A checkpoint has format ${format}, and this release reads up to format ${DEFLATED_FORMAT}. Upgrade SprintDB on this node.`,
    );
  }
  const { position } = v.parse(v.object({ position: bytes }), metadata);
  return format === DEFLATED_FORMAT ? inflateRawSync(position) : position;
}
