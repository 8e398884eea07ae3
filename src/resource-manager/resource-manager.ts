// Serves one incarnation of a shard: takes transactions' requests, runs each once under locks, and
// hands them to `Termination`. No timer here decides an outcome: a late one only aborts what has not
// voted, or asks the log to.

import type { Incarnation } from '../log-service/log-service.js';
import { unreachable } from '../runtime/invariant.js';
import type { NodeId } from '../runtime/network.js';
import type { Cancel, Runtime } from '../runtime/runtime.js';
import { LockManager } from './locks/lock-manager.js';
import {
  type Answer,
  type BodyOf,
  type Failure,
  type Output,
  SHARD_REPLIES,
  type ShardReply,
  type ShardRequest,
  shardService,
  transactionName,
} from './messages.js';
import type { Procedures } from './procedure.js';
import type { Replica } from './replica.js';
import type { Open, ShardTransaction } from './shard-transaction.js';
import { StepRunner } from './step-runner.js';
import { Termination } from './termination.js';

// Patience is counted in ticks, so that a pause of our own is not held against anybody else.
const TICK_MS = 50;
/** How long a wounded transaction's client has to end it. */
const WOUND_TICKS = 5;
/** How long a vote waits for the others' once its client has fallen silent. */
const SUSPECT_TICKS = 30;
const QUIESCE_MS = 100;
const MAX_TRANSACTIONS = 20_000;

const WOUNDED: Failure = {
  code: 'CONFLICT',
  message: 'An older transaction needed the same rows. Run this one again.',
};
const LOST: Failure = {
  code: 'CONFLICT',
  message: 'The transaction lost touch with one of its shards, and was rolled back. Run it again.',
};
const OVERDUE: Failure = {
  code: 'TIMEOUT',
  message: 'The deadline passed, and the transaction was rolled back. End what holds its rows, or raise timeoutMs.',
};
const OVERLOADED: Failure = {
  code: 'LIMIT',
  message: `The shard already has ${MAX_TRANSACTIONS} transactions under way. Send fewer at once.`,
};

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
  readonly #steps: StepRunner<ShardTransaction>;
  readonly #termination: Termination;
  readonly #transactions = new Map<string, ShardTransaction>();
  /** In order of arrival. */
  readonly #held = new Set<ShardTransaction>();
  readonly #subscriptions: Cancel[];
  #stopTicking: Cancel | undefined;
  #quiescing: { done: (() => void) | undefined; readonly cancel: Cancel } | undefined;

  constructor(runtime: Runtime, { replica, incarnation, log, procedures }: ResourceManagerOptions) {
    this.#runtime = runtime;
    this.#replica = replica;
    this.#incarnation = incarnation;
    this.#log = log;
    this.#locks = new LockManager({
      resume: (transaction) => this.#advance(transaction),
      wound: (transaction) => this.#wound(transaction),
    });
    this.#steps = new StepRunner(replica, procedures, this.#locks, runtime.clock);
    this.#termination = new Termination(runtime, { replica, log, locks: this.#locks }, (transaction, answer) =>
      this.#finish(transaction, answer),
    );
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
    this.#held.clear();
  }

  receive(from: NodeId, message: ShardRequest): void {
    if (message.type === 'ask') this.#onAsk(from, message);
    else if (message.type === 'probe') this.#onProbe(from, message);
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
    } else if (transaction.state.kind === 'voted' && transaction.state.quietTicks < SUSPECT_TICKS) {
      transaction.state.quietTicks = 0;
    }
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
    if (ending === 'forgotten') {
      // If the client's clock is behind, all its ids would look forgotten until it heard our time.
      this.#greet(from);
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
      else if (body.type === 'run' || (body.type === 'execute' && body.turn === 0)) this.#admit(transaction, body);
      else this.#termination.answerFenced(transaction, this.#termination.bar(transaction, LOST));
    }
  }

  #describe(from: NodeId, { request, timeoutMs, body }: Ask, name: string): ShardTransaction {
    const startedMs = this.#runtime.clock.nowMs();
    return {
      name,
      client: body.client,
      sequence: body.sequence,
      stampMs: body.stampMs,
      ageMs: 'ageMs' in body ? body.ageMs : 0,
      startedMs,
      deadlineMs: startedMs + timeoutMs,
      instant: body.type === 'run',
      readOnly: body.type === 'run' && body.mode === 'read',
      state: { kind: 'answering' },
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
    } else if (open.woundedTicks !== undefined) {
      this.#termination.abort(transaction, WOUNDED);
    } else if (body.turn === open.turn + 1 && 'type' in open.progress) {
      open.turn = body.turn;
      open.progress = { body, outputs: [], results: [], resultBytes: 0 };
      this.#advance(transaction);
    } else {
      this.#termination.abort(transaction, LOST);
    }
  }

  #onCommit(transaction: ShardTransaction, open: Open, { participants }: BodyOf<'commit'>): void {
    const { shard, database } = this.#replica;
    const wellFormed =
      'type' in open.progress &&
      new Set(participants.map((participant) => participant.shard)).size === participants.length &&
      participants.every((participant) => participant.shard < database.catalog.shards) &&
      participants.some((participant) => participant.shard === shard && participant.incarnation === this.#incarnation);
    if (wellFormed) this.#termination.commit(transaction, open.work, participants);
    else this.#termination.abort(transaction, LOST);
  }

  #onEnd(transaction: ShardTransaction): void {
    const { state } = transaction;
    if (state.kind === 'open') {
      this.#termination.rollBack(transaction);
    } else if (state.kind === 'voted') {
      this.#suspect(transaction, state);
    } else if (state.kind !== 'answering') {
      this.#held.delete(transaction);
      this.#termination.answerFenced(transaction, this.#termination.bar(transaction, this.#whyOverdue(transaction)));
    }
  }

  #admit(transaction: ShardTransaction, body: BodyOf<'run' | 'execute'>): void {
    transaction.state = { kind: 'held', body };
    if (this.#mustHold(transaction)) this.#held.add(transaction);
    else this.#advance(transaction);
  }

  #mustHold(transaction: ShardTransaction): boolean {
    if (this.#quiescing !== undefined) return true;
    // A write that never starts can fail cleanly, with the cause. Once voted, its outcome would be unknown.
    // A read's rows would stay in memory until the log is back.
    return (transaction.instant && this.#log.trouble !== undefined) || (!transaction.readOnly && this.#log.congested);
  }

  /** Runs a transaction as far as its locks allow. */
  #advance(transaction: ShardTransaction): void {
    if (transaction.state.kind === 'held') {
      const { body } = transaction.state;
      transaction.state = body.type === 'run' ? { kind: 'instant', body } : this.#open(body);
    }
    const { state } = transaction;
    if (state.kind === 'instant') this.#runInstant(transaction, state.body);
    else if (state.kind === 'open') this.#runTurn(transaction, state);
    if (this.#locks.isWaiting(transaction)) this.#runtime.meter.count('lock_waits');
  }

  #open(body: BodyOf<'execute'>): Open {
    const work = this.#replica.database.begin('open', body.foreignKeys);
    const progress = { body, outputs: [], results: [], resultBytes: 0 };
    return { kind: 'open', work, turn: 0, progress, catalogChecked: false, woundedTicks: undefined };
  }

  #runInstant(transaction: ShardTransaction, body: BodyOf<'run'>): void {
    if (!this.#steps.enter(transaction)) return;
    const work = this.#replica.database.begin('instant', body.foreignKeys);
    const gathered = { results: [], resultBytes: 0 };
    const output = this.#staleness(body.catalog) ?? this.#steps.run(transaction, work, body.steps, gathered);
    if (output === 'blocked') {
      work.abort();
      return;
    }
    // SQLite keeps what a statement did before it failed under OR FAIL.
    const keep =
      output.type === 'results' || (body.mode === 'statement' && output.type === 'failed' && !work.rolledBack);
    this.#termination.completeRun(transaction, work, output, keep);
  }

  #runTurn(transaction: ShardTransaction, open: Open): void {
    const turn = open.progress;
    if ('type' in turn || !this.#steps.enter(transaction)) return;
    const { groups, catalog, reserve, foreignKeys } = turn.body;
    open.work.foreignKeys = foreignKeys;
    const stale = open.catalogChecked ? undefined : this.#staleness(catalog);
    open.catalogChecked ||= catalog !== null && stale === undefined;
    for (let steps = groups[turn.outputs.length]; steps !== undefined; steps = groups[turn.outputs.length]) {
      const output = stale ?? this.#steps.run(transaction, open.work, steps, turn);
      if (output === 'blocked') return;
      turn.outputs.push(output);
      turn.results = [];
    }
    const ticket = reserve ? this.#reserve(transaction) : null;
    const answer: Answer = { type: 'executed', outputs: turn.outputs, writes: this.#locks.writes(transaction), ticket };
    const reply = (): void => {
      if (transaction.state !== open) return;
      open.progress = answer;
      this.#answer(transaction, answer);
    };
    // The client keeps a catalog for later transactions, so it must be one that has committed.
    if (stale === undefined) reply();
    else this.#termination.fence(reply);
  }

  #staleness(version: number | null): Output | undefined {
    const { catalog } = this.#replica.database;
    return version === null || version === catalog.version ? undefined : { type: 'stale', catalog };
  }

  #reserve(transaction: ShardTransaction): number | null {
    const { name, sequence } = transaction;
    const ticket: number | undefined = this.#log.reserve(name, () =>
      this.#send(transaction.from, { type: 'lapsed', sequence, shard: this.#replica.shard, ticket: ticket ?? 0 }),
    );
    return ticket ?? null;
  }

  /**
   * Between turns, a transaction's commit may be on its way, so its client gets to end it. The client then
   * also knows before any lock goes, and shows no more rows. One that has voted waits for no lock, and ends by itself.
   */
  #wound(transaction: ShardTransaction): void {
    const { state } = transaction;
    if (state.kind !== 'open') return;
    if (!('type' in state.progress)) {
      this.#termination.abort(transaction, WOUNDED);
    } else if (state.woundedTicks === undefined) {
      state.woundedTicks = 0;
      this.#send(transaction.from, { type: 'wounded', sequence: transaction.sequence });
    }
  }

  #suspect(transaction: ShardTransaction, voted: { quietTicks: number }): void {
    voted.quietTicks = SUSPECT_TICKS;
    this.#log.suspect(transaction.name);
  }

  #onDisconnect(peer: NodeId): void {
    for (const transaction of [...this.#transactions.values()]) {
      const { state } = transaction;
      if (transaction.from !== peer) continue;
      if (state.kind === 'open') this.#termination.abort(transaction, LOST);
      else if (state.kind === 'voted') this.#suspect(transaction, state);
      else if (state.kind === 'held' && !transaction.instant) this.#termination.abort(transaction, LOST);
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
        if (++state.quietTicks === SUSPECT_TICKS) this.#suspect(transaction, state);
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

  #whyOverdue({ state }: ShardTransaction): Failure {
    if (state.kind === 'instant' || state.kind === 'open') return OVERDUE;
    const cause = this.#log.trouble ?? 'it did not answer in time';
    return { code: 'UNAVAILABLE', message: `Shard ${this.#replica.shard} could not use its log: ${cause}.` };
  }

  #finish(transaction: ShardTransaction, answer: Answer): void {
    this.#transactions.delete(transaction.name);
    this.#held.delete(transaction);
    this.#answer(transaction, answer);
    if (answer.type !== 'aborted') this.#settle();
  }

  /** Starts what no longer has to wait. */
  #settle(): void {
    this.#locks.settle();
    for (const transaction of this.#held) {
      if (this.#mustHold(transaction)) break;
      this.#held.delete(transaction);
      this.#advance(transaction);
      this.#locks.settle();
    }
    if (this.#quiescing?.done !== undefined && this.#transactions.size === this.#held.size) {
      this.#runtime.clock.defer(() => this.#onQuiet());
    }
  }

  #onQuiet(): void {
    const done = this.#quiescing?.done;
    if (this.#quiescing !== undefined) this.#quiescing.done = undefined;
    done?.();
  }

  #answer(transaction: ShardTransaction, answer: Answer): void {
    if (transaction.request === undefined) return;
    this.#send(transaction.from, { type: 'answer', request: transaction.request, answer });
    transaction.request = undefined;
  }

  #send(to: NodeId, reply: ShardReply): void {
    this.#runtime.network.send(to, SHARD_REPLIES, reply);
  }
}
