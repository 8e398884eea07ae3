// A follower's copy of a shard in a SQLite file, from which a checkpoint or a snapshot is made. Updates are written to
// the file in batches on another thread, while the follower goes on reading.

import type { Fetched } from '../../consensus/archive/archive.js';
import { decode, encode } from '../../runtime/codec.js';
import type { ScratchFile } from '../../runtime/disk.js';
import { isError } from '../../runtime/realm.js';
import type { Runtime, Task } from '../../runtime/runtime.js';
import { Replica } from '../replica.js';
import type { ShardCopy, ShardSource } from './follower.js';

/** Batches are large, since opening and saving the file cost the same however little is applied in between. */
const BATCH_BYTES = 8 * 1024 * 1024;

interface Batch {
  readonly path: string;
  readonly identity: { shard: number; shards: number };
  /** Each page is an encoded list of updates. */
  readonly pages: readonly Uint8Array[];
}

/** Runs on the other thread. Returns the size of the data in the file afterwards. */
export function applyBatch({ path, identity, pages }: Batch): number {
  const replica = Replica.openFile(path, identity);
  try {
    replica.apply(pages.flatMap((page) => decode(page) as Uint8Array[]));
    replica.save();
    return replica.sizeBytes;
  } finally {
    replica.close();
  }
}

const APPLY_BATCH: Task<Batch, number> = { module: import.meta.url, name: 'applyBatch', run: applyBatch };

/** Lets a copy that nobody is waiting for run in the background. */
export interface Pace {
  /** Whether the next batch may run at a low priority. */
  readonly mayYield: boolean;
  /** Called when a batch of updates has been written. */
  applied(updateBytes: number, fileGrowthBytes: number): void;
}

export class FileCopy implements ShardCopy {
  readonly #runtime: Runtime;
  readonly #identity: Batch['identity'];
  readonly #failed: (cause: Error) => void;
  readonly #pace: Pace | undefined;
  #file: ScratchFile | undefined;
  #fileBytes = 0;
  #batch: Uint8Array[] = [];
  #batchBytes = 0;
  /** The file that the other thread is writing, and what to do once it has. */
  #writing: { readonly file: ScratchFile; next?: () => void } | undefined;

  constructor(runtime: Runtime, { shard, shards }: ShardSource, failed: (cause: Error) => void, pace?: Pace) {
    this.#pace = pace;
    this.#runtime = runtime;
    this.#identity = { shard, shards };
    this.#failed = failed;
  }

  load(checkpoint: Fetched | undefined, done: () => void): void {
    this.discard();
    this.#file = checkpoint?.file;
    this.#fileBytes = checkpoint?.entry.sizeBytes ?? 0;
    done();
  }

  apply(updates: readonly Uint8Array[], done: () => void): void {
    if (updates.length > 0) {
      // The updates are copied. They are views into the log's values, which also hold other shards' votes, and all of
      // that would stay in memory and be cloned for the other thread.
      const page = new Uint8Array(encode(updates));
      this.#batch.push(page);
      this.#batchBytes += page.length;
    }
    if (this.#batchBytes < BATCH_BYTES) done();
    else this.#whenIdle(() => this.#write() && done());
  }

  /** Calls `done` with the file once every update is applied. The file still belongs to this copy, until `discard`. */
  finish(done: (file: ScratchFile) => void): void {
    this.#whenIdle(() => {
      const file = this.#file && this.#batch.length === 0 ? this.#file : this.#write();
      if (file) this.#whenIdle(() => done(file));
    });
  }

  discard(): void {
    // A file that the other thread is writing is removed when that thread is done. Removed now, it could be created
    // again.
    if (!this.#writing) this.#file?.remove();
    this.#file = undefined;
    this.#writing = undefined;
    this.#batch = [];
    this.#batchBytes = 0;
  }

  #whenIdle(next: () => void): void {
    if (this.#writing) this.#writing.next = next;
    else next();
  }

  #write(): ScratchFile | undefined {
    try {
      this.#file ??= this.#runtime.scratch.create();
    } catch (cause) {
      this.#failed(cause as Error);
      return undefined;
    }
    const file = this.#file;
    const batch: Batch = { path: file.path, identity: this.#identity, pages: this.#batch };
    const batchBytes = this.#batchBytes;
    this.#batch = [];
    this.#batchBytes = 0;
    this.#writing = { file };
    this.#runtime.offload({ ...APPLY_BATCH, background: this.#pace?.mayYield === true }, batch, (result) => {
      if (this.#writing?.file !== file) return file.remove();
      const { next } = this.#writing;
      this.#writing = undefined;
      if (isError(result)) return this.#failed(result);
      this.#pace?.applied(batchBytes, result - this.#fileBytes);
      this.#fileBytes = result;
      next?.();
    });
    return file;
  }
}
