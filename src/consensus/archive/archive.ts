// The interface of the archive, which stores large named files (the shards' checkpoints) on a quorum of log nodes.
// Files are checksummed, and only the highest version of each name is kept. The archive repeats every request until it
// is answered or cancelled, and no callback runs before its call has returned.

import type { ScratchFile } from '../../runtime/disk.js';
import type { Manifest } from '../../runtime/file-transfer.js';
import type { Cancel } from '../../runtime/runtime.js';

/** What a writer stores beside a file. */
export interface ArchiveLabel {
  /** The writer chooses the version. A version must be able to replace every lower or equal one, whoever wrote that. */
  readonly version: number;
  /** Bytes that the archive does not interpret, at most a megabyte. */
  readonly metadata: Uint8Array;
}

/** One version of a named file. Two entries with the same content id share one file. */
export interface ArchiveEntry extends ArchiveLabel, Manifest {
  readonly name: string;
}

export interface Fetched {
  readonly entry: ArchiveEntry;
  /** A local copy. The caller must remove it. */
  readonly file: ScratchFile;
}

export interface Archive {
  /** The identity of the cluster whose log nodes hold the archive. It is known once any request has been answered. */
  readonly cluster: string | undefined;
  /** `done` runs once a quorum has synced this version or a higher one. `file` must not change until then. */
  put(name: string, label: ArchiveLabel, file: ScratchFile, done: (entry: ArchiveEntry) => void): Cancel;
  /**
   * Like `put`, but reuses the file of an earlier entry. `done` gets undefined if no log node has that file any more.
   */
  relabel(earlier: ArchiveEntry, label: ArchiveLabel, done: (entry: ArchiveEntry | undefined) => void): Cancel;
  /**
   * Finds an entry whose version is at least that of every `put` or `relabel` that finished before the call. A quorum
   * may not hold that entry yet. So before you truncate a log up to it, `relabel` it with its own label.
   */
  latest(name: string, done: (entry: ArchiveEntry | undefined) => void): Cancel;
  /**
   * Like `latest`, and also downloads and verifies the file. Fails if the scratch disk fails or every copy is damaged.
   */
  fetch(name: string, done: (fetched: Fetched | undefined | Error) => void): Cancel;
  close(): void;
}
