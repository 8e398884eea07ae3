// The archive: named large files, checksummed and held by a quorum of log nodes. Only the highest version
// of a name is kept. Every request is repeated until it is answered or cancelled, and no callback runs
// before its call has returned.

import type { ScratchFile } from '../../runtime/disk.js';
import type { Cancel } from '../../runtime/runtime.js';

export interface ArchiveLabel {
  /** Chosen by the writer. A version must be able to stand in for every lower or equal one, whoever wrote it. */
  readonly version: number;
  /** Opaque, and at most a megabyte. */
  readonly metadata: Uint8Array;
}

export interface ArchiveEntry extends ArchiveLabel {
  readonly name: string;
  /** Names the bytes: two entries with the same content have the same file. */
  readonly content: string;
  readonly sizeBytes: number;
  /** One for each chunk of the file. */
  readonly checksums: readonly number[];
}

export interface Fetched {
  readonly entry: ArchiveEntry;
  /** The caller's, to remove. */
  readonly file: ScratchFile;
}

export interface Archive {
  /** The identity of the cluster whose log nodes hold it, once any request has been answered. */
  readonly cluster: string | undefined;
  /** `done` runs once a quorum has synced this version or a higher one. `file` must not change until then. */
  put(name: string, label: ArchiveLabel, file: ScratchFile, done: (entry: ArchiveEntry) => void): Cancel;
  /** Like `put`, with the bytes of an earlier entry. Gives nothing if those are no longer to be had. */
  relabel(earlier: ArchiveEntry, label: ArchiveLabel, done: (entry: ArchiveEntry | undefined) => void): Cancel;
  /**
   * At least the version of every `put` or `relabel` that was done before the call. It may be one that no
   * quorum holds yet, and so is no ground for truncating a log: `relabel` it with its own label first.
   */
  latest(name: string, done: (entry: ArchiveEntry | undefined) => void): Cancel;
  /** `latest`, with a verified copy of its file. Fails if the scratch disk does, or if every copy is damaged. */
  fetch(name: string, done: (fetched: Fetched | undefined | Error) => void): Cancel;
  close(): void;
}
