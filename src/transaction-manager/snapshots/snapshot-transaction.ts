// The client's side of one attempt at a snapshot read. It holds a read copy of every shard at one cut, and sends the
// statements' round trips to those copies. It takes no lock, and what it reads is final at once.

import type { SystemTable } from '../../protocol/inspection-messages.js';
import type { Operation } from '../../protocol/operations.js';
import { CANCELLED, type GroupOutput, type Step } from '../../protocol/shard-messages.js';
import {
  MAX_HELD_BYTES,
  type ReadOutcome,
  type StandbyAnswer,
  type StandbyQuestion,
} from '../../protocol/standby-messages.js';
import { groupBy } from '../../query/plan.js';
import { cancelled, onAbort } from '../../runtime/abort.js';
import { decode } from '../../runtime/codec.js';
import type { NodeId } from '../../runtime/network.js';
import { isBytes } from '../../runtime/realm.js';
import type { Cancel } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { TransactionProtocol } from '../interactive/interactive-transaction.js';
import type { ClusterClient, TransactionListener } from '../requests/cluster-client.js';
import { errorOf } from '../requests/errors.js';
import { type StatementOutcome, StatementTrace } from '../requests/statement-trace.js';
import { readSystemTable } from '../requests/survey.js';
import type { RoutingCache } from '../routing-cache.js';
import type { StandbyLinks } from './standby-links.js';

export interface SnapshotOptions {
  readonly reader: string;
  /** The node that makes the cut. */
  readonly maker: NodeId;
  /** The node that has the read copy of each shard. */
  readonly standbys: readonly NodeId[];
  readonly deadlineMs: number;
  readonly signal: AbortSignal | undefined;
}

/**
 * Why a snapshot has ended early. After `lost` another one may succeed. After `refused` the standbys cannot serve the
 * read, and after `overflowed` it was too slow for the writers.
 */
export type Setback = 'lost' | 'refused' | 'overflowed';

export class SnapshotTransaction implements TransactionProtocol, TransactionListener {
  readonly writes = false;
  readonly anyShard = (): number => 0;
  readonly trace: StatementTrace;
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
    this.trace = new StatementTrace(client);
    const { signal } = options;
    const stops = [
      client.clock.after(this.remainingMs, () => this.cancel(overdue())),
      onAbort(signal, () => this.cancel(cancelled(signal))),
    ];
    this.#stopTimer = () => {
      for (const stop of stops) stop();
    };
  }

  get wallMs(): number {
    return this.#client.clock.wallMs();
  }

  get remainingMs(): number {
    return this.#options.deadlineMs - this.#client.clock.nowMs();
  }

  /** Has the copies held at a new cut. If that fails, or takes longer than `patienceMs`, `error` is set. */
  async begin(patienceMs: number): Promise<void> {
    const { signal } = this.#options;
    const stopWaiting = this.#client.clock.after(patienceMs, () => this.#suffer('refused'));
    await new Promise<void>((resolve, reject) => {
      this.#onAbort = resolve;
      if (signal?.aborted) return this.abort(cancelled(signal));
      this.#hold(Math.ceil(patienceMs)).then(resolve, reject);
    });
    stopWaiting();
    if (this.error !== undefined) this.#stopTimer();
  }

  async roundTrip(shard: number, groups: Step[][], catalog: number | null): Promise<readonly GroupOutput[]> {
    const { standbys } = this.#options;
    const node = standbys[shard];
    if (this.remainingMs < 0) this.abort(overdue());
    if (this.#isClosed) throw this.error ?? overdue();
    // The client has heard of more shards since the snapshot began.
    if (node === undefined) throw this.#suffer('lost');
    // A standby counts no statement itself, so those that it runs whole are traced too.
    const own = this.trace.text === undefined ? groups.map((steps) => this.#traceOf(steps, node)) : [];
    this.trace.sentTo(node);
    const answer = await this.#ask(node, {
      type: 'read',
      cut: this.#cut,
      shard,
      shards: standbys.length,
      catalog,
      groups: groups as Operation[][],
      source: this.trace.text ?? own[0]?.text,
    });
    const outcome = answer.type === 'read' ? (decode(answer.outcome) as ReadOutcome) : undefined;
    const outputs = outcome?.type === 'outputs' ? outcome.outputs : undefined;
    for (const [index, trace] of own.entries()) trace.end(outcomeOf(outputs?.[index], this.error));
    if (outputs !== undefined && this.error === undefined) return outputs;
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

  /** Closing the reader also stops its running statements. */
  cancel(error: SprintError): void {
    this.abort(error);
    this.onOverdue?.(error);
  }

  readSystemTable(table: SystemTable): ReturnType<typeof readSystemTable> {
    return readSystemTable(this.#client, table, this.#options);
  }

  stopDeadlineTimer(): void {
    this.#stopTimer();
  }

  failed(error: SprintError): void {
    this.abort(error);
  }

  // A snapshot has no part on any serving shard, so it gets none of these notices.
  wounded(): void {}
  cancelled(): void {}
  voted(): void {}
  reservationExpired(): void {}

  async #ask(node: NodeId, question: StandbyQuestion): Promise<StandbyAnswer> {
    const answer = await this.#links.ask(node, this.#options.reader, question);
    if (answer.type === 'ended' && answer.reason === 'cancelled') this.cancel(errorOf(CANCELLED));
    return answer;
  }

  #traceOf([step]: readonly Step[], node: NodeId): StatementTrace {
    const trace = new StatementTrace(this.#client);
    if (step?.type === 'statement') trace.begin(step.sql);
    trace.sentTo(node);
    return trace;
  }

  /** The copies must expect the reader before its cut is made, or they could pass the marker. */
  async #hold(patienceMs: number): Promise<void> {
    const { standbys, maker, reader } = this.#options;
    const shardsByNode = groupBy(standbys.keys(), (shard) => standbys[shard] ?? '');
    const askAll = (questionFor: (shards: number[]) => StandbyQuestion): Promise<unknown> =>
      Promise.all(
        Array.from(shardsByNode, async ([node, shards]) => {
          const answer = await this.#ask(node, questionFor(shards));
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
  return answer.type === 'ended' && answer.reason !== 'cancelled' ? answer.reason : 'lost';
}

function outcomeOf(output: GroupOutput | undefined, failure: SprintError | undefined): StatementOutcome | undefined {
  const [result] = output?.type === 'results' ? output.results : [];
  if (result !== undefined && !isBytes(result)) return { rows: result.rows.length };
  const error = output?.type === 'failed' ? output.code : failure?.code;
  return error === undefined ? undefined : { rows: 0, error };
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
