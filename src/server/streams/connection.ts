// Behaves as one SQLite connection does: it runs one statement at a time, in autocommit or in the transaction that BEGIN
// or SAVEPOINT has opened, and keeps state such as `last_insert_rowid()`.

import { newConnectionState } from '../../query/connection-state.js';
import { NO_RESULT } from '../../query/plan.js';
import type { StatementResult } from '../../query/route.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { performance } from '../../runtime/timers.js';
import { type Control, isSetting } from '../../sql/syntax/control.js';
import type { StatementQueue } from '../../transaction-manager/interactive/statement-queue.js';
import type { StatementTask } from '../../transaction-manager/tasks.js';
import type { Description, Encoding, Failure, Result, Statement } from '../protocol/messages.js';
import { LongRead, unlessLong } from '../readers/long-reads.js';
import { alterColumn } from '../statements/alter-column.js';
import { Bound } from '../statements/bound.js';
import { argumentsOf, type Call, resultOfCall } from '../statements/call.js';
import { describe } from '../statements/describe.js';
import { type Prepared, prepare } from '../statements/prepared.js';
import { type Delivery, type Ran, ranFrom, runBound } from '../statements/rows.js';
import type { Context } from './context.js';
import { OpenTransaction } from './open-transaction.js';
import type { Reply } from './reply.js';

const NOTHING: Ran = { columns: [], changes: 0, lastInsertRowid: null, rows: [], more: undefined };

export class Connection {
  /** Its client has the read-only token. */
  readonly readOnly: boolean;
  readonly #context: Context;
  readonly #state = newConnectionState();
  #transaction: OpenTransaction | undefined;
  #isClosed = false;

  constructor(context: Context, readOnly: boolean) {
    this.#context = context;
    this.readOnly = readOnly;
  }

  /** Undefined in autocommit. */
  get transaction(): OpenTransaction | undefined {
    return this.#transaction;
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** Throws if the statement fails. It gives a `Failure` only if it has succeeded and its rows cannot be sent. */
  async execute(statement: Statement, reply: Reply): Promise<Result | Failure> {
    const startedMs = performance.now();
    const bound = this.#bind(statement, this.#transaction?.beginning.readOnly ?? false);
    const { prepared } = bound;
    const delivery = reply.deliveryFor(prepared, statement.wantRows);
    const ran = prepared.isSpecial
      ? ranFrom(bound, await this.#runSpecial(bound), delivery, reply.encoding)
      : await this.#runPlain(bound, delivery, reply.encoding);
    return reply.add(ran, delivery, performance.now() - startedMs);
  }

  /**
   * Runs a whole transaction, from its BEGIN to its COMMIT, as the library runs a batch: in one request if it needs
   * only one shard, and again after a conflict. If this throws, nothing has committed, or else the code says so.
   */
  async executeWhole(statements: readonly Statement[], reply: Reply): Promise<(Result | Failure)[]> {
    const startedMs = performance.now();
    const { beginsReadOnly } = prepare(statements[0]?.sql ?? '');
    const all = statements.map((statement) => this.#bind(statement, beginsReadOnly));
    const deliveryAt = (index: number): Delivery => (statements[index]?.wantRows ? 'memory' : 'none');
    const inner = all.slice(1, -1).map((bound, index) => ({ bound, delivery: deliveryAt(index + 1) }));
    const rans = await this.#runAlone(inner, reply.encoding, async (watch) => {
      const tasks = inner.map(({ bound }) => watch(bound, bound.task()));
      const results = await this.#context.manager.batch(this.#state, tasks, this.#deadlineMs());
      return inner.map(({ bound, delivery }, index) =>
        ranFrom(bound, results[index] ?? NO_RESULT, delivery, reply.encoding),
      );
    });
    const durationMs = (performance.now() - startedMs) / all.length;
    const outcomes: (Result | Failure)[] = [];
    for (const index of all.keys()) outcomes.push(await reply.add(rans[index - 1] ?? NOTHING, 'memory', durationMs));
    return outcomes;
  }

  describe(sql: string): Promise<Description> {
    this.#checkOpen();
    return describe(prepare(sql), this.#runTask);
  }

  /** Rolls back. A statement that runs outside a transaction goes on to its end. */
  close(): void {
    this.#isClosed = true;
    this.#transaction?.abort();
  }

  #bind(statement: Statement, readOnly: boolean): Bound {
    this.#checkOpen();
    const prepared = prepare(statement.sql);
    return new Bound(prepared, prepared.bind(statement), readOnly || this.readOnly);
  }

  async #runPlain(bound: Bound, delivery: Delivery, encoding: Encoding): Promise<Ran> {
    if (this.#transaction) return runBound(bound, delivery, encoding, this.#runTask);
    const [ran = NOTHING] = await this.#runAlone([{ bound, delivery }], encoding, async (watch) => [
      await runBound(bound, delivery, encoding, (task) => this.#runTask(watch(bound, task))),
    ]);
    return ran;
  }

  /**
   * Runs statements that are a transaction of their own, by `runHere`. If they only read, and the plan of one turns out
   * to be long, a reader thread runs them instead.
   */
  async #runAlone(
    statements: readonly { readonly bound: Bound; readonly delivery: Delivery }[],
    encoding: Encoding,
    runHere: (watch: (bound: Bound, task: StatementTask) => StatementTask) => Promise<Ran[]>,
  ): Promise<Ran[]> {
    const { readers, timeoutMs, meter } = this.#context;
    if (!readers || statements.some(({ bound }) => bound.prepared.verb !== 'select')) return runHere((_, task) => task);
    try {
      return await runHere(unlessLong);
    } catch (error) {
      if (!(error instanceof LongRead)) throw error;
      meter.count('long_reads');
      const selects = statements.map(({ bound, delivery }) => ({
        sql: bound.prepared.sql,
        values: bound.values,
        delivery,
      }));
      return readers.read({ selects, state: this.#state, isBinary: encoding.isBinary, timeoutMs });
    }
  }

  readonly #runTask = (task: StatementTask): Promise<StatementResult> =>
    this.#transaction
      ? this.#transaction.run((statements) => statements.statement(task))
      : this.#context.manager.statement(this.#state, task, this.#deadlineMs());

  async #runSpecial({ prepared, values }: Bound): Promise<StatementResult> {
    const { control, call, columnChange, sql } = prepared;
    if (call) return this.#call(call, argumentsOf(call, values));
    if (columnChange) return this.#atomically((statements) => alterColumn(statements, columnChange));
    if (control && isSetting(control)) return this.#runTask({ sql, params: undefined });
    if (control) await this.#control(control, prepared);
    return NO_RESULT;
  }

  #atomically(issue: (statements: StatementQueue) => Promise<StatementResult>): Promise<StatementResult> {
    if (this.#transaction) return this.#transaction.run(issue);
    const options = { state: this.#state, deadlineMs: this.#deadlineMs() };
    return this.#context.manager.transaction(({ statements }) => issue(statements), options);
  }

  async #call({ name }: Call, args: unknown): Promise<StatementResult> {
    const { manager } = this.#context;
    return resultOfCall(
      await (this.#transaction
        ? this.#transaction.run((statements) => statements.call(manager.routing.call(name, args)))
        : manager.call(this.#state, name, args, this.#deadlineMs())),
    );
  }

  async #control(control: Control, { sql, beginsReadOnly }: Prepared): Promise<void> {
    const transaction = this.#transaction;
    if (transaction === undefined) return this.#begin(control, beginsReadOnly);
    if (control.verb === 'begin') throw sqliteError('cannot start a transaction within a transaction');
    if (control.verb === 'rollback') return this.#rollBack(transaction);
    if (transaction.isCommittedBy(control)) {
      await transaction.commit();
      this.#transaction = undefined;
    } else {
      await this.#runTask({ sql, params: undefined });
      transaction.note(control);
    }
  }

  #begin(control: Control, readOnly: boolean): void {
    const { verb } = control;
    const savepoint = 'name' in control ? control.name : undefined;
    if (verb === 'release' || verb === 'rollbackTo') throw sqliteError(`no such savepoint: ${savepoint}`);
    if (verb === 'commit' || verb === 'rollback') throw sqliteError(`cannot ${verb} - no transaction is active`);
    const beginning = { readOnly, savepoint, deadlineMs: this.#deadlineMs() };
    this.#transaction = new OpenTransaction(this.#context.manager, this.#state, beginning);
  }

  async #rollBack(transaction: OpenTransaction): Promise<void> {
    try {
      await transaction.rollBack();
      this.#transaction = undefined;
    } catch (error) {
      // After a conflict the batch runs the transaction again, so it stays.
      if (!(error instanceof SprintError && error.code === 'CONFLICT')) this.#transaction = undefined;
      throw error;
    }
  }

  #deadlineMs(): number {
    const { manager, timeoutMs } = this.#context;
    return manager.client.clock.nowMs() + timeoutMs;
  }

  #checkOpen(): void {
    if (this.#isClosed) throw new SprintError('MISUSE', 'The stream is closed.');
  }
}

function sqliteError(message: string): SprintError {
  return new SprintError('SQLITE_ERROR', message);
}
