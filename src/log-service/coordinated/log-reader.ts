// Fetches stretches of the coordinated log, and feeds each to all the replays that stand at its start.

import type { Cancel } from '../../runtime/runtime.js';
import type { Fetched } from '../paged-stream.js';
import type { QueryClient } from './query-client.js';
import type { RunReplay } from './run-replay.js';

export interface Stretch {
  readonly from: number;
  /** Without it, the stretch is as long as one answer can be. */
  readonly below?: number | undefined;
}

export class LogReader {
  readonly #queries: QueryClient;

  constructor(queries: QueryClient) {
    this.#queries = queries;
  }

  /** `replays` are by shard, and the next instance of each is `from`. */
  read(replays: ReadonlyMap<number, RunReplay>, stretch: Stretch, done: (fetched: Fetched) => void): Cancel {
    return this.#queries.ask({ type: 'read', shards: [...replays.keys()], ...stretch }, (answer) => {
      if (answer.type !== 'records') return done('truncated');
      for (const replay of replays.values()) replay.apply(answer.records, answer.instances);
      done(answer.caughtUp ? 'end' : 'more');
    });
  }
}
