// Runs a transaction's request as far as its locks allow: a whole transaction of the fast path, or one roundTrip of an interactive
// transaction. What has run to its end goes on to `Termination`, or is answered.

import type { Incarnation } from '../log-service/log-service.js';
import type { Procedures } from '../protocol/procedure.js';
import { bytesOfBody, LARGE_BYTES } from '../protocol/request-size.js';
import type { Answer, BodyOf, Commit, GroupOutput, ShardReply, StepResult } from '../protocol/shard-messages.js';
import type { Runtime } from '../runtime/runtime.js';
import { NO_ROOM_TO_WAIT } from './failures.js';
import type { LockManager } from './locks/lock-manager.js';
import type { MemoryBudget } from './memory-budget.js';
import type { Replica } from './replica.js';
import type { ResultBuffer } from './result-buffer.js';
import { type Interactive, newRoundTrip, type RoundTrip, type ShardTransaction } from './shard-transaction.js';
import type { Speculation } from './speculation.js';
import { StepRunner } from './step-runner.js';
import type { LocalTransaction } from './storage/local-transaction.js';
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
  readonly budget: MemoryBudget<ShardTransaction>;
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
    if (state.kind === 'one-shot') this.#runOneShot(transaction, state.body);
    else if (state.kind === 'single-round-trip') this.#runSingleRoundTrip(transaction, state.body, state.commit);
    else if (state.kind === 'interactive') this.#runRoundTrip(transaction, state);
    if (this.#parts.locks.isWaiting(transaction)) this.#runtime.meter.count('lock_waits');
  }

  #start(transaction: ShardTransaction, body: BodyOf<'run' | 'execute'>): void {
    if (body.type === 'run') transaction.state = { kind: 'one-shot', body };
    else if (body.commit && this.#parts.termination.releasesAtVote(body.commit.participants)) {
      transaction.state = { kind: 'single-round-trip', body, commit: body.commit };
    } else this.#beginInteractive(transaction, body);
  }

  #beginInteractive(transaction: ShardTransaction, body: BodyOf<'execute'>): Interactive {
    const local = this.#parts.replica.database.begin('interactive', body.foreignKeys);
    const progress = newRoundTrip(body);
    transaction.oneShot = false;
    transaction.state = {
      kind: 'interactive',
      local,
      roundTrip: 0,
      progress,
      catalogChecked: false,
      woundedTicks: undefined,
    };
    return transaction.state;
  }

  #runOneShot(transaction: ShardTransaction, body: BodyOf<'run'>): void {
    const { replica, speculation, termination } = this.#parts;
    if (!this.#steps.enter(transaction)) return;
    const local = replica.database.begin(speculation.isActive ? 'speculative' : 'one-shot', body.foreignKeys);
    const buffer = { results: [], resultBytes: 0 };
    const output = this.#staleness(body.catalog) ?? this.#steps.run(transaction, local, body.steps, buffer);
    if (output === 'blocked') {
      local.abort();
      return;
    }
    // SQLite keeps what a statement did before it failed under OR FAIL.
    const keep =
      output.type === 'results' || (body.mode === 'statement' && output.type === 'failed' && !local.rolledBack);
    this.#charge(transaction, local, buffer, speculation.isActive);
    termination.completeOneShot(transaction, local, output, keep);
  }

  /**
   * A first roundTrip that is also the last runs like the fast path: in one go, and holding no row while it waits.
   * Unless it then votes, it is taken back and runs again as an ordinary roundTrip.
   */
  #runSingleRoundTrip(transaction: ShardTransaction, body: BodyOf<'execute'>, commit: Commit): void {
    // It queues for the shard like an interactive transaction, or a stream of released votes would keep DDL out for ever.
    if (!transaction.oneShot && !this.#steps.enter(transaction)) return;
    transaction.oneShot = true;
    const local = this.#parts.replica.database.begin('speculative', body.foreignKeys);
    const buffer = { results: [], resultBytes: 0 };
    const output = this.#staleness(body.catalog) ?? this.#steps.run(transaction, local, body.groups.flat(), buffer);
    // Exclusive local cannot be undone once SQLite has committed it, so among several shards it has to keep its locks.
    const mayVote = !local.exclusive || commit.participants.length === 1;
    if (output !== 'blocked') this.#charge(transaction, local, buffer, true);
    if (
      mayVote &&
      output !== 'blocked' &&
      output.type === 'results' &&
      this.#commit(transaction, local, commit, output.results)
    )
      return;
    local.abort();
    this.#parts.budget.produce(transaction, 0);
    if (output !== 'blocked') this.#runRoundTrip(transaction, this.#beginInteractive(transaction, body));
  }

  #runRoundTrip(transaction: ShardTransaction, interactive: Interactive): void {
    const { budget, locks, speculation, termination } = this.#parts;
    const { local, progress: roundTrip } = interactive;
    if ('type' in roundTrip || !this.#steps.enter(transaction)) return;
    const { groups, catalog, reserve, foreignKeys, commit } = roundTrip.body;
    speculation.observe(transaction);
    local.foreignKeys = foreignKeys;
    const stale = interactive.catalogChecked ? undefined : this.#staleness(catalog);
    interactive.catalogChecked ||= catalog !== null && stale === undefined;
    for (let steps = groups[roundTrip.outputs.length]; steps !== undefined; steps = groups[roundTrip.outputs.length]) {
      const output = stale ?? this.#steps.run(transaction, local, steps, roundTrip);
      if (output === 'blocked') return this.#keepWhileBlocked(transaction, roundTrip);
      roundTrip.outputs.push(output);
      roundTrip.results = [];
    }
    const { outputs } = roundTrip;
    this.#charge(transaction, local, roundTrip, commit !== undefined);
    if (commit && stale === undefined && outputs.every((output) => output.type === 'results')) {
      const results = outputs.flatMap((output) => output.results);
      if (this.#commit(transaction, local, commit, results)) return;
    }
    const answer: Answer = {
      type: 'executed',
      outputs,
      writes: locks.writes(transaction),
      ticket: reserve ? this.#reserve(transaction) : null,
      mayRefuse: local.exclusive || local.rolledBack,
    };
    const reply = (): void => {
      if (transaction.state !== interactive) return;
      interactive.progress = budget.keepAnswer(transaction, roundTrip.resultBytes) ? answer : NOT_KEPT;
      this.#parts.answer(transaction, answer);
    };
    // The client keeps a catalog for later transactions, so it must be one that has committed.
    if (stale === undefined) reply();
    else termination.fence(reply);
  }

  /** A roundTrip's results so far stay for as long as it waits for a lock. */
  #keepWhileBlocked(transaction: ShardTransaction, { body, resultBytes }: RoundTrip): void {
    if (resultBytes < LARGE_BYTES || transaction.state.kind !== 'interactive') return;
    const { budget, termination } = this.#parts;
    if (!budget.keepAnswer(transaction, bytesOfBody(body) + resultBytes))
      termination.abort(transaction, NO_ROOM_TO_WAIT);
  }

  /** A local that SQLite commits ahead of its outcome is `speculative`: its undo records stay as long as its answer. */
  #charge(
    transaction: ShardTransaction,
    local: LocalTransaction,
    { resultBytes }: ResultBuffer,
    speculative: boolean,
  ): void {
    this.#parts.budget.produce(transaction, resultBytes + (speculative ? local.undoBytes : 0));
  }

  /** Tells whether the last roundTrip has ended the transaction. If not, its client does so in the ordinary way. */
  #commit(
    transaction: ShardTransaction,
    local: LocalTransaction,
    commit: Commit,
    results: readonly StepResult[],
  ): boolean {
    const { replica, termination } = this.#parts;
    const ticket = commit.participants.length === 1 ? 0 : this.#reserve(transaction);
    if (ticket === null) return false;
    const participants = commit.participants.map((each) => (each.shard === replica.shard ? { ...each, ticket } : each));
    return termination.commitLastRoundTrip(transaction, local, { participants, writes: commit.writes }, results);
  }

  #staleness(version: number | null): GroupOutput | undefined {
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
