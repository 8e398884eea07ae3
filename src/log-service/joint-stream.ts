// Where all shards share one log, a reader that follows every shard need not read that log once for each.

import type { Cancel } from '../runtime/runtime.js';
import type { Position, UpdatePage } from './log-service.js';

export type Updates = Extract<UpdatePage, { type: 'updates' }>;

export interface JointStream {
  /**
   * Gives the next page of some of the shards, and of all when it has caught up. A page may be of any size.
   * One read at a time.
   */
  read(done: (pages: ReadonlyMap<number, Updates> | 'truncated') => void): Cancel;
  /** Leaves the shard out from now on. */
  drop(shard: number): void;
}

export interface SharedLog {
  /** The committed updates of every shard, each after its own position. */
  updatesOfAll(after: readonly (Position | undefined)[]): JointStream;
}
