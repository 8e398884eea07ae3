// The archive of a cluster with several log groups. Each file is kept by the log nodes of one group.

import type { ScratchFile } from '../../runtime/disk.js';
import type { Cancel } from '../../runtime/runtime.js';
import { ofShard } from '../log-groups.js';
import type { Archive, ArchiveEntry, ArchiveLabel, Fetched } from './archive.js';

export class GroupedArchive implements Archive {
  readonly #archives: readonly Archive[];
  readonly #shardOf: (name: string) => number;

  /** Takes one archive for each group, in their order, and a function that says whose file a name is. */
  constructor(archives: readonly Archive[], shardOf: (name: string) => number) {
    this.#archives = archives;
    this.#shardOf = shardOf;
    // The cluster's identity is that of group 0, which a node that hosts none of its shards would never ask.
    archives[0]?.latest('', () => {});
  }

  get cluster(): string | undefined {
    return this.#archives[0]?.cluster;
  }

  put(name: string, label: ArchiveLabel, file: ScratchFile, done: (entry: ArchiveEntry) => void): Cancel {
    return this.#keeperOf(name).put(name, label, file, done);
  }

  relabel(earlier: ArchiveEntry, label: ArchiveLabel, done: (entry: ArchiveEntry | undefined) => void): Cancel {
    return this.#keeperOf(earlier.name).relabel(earlier, label, done);
  }

  latest(name: string, done: (entry: ArchiveEntry | undefined) => void): Cancel {
    return this.#keeperOf(name).latest(name, done);
  }

  fetch(name: string, done: (fetched: Fetched | undefined | Error) => void): Cancel {
    return this.#keeperOf(name).fetch(name, done);
  }

  close(): void {
    for (const archive of this.#archives) archive.close();
  }

  #keeperOf(name: string): Archive {
    return ofShard(this.#shardOf(name), this.#archives);
  }
}
