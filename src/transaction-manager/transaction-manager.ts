// The transaction manager is the part of SprintDB that runs inside the application. It sends a transaction by the fast
// path if one request to one shard can do it. Otherwise it runs an interactive transaction, which it retries after a
// conflict. It holds nothing durable. Each call names the `ConnectionState` of its caller, so one manager can serve many.

import type { Multicast } from '../multicast/multicast.js';
import type { ProcedureCode } from '../procedures/versions.js';
import type { Operation } from '../protocol/operations.js';
import { LARGE_BYTES } from '../protocol/request-size.js';
import type { StepResult } from '../protocol/shard-messages.js';
import {
  type ConnectionState,
  mayReadState,
  newConnectionState,
  noteWrite,
  settingPragma,
} from '../query/connection-state.js';
import type { Control, Route, StatementResult } from '../query/route.js';
import { cancelled } from '../runtime/abort.js';
import type { NodeId } from '../runtime/network.js';
import type { ClientRuntime } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import { isSetting } from '../sql/syntax/control.js';
import type { Parameter } from '../sql/values.js';
import { FastPath, type OneShotRequest } from './fast-path.js';
import { Attempt, runAttempt } from './interactive/attempt.js';
import { InteractiveTransaction } from './interactive/interactive-transaction.js';
import { OrderedCalls, type Ordering } from './ordered/ordered-calls.js';
import { ClusterClient } from './requests/cluster-client.js';
import { errorOf, timedOut } from './requests/errors.js';
import { QUEUE_FULL } from './requests/queue-budget.js';
import { SessionPool } from './requests/session-pool.js';
import { RoutingCache } from './routing-cache.js';
import { SnapshotReads } from './snapshots/snapshot-reads.js';
import { bytesOfTask, type ProcedureTask, routeOfTask, type StatementTask } from './tasks.js';

const MAX_INTERACTIVE = 1000;
/** After the immediate retries, the pause before a retry grows by this much each time. */
const BACKOFF_MS = 1;
const IMMEDIATE_RETRIES = 3;
const MAX_BACKOFF_MS = 50;
const REFRESH_MS = 2000;

export interface RunOptions {
  readonly state: ConnectionState;
  readonly deadlineMs: number;
  readonly signal?: AbortSignal | undefined;
  readonly retries?: number | undefined;
  readonly readOnly?: boolean;
  /** The age of an earlier transaction that this one repeats. */
  readonly ageMs?: number | undefined;
  /** The tasks, if known in advance. Their size is charged to the queue budget while they wait for a session. */
  readonly tasks?: readonly (StatementTask | ProcedureTask)[];
  readonly ordering?: Ordering | undefined;
}

export interface Cluster {
  readonly shards: number;
  readonly standbys?: number;
  readonly coordinators: () => readonly NodeId[];
  readonly multicast?: Pick<Multicast, 'send'> | undefined;
}

export class TransactionManager {
  readonly client: ClusterClient;
  readonly routing: RoutingCache;
  readonly #fastPath: FastPath;
  readonly #sessions: SessionPool;
  readonly #snapshots: SnapshotReads;
  readonly #ordered: OrderedCalls | undefined;
  #anyShard = 0;

  constructor(runtime: ClientRuntime, { shards, standbys = 0, coordinators, multicast }: Cluster, code: ProcedureCode) {
    const name = runtime.random.token();
    this.client = new ClusterClient(runtime, shards, coordinators);
    this.routing = new RoutingCache(runtime.clock, shards, code, () =>
      this.#refresh(runtime.clock.nowMs() + REFRESH_MS),
    );
    this.#fastPath = new FastPath(this.client, name);
    this.#snapshots = new SnapshotReads(runtime, this.client, this.routing, standbys);
    this.#sessions = new SessionPool(this.client, `${name}-o`, MAX_INTERACTIVE);
    this.#ordered = multicast && new OrderedCalls(runtime, this.client, multicast);
  }

  /** Runs one statement as a transaction of its own. */
  async statement(
    state: ConnectionState,
    statement: StatementTask,
    deadlineMs: number,
    signal?: AbortSignal,
  ): Promise<StatementResult> {
    for (let triesSnapshot = this.#snapshots.arePossible; ; ) {
      const { catalog, router } = this.routing.latest;
      const planned = this.#route(state, statement);
      if (planned?.type === 'control') return this.#control(state, planned.control);
      if (triesSnapshot && planned !== undefined && router.readsWholeTable(planned)) {
        const read = ({ statements }: Attempt): Promise<StatementResult> => statements.statement(statement);
        const served = await this.#snapshots.run(read, { state, deadlineMs, signal, isLone: true });
        if (served !== undefined) return served.value;
        triesSnapshot = false;
        continue;
      }
      const route = planned?.type === 'distributed' ? planned.fastPath : planned;
      // A statement that could not be routed may still turn out to write.
      const readOnly = planned?.writes === false;
      if (route === undefined)
        return this.#runAsInteractive(statement, { state, deadlineMs, signal, readOnly, tasks: [statement] });
      const { foreignKeys } = state;
      const mode = route.writes ? 'statement' : 'read';
      const request: OneShotRequest = { mode, steps: [route.operation], catalog: catalog.version, foreignKeys };
      const output = await this.#fastPath.run(route.shard ?? this.#pickShard(), request, deadlineMs, signal);
      if (output.type === 'failed') throw this.routing.expired.explain(errorOf(output));
      if (output.type === 'stale') await this.routing.adopt(output.catalog);
      if (output.type === 'spans')
        return this.#runAsInteractive(statement, { state, deadlineMs, signal, tasks: [statement] });
      if (output.type === 'results') {
        const result = output.results[0] as StatementResult;
        if (route.writes) noteWrite(state, result);
        return result;
      }
      this.#checkDeadline(deadlineMs);
    }
  }

  /** Runs statements as one transaction. */
  async batch(
    state: ConnectionState,
    statements: readonly StatementTask[],
    deadlineMs: number,
    signal?: AbortSignal,
  ): Promise<StatementResult[]> {
    for (let spans = false; ; ) {
      const { catalog } = this.routing.latest;
      const plan: OneShardPlan | undefined = spans ? undefined : this.#planForOneShard(state, statements);
      if (plan === undefined)
        return this.transaction((attempt) => runAll(attempt, statements), {
          state,
          deadlineMs,
          signal,
          tasks: statements,
        });
      const { foreignKeys } = state;
      const mode = plan.writes.includes(true) ? 'atomic' : 'read';
      const request: OneShotRequest = { mode, steps: plan.steps, catalog: catalog.version, foreignKeys };
      const output = await this.#fastPath.run(plan.shard ?? this.#pickShard(), request, deadlineMs, signal);
      if (output.type === 'failed') throw this.routing.expired.explain(errorOf(output));
      if (output.type === 'stale') await this.routing.adopt(output.catalog);
      spans = output.type === 'spans';
      if (output.type === 'results') {
        const results = output.results as StatementResult[];
        for (const [index, result] of results.entries()) if (plan.writes[index]) noteWrite(state, result);
        return results;
      }
      this.#checkDeadline(deadlineMs);
    }
  }

  /** Runs a procedure as a transaction of its own, and returns its encoded value. */
  async call(
    state: ConnectionState,
    name: string,
    args: unknown,
    deadlineMs: number,
    signal?: AbortSignal,
  ): Promise<Uint8Array> {
    const call = this.routing.call(name, args);
    const request: OneShotRequest = {
      mode: 'atomic',
      steps: [call.step],
      catalog: null,
      foreignKeys: state.foreignKeys,
    };
    for (;;) {
      const output = await this.#fastPath.run(call.shard, request, deadlineMs, signal);
      if (output.type === 'failed') throw errorOf(output);
      if (output.type === 'results') return output.results[0] as Uint8Array;
      if (output.type === 'elsewhere') this.routing.redirect(call, output);
      if (output.type === 'spans') break;
      this.#checkDeadline(deadlineMs);
    }
    call.spans = true;
    const body = ({ statements }: Attempt): Promise<Uint8Array> => statements.call({ ...call, redirects: 0 });
    return this.transaction(body, { state, deadlineMs, signal, tasks: [call] });
  }

  /** Runs procedures as one transaction, and returns their encoded values. The last one's shard votes first. */
  async callAll(
    state: ConnectionState,
    calls: readonly (readonly [name: string, args?: unknown])[],
    deadlineMs: number,
    signal?: AbortSignal,
  ): Promise<Uint8Array[]> {
    // The arguments are encoded once, so that a retry does not see changes that the caller has since made to them.
    const planned = calls.map(([name, args]) => this.routing.call(name, args));
    const ordering = this.#ordered?.orderingOf(
      planned,
      calls.map(([name, args]) => this.routing.keyOf(name, args)),
    );
    const issue = (attempt: Attempt, call: ProcedureTask, index: number): Promise<StepResult> => {
      call.redirects = 0;
      return index < planned.length - 1 ? attempt.statements.call(call) : attempt.commitAfter(() => call);
    };
    const body = (attempt: Attempt): Promise<StepResult[]> =>
      Promise.all(planned.map((call, index) => issue(attempt, call, index)));
    return (await this.transaction(body, { state, deadlineMs, signal, tasks: planned, ordering })) as Uint8Array[];
  }

  /** Commits when `body` returns, rolls back when it throws, and runs it again after a conflict. */
  async transaction<Result>(body: (attempt: Attempt) => Promise<Result>, options: RunOptions): Promise<Result> {
    const { deadlineMs, signal, retries = Number.POSITIVE_INFINITY } = options;
    // A retry keeps the transaction's age. It thus soon becomes the oldest transaction, which no other can wound.
    const ageMs = options.ageMs ?? this.client.nextAgeMs();
    for (let retry = 0; ; retry++) {
      const attempt = this.#open(this.#sessions.take() ?? (await this.#awaitSession(options)), ageMs, options, retry);
      const outcome = await runAttempt(attempt, body);
      if ('value' in outcome) return outcome.value;
      if (outcome.conflict && signal?.aborted) throw cancelled(signal);
      if (!outcome.conflict || retry >= retries) throw outcome.error;
      this.#checkDeadline(deadlineMs);
      const pauseMs = pauseBeforeRetry(retry);
      if (pauseMs > 0) await this.client.pause(pauseMs);
    }
  }

  /** Runs `body`, which only reads, on one state of the database: at a cut if it can, and otherwise under locks. */
  async snapshot<Result>(body: (attempt: Attempt) => Promise<Result>, options: RunOptions): Promise<Result> {
    const served = await this.#snapshots.run(body, { ...options, isLone: false });
    return served === undefined ? this.transaction(body, { ...options, readOnly: true }) : served.value;
  }

  /** Opens a transaction that the caller commits or rolls back. A caller that retries it gives the same age. */
  begin(state: ConnectionState, deadlineMs: number, ageMs = this.client.nextAgeMs(), signal?: AbortSignal): Attempt {
    const session = this.#sessions.take();
    if (session === undefined) {
      throw new SprintError(
        'LIMIT',
        `${MAX_INTERACTIVE} transactions are open on this Database. Commit or roll back some.`,
      );
    }
    return this.#open(session, ageMs, { state, deadlineMs, signal });
  }

  /** Rolls back the transactions of `begin` that are still open. */
  abortManual(error: SprintError): void {
    for (const listener of [...this.client.listeners.values()]) {
      if (listener instanceof InteractiveTransaction && listener.onOverdue === undefined) listener.abort(error);
    }
  }

  async locate(table: string, key: Parameter, deadlineMs: number): Promise<number> {
    await this.#refresh(deadlineMs);
    return this.routing.latest.router.locate(table, typeof key === 'boolean' ? Number(key) : key);
  }

  close(error: SprintError): void {
    this.client.close(error);
    this.#snapshots.close();
    this.#ordered?.close();
    this.routing.close();
  }

  /** An empty batch brings the cached catalog up to date. */
  #refresh(deadlineMs: number): Promise<unknown> {
    return this.batch(newConnectionState(), [], deadlineMs);
  }

  #awaitSession({ deadlineMs, signal, tasks = [] }: RunOptions): Promise<string> {
    const bytes = tasks.reduce((sum, task) => sum + bytesOfTask(task), 0);
    return this.#sessions.wait(deadlineMs, bytes, signal);
  }

  #open(
    session: string,
    ageMs: number,
    { state, deadlineMs, signal, readOnly = false, ordering }: RunOptions,
    retry = 0,
  ): Attempt {
    const ended = (outcomeKnown: boolean): void => this.#sessions.release(session, outcomeKnown);
    // A shard that votes with the last round trip waits only briefly for the other votes. Behind a slow link that would
    // abort every time, so later retries commit in the ordinary way.
    const commitsEarly = retry < IMMEDIATE_RETRIES;
    const begin = (own: ConnectionState): InteractiveTransaction => {
      const options = { session, ageMs, deadlineMs, signal, readOnly, commitsEarly, ended, state: own };
      return ordering?.(options) ?? new InteractiveTransaction(this.client, options);
    };
    return new Attempt(this.client, this.routing, state, begin);
  }

  /**
   * Returns undefined if planning failed. The cached catalog may be stale, so the caller retries in an interactive
   * transaction, which has a shard confirm the catalog.
   */
  #route(state: ConnectionState, statement: StatementTask): Route | undefined {
    // Routing copies the parameters, so refuse a large statement first if the queue budget is used up.
    if (this.client.queueBudget.isFull && bytesOfTask(statement) >= LARGE_BYTES) throw errorOf(QUEUE_FULL);
    try {
      return routeOfTask(statement, this.routing.latest.router, state);
    } catch (error) {
      if (!(error instanceof SprintError) || error.code === 'MISUSE' || error.code === 'LIMIT') throw error;
      return undefined;
    }
  }

  #planForOneShard(state: ConnectionState, statements: readonly StatementTask[]): OneShardPlan | undefined {
    const plan: OneShardPlan = { shard: undefined, steps: [], writes: [] };
    for (const statement of statements) {
      const planned = mayReadState(statement.sql) ? undefined : this.#route(state, statement);
      const route = planned?.type === 'distributed' ? planned.fastPath : planned;
      if (route?.type !== 'direct') return undefined;
      plan.shard ??= route.shard;
      if ((route.shard ?? plan.shard) !== plan.shard) return undefined;
      plan.steps.push(route.operation);
      plan.writes.push(route.writes);
    }
    return plan;
  }

  async #runAsInteractive(statement: StatementTask, options: RunOptions): Promise<StatementResult> {
    let failure: SprintError | undefined;
    const run = async ({ statements }: Attempt): Promise<StatementResult | SprintError> => {
      failure = undefined;
      try {
        return await statements.statement(statement);
      } catch (error) {
        // A failed statement has undone its changes, except the rows that `OR FAIL` keeps. Those commit, as in SQLite.
        // No other failed statement commits, since `db.outcome` would then call it committed.
        const isViolation = error instanceof SprintError && error.code.startsWith('SQLITE_CONSTRAINT');
        if (!isViolation || statements.rolledBack || !mayKeepRows(statement, this.routing.latest.catalog)) throw error;
        failure = error;
        return error;
      }
    };
    const result = await this.transaction(run, options).catch((error: unknown) => {
      if (!failure || !(error instanceof SprintError)) throw error;
      // If the failure rolled the transaction back on a shard, only the commit shows that.
      if (error.code === 'SQLITE_ABORT') throw failure;
      const { code, message, transactionId } = error;
      if (transactionId === undefined) throw error;
      const failed = `The statement failed (${failure.message}), and at most the rows that OR FAIL keeps are in doubt.`;
      throw new SprintError(code, `${failed} ${message}`, { transactionId, cause: failure });
    });
    if (result instanceof SprintError) throw result;
    return result;
  }

  #control(state: ConnectionState, control: Control): StatementResult {
    if (!isSetting(control)) {
      throw new SprintError(
        'MISUSE',
        'A Database runs many transactions at once, so BEGIN, COMMIT, ROLLBACK and savepoints cannot stand alone. Use db.transaction(async (tx) => …) or db.begin().',
      );
    }
    return settingPragma(state, control);
  }

  #pickShard(): number {
    this.#anyShard = this.client.links.anyShard(this.#anyShard + 1, this.routing.latest.catalog.shards);
    return this.#anyShard;
  }

  #checkDeadline(deadlineMs: number): void {
    if (this.client.failure !== undefined) throw this.client.failure;
    if (this.client.clock.nowMs() > deadlineMs) throw timedOut();
  }
}

export function pauseBeforeRetry(earlierRetries: number): number {
  return earlierRetries < IMMEDIATE_RETRIES ? 0 : Math.min(earlierRetries * BACKOFF_MS, MAX_BACKOFF_MS);
}

/** Only the word FAIL, in a statement, a table or a trigger, makes SQLite keep part of a failed statement. */
function mayKeepRows({ sql }: StatementTask, { objects }: Catalog): boolean {
  return [{ sql }, ...objects].some((each) => /\bFAIL\b/i.test(each.sql));
}

interface OneShardPlan {
  shard: number | undefined;
  readonly steps: Operation[];
  readonly writes: boolean[];
}

/**
 * Issues all statements at once, so that they travel together. If one fails, its error is thrown and nothing commits.
 */
function runAll({ statements }: Attempt, batch: readonly StatementTask[]): Promise<StatementResult[]> {
  return Promise.all(batch.map((statement) => statements.statement(statement)));
}
