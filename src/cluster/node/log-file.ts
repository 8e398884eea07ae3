// The file that takes the standard output and error of a node in the background. A process cannot reopen those, and
// procedures and Node itself print to them too, so the file is copied and emptied rather than renamed.

import { statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { bytesAt } from '../../runtime/process/files.js';
import type { NodeConfig } from '../config/config.js';

const ROTATE_BYTES = 8 * 2 ** 20;
/** Of a flood between two calls, only the end is kept. */
const MAX_KEPT_BYTES = 2 * ROTATE_BYTES;

export function logFileOf(node: NodeConfig): string {
  return join(node.folder, 'node.log');
}

/** For the node itself, or for whoever is about to start it: nobody else writes between the copy and the cut. */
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
