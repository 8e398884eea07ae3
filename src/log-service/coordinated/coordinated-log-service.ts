// Implements `LogService` with coordinated termination. All votes go into one log, where an instance holds those of
// many transactions and shards. Each node has one such object for each log group.

import { isInGroup } from '../../consensus/log-groups.js';
import { invariant } from '../../runtime/invariant.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type {
  Incarnation,
  IncarnationEvents,
  JointStream,
  LogService,
  Position,
  UpdateStream,
} from '../log-service.js';
import { type FetchResult, PagedStream } from '../paged-stream.js';
import { CoordinatedIncarnation, type IncarnationOptions } from './coordinated-incarnation.js';
import { JointReplay } from './joint-replay.js';
import { emptySnapshot, type Snapshot } from './ledger.js';
import { LogReader } from './log-reader.js';
import { shardLogService } from './messages.js';
import { PositionReader } from './position.js';
import { QueryClient } from './query-client.js';

export interface CoordinatedOptions extends Omit<IncarnationOptions, 'token'> {
  /** The number of shards that the log was founded with. */
  readonly shards: number;
}

export class CoordinatedLogService implements LogService {
  readonly #runtime: Runtime;
  readonly #options: CoordinatedOptions;
  readonly #queries: QueryClient;
  readonly #reader: LogReader;
  /** The open incarnations on this node, by shard. */
  readonly #incarnations = new Map<number, Set<CoordinatedIncarnation>>();
  /**
   * The common start of the tokens of this node's claims. It makes a ledger snapshot with many of them compress well.
   */
  readonly #token: string;
  #claims = 0;
  readonly #subscriptions: Cancel[];

  constructor(runtime: Runtime, options: CoordinatedOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.#queries = new QueryClient(runtime, options.coordinators);
    this.#reader = new LogReader(runtime.clock, this.#queries, emptySnapshot(options.shards, options.place));
    this.#token = runtime.random.token();
    this.#subscriptions = [
      runtime.network.listen(shardLogService, (from, message) => {
        if (message.type === 'answer') this.#queries.receive(from, message.id, message.answer);
        else for (const incarnation of this.#incarnations.get(message.shard) ?? []) incarnation.receive(from, message);
      }),
      runtime.network.onDisconnect((peer) => {
        this.#queries.disconnected(peer);
        for (const incarnation of this.#allIncarnations) incarnation.disconnected(peer);
      }),
    ];
    const stopWatching = options.submitter?.onRerouted(() => {
      for (const incarnation of this.#allIncarnations) incarnation.rerouted();
    });
    if (stopWatching) this.#subscriptions.push(stopWatching);
  }

  incarnate(shard: number, events: IncarnationEvents): Incarnation {
    const ofShard = this.#incarnations.get(shard) ?? new Set();
    const options = { ...this.#options, token: `${this.#token}-${this.#claims++}` };
    const incarnation = new CoordinatedIncarnation(this.#runtime, options, shard, events, () => {
      ofShard.delete(incarnation);
    });
    this.#incarnations.set(shard, ofShard.add(incarnation));
    return incarnation;
  }

  updates(shard: number, after: Position | undefined): UpdateStream {
    const replay = this.#reader.replay(shard, after);
    const fetch = (done: (fetched: FetchResult) => void): Cancel =>
      this.#reader.read([replay], replay.next, undefined, done);
    return new PagedStream(this.#runtime.clock, { replay, fetch, close() {} });
  }

  updatesOfAll(after: readonly (Position | undefined)[]): JointStream {
    return new JointReplay(this.#reader, after, this.#options.place);
  }

  retainedBytes(done: (bytes: number) => void): Cancel {
    return this.#queries.ask({ type: 'measure' }, (answer) => {
      if (answer.type === 'measured') done(answer.bytes);
    });
  }

  shardsAt(positions: readonly Position[]): number {
    return Math.max(this.#options.shards, ...snapshotsIn(positions).map(({ accounts }) => accounts.length));
  }

  /**
   * Rule 8: keeps the log from the earliest position on. That position's ledger snapshot replaces the instances before
   * it.
   */
  truncate(positions: readonly Position[], done: () => void): Cancel {
    const { place } = this.#options;
    const snapshots = snapshotsIn(positions).filter(({ peers }) => peers?.group === place?.group);
    if (snapshots.length === 0) return this.#runtime.clock.after(0, done);
    const snapshot = snapshots.reduce((earliest, each) => (each.next < earliest.next ? each : earliest));
    const accounts = snapshot.accounts.filter((_, shard) => isInGroup(shard, place));
    invariant(snapshots.length >= accounts.length, 'truncation knows the position of every shard');
    return this.#queries.ask({ type: 'truncate', snapshot }, () => done());
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    for (const incarnation of this.#allIncarnations) incarnation.close();
    this.#reader.close();
    this.#queries.close();
  }

  get #allIncarnations(): CoordinatedIncarnation[] {
    return [...this.#incarnations.values()].flatMap((ofShard) => [...ofShard]);
  }
}

function snapshotsIn(positions: readonly Position[]): Snapshot[] {
  const reader = new PositionReader();
  return positions.map((position) => reader.read(position)[0]);
}
