// Runs a transaction's request as far as its locks allow. A request is either a whole one-shot transaction, or one
// round trip of an interactive transaction. When the request has run, the executor answers it, or hands the transaction
// to `Termination` if the request ends it.

import type { Incarnation } from '../log-service/log-service.js';
import type { ProcedureVersions } from '../procedures/versions.js';
import { bytesOfBody, LARGE_BYTES } from '../protocol/request-size.js';
import type { Answer, BodyOf, Commit, GroupOutput, ShardReply, StepResult } from '../protocol/shard-messages.js';
import type { Runtime } from '../runtime/runtime.js';
import { NO_ROOM_TO_WAIT } from './failures.js';
import type { LockManager } from './locks/lock-manager.js';
import type { MemoryBudget } from './memory-budget.js';
import type { Replica } from './replica.js';
import type { ResultBuffer } from './result-buffer.js';
import { type Interactive, newRoundTrip, type RoundTrip, type ShardTransaction } from './shard-transaction.js';
import type { ShardWatch } from './shard-watch.js';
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
  readonly procedures: ProcedureVersions;
  readonly locks: LockManager<ShardTransaction>;
  readonly speculation: Speculation<ShardTransaction>;
  readonly termination: Termination;
  readonly budget: MemoryBudget<ShardTransaction>;
  readonly watch: ShardWatch;
  answer(transaction: ShardTransaction, answer: Answer): void;
  notify(transaction: ShardTransaction, notice: ShardReply): void;
}

export class Executor {
  readonly #parts: ExecutorParts;
  readonly #steps: StepRunner<ShardTransaction>;

  constructor(runtime: Runtime, parts: ExecutorParts) {
    this.#parts = parts;
    this.#steps = new StepRunner(parts.replica, parts.procedures, parts.locks, runtime.clock, parts.watch);
  }

  advance(transaction: ShardTransaction): void {
    const { locks, watch } = this.#parts;
    if (transaction.waitingSinceMs !== undefined) watch.resumes(transaction);
    if (this.#endIfCancelled(transaction)) return;
    if (transaction.state.kind === 'held') this.#start(transaction, transaction.state.body);
    const { state } = transaction;
    if (state.kind === 'one-shot') this.#runOneShot(transaction, state.body);
    else if (state.kind === 'single-round-trip') this.#runSingleRoundTrip(transaction, state.body, state.commit);
    else if (state.kind === 'interactive') this.#runRoundTrip(transaction, state);
    if (locks.isWaiting(transaction)) watch.waits(transaction);
  }

  /**
   * A cancellation can arrive in the middle of a step, and a procedure may catch the error that it causes. So this check
   * follows every run, whatever its output. `local` is a local transaction that the transaction's state does not hold.
   */
  #endIfCancelled(transaction: ShardTransaction, local?: LocalTransaction): boolean {
    if (transaction.cancellation === undefined) return false;
    local?.abort();
    this.#parts.termination.abort(transaction, transaction.cancellation);
    return true;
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
    if (this.#endIfCancelled(transaction, local)) return;
    if (output === 'blocked') {
      local.abort();
      return;
    }
    // A single statement that fails under OR FAIL keeps the rows that it changed before the failure, as in SQLite.
    const keep =
      output.type === 'results' ||
      (body.mode === 'statement' &&
        output.type === 'failed' &&
        !local.rolledBack &&
        !body.steps.some((step) => 'settles' in step));
    this.#charge(transaction, local, buffer, speculation.isActive);
    termination.completeOneShot(transaction, local, output, keep);
  }

  /**
   * Runs a transaction whose first round trip to this shard also asks for the commit. It runs like a one-shot
   * transaction: without a pause, and holding no row lock while it waits. If it cannot vote afterwards, it is rolled
   * back and runs again as an ordinary round trip.
   */
  #runSingleRoundTrip(transaction: ShardTransaction, body: BodyOf<'execute'>, commit: Commit): void {
    // The transaction queues for the shared shard lock as an interactive one does. Otherwise a stream of released votes
    // could keep a schema change waiting for ever.
    if (!transaction.oneShot && !this.#steps.enter(transaction)) return;
    transaction.oneShot = true;
    const local = this.#parts.replica.database.begin('speculative', body.foreignKeys);
    const buffer = { results: [], resultBytes: 0 };
    const output = this.#staleness(body.catalog) ?? this.#steps.run(transaction, local, body.groups.flat(), buffer);
    if (this.#endIfCancelled(transaction, local)) return;
    // A transaction that took the whole shard cannot be undone once SQLite has committed it. So if it has other
    // participants, it must run again as an interactive transaction, and keep its locks until the outcome.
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
    const { groups, catalog, reserve, foreignKeys, commit, source } = roundTrip.body;
    transaction.source = source;
    speculation.observe(transaction);
    local.foreignKeys = foreignKeys;
    const stale = interactive.catalogChecked ? undefined : this.#staleness(catalog);
    interactive.catalogChecked ||= catalog !== null && stale === undefined;
    for (let steps = groups[roundTrip.outputs.length]; steps !== undefined; steps = groups[roundTrip.outputs.length]) {
      const output = stale ?? this.#steps.run(transaction, local, steps, roundTrip);
      if (this.#endIfCancelled(transaction)) return;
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
    // The client keeps the catalog in a `stale` answer for later transactions, so the answer waits until that catalog
    // is known to have committed.
    if (stale === undefined) reply();
    else termination.fence(reply);
  }

  /**
   * Charges the results so far to the memory budget, since they stay for as long as the round trip waits for a lock.
   */
  #keepWhileBlocked(transaction: ShardTransaction, { body, resultBytes }: RoundTrip): void {
    if (resultBytes < LARGE_BYTES || transaction.state.kind !== 'interactive') return;
    const { budget, termination } = this.#parts;
    if (!budget.keepAnswer(transaction, bytesOfBody(body) + resultBytes))
      termination.abort(transaction, NO_ROOM_TO_WAIT);
  }

  /**
   * Charges a request's output to the memory budget. The undo records of a `speculative` transaction, which SQLite
   * commits ahead of its outcome, count too, since they stay as long as its answer does.
   */
  #charge(
    transaction: ShardTransaction,
    local: LocalTransaction,
    { resultBytes }: ResultBuffer,
    speculative: boolean,
  ): void {
    this.#parts.budget.produce(transaction, resultBytes + (speculative ? local.undoBytes : 0));
  }

  /** Tries to end the transaction with its last round trip. Returns false if its client has to ask for the commit. */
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

  /** A shard that has yet to join, or is retired, takes no part in changes of the catalog, so it confirms none. */
  #staleness(version: number | null): GroupOutput | undefined {
    const { shard, database } = this.#parts.replica;
    const { catalog } = database;
    if (version === null || (version === catalog.version && shard < catalog.shards)) return undefined;
    return { type: 'stale', catalog };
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
