// A follower's reads of the coordinated log. While it is far behind, the next page is fetched as the
// follower applies this one.

import { invariant } from '../../runtime/invariant.js';
import type { Cancel, Clock } from '../../runtime/runtime.js';
import type { UpdatePage, UpdateStream } from '../log-service.js';
import type { Answer } from './messages.js';
import type { QueryClient } from './query-client.js';
import type { Replay } from './replay.js';

export class CoordinatedStream implements UpdateStream {
  readonly #clock: Clock;
  readonly #queries: QueryClient;
  readonly #shard: number;
  readonly #replay: Replay;
  #reader: ((page: UpdatePage) => void) | undefined;
  #cancelFetch: Cancel | undefined;
  #fetched: Answer | undefined;

  constructor(clock: Clock, queries: QueryClient, shard: number, replay: Replay) {
    this.#clock = clock;
    this.#queries = queries;
    this.#shard = shard;
    this.#replay = replay;
  }

  read(done: (page: UpdatePage) => void): void {
    invariant(this.#reader === undefined, 'a stream has one read at a time');
    this.#reader = done;
    if (this.#fetched !== undefined || this.#replay.hasUpdates) this.#clock.defer(() => this.#answer());
    else this.#fetch();
  }

  close(): void {
    this.#reader = undefined;
    this.#cancelFetch?.();
  }

  #fetch(): void {
    this.#cancelFetch ??= this.#queries.ask({ type: 'read', shard: this.#shard, from: this.#replay.next }, (answer) => {
      this.#cancelFetch = undefined;
      // The end of the log as it was before anybody asked would pass for its present end.
      const early = this.#reader === undefined && answer.type === 'records';
      this.#fetched = early ? { ...answer, caughtUp: false } : answer;
      this.#answer();
    });
  }

  #answer(): void {
    const reader = this.#reader;
    if (reader === undefined) return;
    this.#reader = undefined;
    reader(this.#nextPage());
  }

  #nextPage(): UpdatePage {
    const replay = this.#replay;
    let reachedEnd = false;
    if (this.#fetched !== undefined && !replay.hasUpdates) {
      if (this.#fetched.type !== 'records') return { type: 'truncated' };
      replay.apply(this.#fetched.records, this.#fetched.instances);
      reachedEnd = this.#fetched.caughtUp;
      this.#fetched = undefined;
      if (!reachedEnd) this.#fetch();
    }
    const updates = replay.takeUpdates();
    const { position, progress, settledBelow } = replay;
    return { type: 'updates', updates, position, progress, settledBelow, caughtUp: reachedEnd && !replay.hasUpdates };
  }
}
