// Rotates the file that takes the standard output and error of a background node. A process cannot reopen those
// streams, and procedures and Node itself also print to them. So the file is copied and then emptied, rather than
// renamed.

import { statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { bytesAt } from '../../runtime/process/files.js';
import type { NodeConfig } from '../config/config.js';

const ROTATE_BYTES = 8 * 2 ** 20;
/** If the file has grown beyond this between two rotations, only its end is kept. */
const MAX_KEPT_BYTES = 2 * ROTATE_BYTES;

export function logFileOf(node: NodeConfig): string {
  return join(node.folder, 'node.log');
}

/** Only the node may call this, or whoever is about to start it. Output written during the copy would be lost. */
export function rotateLog(node: NodeConfig): void {
  const path = logFileOf(node);
  try {
    const sizeBytes = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
    if (sizeBytes < ROTATE_BYTES) return;
    const keptBytes = Math.min(sizeBytes, MAX_KEPT_BYTES);
    writeFileSync(`${path}.1`, bytesAt(path, sizeBytes - keptBytes, keptBytes), { mode: 0o600 });
    truncateSync(path);
  } catch {
    // A log that cannot be written, as on a full disk, is no reason to stop. The next call tries again.
  }
}
