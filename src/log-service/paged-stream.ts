// Turns a replay of either kind of log into an `UpdateStream`, which a follower reads page by page. While the follower
// is far behind, the stream fetches more of the log as the follower applies the previous page.

import { invariant } from '../runtime/invariant.js';
import type { Cancel, Clock } from '../runtime/runtime.js';
import type { Position, UpdatePage, UpdateStream, Updates } from './log-service.js';

/** One shard's committed updates, as far as the log has been fetched. */
export interface Replay {
  readonly hasUpdates: boolean;
  /** Removes and returns one page of updates. The other properties then describe the point after that page. */
  takeUpdates(): Uint8Array[];
  /** This is a function because a position can be large, and the positions of most pages are never needed. */
  readonly position: () => Position;
  readonly progress: number;
  readonly completeBelow: number;
}

export type FetchResult = 'more' | 'end' | 'truncated';

export interface ReplaySource {
  readonly replay: Replay;
  /** Fetches the next part of the log, and applies it to the replay. */
  fetch(done: (fetched: FetchResult) => void): Cancel;
  close(): void;
}

/** Makes a page from updates that were just taken from the replay, and the replay's state after them. */
export function pageOf(
  replay: Omit<Replay, 'hasUpdates' | 'takeUpdates'>,
  updates: readonly Uint8Array[],
  caughtUp: boolean,
): Updates {
  const { position, progress, completeBelow } = replay;
  return {
    type: 'updates',
    updates,
    get position() {
      return position();
    },
    progress,
    completeBelow,
    caughtUp,
  };
}

export class PagedStream implements UpdateStream {
  readonly #clock: Clock;
  readonly #source: ReplaySource;
  #reader: ((page: UpdatePage) => void) | undefined;
  #cancelFetch: Cancel | undefined;
  #fetched: FetchResult = 'more';

  constructor(clock: Clock, source: ReplaySource) {
    this.#clock = clock;
    this.#source = source;
  }

  read(done: (page: UpdatePage) => void): void {
    invariant(this.#reader === undefined, 'a stream has one read at a time');
    this.#reader = done;
    if (!this.#source.replay.hasUpdates && this.#fetched !== 'truncated') {
      this.#fetch();
      return;
    }
    this.#clock.defer(() => {
      if (this.#reader === done) this.#answer(false);
    });
  }

  close(): void {
    this.#reader = undefined;
    this.#cancelFetch?.();
    this.#source.close();
  }

  #fetch(): void {
    this.#cancelFetch ??= this.#source.fetch((fetched) => {
      this.#cancelFetch = undefined;
      this.#fetched = fetched;
      this.#answer(fetched === 'end');
    });
  }

  #answer(atEnd: boolean): void {
    const reader = this.#reader;
    if (reader === undefined) return;
    this.#reader = undefined;
    if (this.#fetched === 'truncated') {
      reader({ type: 'truncated' });
      return;
    }
    const { replay } = this.#source;
    const updates = replay.takeUpdates();
    const { hasUpdates } = replay;
    const page = pageOf(replay, updates, atEnd && !hasUpdates);
    if (this.#fetched === 'more' && !hasUpdates) this.#fetch();
    reader(page);
  }
}
