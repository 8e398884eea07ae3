// Bounds the disk space that one statement takes. SQLite moves a large sort or temporary b-tree into files that it has
// already unlinked, and has no setting for their size. Only Linux lets a process measure such files, so on other
// systems the deadline is their only bound.

import { readdirSync, readlinkSync, statfsSync, statSync } from 'node:fs';
import { SprintError } from '../runtime/sprint-error.js';

const MEGABYTE = 2 ** 20;
const LEAST_ALLOWED_BYTES = 256 * MEGABYTE;
const DESCRIPTORS = '/proc/self/fd';
/** Matches the link in /proc to one of SQLite's temporary files. */
const NAME = /\/etilqs_\w+ \(deleted\)$/;
/** The space that stays free for a log node on the same disk. On a small disk, `RESERVE_SHARE` of it stays free. */
const RESERVE_BYTES = 1024 * MEGABYTE;
const RESERVE_SHARE = 0.05;

export interface DiskUsage {
  readonly bytes: number;
  readonly diskIsNearlyFull: boolean;
}

/** Measures one statement's temporary files, as the growth of all such files while that statement runs. */
export class TemporaryFiles {
  readonly #measure: () => DiskUsage;
  readonly #startBytes: number;
  readonly #allowedBytes: number;

  /** The default allowance follows the process's memory, so that a statement can sort all the data that it holds. */
  constructor(
    measure: () => DiskUsage = measureUsage,
    allowedBytes: number = LEAST_ALLOWED_BYTES + 2 * process.memoryUsage.rss(),
  ) {
    this.#measure = measure;
    this.#startBytes = measure().bytes;
    this.#allowedBytes = allowedBytes;
  }

  /** Throws if the files have grown too much, or have nearly filled their disk. `anySize` skips the first test. */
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

/** Measures all of SQLite's temporary files in this process. */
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
