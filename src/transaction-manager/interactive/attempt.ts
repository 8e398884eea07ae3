// One attempt at an interactive transaction, as the application's side uses it: a queue to which it issues statements,
// and the ways to end it. A transaction that is retried after a conflict gets a new attempt.

import { rolledBack, type StepResult } from '../../protocol/shard-messages.js';
import type { ConnectionState } from '../../query/connection-state.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { ClusterClient } from '../requests/cluster-client.js';
import type { RoutingCache } from '../routing-cache.js';
import type { ProcedureTask, StatementTask } from '../tasks.js';
import type { TransactionProtocol } from './interactive-transaction.js';
import { StatementQueue } from './statement-queue.js';

export class Attempt {
  readonly transaction: TransactionProtocol;
  readonly statements: StatementQueue;
  /**
   * The caller's connection state, such as `last_insert_rowid()`. The attempt works on the copy `#state`, and merges
   * what has changed since `#initial` back when it commits.
   */
  readonly #shared: ConnectionState;
  readonly #initial: ConnectionState;
  readonly #state: ConnectionState;
  /** The result of `commitAfter`. Once that has been called, `commit` and `release` only report how it ended. */
  #ending: Promise<unknown> | undefined;
  /**
   * The statement error that ended `commitAfter`, once the reads behind it are confirmed. No retry follows such an
   * error, so the application's callback may catch it and throw another.
   */
  #confirmedFailure: { readonly error: unknown } | undefined;

  constructor(
    client: ClusterClient,
    routing: RoutingCache,
    shared: ConnectionState,
    begin: (state: ConnectionState) => TransactionProtocol,
  ) {
    this.#shared = shared;
    this.#initial = { ...shared };
    this.#state = { ...shared };
    this.transaction = begin(this.#state);
    this.statements = new StatementQueue(this.transaction, routing, this.#state, client.queueBudget);
  }

  /** Waits for the issued statements, then commits. */
  async commit(): Promise<void> {
    await (this.#ending ?? this.#commit());
  }

  /** Runs one more statement or call, and commits with it. If anything fails, the transaction ends without a change. */
  commitAfter(prepare: () => StatementTask | ProcedureTask): Promise<StepResult> {
    const ending = this.#commitAfter(prepare);
    this.#ending = ending;
    return ending;
  }

  /**
   * Waits for the issued statements, then ends the transaction without a change, unless `commitAfter` has already ended
   * it. Throws unless the shards confirm what it read (rule 5).
   */
  async release(): Promise<void> {
    if (this.#ending === undefined) return this.#release();
    try {
      await this.#ending;
    } catch (error) {
      if (error !== this.#confirmedFailure?.error) throw error;
    }
  }

  async #commitAfter(prepare: () => StatementTask | ProcedureTask): Promise<StepResult> {
    let result: StepResult;
    try {
      result = await this.statements.last(prepare());
    } catch (error) {
      await this.#release();
      this.#confirmedFailure = { error };
      throw error;
    }
    await this.#commit();
    return result;
  }

  async #commit(): Promise<void> {
    await this.#drain();
    if (this.statements.rolledBack) {
      await this.transaction.release();
      throw rolledBack();
    }
    const { beforeCommit } = this.statements;
    if (beforeCommit)
      await beforeCommit().catch((error) => this.transaction.release().then(() => Promise.reject(error)));
    await this.transaction.commit();
    const state = this.#state;
    if (state.legacyAlterTable !== this.#initial.legacyAlterTable)
      this.#shared.legacyAlterTable = state.legacyAlterTable;
    if (!this.transaction.writes && state.changes === this.#initial.changes) return;
    this.#shared.lastInsertRowid = state.lastInsertRowid;
    this.#shared.changes = state.changes;
    this.#shared.totalChanges += state.totalChanges - this.#initial.totalChanges;
  }

  async #release(): Promise<void> {
    await this.#drain();
    await this.transaction.release();
  }

  async #drain(): Promise<void> {
    while (this.statements.drained !== undefined) await this.statements.drained;
    this.statements.close();
  }
}

/** Runs the body, and ends the attempt. After a `conflict`, the body should run again in a new one. */
export async function runAttempt<Result>(
  attempt: Attempt,
  body: (attempt: Attempt) => Promise<Result>,
): Promise<{ value: Result } | { error: unknown; conflict: boolean }> {
  const { transaction } = attempt;
  try {
    let value: Result;
    try {
      value = await new Promise<Result>((resolve, reject) => {
        // A body that is waiting for something outside the database must not hold its caller past the deadline.
        transaction.onOverdue = reject;
        body(attempt).then(resolve, reject);
      });
    } catch (error) {
      // The body may have thrown because it saw an inconsistent state. In that case `release` throws CONFLICT instead.
      await attempt.release();
      return { error, conflict: false };
    }
    await attempt.commit();
    return { value };
  } catch (error) {
    return { error, conflict: error instanceof SprintError && error.code === 'CONFLICT' };
  } finally {
    transaction.stopDeadlineTimer();
  }
}
