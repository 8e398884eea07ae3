// Fetches the coordinated log for all of a node's replays. Those that stand at the same instance share one
// query and one ledger. Each needs every shard's account, so a node with many shards would otherwise do
// work that grows with the square of their number.

import type { Cancel, Clock } from '../../runtime/runtime.js';
import type { Position } from '../log-service.js';
import type { FetchResult } from '../paged-stream.js';
import { emptySnapshot, type Snapshot } from './ledger.js';
import { PositionReader } from './position.js';
import type { QueryClient } from './query-client.js';
import { ShardReplay } from './shard-replay.js';

interface Request {
  readonly replays: readonly ShardReplay[];
  readonly done: (fetched: FetchResult) => void;
}

/** The requests for one stretch of the log. Those that come while it is being fetched share the next query. */
interface Group {
  waiting: Set<Request>;
  asked: { readonly requests: Set<Request>; readonly cancel: Cancel } | undefined;
}

export class LogReader {
  readonly #clock: Clock;
  readonly #queries: QueryClient;
  readonly #emptySnapshot: Snapshot;
  /** By the bounds of the stretch. */
  readonly #groups = new Map<string, Group>();
  readonly #positions = new PositionReader();

  constructor(clock: Clock, queries: QueryClient, shards: number) {
    this.#clock = clock;
    this.#queries = queries;
    this.#emptySnapshot = emptySnapshot(shards);
  }

  replay(shard: number, after: Position | undefined): ShardReplay {
    return new ShardReplay(shard, after === undefined ? [this.#emptySnapshot, [0, 0, 0]] : this.#positions.read(after));
  }

  /** Feeds the replays, whose next instance is `from`, as much as one answer holds of the instances before `below`. */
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

  /** No callback follows. The queries are their client's to close. */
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
      const fetched = answer.type !== 'records' ? 'truncated' : answer.caughtUp ? 'end' : 'more';
      // A callback may cancel another request, which then leaves the set and is passed over.
      for (const request of requests) request.done(fetched);
      if (group.asked?.requests !== requests) return;
      group.asked = undefined;
      this.#clock.defer(() => this.#ask(key, group, from, below));
    });
    group.waiting = new Set();
    group.asked = { requests, cancel };
  }
}
