// Implements `LogService` with uncoordinated termination. Each shard has a consensus log of its own, called its pool,
// and each vote takes an instance of its own there, as in Paxos Commit. Nothing passes through a coordinator.

import type { InstanceConsensus } from '../../consensus/consensus.js';
import { invariant } from '../../runtime/invariant.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Incarnation, IncarnationEvents, LogService, Position, UpdateStream } from '../log-service.js';
import { PagedStream } from '../paged-stream.js';
import { store } from '../stored-format.js';
import type { Throttle } from '../throttle.js';
import { PoolIncarnation } from './pool-incarnation.js';
import { PoolReader } from './pool-reader.js';
import { readPosition } from './pool-replay.js';
import { poolName } from './records.js';
import { Retention } from './retention.js';

/**
 * This is part of the stored format: a successor with a smaller window would not close all of its predecessor's
 * instances.
 */
const WINDOW = 512;
const MIN_WINDOW = 8;

export interface UncoordinatedOptions {
  /** The number of shards that the log was founded with. */
  readonly shards: number;
  /**
   * The window (see pool.ts), which the paper calls k. It must be the same on every node for the life of the log.
   * Simulations use a small one.
   */
  readonly window?: number;
  readonly throttle?: Throttle;
}

export class UncoordinatedLogService implements LogService {
  readonly #runtime: Runtime;
  readonly #consensus: InstanceConsensus;
  readonly #shards: number;
  readonly #window: number;
  readonly #throttle: Throttle | undefined;
  readonly #incarnations = new Set<Incarnation>();
  /** The latest incarnation of each shard to have begun on this node. */
  readonly #begun = new Map<number, number>();

  constructor(
    runtime: Runtime,
    consensus: InstanceConsensus,
    { shards, window = WINDOW, throttle }: UncoordinatedOptions,
  ) {
    invariant(window >= MIN_WINDOW, 'the window has room for links, reservations and forwarded votes');
    this.#runtime = runtime;
    this.#consensus = consensus;
    this.#shards = shards;
    this.#window = window;
    this.#throttle = throttle;
  }

  incarnate(shard: number, events: IncarnationEvents): Incarnation {
    const context = {
      runtime: this.#runtime,
      consensus: this.#consensus,
      shard,
      window: this.#window,
      throttle: this.#throttle,
    };
    const begun = (number: number): void => {
      this.#begun.set(shard, number);
      events.begun(number);
    };
    const incarnation = new PoolIncarnation(context, { begun, replaced: () => events.replaced() }, () => {
      this.#incarnations.delete(incarnation);
    });
    this.#incarnations.add(incarnation);
    return incarnation;
  }

  updates(shard: number, after: Position | undefined): UpdateStream {
    const reader = new PoolReader(this.#runtime, this.#consensus, shard, after, () => this.#begun.get(shard) ?? 0);
    return new PagedStream(this.#runtime.clock, reader);
  }

  retainedBytes(done: (bytes: number) => void): Cancel {
    return this.#consensus.retainedBytes(done);
  }

  /** A shard that was added later shows in the truncation points of every shard that has committed with it. */
  shardsAt(positions: readonly Position[]): number {
    return Math.max(this.#shards, ...positions.map((position) => Retention.shardsIn(readPosition(position)[2])));
  }

  /**
   * Each pool's snapshot records how far every shard's checkpoint had reached, so that `VoteLookup` can interpret a
   * truncated vote.
   */
  truncate(positions: readonly Position[], done: () => void): Cancel {
    invariant(positions.length >= this.#shards, 'truncation knows the position of every shard');
    const stored = positions.map(readPosition);
    const reached = stored.map(([cursor]) => cursor[0]);
    const snapshot = store(reached);
    let remaining = stored.length;
    const cancels = stored.map(([, , points], shard) =>
      this.#consensus.truncate(poolName(shard), Retention.floor(points, reached), snapshot, () => {
        if (--remaining === 0) done();
      }),
    );
    return () => {
      for (const cancel of cancels) cancel();
    };
  }

  close(): void {
    for (const incarnation of this.#incarnations) incarnation.close();
  }
}
