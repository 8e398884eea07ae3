// Takes one base, beside the following of the log. Its owner asks how far it is, and has the cut made.

import type { ClusterStatus } from '../../protocol/directory-messages.js';
import type { Job } from '../job.js';
import { ShardFiles } from '../shard-files.js';
import type { Source } from '../source.js';
import { syncFile } from '../target-file.js';
import { type Base, measureBase, type Segment, segmentFolder } from './segments.js';

export type BaseStage =
  /** A node is bringing the files up to date, or is sending them. */
  | { readonly type: 'preparing' | 'fetching' }
  /** The files will end at the next cut that is made for this reader. */
  | { readonly type: 'ready'; readonly reader: string }
  | { readonly type: 'done'; readonly segment: Segment; readonly base: Base }
  | { readonly type: 'failed'; readonly error: unknown };

export class BaseCopy {
  stage: BaseStage = { type: 'preparing' };
  /** Resolves when the stage is no longer `preparing` or `fetching`. */
  settled: Promise<void> = Promise.resolve();
  readonly #source: Source;
  readonly #files: ShardFiles;
  readonly #abort = new AbortController();

  constructor(source: Source, status: ClusterStatus, shards: number, job: Job) {
    this.#source = source;
    this.#files = new ShardFiles(source, status, shards, { ...job, signal: this.#abort.signal });
    this.prepare();
  }

  get shards(): number {
    return this.#files.shards;
  }

  /** Call it again if the reader's cut has failed. */
  prepare(): void {
    const reader = this.#source.runtime.random.token();
    this.#run('preparing', async () => {
      await this.#files.expect(reader);
      return { type: 'ready', reader };
    });
  }

  /** The segment begins at the reader's cut. */
  fetch(folder: string, segment: Segment): void {
    const home = segmentFolder(folder, segment);
    this.#run('fetching', async () => {
      for (let shard = 0; shard < this.shards; shard++) {
        await syncFile(await this.#files.fetch(shard, segment.first.name, home));
      }
      const base = { ...(await measureBase(home, this.shards)), foundedShards: this.#source.topology.shards };
      return { type: 'done', segment, base };
    });
  }

  /** Once this resolves, no file is being written. */
  async close(): Promise<void> {
    this.#abort.abort();
    await this.settled;
    this.#files.close();
  }

  #run(type: 'preparing' | 'fetching', work: () => Promise<BaseStage>): void {
    this.stage = { type };
    this.settled = work()
      .catch((error: unknown): BaseStage => ({ type: 'failed', error }))
      .then((stage) => {
        this.stage = stage;
      });
  }
}
