// Runs a transaction's request as far as its locks allow: a whole transaction of the fast path, or one turn of an open
// transaction. What has run to its end goes on to `Termination`, or is answered.

import type { Incarnation } from '../log-service/log-service.js';
import type { Procedures } from '../protocol/procedure.js';
import { bytesOfBody, LARGE_BYTES } from '../protocol/request-size.js';
import type { Answer, BodyOf, Commit, Output, ShardReply, StepResult } from '../protocol/shard-messages.js';
import type { Runtime } from '../runtime/runtime.js';
import { NO_ROOM_FOR_TURN } from './failures.js';
import type { Gathered } from './gathered.js';
import type { Load } from './load.js';
import type { LockManager } from './locks/lock-manager.js';
import type { Replica } from './replica.js';
import { newTurn, type Open, type ShardTransaction, type Turn } from './shard-transaction.js';
import type { Speculation } from './speculation.js';
import { StepRunner } from './step-runner.js';
import type { Work } from './storage/local-transaction.js';
import type { Termination } from './termination.js';

const NOT_KEPT: Answer = {
  type: 'aborted',
  code: 'CONFLICT',
  message: 'A large result was lost on its way, and the shard had no room to keep it. Run the transaction again.',
};

export interface ExecutorParts {
  readonly replica: Replica;
  readonly log: Incarnation;
  readonly procedures: Procedures;
  readonly locks: LockManager<ShardTransaction>;
  readonly speculation: Speculation<ShardTransaction>;
  readonly termination: Termination;
  readonly load: Load<ShardTransaction>;
  answer(transaction: ShardTransaction, answer: Answer): void;
  notify(transaction: ShardTransaction, notice: ShardReply): void;
}

export class Executor {
  readonly #runtime: Runtime;
  readonly #parts: ExecutorParts;
  readonly #steps: StepRunner<ShardTransaction>;

  constructor(runtime: Runtime, parts: ExecutorParts) {
    this.#runtime = runtime;
    this.#parts = parts;
    this.#steps = new StepRunner(parts.replica, parts.procedures, parts.locks, runtime.clock);
  }

  advance(transaction: ShardTransaction): void {
    if (transaction.state.kind === 'held') this.#start(transaction, transaction.state.body);
    const { state } = transaction;
    if (state.kind === 'instant') this.#runInstant(transaction, state.body);
    else if (state.kind === 'only-turn') this.#runOnlyTurn(transaction, state.body, state.commit);
    else if (state.kind === 'open') this.#runTurn(transaction, state);
    if (this.#parts.locks.isWaiting(transaction)) this.#runtime.meter.count('lock_waits');
  }

  #start(transaction: ShardTransaction, body: BodyOf<'run' | 'execute'>): void {
    if (body.type === 'run') transaction.state = { kind: 'instant', body };
    else if (body.commit && this.#parts.termination.releasesAtVote(body.commit.participants)) {
      transaction.state = { kind: 'only-turn', body, commit: body.commit };
    } else this.#open(transaction, body);
  }

  #open(transaction: ShardTransaction, body: BodyOf<'execute'>): Open {
    const work = this.#parts.replica.database.begin('open', body.foreignKeys);
    const progress = newTurn(body);
    transaction.instant = false;
    transaction.state = { kind: 'open', work, turn: 0, progress, catalogChecked: false, woundedTicks: undefined };
    return transaction.state;
  }

  #runInstant(transaction: ShardTransaction, body: BodyOf<'run'>): void {
    const { replica, speculation, termination } = this.#parts;
    if (!this.#steps.enter(transaction)) return;
    const work = replica.database.begin(speculation.isActive ? 'speculative' : 'instant', body.foreignKeys);
    const gathered = { results: [], resultBytes: 0 };
    const output = this.#staleness(body.catalog) ?? this.#steps.run(transaction, work, body.steps, gathered);
    if (output === 'blocked') {
      work.abort();
      return;
    }
    // SQLite keeps what a statement did before it failed under OR FAIL.
    const keep =
      output.type === 'results' || (body.mode === 'statement' && output.type === 'failed' && !work.rolledBack);
    this.#charge(transaction, work, gathered, speculation.isActive);
    termination.completeRun(transaction, work, output, keep);
  }

  /**
   * A first turn that is also the last runs like the fast path: in one go, and holding no row while it waits.
   * Unless it then votes, it is taken back and runs again as an ordinary turn.
   */
  #runOnlyTurn(transaction: ShardTransaction, body: BodyOf<'execute'>, commit: Commit): void {
    // It queues for the shard like an open transaction, or a stream of released votes would keep DDL out for ever.
    if (!transaction.instant && !this.#steps.enter(transaction)) return;
    transaction.instant = true;
    const work = this.#parts.replica.database.begin('speculative', body.foreignKeys);
    const gathered = { results: [], resultBytes: 0 };
    const output = this.#staleness(body.catalog) ?? this.#steps.run(transaction, work, body.groups.flat(), gathered);
    // Exclusive work cannot be undone once SQLite has committed it, so among several shards it has to keep its locks.
    const mayVote = !work.exclusive || commit.participants.length === 1;
    if (output !== 'blocked') this.#charge(transaction, work, gathered, true);
    if (
      mayVote &&
      output !== 'blocked' &&
      output.type === 'results' &&
      this.#commit(transaction, work, commit, output.results)
    )
      return;
    work.abort();
    this.#parts.load.produce(transaction, 0);
    if (output !== 'blocked') this.#runTurn(transaction, this.#open(transaction, body));
  }

  #runTurn(transaction: ShardTransaction, open: Open): void {
    const { load, locks, speculation, termination } = this.#parts;
    const { work, progress: turn } = open;
    if ('type' in turn || !this.#steps.enter(transaction)) return;
    const { groups, catalog, reserve, foreignKeys, commit } = turn.body;
    speculation.observe(transaction);
    work.foreignKeys = foreignKeys;
    const stale = open.catalogChecked ? undefined : this.#staleness(catalog);
    open.catalogChecked ||= catalog !== null && stale === undefined;
    for (let steps = groups[turn.outputs.length]; steps !== undefined; steps = groups[turn.outputs.length]) {
      const output = stale ?? this.#steps.run(transaction, work, steps, turn);
      if (output === 'blocked') return this.#keepWhileBlocked(transaction, turn);
      turn.outputs.push(output);
      turn.results = [];
    }
    const { outputs } = turn;
    this.#charge(transaction, work, turn, commit !== undefined);
    if (commit && stale === undefined && outputs.every((output) => output.type === 'results')) {
      const results = outputs.flatMap((output) => output.results);
      if (this.#commit(transaction, work, commit, results)) return;
    }
    const answer: Answer = {
      type: 'executed',
      outputs,
      writes: locks.writes(transaction),
      ticket: reserve ? this.#reserve(transaction) : null,
      mayRefuse: work.exclusive || work.rolledBack,
    };
    const reply = (): void => {
      if (transaction.state !== open) return;
      open.progress = load.keepAnswer(transaction, turn.resultBytes) ? answer : NOT_KEPT;
      this.#parts.answer(transaction, answer);
    };
    // The client keeps a catalog for later transactions, so it must be one that has committed.
    if (stale === undefined) reply();
    else termination.fence(reply);
  }

  /** A turn's results so far stay for as long as it waits for a lock. */
  #keepWhileBlocked(transaction: ShardTransaction, { body, resultBytes }: Turn): void {
    if (resultBytes < LARGE_BYTES || transaction.state.kind !== 'open') return;
    const { load, termination } = this.#parts;
    if (!load.keepAnswer(transaction, bytesOfBody(body) + resultBytes))
      termination.abort(transaction, NO_ROOM_FOR_TURN);
  }

  /** A work that SQLite commits ahead of its outcome is `speculative`: its undo records stay as long as its answer. */
  #charge(transaction: ShardTransaction, work: Work, { resultBytes }: Gathered, speculative: boolean): void {
    this.#parts.load.produce(transaction, resultBytes + (speculative ? work.undoBytes : 0));
  }

  /** Tells whether the last turn has ended the transaction. If not, its client does so in the ordinary way. */
  #commit(transaction: ShardTransaction, work: Work, commit: Commit, results: readonly StepResult[]): boolean {
    const { replica, termination } = this.#parts;
    const ticket = commit.participants.length === 1 ? 0 : this.#reserve(transaction);
    if (ticket === null) return false;
    const participants = commit.participants.map((each) => (each.shard === replica.shard ? { ...each, ticket } : each));
    return termination.commitLastTurn(transaction, work, { participants, writes: commit.writes }, results);
  }

  #staleness(version: number | null): Output | undefined {
    const { catalog } = this.#parts.replica.database;
    return version === null || version === catalog.version ? undefined : { type: 'stale', catalog };
  }

  #reserve(transaction: ShardTransaction): number | null {
    const { name, sequence } = transaction;
    const { shard } = this.#parts.replica;
    const ticket: number | undefined = this.#parts.log.reserve(name, () =>
      this.#parts.notify(transaction, { type: 'lapsed', sequence, shard, ticket: ticket ?? 0 }),
    );
    return ticket ?? null;
  }
}
