// The client's side of one attempt at a snapshot read. It holds a read copy of every shard at one cut, and sends the
// statements' round trips to those copies. It takes no lock, and what it reads is final at once.

import type { Operation } from '../../protocol/operations.js';
import type { GroupOutput, Step } from '../../protocol/shard-messages.js';
import {
  MAX_HELD_BYTES,
  type ReadOutcome,
  type StandbyAnswer,
  type StandbyQuestion,
} from '../../protocol/standby-messages.js';
import { groupBy } from '../../query/plan.js';
import { decode } from '../../runtime/codec.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { TransactionProtocol } from '../interactive/interactive-transaction.js';
import type { ClusterClient, TransactionListener } from '../requests/cluster-client.js';
import type { RoutingCache } from '../routing-cache.js';
import type { StandbyLinks } from './standby-links.js';

export interface SnapshotOptions {
  readonly reader: string;
  /** The node that makes the cut. */
  readonly maker: NodeId;
  /** The node that has the read copy of each shard. */
  readonly standbys: readonly NodeId[];
  readonly deadlineMs: number;
}

/**
 * Why a snapshot has ended early. After `lost` another one may succeed. After `refused` the standbys cannot serve the
 * read, and after `overflowed` it was too slow for the writers.
 */
export type Setback = 'lost' | 'refused' | 'overflowed';

export class SnapshotTransaction implements TransactionProtocol, TransactionListener {
  readonly writes = false;
  readonly anyShard = 0;
  onOverdue: ((error: SprintError) => void) | undefined;
  error: SprintError | undefined;
  setback: Setback | undefined;
  readonly #client: ClusterClient;
  readonly #routing: RoutingCache;
  readonly #links: StandbyLinks;
  readonly #options: SnapshotOptions;
  readonly #sequence: number;
  readonly #stopTimer: Cancel;
  #cut = '';
  #isClosed = false;
  #onAbort: (() => void) | undefined;

  constructor(client: ClusterClient, routing: RoutingCache, links: StandbyLinks, options: SnapshotOptions) {
    this.#client = client;
    this.#routing = routing;
    this.#links = links;
    this.#options = options;
    this.#sequence = client.nextSequence();
    client.listeners.set(this.#sequence, this);
    this.#stopTimer = client.clock.after(this.remainingMs, () => {
      const error = overdue();
      this.abort(error);
      this.onOverdue?.(error);
    });
  }

  get wallMs(): number {
    return this.#client.clock.wallMs();
  }

  get remainingMs(): number {
    return this.#options.deadlineMs - this.#client.clock.nowMs();
  }

  /** Has the copies held at a new cut. If that fails, or takes longer than `patienceMs`, `error` is set. */
  async begin(patienceMs: number): Promise<void> {
    const stopWaiting = this.#client.clock.after(patienceMs, () => this.#suffer('refused'));
    await new Promise<void>((resolve, reject) => {
      this.#onAbort = resolve;
      this.#hold(Math.ceil(patienceMs)).then(resolve, reject);
    });
    stopWaiting();
    if (this.error !== undefined) this.#stopTimer();
  }

  async roundTrip(shard: number, groups: Step[][], catalog: number | null): Promise<readonly GroupOutput[]> {
    const { standbys, reader } = this.#options;
    const node = standbys[shard];
    if (this.remainingMs < 0) this.abort(overdue());
    if (this.#isClosed) throw this.error ?? overdue();
    // The client has heard of more shards since the snapshot began.
    if (node === undefined) throw this.#suffer('lost');
    const answer = await this.#links.ask(node, reader, {
      type: 'read',
      cut: this.#cut,
      shard,
      shards: standbys.length,
      catalog,
      groups: groups as Operation[][],
    });
    const outcome = answer.type === 'read' ? (decode(answer.outcome) as ReadOutcome) : undefined;
    if (outcome?.type === 'outputs' && this.error === undefined) return outcome.outputs;
    if (outcome?.type === 'resharded') await this.#routing.adopt(outcome.catalog);
    throw this.#suffer(outcome?.type === 'needs-server' ? 'refused' : setbackIn(answer));
  }

  lastRoundTrip(shard: number, groups: Step[][], catalog: number | null): Promise<readonly GroupOutput[]> {
    return this.roundTrip(shard, groups, catalog);
  }

  commit(): Promise<void> {
    return this.release();
  }

  async release(): Promise<void> {
    this.#close();
    if (this.error !== undefined) throw this.error;
  }

  abort(error: SprintError): void {
    if (this.#isClosed) return;
    this.error = error;
    this.#close();
    this.#onAbort?.();
  }

  stopDeadlineTimer(): void {
    this.#stopTimer();
  }

  failed(error: SprintError): void {
    this.abort(error);
  }

  // A snapshot has no part on any serving shard, so it gets none of these notices.
  wounded(): void {}
  voted(): void {}
  reservationExpired(): void {}

  /** The copies must expect the reader before its cut is made, or they could pass the marker. */
  async #hold(patienceMs: number): Promise<void> {
    const { standbys, maker, reader } = this.#options;
    const shardsByNode = groupBy(standbys.keys(), (shard) => standbys[shard] ?? '');
    const askAll = (questionFor: (shards: number[]) => StandbyQuestion): Promise<unknown> =>
      Promise.all(
        Array.from(shardsByNode, async ([node, shards]) => {
          const answer = await this.#links.ask(node, reader, questionFor(shards));
          if (answer.type !== 'done') this.#suffer(setbackIn(answer));
        }),
      );
    const timeoutMs = Math.max(0, Math.ceil(this.remainingMs));
    await askAll((shards) => ({ type: 'open', shards, timeoutMs, patienceMs }));
    if (this.#isClosed) return;
    const cut = await this.#client.cuts.cut(maker, reader, standbys.length);
    if (cut === undefined || this.#isClosed) return void this.#suffer('lost');
    this.#cut = cut;
    await askAll(() => ({ type: 'reach', cut }));
  }

  /** Ends the snapshot, unless it has ended already, and returns the reason. */
  #suffer(setback: Setback): SprintError {
    if (!this.#isClosed && this.remainingMs <= 0) this.abort(overdue());
    if (!this.#isClosed) this.setback = setback;
    const error = setback === 'overflowed' ? overflowed() : new SprintError('CONFLICT', LOST);
    this.abort(error);
    return this.error ?? error;
  }

  #close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#client.listeners.delete(this.#sequence);
    this.#links.closeReader(this.#options.reader, new Set(this.#options.standbys));
  }
}

const LOST = 'The standbys could not go on with the snapshot. It runs again from its start.';

function setbackIn(answer: StandbyAnswer): Setback {
  return answer.type === 'ended' ? answer.reason : 'lost';
}

function overdue(): SprintError {
  return new SprintError('TIMEOUT', 'The deadline passed before the snapshot had ended. Raise timeoutMs.');
}

function overflowed(): SprintError {
  return new SprintError(
    'LIMIT',
    `More than ${MAX_HELD_BYTES / 2 ** 20} MB was written during the snapshot, and a standby cannot hold back more. ` +
      'Read less in one snapshot, or read an export.',
  );
}
