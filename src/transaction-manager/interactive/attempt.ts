// One attempt at a transaction, as its caller sees it: the queue of its statements, and the ways to end it.

import { rolledBack, type StepResult } from '../../protocol/shard-messages.js';
import type { ConnectionState } from '../../query/connection-state.js';
import type { ClusterClient } from '../requests/cluster-client.js';
import { type Attempt, OpenTransaction } from './interactive-transaction.js';
import type { Call, Planner } from '../routing-cache.js';
import { type Statement, StatementQueue } from './statement-queue.js';

export class Running {
  readonly transaction: OpenTransaction;
  readonly statements: StatementQueue;
  /** The Database's state, and the transaction's copy of it at the start and now. */
  readonly #shared: ConnectionState;
  readonly #initial: ConnectionState;
  readonly #state: ConnectionState;
  /** Of `commitAfter`. Once there is one, `commit` and `release` only report how it went. */
  #ending: Promise<unknown> | undefined;
  /** A statement's own failure that ended `commitAfter`. It is final, so a callback may throw something else for it. */
  #fencedFailure: { readonly error: unknown } | undefined;

  constructor(client: ClusterClient, planner: Planner, shared: ConnectionState, attempt: Omit<Attempt, 'state'>) {
    this.#shared = shared;
    this.#initial = { ...shared };
    this.#state = { ...shared };
    this.transaction = new OpenTransaction(client, { ...attempt, state: this.#state });
    this.statements = new StatementQueue(this.transaction, planner, this.#state, client.waitingRoom);
  }

  /** Waits for its statements, then commits. */
  async commit(): Promise<void> {
    await (this.#ending ?? this.#commit());
  }

  /** Runs one more statement or call, and commits with it. If anything fails, the transaction ends without a change. */
  commitAfter(prepare: () => Statement | Call): Promise<StepResult> {
    const ending = this.#commitAfter(prepare);
    this.#ending = ending;
    return ending;
  }

  /** Waits for its statements, then ends without a change, unless `commitAfter` has ended it. Throws unless what it read stands. */
  async release(): Promise<void> {
    if (this.#ending === undefined) return this.#release();
    try {
      await this.#ending;
    } catch (error) {
      if (error !== this.#fencedFailure?.error) throw error;
    }
  }

  async #commitAfter(prepare: () => Statement | Call): Promise<StepResult> {
    let result: StepResult;
    try {
      result = await this.statements.last(prepare());
    } catch (error) {
      await this.#release();
      this.#fencedFailure = { error };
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
    await this.transaction.commit();
    const state = this.#state;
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
    while (this.statements.running !== undefined) await this.statements.running;
    this.statements.close();
  }
}
