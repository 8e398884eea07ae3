// Serves one incarnation of a shard: takes transactions' requests, and hands each once to the `Executor` or to
// `Termination`. No timer here decides an outcome: a late one only aborts what has not voted, or asks the log to.

import type { Incarnation, Participant } from '../log-service/log-service.js';
import type { Procedures } from '../protocol/procedure.js';
import { bytesOfBody } from '../protocol/request-size.js';
import {
  type Answer,
  type BodyOf,
  type Failure,
  SHARD_REPLIES,
  type ShardReply,
  type ShardRequest,
  shardService,
  transactionName,
} from '../protocol/shard-messages.js';
import { unreachable } from '../runtime/invariant.js';
import type { NodeId } from '../runtime/network.js';
import type { Cancel, Runtime } from '../runtime/runtime.js';
import { Executor } from './executor.js';
import {
  CROWDED_OUT,
  CULPRIT,
  LOST,
  MAX_TRANSACTIONS,
  NO_ROOM_FOR_REQUEST,
  OVERDUE,
  OVERLOADED,
  WOUNDED,
} from './failures.js';
import { Load } from './load.js';
import { LockManager } from './locks/lock-manager.js';
import type { Replica } from './replica.js';
import { newTurn, type Open, type ShardTransaction, type Voted } from './shard-transaction.js';
import { Speculation } from './speculation.js';
import { Termination } from './termination.js';

// Patience is counted in ticks, so that a pause of our own is not held against anybody else.
const TICK_MS = 50;
/** How long a wounded transaction's client has to end it. */
const WOUND_TICKS = 5;
/** How long a vote waits for the others' once its client has fallen silent. */
const SUSPECT_TICKS = 30;
/**
 * How long a released vote waits for the others', whatever its client does: every answer of the shard waits with it.
 * It has to outlast a busy node's queue, since an abort makes the shard run all its speculative work again.
 */
const RELEASED_TICKS = 60;
/** At this interval, a shard that voted first and has no outcome asks the client to reach the other participants. */
const RELAY_TICKS = 3;
/** How long past its deadline a transaction's client is told to wait for a slow log. */
const DECIDING_MS = 30_000;
const QUIESCE_MS = 100;

const THROTTLED = 'writes are slowed until a checkpoint shrinks it. Write less, or look for failed checkpoints';

type Ask = Extract<ShardRequest, { type: 'ask' }>;

export interface ResourceManagerOptions {
  readonly replica: Replica;
  readonly incarnation: number;
  readonly log: Incarnation;
  readonly procedures: Procedures;
}

export class ResourceManager {
  readonly #runtime: Runtime;
  readonly #replica: Replica;
  readonly #incarnation: number;
  readonly #log: Incarnation;
  readonly #locks: LockManager<ShardTransaction>;
  readonly #load: Load<ShardTransaction>;
  readonly #executor: Executor;
  readonly #termination: Termination;
  readonly #transactions = new Map<string, ShardTransaction>();
  /** Each in order of arrival. They are apart because reads do not wait for a congested log. */
  readonly #heldReads = new Set<ShardTransaction>();
  readonly #heldWrites = new Set<ShardTransaction>();
  readonly #subscriptions: Cancel[];
  /** A request is running. Whoever started it goes on to the waiting ones, so that they do not nest. */
  #advancing = false;
  #stopTicking: Cancel | undefined;
  #quiescing: { done: (() => void) | undefined; readonly cancel: Cancel } | undefined;

  constructor(runtime: Runtime, { replica, incarnation, log, procedures }: ResourceManagerOptions) {
    this.#runtime = runtime;
    this.#replica = replica;
    this.#incarnation = incarnation;
    this.#log = log;
    this.#load = new Load(runtime, replica.database.catalog.shards, () => this.#settle());
    this.#locks = new LockManager({
      resume: (transaction) => this.#advance(transaction),
      wound: (transaction) => this.#wound(transaction),
    });
    const parts = { replica, log, locks: this.#locks, speculation: new Speculation<ShardTransaction>() };
    this.#termination = new Termination(runtime, {
      ...parts,
      finish: (transaction, answer) => this.#finish(transaction, answer),
      rerun: (transactions) => this.#rerun(transactions),
    });
    this.#executor = new Executor(runtime, {
      ...parts,
      procedures,
      load: this.#load,
      termination: this.#termination,
      answer: (transaction, answer) => this.#answer(transaction, answer),
      notify: ({ from }, notice) => this.#send(from, notice),
    });
    this.#subscriptions = [
      runtime.network.listen(shardService(replica.shard), (from, message) => this.receive(from, message)),
      runtime.network.onDisconnect((peer) => this.#onDisconnect(peer)),
    ];
  }

  /** Starts no new transaction, and gives those under way a moment to end. Cancelling resumes service. */
  quiesce(done: () => void): Cancel {
    this.#quiescing?.cancel();
    const waitMs = this.#transactions.size === 0 ? 0 : QUIESCE_MS;
    const quiescing = { done, cancel: this.#runtime.clock.after(waitMs, () => this.#onQuiet()) };
    this.#quiescing = quiescing;
    return () => {
      quiescing.cancel();
      if (this.#quiescing === quiescing) this.#quiescing = undefined;
    };
  }

  /** Closes neither the replica nor the log. */
  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    this.#stopTicking?.();
    this.#quiescing?.cancel();
    this.#quiescing = undefined;
    for (const client of new Set([...this.#transactions.values()].map(({ from }) => from))) {
      this.#send(client, { type: 'gone', shard: this.#replica.shard, incarnation: this.#incarnation });
    }
    this.#transactions.clear();
    this.#heldReads.clear();
    this.#heldWrites.clear();
    this.#load.close();
  }

  receive(from: NodeId, message: ShardRequest): void {
    if (message.type === 'ask') this.#onAsk(from, message);
    else if (message.type === 'probe') this.#onProbe(from, message);
    else if (message.type === 'vote') this.#onVoteRequest(from, message);
    else if (message.type === 'no-vote') this.#onNoVote(transactionName(message));
    else if (message.type === 'wounded') this.#onWoundedElsewhere(from, transactionName(message));
    else this.#greet(from);
    this.#settle();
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
    if (transaction?.state.kind === 'open') {
      transaction.stampMs = Math.max(transaction.stampMs, body.stampMs);
      this.#onCommit(transaction, transaction.state, body);
    }
    // All the voter's answers wait for the outcome, so it should not have to find this out by a timeout.
    if (transaction?.state.kind === 'voted') return;
    const { client, sequence } = body;
    this.#runtime.network.send(from, shardService(voter), { type: 'no-vote', client, sequence });
  }

  #onNoVote(name: string): void {
    const transaction = this.#transactions.get(name);
    if (transaction?.state.kind === 'voted') this.#suspect(transaction, transaction.state);
  }

  #onWoundedElsewhere(from: NodeId, name: string): void {
    const transaction = this.#transactions.get(name);
    if (transaction?.from !== from || transaction.run !== undefined) return;
    const { state } = transaction;
    // The client lives, and its last turn may be in another node's queue. Overruled now, that turn's vote would be doomed.
    if (state.kind === 'open' && state.woundedTicks !== undefined) state.woundedTicks = WOUND_TICKS - RELEASED_TICKS;
    else if (state.kind !== 'open' || !('type' in state.progress)) this.#wound(transaction);
  }

  #onAsk(from: NodeId, ask: Ask): void {
    if (!this.isMeantForMe(ask)) {
      this.#greet(from);
      return;
    }
    const name = transactionName(ask.body);
    const known = this.#transactions.get(name);
    if (known === undefined) this.#onFirstAsk(from, ask, name);
    // A client numbers its requests in order, and no longer waits for an earlier one.
    else if (known.from !== from || ask.request >= (known.request ?? 0)) this.#onLaterAsk(known, from, ask);
  }

  /** What ran on one incarnation cannot go on, or run again unseen, on the next (rules 3 and 7). */
  isMeantForMe(ask: Ask): boolean {
    return ask.incarnation === this.#incarnation;
  }

  #onFirstAsk(from: NodeId, ask: Ask, name: string): void {
    const { body } = ask;
    const transaction = this.#describe(from, ask, name);
    // An idle shard has no tick to make room.
    if (this.#stopTicking === undefined) this.#replica.requests.sweep(this.#runtime.clock.wallMs());
    const ending = transaction.readOnly ? 'new' : this.#replica.requests.find(body);
    // If the client's clock is behind, none of its ids would run until it heard our time.
    if (ending === 'forgotten' || (ending !== 'new' && body.stampMs <= this.#replica.requests.horizonMs))
      this.#greet(from);
    if (ending === 'forgotten') {
      this.#answer(transaction, { type: 'forgotten' });
    } else if (ending !== 'new' && ending.type === 'committed') {
      this.#answer(transaction, ending);
    } else if (this.#transactions.size >= MAX_TRANSACTIONS) {
      // The others would wait for a fence. Their clients ask again.
      if (ending === 'new' && 'ageMs' in body) this.#termination.abort(transaction, OVERLOADED);
    } else {
      this.#transactions.set(name, transaction);
      this.#stopTicking ??= this.#runtime.clock.every(TICK_MS, () => this.#onTick());
      if (ending !== 'new') this.#termination.answerFenced(transaction, ending);
      else if (body.type === 'run' || (body.type === 'execute' && this.#isNextTurn(body, 0)))
        this.#takeOn(transaction, body);
      else this.#termination.answerFenced(transaction, this.#termination.bar(transaction, LOST));
    }
  }

  #describe(from: NodeId, { request, timeoutMs, orphan = false, body }: Ask, name: string): ShardTransaction {
    const startedMs = this.#runtime.clock.nowMs();
    return {
      name,
      client: body.client,
      sequence: body.sequence,
      stampMs: body.stampMs,
      ageMs: 'ageMs' in body ? body.ageMs : 0,
      orphan,
      startedMs,
      deadlineMs: startedMs + timeoutMs,
      run: body.type === 'run' ? body : undefined,
      instant: body.type === 'run',
      readOnly: body.type === 'run' && body.mode === 'read',
      state: { kind: 'answering' },
      dependency: undefined,
      outputBytes: 0,
      keptBytes: 0,
      from,
      request,
    };
  }

  #onLaterAsk(transaction: ShardTransaction, from: NodeId, { request, body }: Ask): void {
    const { state } = transaction;
    if (body.type === 'execute' && state.kind === 'open' && body.turn < state.turn) return;
    transaction.from = from;
    transaction.request = request;
    transaction.stampMs = Math.max(transaction.stampMs, body.stampMs);
    switch (body.type) {
      case 'run':
        break;
      case 'execute':
        if (state.kind === 'open') this.#onExecute(transaction, state, body);
        break;
      case 'commit':
        if (state.kind === 'open') this.#onCommit(transaction, state, body);
        break;
      case 'end':
        this.#onEnd(transaction);
        break;
      default:
        unreachable(body);
    }
  }

  #onExecute(transaction: ShardTransaction, open: Open, body: BodyOf<'execute'>): void {
    if (body.turn === open.turn) {
      if ('type' in open.progress) this.#answer(transaction, open.progress);
    } else if (this.#isNextTurn(body, open.turn + 1) && 'type' in open.progress) {
      const wounded = open.woundedTicks !== undefined;
      open.turn = body.turn;
      open.progress = newTurn(body);
      if (!this.#load.keepRequest(transaction, bytesOfBody(body)))
        this.#termination.abort(transaction, NO_ROOM_FOR_REQUEST);
      // A wounded transaction may still commit, as long as it waits for nothing.
      else if (!wounded || body.commit) this.#advance(transaction);
      if (wounded && transaction.state === open) this.#termination.abort(transaction, WOUNDED);
    } else {
      this.#termination.abort(transaction, LOST);
    }
  }

  #onCommit(transaction: ShardTransaction, open: Open, { participants }: BodyOf<'commit'>): void {
    const wellFormed = 'type' in open.progress && this.#isAmong(participants);
    if (wellFormed) this.#termination.commit(transaction, open.work, participants);
    else this.#termination.abort(transaction, LOST);
  }

  #isNextTurn({ turn, commit }: BodyOf<'execute'>, expected: number): boolean {
    return turn === expected && (!commit || this.#isAmong(commit.participants));
  }

  /** Whether these are distinct shards, and this incarnation is one of them. */
  #isAmong(participants: readonly Participant[]): boolean {
    const { shard, database } = this.#replica;
    return (
      new Set(participants.map((participant) => participant.shard)).size === participants.length &&
      participants.every((participant) => participant.shard < database.catalog.shards) &&
      participants.some((participant) => participant.shard === shard && participant.incarnation === this.#incarnation)
    );
  }

  #onEnd(transaction: ShardTransaction): void {
    const { state } = transaction;
    if (state.kind === 'open') {
      this.#termination.rollBack(transaction);
    } else if (state.kind === 'voted') {
      this.#suspect(transaction, state);
    } else if (state.kind !== 'answering') {
      this.#queueOf(transaction).delete(transaction);
      this.#termination.answerFenced(transaction, this.#termination.bar(transaction, this.#whyOverdue(transaction)));
    }
  }

  #takeOn(transaction: ShardTransaction, body: BodyOf<'run' | 'execute'>): void {
    if (this.#runtime.blame?.isCulprit(transaction)) this.#termination.abort(transaction, CULPRIT);
    else if (this.#load.keepRequest(transaction, bytesOfBody(body))) this.#admit(transaction, body);
    else this.#termination.abort(transaction, NO_ROOM_FOR_REQUEST);
  }

  #admit(transaction: ShardTransaction, body: BodyOf<'run' | 'execute'>): void {
    transaction.state = { kind: 'held', body };
    const queue = this.#queueOf(transaction);
    // A newcomer that went first would take the allowance that the others have been waiting for.
    if (queue.size > 0 || this.#mustHold(transaction)) queue.add(transaction);
    else this.#advance(transaction);
  }

  #queueOf({ readOnly }: ShardTransaction): Set<ShardTransaction> {
    return readOnly ? this.#heldReads : this.#heldWrites;
  }

  /** Every request comes through here before it runs, and again after each wait for a lock. */
  #advance(transaction: ShardTransaction): void {
    if (!this.#load.admit(transaction)) return;
    const { blame } = this.#runtime;
    blame?.begin(transaction, transaction.orphan);
    this.#advancing = true;
    this.#executor.advance(transaction);
    this.#advancing = false;
    blame?.end();
  }

  #rerun(transactions: readonly ShardTransaction[]): void {
    for (const transaction of transactions) this.#load.produce(transaction, 0);
    for (const transaction of transactions)
      if (transaction.run !== undefined) this.#admit(transaction, transaction.run);
    this.#settle();
  }

  #mustHold(transaction: ShardTransaction): boolean {
    if (this.#quiescing !== undefined) return true;
    // A write that never starts can fail cleanly, with the cause. Once voted, its outcome would be unknown.
    // A read's rows would stay in memory until the log is back.
    return (transaction.instant && this.#log.trouble !== undefined) || (!transaction.readOnly && this.#log.congested);
  }

  /**
   * Between turns, a transaction's commit may be on its way, so its client gets to end it. The client then
   * also knows before any lock goes, and shows no more rows. One that has voted waits for no lock, and ends by itself.
   */
  #wound(transaction: ShardTransaction): void {
    const { state } = transaction;
    if (state.kind === 'voted' || state.kind === 'answering') return;
    if (state.kind !== 'open' || !('type' in state.progress)) {
      this.#termination.abort(transaction, WOUNDED);
    } else if (state.woundedTicks === undefined) {
      state.woundedTicks = 0;
      this.#send(transaction.from, { type: 'wounded', sequence: transaction.sequence });
    }
  }

  #suspect(transaction: ShardTransaction, voted: Voted): void {
    voted.quietTicks = SUSPECT_TICKS;
    this.#log.suspect(transaction.name);
  }

  #onDisconnect(peer: NodeId): void {
    for (const transaction of [...this.#transactions.values()]) {
      const { state } = transaction;
      if (transaction.from !== peer) continue;
      if (state.kind === 'voted') this.#suspect(transaction, state);
      else if (state.kind !== 'answering' && transaction.run === undefined) this.#termination.abort(transaction, LOST);
    }
    this.#settle();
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
          this.#answer(transaction, { type: 'aborted', ...this.#whyOverdue(transaction) });
        }
      } else if (nowMs > transaction.deadlineMs) {
        this.#termination.abort(transaction, this.#whyOverdue(transaction));
      } else if (state.kind === 'open' && state.woundedTicks !== undefined && ++state.woundedTicks > WOUND_TICKS) {
        this.#termination.abort(transaction, WOUNDED);
      }
    }
    this.#settle();
  }

  #awaitOutcome(transaction: ShardTransaction, voted: Voted): void {
    const ticks = ++voted.ticks;
    if (++voted.quietTicks === SUSPECT_TICKS || (voted.lockedWork === undefined && ticks === RELEASED_TICKS)) {
      this.#suspect(transaction, voted);
    } else if (voted.first && ticks % RELAY_TICKS === 0 && voted.quietTicks < SUSPECT_TICKS) {
      this.#send(transaction.from, { type: 'voted', sequence: transaction.sequence, participants: voted.participants });
    }
  }

  #whyOverdue(transaction: ShardTransaction): Failure {
    const { state } = transaction;
    if (this.#load.isWaiting(transaction) && this.#log.trouble === undefined) return CROWDED_OUT;
    if (state.kind !== 'held' && state.kind !== 'answering') return OVERDUE;
    const wasThrottled = state.kind === 'held' && !transaction.readOnly && this.#log.isThrottled;
    const cause = this.#log.trouble ?? (wasThrottled ? THROTTLED : 'it did not answer in time');
    return { code: 'UNAVAILABLE', message: `Shard ${this.#replica.shard} could not use its log: ${cause}.` };
  }

  #finish(transaction: ShardTransaction, answer: Answer): void {
    this.#transactions.delete(transaction.name);
    this.#queueOf(transaction).delete(transaction);
    // Between turns nobody waits for the answer. Unwarned, the client would have another shard release a doomed vote.
    if (transaction.request === undefined && answer.type === 'aborted' && answer.code === 'CONFLICT') {
      this.#send(transaction.from, { type: 'wounded', sequence: transaction.sequence });
    }
    this.#answer(transaction, answer);
    this.#load.forget(transaction);
    if (answer.type !== 'aborted' && !this.#advancing) this.#settle();
  }

  /** Starts what no longer has to wait. */
  #settle(): void {
    this.#locks.settle();
    for (let next = this.#load.next(); next !== undefined; next = this.#load.next()) {
      // The log may have become congested in the meantime.
      if (next.state.kind === 'held') this.#admit(next, next.state.body);
      else this.#advance(next);
      this.#locks.settle();
    }
    if (this.#heldReads.size > 0) this.#startHeld(this.#heldReads);
    if (this.#heldWrites.size > 0) this.#startHeld(this.#heldWrites);
    if (
      this.#quiescing?.done !== undefined &&
      this.#transactions.size === this.#heldReads.size + this.#heldWrites.size
    ) {
      this.#runtime.clock.defer(() => this.#onQuiet());
    }
  }

  #startHeld(queue: Set<ShardTransaction>): void {
    for (const transaction of queue) {
      if (this.#mustHold(transaction)) break;
      queue.delete(transaction);
      this.#advance(transaction);
      this.#locks.settle();
    }
  }

  #onQuiet(): void {
    const done = this.#quiescing?.done;
    if (this.#quiescing !== undefined) this.#quiescing.done = undefined;
    done?.();
  }

  #answer(transaction: ShardTransaction, answer: Answer): void {
    this.#load.sent(transaction);
    if (transaction.request === undefined) return;
    this.#send(transaction.from, { type: 'answer', request: transaction.request, answer });
    transaction.request = undefined;
  }

  #send(to: NodeId, reply: ShardReply): void {
    this.#runtime.network.send(to, SHARD_REPLIES, reply);
  }
}
