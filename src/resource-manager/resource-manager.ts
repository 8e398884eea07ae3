// A resource manager serves one incarnation of a shard. It receives the requests of transactions, recognizes those that
// were sent again, and hands each new one to `Admission` or to `Termination`.
//
// No timer here decides an outcome. A timeout only aborts a transaction that has not voted, or asks the log service to
// vote abort for the participants that are late.

import { MAX_SHARDS } from '../log-service/limits.js';
import type { Incarnation, Participant } from '../log-service/log-service.js';
import type { Multicast } from '../multicast/multicast.js';
import type { ProcedureVersions } from '../procedures/versions.js';
import { bytesOfBody } from '../protocol/request-size.js';
import {
  type Answer,
  type BodyOf,
  CANCELLED,
  SHARD_REPLIES,
  type ShardReply,
  type ShardRequest,
  shardService,
  transactionName,
} from '../protocol/shard-messages.js';
import { unreachable } from '../runtime/invariant.js';
import type { NodeId } from '../runtime/network.js';
import type { Cancel, Runtime } from '../runtime/runtime.js';
import { fold } from '../sql/names.js';
import { Admission } from './admission.js';
import { CutPause } from './cut-pause.js';
import { Executor } from './executor.js';
import { ABANDONED, LOST, MAX_TRANSACTIONS, NO_ROOM_FOR_REQUEST, OVERLOADED, WOUNDED } from './failures.js';
import type { CancelReason, Inspector } from './inspection/inspector.js';
import { LockManager } from './locks/lock-manager.js';
import { MemoryBudget } from './memory-budget.js';
import { CallOrder } from './ordered/call-order.js';
import { Quiescence } from './quiescence.js';
import type { Replica } from './replica.js';
import {
  type Ask,
  type Interactive,
  newRoundTrip,
  newTransaction,
  type ShardTransaction,
  type Voted,
} from './shard-transaction.js';
import { ShardWatch } from './shard-watch.js';
import { Speculation } from './speculation.js';
import { Termination } from './termination.js';

// Waits are counted in ticks and not in elapsed time, so that a pause of this process is not blamed on others.
const TICK_MS = 50;
/** How long the client of a wounded transaction has to end it, before the shard aborts it. */
const WOUND_TICKS = 5;
/** How long a transaction that has voted waits for the other participants' votes, once its client is silent. */
const SUSPECT_TICKS = 30;
/**
 * How long a released vote waits for the other participants' votes, whatever its client does. Every answer of the shard
 * waits with it. Yet the wait has to outlast a busy node's queue, since an abort makes the shard run all its
 * speculative transactions again.
 */
const RELEASED_TICKS = 60;
/** At this interval, a shard that voted first and has no outcome asks the client to make the others vote. */
const RELAY_TICKS = 3;
/** For how long past a transaction's deadline its client is told to keep waiting for a slow log. */
const DECIDING_MS = 30_000;
/** After this long without an outcome from another log group, that group is taken to be down. */
const STRANDED_TICKS = 40;

export interface ResourceManagerOptions {
  readonly replica: Replica;
  readonly incarnation: number;
  readonly log: Incarnation;
  readonly procedures: ProcedureVersions;
  readonly inspector: Inspector;
  readonly multicast?: Pick<Multicast, 'receive'> | undefined;
  /** A reshard has begun or ended. */
  reshardChanged?(): void;
}

export class ResourceManager {
  readonly #runtime: Runtime;
  readonly #replica: Replica;
  readonly #incarnation: number;
  readonly #log: Incarnation;
  readonly #locks: LockManager<ShardTransaction>;
  readonly #budget: MemoryBudget<ShardTransaction>;
  readonly #admission: Admission;
  readonly #termination: Termination;
  readonly #cutPause: CutPause;
  readonly #quiescence: Quiescence;
  readonly #transactions = new Map<string, ShardTransaction>();
  /** The transactions that have been cancelled, and not yet rolled back. */
  readonly #cancelled = new Set<ShardTransaction>();
  readonly #watch: ShardWatch;
  readonly #subscriptions: Cancel[];
  readonly #reshardChanged: (() => void) | undefined;
  #reshard: number | undefined;
  #stopTicking: Cancel | undefined;
  #isCheckingIncarnation = false;

  constructor(runtime: Runtime, options: ResourceManagerOptions) {
    const { replica, incarnation, log, procedures, inspector, multicast } = options;
    this.#reshardChanged = options.reshardChanged;
    this.#runtime = runtime;
    this.#replica = replica;
    this.#incarnation = incarnation;
    this.#log = log;
    replica.database.provide(({ deployment }) => procedures.of(deployment)?.functions);
    this.#budget = new MemoryBudget(runtime, replica.database.catalog.shards, () => this.#runWaiting());
    const order =
      multicast &&
      new CallOrder(runtime, multicast, {
        shard: replica.shard,
        incarnation,
        transactions: this.#transactions,
        abort: (transaction, failure) => this.#termination.abort(transaction, failure),
        obstacleOf: (transaction) => this.#locks.obstacleOf(transaction)?.owner,
        reranked: () => this.#locks.rerank(),
        eased: () => this.#runWaiting(),
      });
    this.#locks = new LockManager(
      {
        resume: (transaction) => this.#admission.advance(transaction),
        wound: (transaction) => this.#wound(transaction),
      },
      order && ((one, other) => order.ranks.precedes(one, other)),
    );
    this.#watch = new ShardWatch(runtime, inspector, replica, this.#locks);
    const parts = {
      replica,
      log,
      locks: this.#locks,
      watch: this.#watch,
      order,
      speculation: new Speculation<ShardTransaction>(),
    };
    this.#termination = new Termination(runtime, {
      ...parts,
      finish: (transaction, answer) => this.#finish(transaction, answer),
      rerun: (transactions) => {
        this.#admission.readmit(transactions);
        this.#runWaiting();
      },
    });
    const executor = new Executor(runtime, {
      ...parts,
      procedures,
      budget: this.#budget,
      termination: this.#termination,
      answer: (transaction, answer) => this.#answer(transaction, answer),
      notify: ({ from }, notice) => this.#send(from, notice),
    });
    this.#admission = new Admission(runtime, {
      ...parts,
      executor,
      budget: this.#budget,
      termination: this.#termination,
      isPaused: () => this.#quiescence.isPaused || this.#cutPause.isPaused,
    });
    this.#quiescence = new Quiescence(runtime.clock, {
      hasTransactions: () => this.#transactions.size > 0,
      isQuiet: () => this.#transactions.size === this.#admission.heldCount,
      awaitsOtherGroup: () =>
        [...this.#transactions.values()].some(
          ({ state }) =>
            state.kind === 'voted' && state.ticks > STRANDED_TICKS && log.isDecidedElsewhere?.(state.participants),
        ),
    });
    this.#cutPause = new CutPause(runtime, {
      shard: replica.shard,
      incarnation,
      log,
      openedShards: () => replica.database.catalog.resharded?.opened ?? replica.database.catalog.shards,
      votesCast: () => this.#termination.votesCast,
      begun: () => this.#undecidedCommits(),
      vote: (commit) => this.#voteIfOpen(commit),
      resumed: () => this.#runWaiting(),
    });
    this.#subscriptions = [
      order?.open() ?? (() => {}),
      runtime.network.listen(shardService(replica.shard), (from, message) => this.receive(from, message)),
      runtime.network.onDisconnect((peer) => this.#onDisconnect(peer)),
      inspector.add(replica.shard, {
        activity: () => Array.from(this.#transactions.values(), (each) => this.#watch.activityOf(each)),
        locks: () => this.#watch.locks(),
        tables: () =>
          replica.database.tableSizes().map(({ table, rows, bytes }) => [table, replica.shard, rows, bytes]),
        hasObject: (wanted) => replica.database.catalog.objects.some(({ table }) => fold(table) === wanted),
        cancel: (name, reason) => this.#cancel(name, reason),
      }),
    ];
  }

  /** Brings the shard to rest for a handover, and then calls `done`. Cancelling resumes service. */
  quiesce(done: () => void): Cancel {
    this.#quiescence.begin(done);
    return () => this.#quiescence.end();
  }

  /** Stops serving. The replica and the log stay open, since they belong to the caller. */
  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    this.#stopTicking?.();
    this.#quiescence.end();
    for (const client of new Set([...this.#transactions.values()].map(({ from }) => from))) {
      this.#send(client, { type: 'gone', shard: this.#replica.shard, incarnation: this.#incarnation });
    }
    this.#transactions.clear();
    this.#cutPause.close();
    this.#cancelled.clear();
    this.#admission.close();
    this.#budget.close();
  }

  receive(from: NodeId, message: ShardRequest): void {
    if (this.#cancelled.size > 0) this.#abortCancelled();
    if (this.#cutPause.isPaused) this.#cutPause.postpone(() => this.receive(from, message));
    else if (message.type === 'ask') this.#onAsk(from, message);
    else if (message.type === 'probe') this.#onProbe(from, message);
    else if (message.type === 'vote') this.#onVoteRequest(from, message);
    else if (message.type === 'no-vote') this.#onNoVote(transactionName(message));
    else if (message.type === 'wounded') this.#onWoundedElsewhere(from, transactionName(message));
    else this.#onHello(from, message.known);
    this.#runWaiting();
  }

  /**
   * An idle incarnation does not hear that it was replaced, and the supervisor may have missed a successor that soon
   * died. A client that met the successor sends no request here, so the shard asks the log with a fence of its own.
   */
  #onHello(from: NodeId, known: number): void {
    if (known > this.#incarnation && !this.#isCheckingIncarnation) {
      this.#isCheckingIncarnation = true;
      this.#log.fence(() => {
        this.#isCheckingIncarnation = false;
      });
    }
    this.#greet(from);
  }

  #greet(to: NodeId): void {
    const timeMs = Math.max(this.#runtime.clock.wallMs(), this.#replica.requests.horizonMs + 1);
    this.#send(to, { type: 'serving', shard: this.#replica.shard, incarnation: this.#incarnation, timeMs });
  }

  #onProbe(from: NodeId, probe: Extract<ShardRequest, { type: 'probe' }>): void {
    const transaction = this.#transactions.get(transactionName(probe));
    if (transaction?.from !== from || transaction.request !== probe.request) {
      this.#send(from, { type: 'idle', request: probe.request, attempt: probe.attempt });
      return;
    }
    const { state } = transaction;
    if (state.kind === 'voted' && state.quietTicks < SUSPECT_TICKS) state.quietTicks = 0;
    const lateMs = this.#runtime.clock.nowMs() - transaction.deadlineMs;
    const awaitsLog = state.kind === 'voted' || state.kind === 'answering';
    if (awaitsLog && lateMs > 0 && lateMs < DECIDING_MS && this.#log.trouble === undefined) {
      this.#send(from, { type: 'deciding', request: probe.request });
    }
  }

  #onVoteRequest(from: NodeId, { voter, incarnation, body }: Extract<ShardRequest, { type: 'vote' }>): void {
    const transaction = incarnation === this.#incarnation ? this.#transactions.get(transactionName(body)) : undefined;
    if (transaction !== undefined) this.#voteIfOpen(body);
    // If this shard has not voted, it tells the voter so. All the voter's answers wait for the outcome, and would
    // otherwise wait for a timeout.
    if (transaction?.state.kind === 'voted') return;
    const { client, sequence } = body;
    this.#runtime.network.send(from, shardService(voter), { type: 'no-vote', client, sequence });
  }

  #voteIfOpen(commit: BodyOf<'commit'>): void {
    const transaction = this.#transactions.get(transactionName(commit));
    if (transaction?.state.kind !== 'interactive') return;
    transaction.stampMs = Math.max(transaction.stampMs, commit.stampMs);
    this.#onCommit(transaction, transaction.state, commit);
  }

  #undecidedCommits(): BodyOf<'commit'>[] {
    return [...this.#transactions.values()].flatMap(({ client, sequence, stampMs, state }) =>
      state.kind === 'voted' ? [{ type: 'commit', client, sequence, stampMs, participants: state.participants }] : [],
    );
  }

  #onNoVote(name: string): void {
    const transaction = this.#transactions.get(name);
    if (transaction?.state.kind === 'voted') this.#suspect(transaction, transaction.state);
  }

  #onWoundedElsewhere(from: NodeId, name: string): void {
    const transaction = this.#transactions.get(name);
    if (transaction?.from !== from || transaction.run !== undefined) return;
    const { state } = transaction;
    // The client is alive, and its last round trip may be waiting in another node's queue. Aborting here now would doom
    // the vote that comes with that round trip, so the client gets more time.
    if (state.kind === 'interactive' && state.woundedTicks !== undefined)
      state.woundedTicks = WOUND_TICKS - RELEASED_TICKS;
    else if (state.kind !== 'interactive' || !('type' in state.progress)) this.#wound(transaction);
  }

  #onAsk(from: NodeId, ask: Ask): void {
    if (!this.isMeantForMe(ask)) {
      this.#greet(from);
      return;
    }
    const name = transactionName(ask.body);
    const known = this.#transactions.get(name);
    if (known === undefined) this.#onFirstAsk(from, ask, name);
    // A client numbers its requests in order, and no longer waits for the answer to an earlier one.
    else if (known.from !== from || ask.request >= (known.request ?? 0)) this.#onLaterAsk(known, from, ask);
  }

  /** A transaction that ran on one incarnation may neither go on nor silently run again on the next (rules 3 and 7). */
  isMeantForMe(ask: Ask): boolean {
    return ask.incarnation === this.#incarnation;
  }

  #onFirstAsk(from: NodeId, ask: Ask, name: string): void {
    const { body } = ask;
    const transaction = newTransaction(from, ask, name, this.#runtime.clock.nowMs());
    // An idle shard does not tick, so nothing else would sweep its request table.
    if (this.#stopTicking === undefined) this.#replica.requests.sweep(this.#runtime.clock.wallMs());
    const ending = transaction.readOnly ? 'new' : this.#replica.requests.find(body);
    // If the client's clock is behind, all its ids look forgotten until it hears the shard's time.
    if (ending === 'forgotten' || (ending !== 'new' && body.stampMs <= this.#replica.requests.horizonMs))
      this.#greet(from);
    if (ending === 'forgotten') {
      this.#answer(transaction, { type: 'forgotten' });
    } else if (ending !== 'new' && ending.type === 'committed') {
      this.#answer(transaction, ending);
    } else if (this.#transactions.size >= MAX_TRANSACTIONS) {
      // Only a new transaction is refused. Any other answer would have to wait for a fence, so the shard stays silent,
      // and the client asks again.
      if (ending === 'new' && 'ageMs' in body) this.#termination.abort(transaction, OVERLOADED);
    } else {
      this.#transactions.set(name, transaction);
      this.#stopTicking ??= this.#runtime.clock.every(TICK_MS, () => this.#onTick());
      if (ending !== 'new') this.#answerEnding(transaction, body, ending);
      else if (body.type === 'run' || (body.type === 'execute' && this.#isNextRoundTrip(body, 0)))
        this.#admission.admit(transaction, body);
      else this.#answerEnding(transaction, body, this.#termination.bar(transaction, LOST));
    }
  }

  #onLaterAsk(transaction: ShardTransaction, from: NodeId, { request, body }: Ask): void {
    const { state } = transaction;
    if (body.type === 'execute' && state.kind === 'interactive' && body.turn < state.roundTrip) return;
    transaction.from = from;
    transaction.request = request;
    transaction.stampMs = Math.max(transaction.stampMs, body.stampMs);
    switch (body.type) {
      case 'run':
        break;
      case 'execute':
        if (state.kind === 'interactive') this.#onExecute(transaction, state, body);
        break;
      case 'commit':
        if (state.kind === 'interactive') this.#onCommit(transaction, state, body);
        break;
      case 'end':
        this.#onEnd(transaction, body);
        break;
      default:
        unreachable(body);
    }
  }

  #onExecute(transaction: ShardTransaction, interactive: Interactive, body: BodyOf<'execute'>): void {
    if (body.turn === interactive.roundTrip) {
      if ('type' in interactive.progress) this.#answer(transaction, interactive.progress);
    } else if (this.#isNextRoundTrip(body, interactive.roundTrip + 1) && 'type' in interactive.progress) {
      const wounded = interactive.woundedTicks !== undefined;
      interactive.roundTrip = body.turn;
      interactive.progress = newRoundTrip(body);
      if (!this.#budget.keepRequest(transaction, bytesOfBody(body)))
        this.#termination.abort(transaction, NO_ROOM_FOR_REQUEST);
      // A wounded transaction may still commit with this round trip, as long as it waits for no lock.
      else if (!wounded || body.commit) this.#admission.advance(transaction);
      if (wounded && transaction.state === interactive) this.#termination.abort(transaction, WOUNDED);
    } else {
      this.#termination.abort(transaction, LOST);
    }
  }

  #onCommit(transaction: ShardTransaction, interactive: Interactive, { participants }: BodyOf<'commit'>): void {
    const wellFormed = 'type' in interactive.progress && this.#isAmong(participants);
    const failure = transaction.cancellation ?? (wellFormed ? undefined : LOST);
    if (failure === undefined) this.#termination.commit(transaction, interactive.local, participants);
    else this.#termination.abort(transaction, failure);
  }

  #isNextRoundTrip({ turn, commit }: BodyOf<'execute'>, expected: number): boolean {
    return turn === expected && (!commit || this.#isAmong(commit.participants));
  }

  /** Whether the participants are distinct shards, and this incarnation is one of them. */
  #isAmong(participants: readonly Participant[]): boolean {
    const { shard, database } = this.#replica;
    // A shard that is outside the catalog does not hear of the shards that others add.
    const { shards, resharded } = database.catalog;
    const opened = shard < shards ? (resharded?.opened ?? shards) : MAX_SHARDS;
    return (
      new Set(participants.map((participant) => participant.shard)).size === participants.length &&
      participants.every((participant) => participant.shard < opened) &&
      participants.some((participant) => participant.shard === shard && participant.incarnation === this.#incarnation)
    );
  }

  #onEnd(transaction: ShardTransaction, body: BodyOf<'end'>): void {
    const { state } = transaction;
    if (state.kind === 'interactive') {
      this.#termination.rollBack(transaction);
    } else if (state.kind === 'voted') {
      this.#suspect(transaction, state);
    } else if (state.kind !== 'answering') {
      this.#admission.remove(transaction);
      this.#answerEnding(
        transaction,
        body,
        this.#termination.bar(transaction, this.#admission.whyOverdue(transaction)),
      );
    }
  }

  /**
   * An ending waits for a fence, because this incarnation may have been replaced by one that committed the transaction.
   * No successor can commit a withdrawn request, so its abort is told at once. Otherwise a write that never started
   * would have an unknown outcome whenever the log is slow.
   */
  #answerEnding(transaction: ShardTransaction, body: Ask['body'], ending: Answer): void {
    if (body.type === 'end' && body.withdrawn && ending.type === 'aborted') this.#finish(transaction, ending);
    else this.#termination.answerFenced(transaction, ending);
  }

  /**
   * Makes a younger transaction give up its locks. Between round trips its commit may be on its way, so its client is
   * asked to end it. The client then also knows before any lock is released, and shows no more rows. A transaction that
   * has voted is left alone, since it waits for no lock and ends by itself.
   */
  #wound(transaction: ShardTransaction): void {
    const { state } = transaction;
    if (state.kind === 'voted' || state.kind === 'answering') return;
    if (state.kind !== 'interactive' || !('type' in state.progress)) {
      this.#watch.conflicts(transaction);
      this.#termination.abort(transaction, WOUNDED);
    } else if (state.woundedTicks === undefined) {
      this.#watch.conflicts(transaction);
      state.woundedTicks = 0;
      this.#send(transaction.from, { type: 'wounded', sequence: transaction.sequence });
    }
  }

  /** This may be called from inside any statement of this node, so the rollback has to wait. */
  #cancel(name: string, reason: CancelReason): boolean {
    const transaction = this.#transactions.get(name);
    if (transaction === undefined || ['voted', 'answering'].includes(transaction.state.kind)) return false;
    transaction.cancellation ??= reason === 'asked' ? CANCELLED : ABANDONED;
    transaction.deadlineMs = Number.NEGATIVE_INFINITY;
    if (this.#cancelled.size === 0) this.#runtime.clock.defer(() => this.#abortCancelled());
    this.#cancelled.add(transaction);
    return true;
  }

  #abortCancelled(): void {
    if (this.#cancelled.size === 0) return;
    for (const transaction of this.#cancelled) {
      const { cancellation = CANCELLED, state } = transaction;
      this.#cancelled.delete(transaction);
      if (state.kind !== 'voted' && state.kind !== 'answering') this.#termination.abort(transaction, cancellation);
    }
    this.#runWaiting();
  }

  #suspect(transaction: ShardTransaction, voted: Voted): void {
    voted.quietTicks = SUSPECT_TICKS;
    this.#log.suspect(transaction.name);
  }

  #onDisconnect(peer: NodeId): void {
    if (this.#cutPause.isPaused) return this.#cutPause.postpone(() => this.#onDisconnect(peer));
    for (const transaction of [...this.#transactions.values()]) {
      const { state } = transaction;
      if (transaction.from !== peer) continue;
      if (state.kind === 'voted') this.#suspect(transaction, state);
      else if (state.kind === 'answering') continue;
      else if (transaction.run !== undefined && transaction.cancellation === undefined) this.#drop(transaction);
      else this.#termination.abort(transaction, transaction.cancellation ?? LOST);
    }
    this.#runWaiting();
  }

  /** Forgets a waiting one-shot transaction, as if its request had been lost. A client that lives sends it again. */
  #drop(transaction: ShardTransaction): void {
    this.#termination.discard(transaction);
    this.#forget(transaction);
    this.#budget.forget(transaction);
  }

  #onTick(): void {
    const nowMs = this.#runtime.clock.nowMs();
    this.#replica.requests.sweep(this.#runtime.clock.wallMs());
    if (this.#transactions.size === 0) {
      this.#stopTicking?.();
      this.#stopTicking = undefined;
    }
    for (const transaction of [...this.#transactions.values()]) {
      const { state } = transaction;
      if (state.kind === 'voted') {
        this.#awaitOutcome(transaction, state);
      } else if (state.kind === 'answering') {
        if (transaction.readOnly && nowMs > transaction.deadlineMs) {
          this.#answer(transaction, { type: 'aborted', ...this.#admission.whyOverdue(transaction) });
        }
      } else if (nowMs > transaction.deadlineMs) {
        this.#termination.abort(transaction, this.#admission.whyOverdue(transaction));
      } else if (
        state.kind === 'interactive' &&
        state.woundedTicks !== undefined &&
        ++state.woundedTicks > WOUND_TICKS
      ) {
        this.#termination.abort(transaction, WOUNDED);
      }
    }
    this.#runWaiting();
  }

  #awaitOutcome(transaction: ShardTransaction, voted: Voted): void {
    const ticks = ++voted.ticks;
    if (++voted.quietTicks === SUSPECT_TICKS || (voted.locked === undefined && ticks === RELEASED_TICKS)) {
      this.#suspect(transaction, voted);
    } else if (voted.first && ticks % RELAY_TICKS === 0 && voted.quietTicks < SUSPECT_TICKS) {
      this.#send(transaction.from, { type: 'voted', sequence: transaction.sequence, participants: voted.participants });
    }
  }

  #finish(transaction: ShardTransaction, answer: Answer): void {
    this.#forget(transaction);
    // Between round trips no request waits for this answer, so the client gets a notice. Otherwise it would send its
    // commit to another shard, which would release a vote that is bound to abort.
    if (transaction.request === undefined && answer.type === 'aborted') {
      const { from, sequence } = transaction;
      if (answer.code === 'CONFLICT') this.#send(from, { type: 'wounded', sequence });
      if (answer.code === 'CANCELLED') this.#send(from, { type: 'cancelled', sequence });
    }
    this.#answer(transaction, answer);
    this.#budget.forget(transaction);
    const reshard = this.#replica.database.catalog.resharding?.id;
    if (reshard !== this.#reshard) this.#reshardChanged?.();
    this.#reshard = reshard;
    if (answer.type !== 'aborted' && !this.#admission.isRunning) this.#runWaiting();
  }

  #forget(transaction: ShardTransaction): void {
    this.#transactions.delete(transaction.name);
    this.#admission.remove(transaction);
    if (transaction.waitingSinceMs !== undefined) this.#watch.resumes(transaction);
  }

  /** Call it after each input, which may have freed locks, memory or room in the log. */
  #runWaiting(): void {
    if (this.#cutPause.isPaused) return;
    this.#admission.runWaiting();
    this.#quiescence.review();
  }

  #answer(transaction: ShardTransaction, answer: Answer): void {
    this.#budget.sent(transaction);
    if (transaction.request === undefined) return;
    this.#send(transaction.from, { type: 'answer', request: transaction.request, answer });
    transaction.request = undefined;
  }

  #send(to: NodeId, reply: ShardReply): void {
    this.#runtime.network.send(to, SHARD_REPLIES, reply);
  }
}
