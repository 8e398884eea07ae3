// A follower loads a shard's latest checkpoint, and then applies the committed updates after it. This is the one
// mechanism of recovery. Failovers, standbys, moves and checkpoints differ only in where the copy lives and in when the
// follower stops.

import type { Archive, Fetched } from '../../consensus/archive/archive.js';
import type { LogService, UpdatePage, UpdateStream } from '../../log-service/log-service.js';
import { isError } from '../../runtime/realm.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { checkpointName, positionOf } from './checkpoint-label.js';

export type AppliedPage = Extract<UpdatePage, { type: 'updates' }>;

/** Where a follower keeps the shard. It gets one call at a time, and makes no callback after `discard`. */
export interface ShardCopy {
  /** Starts over, from a checkpoint or from an empty shard. The copy now owns the checkpoint's file. */
  load(checkpoint: Fetched | undefined, done: () => void): void;
  apply(updates: readonly Uint8Array[], done: () => void): void;
  discard(): void;
}

export type UpdateSource = Pick<LogService, 'updates'>;

export interface ShardSource<Log extends UpdateSource = UpdateSource> {
  readonly shard: number;
  readonly shards: number;
  readonly archive: Archive;
  readonly logService: Log;
}

const RESTART_DELAY_MS = 20;

export class Follower {
  readonly #runtime: Runtime;
  readonly #source: ShardSource;
  readonly #copy: ShardCopy;
  readonly #failed: (cause: Error) => void;
  #stream: UpdateStream | undefined;
  #cancel: Cancel | undefined;

  /** `failed` is called if this node cannot fetch or read the checkpoint. Only `close` may follow it. */
  constructor(runtime: Runtime, source: ShardSource, copy: ShardCopy, failed: (cause: Error) => void) {
    this.#runtime = runtime;
    this.#source = source;
    this.#copy = copy;
    this.#failed = failed;
  }

  /** Applies the next page of updates, after loading a checkpoint if need be. Wait for `done` before the next call. */
  advance(done: (page: AppliedPage) => void): void {
    if (this.#stream === undefined) {
      this.#load(() => this.advance(done));
      return;
    }
    this.#stream.read((page) => {
      if (page.type === 'updates') {
        this.#copy.apply(page.updates, () => done(page));
        return;
      }
      this.close();
      this.#runtime.meter.count('follower_restarts');
      this.#cancel = this.#runtime.clock.after(RESTART_DELAY_MS, () => this.advance(done));
    });
  }

  /** Stops reading. The caller can then use the copy or discard it. */
  close(): void {
    this.#cancel?.();
    this.#stream?.close();
    this.#stream = undefined;
  }

  #load(done: () => void): void {
    const { shard, archive, logService } = this.#source;
    this.#cancel = archive.fetch(checkpointName(shard), (checkpoint) => {
      if (isError(checkpoint)) return this.#failed(checkpoint);
      const position = checkpoint && positionOf(checkpoint.entry);
      if (isError(position)) {
        checkpoint?.file.remove();
        return this.#failed(position);
      }
      this.#copy.load(checkpoint, () => {
        this.#stream = logService.updates(shard, position);
        done();
      });
    });
  }
}
