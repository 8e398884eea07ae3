// The coordinated log service as a node sees it: every vote goes to the leading coordinator, which puts
// the votes of many transactions and shards into one consensus instance. One to a node.

import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { JointStream, SharedLog } from '../joint-stream.js';
import type { Incarnation, IncarnationEvents, LogService, Position, UpdateStream } from '../log-service.js';
import { type Fetched, PagedStream } from '../paged-stream.js';
import type { Throttle } from '../throttle.js';
import { CoordinatedIncarnation } from './coordinated-incarnation.js';
import { JointReplay } from './joint-replay.js';
import { LogReader } from './log-reader.js';
import { shardLogService } from './messages.js';
import { QueryClient } from './query-client.js';
import { markOf, RunReplay } from './run-replay.js';

export interface CoordinatedOptions {
  readonly shards: number;
  readonly coordinators: readonly NodeId[];
  readonly throttle?: Throttle;
}

export class CoordinatedLogService implements LogService, SharedLog {
  readonly #runtime: Runtime;
  readonly #options: CoordinatedOptions;
  readonly #queries: QueryClient;
  readonly #reader: LogReader;
  readonly #incarnations = new Set<CoordinatedIncarnation>();
  readonly #subscriptions: Cancel[];

  constructor(runtime: Runtime, options: CoordinatedOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.#queries = new QueryClient(runtime, options.coordinators);
    this.#reader = new LogReader(this.#queries);
    this.#subscriptions = [
      runtime.network.listen(shardLogService, (from, message) => {
        if (message.type === 'answer') this.#queries.receive(from, message.id, message.answer);
        else for (const incarnation of this.#incarnations) incarnation.receive(from, message);
      }),
      runtime.network.onDisconnect((peer) => {
        this.#queries.disconnected(peer);
        for (const incarnation of this.#incarnations) incarnation.disconnected(peer);
      }),
    ];
  }

  incarnate(shard: number, events: IncarnationEvents): Incarnation {
    const incarnation = new CoordinatedIncarnation(this.#runtime, this.#options, shard, events, () => {
      this.#incarnations.delete(incarnation);
    });
    this.#incarnations.add(incarnation);
    return incarnation;
  }

  updates(shard: number, after: Position | undefined): UpdateStream {
    const replay = new RunReplay(shard, this.#options.shards, after);
    const fetch = (done: (fetched: Fetched) => void): Cancel =>
      this.#reader.read(new Map([[shard, replay]]), { from: replay.next }, done);
    return new PagedStream(this.#runtime.clock, { replay, fetch, close() {} });
  }

  updatesOfAll(after: readonly (Position | undefined)[]): JointStream {
    return new JointReplay(this.#reader, after);
  }

  retainedBytes(done: (bytes: number) => void): Cancel {
    return this.#queries.ask({ type: 'measure' }, (answer) => {
      if (answer.type === 'measured') done(answer.bytes);
    });
  }

  /** Rule 8: the log is kept from the earliest position on, and that position's ledger stands for the rest. */
  truncate(positions: readonly Position[], done: () => void): Cancel {
    invariant(positions.length === this.#options.shards, 'truncation knows the position of every shard');
    const snapshot = positions.map(markOf).reduce((earliest, mark) => (mark.next < earliest.next ? mark : earliest));
    return this.#queries.ask({ type: 'truncate', snapshot }, () => done());
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    for (const incarnation of this.#incarnations) incarnation.close();
    this.#queries.close();
  }
}
