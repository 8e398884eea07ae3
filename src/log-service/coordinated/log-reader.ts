// Fetches the coordinated log for all the replays on one node. Replays that are at the same instance share one query
// and one ledger. Each replay needs the ledger's state for every shard, so without sharing, a node's work would grow
// with the square of its number of shards.

import type { Cancel, Clock } from '../../runtime/runtime.js';
import type { Position } from '../log-service.js';
import type { FetchResult } from '../paged-stream.js';
import type { Snapshot } from './ledger.js';
import { PositionReader } from './position.js';
import type { QueryClient } from './query-client.js';
import { ShardReplay } from './shard-replay.js';

interface Request {
  readonly replays: readonly ShardReplay[];
  readonly done: (fetched: FetchResult) => void;
}

/** The requests for one range of instances. Those that arrive while it is being fetched share the next query. */
interface Group {
  waiting: Set<Request>;
  asked: { readonly requests: Set<Request>; readonly cancel: Cancel } | undefined;
}

export class LogReader {
  readonly #clock: Clock;
  readonly #queries: QueryClient;
  readonly #emptySnapshot: Snapshot;
  /** The groups, by the bounds of their range. */
  readonly #groups = new Map<string, Group>();
  readonly #positions = new PositionReader();

  constructor(clock: Clock, queries: QueryClient, empty: Snapshot) {
    this.#clock = clock;
    this.#queries = queries;
    this.#emptySnapshot = empty;
  }

  replay(shard: number, after: Position | undefined): ShardReplay {
    return new ShardReplay(shard, after === undefined ? [this.#emptySnapshot, [0, 0, 0]] : this.#positions.read(after));
  }

  /**
   * Fetches one page of the instances from `from` up to `below`, and applies it to the replays, which must all be at
   * `from`.
   */
  read(replays: readonly ShardReplay[], from: number, below: number | undefined, done: Request['done']): Cancel {
    const key = `${from} ${below}`;
    const group = this.#groups.get(key) ?? { waiting: new Set(), asked: undefined };
    const request = { replays, done };
    const askSoon = (): void => this.#clock.defer(() => this.#ask(key, group, from, below));
    if (!this.#groups.has(key)) askSoon();
    this.#groups.set(key, group);
    group.waiting.add(request);
    return () => {
      group.waiting.delete(request);
      if (!group.asked?.requests.delete(request) || group.asked.requests.size > 0) return;
      group.asked.cancel();
      group.asked = undefined;
      askSoon();
    };
  }

  /** Drops the requests that have not been sent. The owner of the `QueryClient` cancels the others by closing it. */
  close(): void {
    for (const { waiting } of this.#groups.values()) waiting.clear();
  }

  #ask(key: string, group: Group, from: number, below: number | undefined): void {
    const requests = group.waiting;
    if (requests.size === 0) return void this.#groups.delete(key);
    const replaysOf = (): ShardReplay[] => [...requests].flatMap(({ replays }) => replays);
    const shards = [...new Set(replaysOf().map(({ shard }) => shard))];
    const cancel = this.#queries.ask({ type: 'read', shards, from, below }, (answer) => {
      if (answer.type === 'records') ShardReplay.apply(replaysOf(), answer.records, answer.instances);
      const fetched = ({ replays }: Request): FetchResult => {
        if (answer.type === 'records') return answer.caughtUp || replays[0]?.next === from ? 'end' : 'more';
        const start = answer.type === 'truncated' ? answer.snapshot : undefined;
        return start && replays.every((replay) => replay.skipTo(start)) ? 'more' : 'truncated';
      };
      // A callback may cancel another request, which then leaves the set and is skipped.
      for (const request of requests) request.done(fetched(request));
      if (group.asked?.requests !== requests) return;
      group.asked = undefined;
      this.#clock.defer(() => this.#ask(key, group, from, below));
    });
    group.waiting = new Set();
    group.asked = { requests, cancel };
  }
}
