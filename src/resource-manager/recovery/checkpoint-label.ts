// How a shard's checkpoint is filed in the archive. The file is a plain SQLite database, and its label
// says where in the log the shard's updates go on.

import * as v from 'valibot';
import type { Label } from '../../consensus/archive/archive.js';
import type { Position } from '../../log-service/log-service.js';
import { decode, encode } from '../../runtime/codec.js';
import { bytes, count } from '../../runtime/shapes.js';
import { SprintError } from '../../runtime/sprint-error.js';

const FORMAT = 1;

export function checkpointName(shard: number): string {
  return `shard-${shard}`;
}

/**
 * The version follows the log, not the count of checkpoints. Otherwise a deposed leader's slow checkpoint
 * could replace a later one, after the log between the two was truncated.
 */
export function labelAt(place: { readonly position: Position; readonly progress: number }): Label {
  return { version: place.progress, metadata: Uint8Array.from(encode({ format: FORMAT, position: place.position })) };
}

export function positionOf(label: Label): Position | SprintError {
  const metadata = decode(label.metadata);
  const { format } = v.parse(v.object({ format: count }), metadata);
  if (format > FORMAT) {
    return new SprintError(
      'CONFIG',
      `A checkpoint has format ${format}, and this release reads up to format ${FORMAT}. Upgrade SprintDB on this node.`,
    );
  }
  return v.parse(v.object({ position: bytes }), metadata).position;
}
