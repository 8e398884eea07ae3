// The client's side of the protocol for an interactive transaction: one that takes several round trips, and holds locks
// between them. This class sends one attempt's round trips to the shards, and then commits or rolls back.
//
// The commit request leaves only when every round trip has been answered, or together with the only one that remains.
// So no shard votes before the transaction holds all its locks (rule 4).
//
// This class awaits, unlike the shards' protocol code. A wound, a cancellation or the deadline can end the transaction during any
// await, so the code checks `#state` again afterwards.

import type { Participant } from '../../log-service/log-service.js';
import type { SystemTable } from '../../protocol/inspection-messages.js';
import {
  type Body,
  type BodyOf,
  CANCELLED,
  type Commit,
  type Ending,
  type GroupOutput,
  type Step,
  type StepResult,
  transactionName,
} from '../../protocol/shard-messages.js';
import { cancelled, onAbort } from '../../runtime/abort.js';
import { decode } from '../../runtime/codec.js';
import type { Cancel } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { type ClusterClient, GRACE_MS, isEnding, type TransactionListener } from '../requests/cluster-client.js';
import { errorOf, timedOut } from '../requests/errors.js';
import type { PendingRequest, RequestOptions, RequestResult, ShardLocation } from '../requests/shard-links.js';
import { StatementTrace } from '../requests/statement-trace.js';
import { readSystemTable } from '../requests/survey.js';
import type { AttemptOptions } from './attempt-options.js';

/** How long the client keeps trying to tell a shard of a rollback. After that, the deadline ends it on the shard. */
const CLEAN_UP_MS = 5000;
const RESERVATION_RETRY_MS = 5;
const WOUND_GRACE_MS = 1;

/** What an attempt and its statements need of a transaction. A snapshot offers the same. */
export type TransactionProtocol = Pick<
  InteractiveTransaction,
  | 'wallMs'
  | 'remainingMs'
  | 'error'
  | 'writes'
  | 'anyShard'
  | 'onOverdue'
  | 'roundTrip'
  | 'lastRoundTrip'
  | 'commit'
  | 'release'
  | 'abort'
  | 'cancel'
  | 'trace'
  | 'readSystemTable'
  | 'stopDeadlineTimer'
>;

/** The part of the transaction that runs on one shard. */
interface Branch {
  readonly shard: number;
  /** The incarnation that answered first. The transaction cannot continue on any other (rule 3). */
  location: ShardLocation | undefined;
  roundTrips: number;
  /** The log instance that the shard has reserved for its vote. Null if there is none yet, or if it has expired. */
  ticket: number | null;
  /**
   * The shard may refuse to commit, for example over a deferred constraint. The client hears that error only if it
   * sends the commit request to this shard itself.
   */
  mayRefuse: boolean;
  pending: PendingRequest | undefined;
}

/**
 * The last round trip is in flight together with the commit request. Its shard may vote at any moment, so the client
 * can no longer abort by itself.
 */
interface LastRoundTrip {
  readonly kind: 'last-round-trip';
  readonly branch: Branch;
  readonly body: Body;
  wounded: boolean;
  /** The client has passed the commit request on to the other participants. */
  relayed: boolean;
}

type State =
  | { readonly kind: 'running' }
  | LastRoundTrip
  /** The commit request, or the request to confirm its reads, is in flight. */
  | { readonly kind: 'ending' }
  /** The last round trip has committed the transaction. */
  | { readonly kind: 'committed' }
  /** The transaction was rolled back, unless the error is OUTCOME_UNKNOWN. */
  | { readonly kind: 'failed'; readonly error: SprintError };

const WOUNDED = 'An older transaction needed the same rows, or one that wrote before this one has aborted';

function conflict(cause: string): SprintError {
  return new SprintError('CONFLICT', `${cause}, so the transaction was rolled back. Run it again.`);
}

export class InteractiveTransaction implements TransactionListener {
  readonly trace: StatementTrace;
  readonly #client: ClusterClient;
  readonly #options: AttemptOptions;
  readonly #sequence: number;
  readonly #branches = new Map<number, Branch>();
  readonly #stopTimer: Cancel;
  #state: State = { kind: 'running' };
  #writes = false;
  readonly #stopListening: Cancel;
  /** Once this is set, it replaces any other reason for which the transaction does not commit. */
  #cancellation: SprintError | undefined;
  /** Called when the deadline passes, or a cancellation comes, before the application has ended the transaction. */
  onOverdue: ((error: SprintError) => void) | undefined;

  constructor(client: ClusterClient, options: AttemptOptions) {
    this.#client = client;
    this.#options = options;
    this.trace = new StatementTrace(client);
    this.#sequence = client.nextSequence();
    client.listeners.set(this.#sequence, this);
    this.#stopTimer = client.clock.after(this.remainingMs + GRACE_MS, () => {
      const waiting = [...this.#branches.values()].find(({ pending }) => pending !== undefined);
      const error = waiting === undefined ? timedOut() : client.unansweredError(waiting.shard);
      this.abort(error);
      this.onOverdue?.(error);
    });
    const { signal } = options;
    this.#stopListening = onAbort(signal, () => this.cancel(cancelled(signal)));
    if (signal?.aborted) this.cancel(cancelled(signal));
  }

  get name(): string {
    return transactionName({ client: this.#options.session, sequence: this.#sequence });
  }

  get wallMs(): number {
    return this.#client.clock.wallMs();
  }

  get remainingMs(): number {
    return this.#options.deadlineMs - this.#client.clock.nowMs();
  }

  /** Why the transaction has failed, if it has. Nothing that it has read can then be trusted. */
  get error(): SprintError | undefined {
    return this.#state.kind === 'failed' ? this.#state.error : undefined;
  }

  get writes(): boolean {
    return this.#writes;
  }

  /** Picks one of the first `shards` for work that any can do, and prefers one that is already a participant. */
  anyShard(shards: number): number {
    const participant = this.#branches.keys().next().value;
    return participant !== undefined && participant < shards ? participant : this.#client.links.anyShard(0, shards);
  }

  /** Runs groups of steps on a shard. The caller must not have two round trips in flight to one shard. */
  roundTrip(shard: number, groups: Step[][], catalog: number | null): Promise<readonly GroupOutput[]> {
    if (this.remainingMs < 0) this.abort(timedOut());
    if (this.#state.kind !== 'running') return Promise.reject(this.error ?? timedOut());
    const branch = this.#branchOn(shard);
    return new Promise((resolve, reject) => {
      this.#ask(branch, this.#nextRequest(branch, groups, catalog, undefined), (result, location) => {
        branch.pending = undefined;
        this.trace.sentTo(location?.node);
        if (result.type !== 'executed') this.abort(this.#errorFor(result, shard));
        if (result.type !== 'executed' || this.#state.kind !== 'running') return reject(this.error);
        branch.location = location;
        this.#onExecuted(branch, result);
        resolve(result.outputs);
      });
    });
  }

  /**
   * Runs the transaction's final round trip. No other may be in flight, and none may follow. If all its steps succeed,
   * the shard may commit the transaction before it answers. Either way, the caller then calls `commit` or `release`.
   */
  async lastRoundTrip(shard: number, groups: Step[][], catalog: number | null): Promise<readonly GroupOutput[]> {
    // The request is pinned to one incarnation. A copy that followed the shard would vote again under the same id.
    const location = this.#branches.get(shard)?.location ?? this.#client.links.locationOf(shard);
    if (location === undefined || !this.#mayCommitAt(shard)) return this.roundTrip(shard, groups, catalog);
    const branch = this.#branchOn(shard);
    branch.location = location;
    const body = this.#nextRequest(branch, groups, catalog, {
      participants: this.#participants(),
      writes: this.#writes,
    });
    const state: LastRoundTrip = { kind: 'last-round-trip', branch, body, wounded: false, relayed: false };
    this.#state = state;
    this.#stopTimer();
    const result = await new Promise<RequestResult>((done) => this.#ask(branch, body, done));
    branch.pending = undefined;
    // A request is stamped when it is sent. One without a stamp never left, so it cannot have committed.
    const unsent = body.stampMs === 0;
    if (result.type === 'executed' || unsent) {
      this.#state = { kind: 'running' };
      const reason = this.#cancellation ?? (state.wounded ? conflict(WOUNDED) : undefined);
      if (reason !== undefined) this.abort(reason);
      else if (result.type !== 'executed') this.abort(this.#errorFor(result, shard));
      if (result.type !== 'executed' || reason !== undefined) throw this.error;
      this.#onExecuted(branch, result);
      return result.outputs;
    }
    const results = await this.#concludeLastRoundTrip(body, result);
    let start = 0;
    return groups.map(({ length }) => {
      start += length;
      return { type: 'results', results: results.slice(start - length, start) };
    });
  }

  /** Commits. Every round trip must have been answered. */
  async commit(): Promise<void> {
    if (this.#state.kind === 'committed') return;
    // An exclusive shard lock sets `writes`, even for a read. A read-only transaction has reserved no log instance, so
    // it is released without a vote.
    if (!this.#writes || this.#options.readOnly) return this.release();
    if (this.#branches.size > 1) while (this.#lacksReservation()) await this.#renewReservations();
    if (this.remainingMs < 0) this.abort(timedOut());
    this.#beginEnding();
    let outcomeKnown = false;
    try {
      const ending = await this.#terminate();
      outcomeKnown = true;
      if (ending.type !== 'committed') throw await this.#commitError(ending);
    } finally {
      this.#end(outcomeKnown);
    }
  }

  /**
   * Ends the transaction without a change. Every round trip must have been answered. Throws unless the shards confirm
   * what it read (rule 5).
   */
  async release(): Promise<void> {
    this.#beginEnding();
    try {
      await this.#fenceReads(this.#options.signal);
    } finally {
      this.#end(true);
    }
  }

  /** Rolls back at once, unless the transaction is already ending. Round trips in flight fail with the error. */
  abort(error: SprintError): void {
    if (this.#state.kind !== 'running') return;
    this.#state = { kind: 'failed', error };
    this.#client.listeners.delete(this.#sequence);
    if (this.onOverdue === undefined) this.#stopTimer();
    if (error.code === 'CANCELLED') this.#interruptShards();
    for (const branch of this.#branches.values()) this.#client.links.cancel(branch.pending);
    this.#cleanUp();
    this.#end(true);
  }

  /**
   * Rolls back, and stops the statements that are running on shards. If the commit request has left, the transaction
   * may still commit, and the caller learns its outcome as usual (rule 7).
   */
  cancel(error: SprintError): void {
    this.#cancellation ??= error;
    const state = this.#state;
    if (state.kind === 'last-round-trip') {
      this.#interruptShards();
      this.#client.links.cancel(state.branch.pending);
    }
    this.abort(error);
    if (this.#state.kind === 'failed') this.onOverdue?.(error);
  }

  /** Call this once nobody waits for `onOverdue` any more. */
  stopDeadlineTimer(): void {
    this.#stopTimer();
    this.#stopListening();
  }

  readSystemTable(table: SystemTable): ReturnType<typeof readSystemTable> {
    return readSystemTable(this.#client, table, this.#options);
  }

  cancelled(): void {
    this.cancel(errorOf(CANCELLED));
  }

  wounded(): void {
    // A wound often arrives together with the last answer. The commit is then about to leave, and frees the locks as
    // soon as an abort would, so wait a moment for it.
    this.#client.clock.after(WOUND_GRACE_MS, () => {
      const state = this.#state;
      if (state.kind !== 'last-round-trip') return this.abort(conflict(WOUNDED));
      state.wounded = true;
      // If the request has not been sent yet, the shard knows nothing of it, and cancelling it is enough.
      if (state.body.stampMs === 0) return this.#client.links.cancel(state.branch.pending);
      const { client, sequence } = state.body;
      for (const shard of this.#branches.keys())
        this.#client.links.notify(shard, { type: 'wounded', client, sequence });
    });
  }

  /** The last shard's request for the other votes may have been lost, so the client repeats it. */
  voted(participants: Participant[]): void {
    const state = this.#state;
    if (state.kind !== 'last-round-trip' || state.relayed) return;
    state.relayed = true;
    const { client, sequence, stampMs } = state.body;
    const toAll = this.#toAllBranches({ type: 'commit', client, sequence, stampMs, participants });
    const others = toAll.filter(({ shard }) => shard !== state.branch.shard);
    void this.#client
      .askAll(others, () => true)
      .then(({ type }) => type !== 'committed' && this.#client.links.cancel(state.branch.pending));
  }

  failed(error: SprintError): void {
    this.abort(error);
  }

  reservationExpired(shard: number, ticket: number): void {
    const branch = this.#branches.get(shard);
    if (branch?.ticket === ticket) branch.ticket = null;
  }

  #end(outcomeKnown: boolean): void {
    if (this.onOverdue === undefined) this.#stopListening();
    this.#options.ended(outcomeKnown);
  }

  #interruptShards(): void {
    const nodes = new Set(Array.from(this.#branches.values(), ({ pending }) => pending?.sentTo?.node));
    for (const node of nodes) this.#client.inspections.interrupt(node, this.name);
  }

  #branchOn(shard: number): Branch {
    let branch = this.#branches.get(shard);
    if (branch === undefined) {
      branch = { shard, location: undefined, roundTrips: 0, ticket: null, mayRefuse: false, pending: undefined };
      this.#branches.set(shard, branch);
    }
    return branch;
  }

  #nextRequest(
    branch: Branch,
    groups: Step[][],
    catalog: number | null,
    commit: Commit | undefined,
  ): BodyOf<'execute'> {
    const { session, ageMs, readOnly, ordered, state } = this.#options;
    const body: BodyOf<'execute'> = {
      type: 'execute',
      client: session,
      sequence: this.#sequence,
      stampMs: 0,
      ageMs,
      catalog,
      foreignKeys: state.foreignKeys,
      turn: branch.roundTrips++,
      groups,
      reserve: !readOnly && this.#client.links.count > 1,
      commit,
      source: this.trace.text,
    };
    return ordered ? { ...body, ordered } : body;
  }

  #ask(branch: Branch, body: Body, done: RequestOptions['done']): void {
    const { deadlineMs } = this.#options;
    const expiresMs = deadlineMs + GRACE_MS;
    branch.pending = this.#client.links.ask({
      shard: branch.shard,
      body,
      deadlineMs,
      expiresMs,
      pinned: branch.location,
      done,
    });
  }

  #onExecuted(branch: Branch, { ticket, mayRefuse, writes }: Extract<RequestResult, { type: 'executed' }>): void {
    branch.ticket = ticket;
    branch.mayRefuse = mayRefuse;
    this.#writes ||= writes;
  }

  /** Whether every shard but `last` is idle and ready to vote commit. */
  #mayCommitAt(last: number): boolean {
    if (this.#state.kind !== 'running' || !this.#options.commitsEarly || this.remainingMs < 0) return false;
    for (const { shard, pending, ticket, mayRefuse } of this.#branches.values()) {
      if (shard !== last && (pending !== undefined || ticket === null || mayRefuse)) return false;
    }
    return true;
  }

  /** Returns the results of the last round trip once the transaction is known to have succeeded. Throws otherwise. */
  async #concludeLastRoundTrip(body: Body, result: RequestResult): Promise<readonly StepResult[]> {
    this.#client.listeners.delete(this.#sequence);
    let outcomeKnown = false;
    try {
      const shards = [...this.#branches.keys()];
      const ending = isEnding(result)
        ? result
        : await this.#client.resolveOutcome(body, shards, this.#options.deadlineMs, { needsOutput: true });
      outcomeKnown = true;
      const output =
        ending.type === 'aborted' || ending.output === null ? undefined : (decode(ending.output) as GroupOutput);
      if (output?.type !== 'results') {
        this.#cleanUp();
        throw this.#whyAborted(result);
      }
      this.#writes ||= ending.type === 'committed';
      this.#state = { kind: 'committed' };
      return output.results;
    } catch (error) {
      if (error instanceof SprintError) this.#state = { kind: 'failed', error };
      throw error;
    } finally {
      this.#end(outcomeKnown);
    }
  }

  #lacksReservation(): boolean {
    for (const { ticket } of this.#branches.values()) if (ticket === null) return true;
    return false;
  }

  /** An empty round trip makes a shard reserve a new log instance, if it has one to spare. */
  async #renewReservations(): Promise<void> {
    const lacking = [...this.#branches.values()].filter(({ ticket }) => ticket === null);
    await Promise.all(lacking.map(({ shard }) => this.roundTrip(shard, [], null)));
    if (lacking.some(({ ticket }) => ticket === null)) {
      await new Promise<void>((resolve) => this.#client.clock.after(RESERVATION_RETRY_MS, resolve));
    }
  }

  #beginEnding(): void {
    if (this.#state.kind === 'failed') throw this.#state.error;
    this.#state = { kind: 'ending' };
    this.#client.listeners.delete(this.#sequence);
    this.#stopTimer();
  }

  async #terminate(): Promise<Ending> {
    const id = { client: this.#options.session, sequence: this.#sequence, stampMs: this.#client.links.stampMs() };
    const participants = this.#participants();
    const result = await this.#client.askAll(this.#toAllBranches({ type: 'commit', ...id, participants }), () => true);
    if (isEnding(result)) return result;
    return this.#client.resolveOutcome(id, [...this.#branches.keys()], this.#options.deadlineMs);
  }

  #participants(): Participant[] {
    return Array.from(this.#branches.values(), ({ shard, location, ticket }) => ({
      shard,
      node: location?.node ?? '',
      incarnation: location?.incarnation ?? 0,
      ticket: ticket ?? 0,
    }));
  }

  async #commitError(ending: Exclude<Ending, { type: 'committed' }>): Promise<SprintError> {
    const output =
      ending.type === 'released' && ending.output !== null ? (decode(ending.output) as GroupOutput) : undefined;
    if (output?.type === 'failed') {
      // A constraint failure reveals something about rows, so the reads behind it must be confirmed too (rule 5).
      await this.#fenceReads();
      return errorOf(output);
    }
    this.#cleanUp();
    return this.#whyAborted(ending);
  }

  /** The error for a transaction whose commit request has left, and that is known not to have committed. */
  #whyAborted(result: RequestResult): SprintError {
    if (this.#cancellation !== undefined) return this.#cancellation;
    const error = result.type === 'aborted' ? errorOf(result) : conflict('One of its shards did not vote in time');
    return this.remainingMs < 0 && error.code !== 'TIMEOUT' && error.code !== 'CANCELLED' ? timedOut() : error;
  }

  /** Has each shard confirm that the transaction kept its locks until now, and that the shard has not been replaced. */
  async #fenceReads(signal?: AbortSignal): Promise<void> {
    const [shard] = this.#branches.keys();
    if (shard === undefined) return;
    const result = await this.#client.askAll(
      this.#toAllBranches(this.#endBody()),
      ({ type }) => type !== 'released',
      signal,
    );
    if (result.type === 'released') return;
    this.#cleanUp();
    throw this.#errorFor(result, shard);
  }

  /** Tells every participant to end the transaction, without waiting for the answers. */
  #cleanUp(): void {
    const expiresMs = this.#client.clock.nowMs() + CLEAN_UP_MS;
    for (const shard of this.#branches.keys()) {
      this.#client.links.ask({ shard, body: this.#endBody(), deadlineMs: expiresMs, expiresMs, done: () => {} });
    }
  }

  #endBody(): Body {
    return { type: 'end', client: this.#options.session, sequence: this.#sequence, stampMs: 0 };
  }

  #toAllBranches(body: Body): Omit<RequestOptions, 'done'>[] {
    const { deadlineMs } = this.#options;
    const expiresMs = Math.max(deadlineMs, this.#client.clock.nowMs()) + GRACE_MS;
    return [...this.#branches.values()].map(({ shard, location }) => ({
      shard,
      body,
      deadlineMs,
      expiresMs,
      pinned: location,
    }));
  }

  #errorFor(result: RequestResult, shard: number): SprintError {
    if (this.#cancellation !== undefined) return this.#cancellation;
    if (result.type === 'aborted') return errorOf(result);
    if (result.type === 'expired') return this.#client.unansweredError(shard);
    return conflict('One of its shards moved or went out of reach');
  }
}
