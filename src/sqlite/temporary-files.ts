// Bounds the disk that one statement takes. SQLite moves a large sort or temporary b-tree into files that it has
// already unlinked, and has no setting for their size. Only Linux shows them, so elsewhere the deadline is their bound.

import { readdirSync, readlinkSync, statfsSync, statSync } from 'node:fs';
import { SprintError } from '../runtime/sprint-error.js';

const MEGABYTE = 2 ** 20;
const LEAST_ALLOWED_BYTES = 256 * MEGABYTE;
const DESCRIPTORS = '/proc/self/fd';
/** How SQLite names them. */
const NAME = /\/etilqs_\w+ \(deleted\)$/;
/** What stays free for a journal on the same disk, unless that is more than the share below. */
const RESERVE_BYTES = 1024 * MEGABYTE;
const RESERVE_SHARE = 0.05;

export interface DiskUsage {
  readonly bytes: number;
  readonly diskIsNearlyFull: boolean;
}

/** The temporary files of one statement, which are those that grow while it has the thread. */
export class TemporaryFiles {
  readonly #measure: () => DiskUsage;
  readonly #startBytes: number;
  readonly #allowedBytes: number;

  /** A process holds its data in memory, so a statement that sorts all of it stays within the default. */
  constructor(
    measure: () => DiskUsage = measureUsage,
    allowedBytes: number = LEAST_ALLOWED_BYTES + 2 * process.memoryUsage.rss(),
  ) {
    this.#measure = measure;
    this.#startBytes = measure().bytes;
    this.#allowedBytes = allowedBytes;
  }

  /** With `anySize`, only the free disk counts. */
  check(anySize: boolean): void {
    const { bytes, diskIsNearlyFull } = this.#measure();
    const grownBytes = bytes - this.#startBytes;
    if (grownBytes > 0 && diskIsNearlyFull) throw noTemporarySpace('their disk is nearly full');
    if (anySize || grownBytes <= this.#allowedBytes) return;
    throw new SprintError(
      'LIMIT',
      `The statement needs more than ${Math.round(this.#allowedBytes / MEGABYTE)} MB of temporary files to sort or group its ` +
        'rows. Narrow its joins, select fewer columns, add an index, or read it with iterate.',
    );
  }
}

export function noTemporarySpace(cause: string): SprintError {
  return new SprintError(
    'LIMIT',
    `The statement cannot write its temporary files: ${cause}. Free some space, or set SQLITE_TMPDIR to another folder.`,
  );
}

/** Of all SQLite's temporary files in this process. */
export function measureUsage(): DiskUsage {
  let bytes = 0;
  let diskIsNearlyFull = false;
  for (const descriptor of unlessGone(() => readdirSync(DESCRIPTORS)) ?? []) {
    const path = `${DESCRIPTORS}/${descriptor}`;
    unlessGone(() => {
      if (!NAME.test(readlinkSync(path))) return;
      bytes += statSync(path).size;
      const { bavail, blocks, bsize } = statfsSync(path);
      diskIsNearlyFull ||= bavail < Math.min(RESERVE_BYTES / bsize, RESERVE_SHARE * blocks);
    });
  }
  return { bytes, diskIsNearlyFull };
}

/** Another thread may close a descriptor at any moment, and other systems have no /proc. */
function unlessGone<Result>(look: () => Result): Result | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}
