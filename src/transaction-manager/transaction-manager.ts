// The library inside the application: sends work by the fast path where one shard suffices, opens a
// transaction otherwise, and runs it again after a conflict. It holds nothing durable.

import type { Operation } from '../protocol/operations.js';
import type { Procedures } from '../protocol/procedure.js';
import { LARGE_BYTES } from '../protocol/request-size.js';
import type { StepResult } from '../protocol/shard-messages.js';
import { foreignKeysPragma, mayReadState, newConnectionState, noteWrite } from '../query/connection-state.js';
import type { Control, Route, StatementResult } from '../query/route.js';
import type { NodeId } from '../runtime/network.js';
import type { ClientRuntime } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Parameter } from '../sql/values.js';
import { ClusterClient, errorOf, timedOut } from './requests/cluster-client.js';
import { FastPath, type Job } from './fast-path.js';
import { OpenTransaction } from './interactive/interactive-transaction.js';
import { type Call, Planner } from './routing-cache.js';
import { Running } from './interactive/attempt.js';
import { Lanes } from './requests/session-pool.js';
import { bytesOfTask, type Statement } from './interactive/statement-queue.js';
import { NO_ROOM_TO_WAIT } from './requests/queue-budget.js';

const MAX_OPEN = 1000;
/** The pause before a rerun grows by this much with each, after the first few. */
const BACKOFF_MS = 1;
const PROMPT_RERUNS = 3;
const MAX_BACKOFF_MS = 50;

export interface Terms {
  readonly deadlineMs: number;
  readonly retries?: number | undefined;
  readonly readOnly?: boolean;
  /** What it is going to send, if that is known. It counts as waiting while the transaction has no lane. */
  readonly tasks?: readonly (Statement | Call)[];
}

export interface Cluster {
  readonly shards: number;
  readonly coordinators: () => readonly NodeId[];
}

export class TransactionManager {
  readonly client: ClusterClient;
  readonly planner: Planner;
  readonly #fastPath: FastPath;
  readonly #lanes: Lanes;
  readonly #state = newConnectionState();
  #anyShard = 0;

  constructor(runtime: ClientRuntime, { shards, coordinators }: Cluster, procedures: Procedures) {
    const name = runtime.random.token();
    this.client = new ClusterClient(runtime, shards, coordinators);
    this.planner = new Planner(shards, procedures);
    this.#fastPath = new FastPath(this.client, name);
    this.#lanes = new Lanes(this.client, `${name}-o`, MAX_OPEN);
  }

  /** Runs one statement as a transaction of its own. */
  async statement(statement: Statement, deadlineMs: number): Promise<StatementResult> {
    for (;;) {
      const { catalog } = this.planner.schema;
      const route = this.#route(statement);
      if (route?.type === 'control') return this.#control(route.control);
      // Without a route, it may yet turn out to write.
      const readOnly = route?.writes === false;
      if (route?.type !== 'direct')
        return this.#statementOnMany(statement, { deadlineMs, readOnly, tasks: [statement] });
      const { foreignKeys } = this.#state;
      const mode = route.writes ? 'statement' : 'read';
      const job: Job = { mode, steps: [route.operation], catalog: catalog.version, foreignKeys };
      const output = await this.#fastPath.run(route.shard ?? this.#pickShard(), job, deadlineMs);
      if (output.type === 'failed') throw errorOf(output);
      if (output.type === 'stale') this.planner.adopt(output.catalog);
      if (output.type === 'results') {
        const result = output.results[0] as StatementResult;
        if (route.writes) noteWrite(this.#state, result);
        return result;
      }
      this.#checkDeadline(deadlineMs);
    }
  }

  /** Runs statements as one transaction. */
  async batch(statements: readonly Statement[], deadlineMs: number): Promise<StatementResult[]> {
    for (;;) {
      const { catalog } = this.planner.schema;
      const plan = this.#planForOneShard(statements);
      if (plan === undefined)
        return this.transaction((running) => runAll(running, statements), { deadlineMs, tasks: statements });
      const { foreignKeys } = this.#state;
      const mode = plan.writes.includes(true) ? 'atomic' : 'read';
      const job: Job = { mode, steps: plan.steps, catalog: catalog.version, foreignKeys };
      const output = await this.#fastPath.run(plan.shard ?? this.#pickShard(), job, deadlineMs);
      if (output.type === 'failed') throw errorOf(output);
      if (output.type === 'stale') this.planner.adopt(output.catalog);
      if (output.type === 'results') {
        const results = output.results as StatementResult[];
        for (const [index, result] of results.entries()) if (plan.writes[index]) noteWrite(this.#state, result);
        return results;
      }
      this.#checkDeadline(deadlineMs);
    }
  }

  /** Runs a procedure as a transaction of its own, and gives its encoded value. */
  async call(name: string, args: unknown, deadlineMs: number): Promise<Uint8Array> {
    const call = this.planner.call(name, args);
    const job: Job = { mode: 'atomic', steps: [call.step], catalog: null, foreignKeys: this.#state.foreignKeys };
    for (;;) {
      const output = await this.#fastPath.run(call.shard, job, deadlineMs);
      if (output.type === 'failed') throw errorOf(output);
      if (output.type === 'results') return output.results[0] as Uint8Array;
      if (output.type === 'elsewhere') this.planner.redirect(call, output.shard);
    }
  }

  /** Runs procedures as one transaction, and gives their encoded values. The shard of the last one votes first. */
  async callAll(
    calls: readonly (readonly [name: string, args?: unknown])[],
    deadlineMs: number,
  ): Promise<Uint8Array[]> {
    // The arguments are encoded once, so that a rerun does not see what the caller has since done to them.
    const planned = calls.map(([name, args]) => this.planner.call(name, args));
    const issue = (running: Running, call: Call, index: number): Promise<StepResult> => {
      call.redirects = 0;
      return index < planned.length - 1 ? running.statements.call(call) : running.commitAfter(() => call);
    };
    const body = (running: Running): Promise<StepResult[]> =>
      Promise.all(planned.map((call, index) => issue(running, call, index)));
    return (await this.transaction(body, { deadlineMs, tasks: planned })) as Uint8Array[];
  }

  /** Commits when `body` returns, rolls back when it throws, and runs it again after a conflict. */
  async transaction<Result>(body: (running: Running) => Promise<Result>, terms: Terms): Promise<Result> {
    const { deadlineMs, retries = Number.POSITIVE_INFINITY } = terms;
    // A rerun keeps its age, so it is soon the oldest, and nothing wounds it.
    const ageMs = this.client.nextAgeMs();
    for (let rerun = 0; ; rerun++) {
      const running = this.#open(this.#lanes.take() ?? (await this.#awaitLane(terms)), ageMs, terms, rerun);
      const outcome = await attempt(running, body);
      if ('value' in outcome) return outcome.value;
      if (!outcome.conflict || rerun >= retries) throw outcome.error;
      this.#checkDeadline(deadlineMs);
      if (rerun >= PROMPT_RERUNS) {
        const pauseMs = Math.min(rerun * BACKOFF_MS, MAX_BACKOFF_MS);
        await new Promise<void>((resolve) => this.client.clock.after(pauseMs, resolve));
      }
    }
  }

  /** Opens a transaction that its caller ends. */
  begin(deadlineMs: number): Running {
    const lane = this.#lanes.take();
    if (lane === undefined) {
      throw new SprintError('LIMIT', `${MAX_OPEN} transactions are open on this Database. Commit or roll back some.`);
    }
    return this.#open(lane, this.client.nextAgeMs(), { deadlineMs });
  }

  /** Rolls back the transactions of `begin` that are still open. */
  abortManual(error: SprintError): void {
    for (const watcher of [...this.client.watchers.values()]) {
      if (watcher instanceof OpenTransaction && watcher.onOverdue === undefined) watcher.abort(error);
    }
  }

  async locate(table: string, key: Parameter, deadlineMs: number): Promise<number> {
    // Running anything brings the catalog up to date.
    await this.batch([], deadlineMs);
    return this.planner.schema.router.locate(table, typeof key === 'boolean' ? Number(key) : key);
  }

  close(error: SprintError): void {
    this.client.close(error);
    this.planner.close();
  }

  #awaitLane({ deadlineMs, tasks = [] }: Terms): Promise<string> {
    const bytes = tasks.reduce((sum, task) => sum + bytesOfTask(task), 0);
    return this.#lanes.wait(deadlineMs, bytes);
  }

  #open(lane: string, ageMs: number, { deadlineMs, readOnly = false }: Terms, rerun = 0): Running {
    const ended = (outcomeKnown: boolean): void => this.#lanes.give(lane, outcomeKnown);
    // A released vote waits only briefly for the others, so behind a slow link it would abort every time.
    const commitsEarly = rerun < PROMPT_RERUNS;
    return new Running(this.client, this.planner, this.#state, {
      lane,
      ageMs,
      deadlineMs,
      readOnly,
      commitsEarly,
      ended,
    });
  }

  /** Gives none for an error that a newer catalog might mend: a transaction then finds out. */
  #route(statement: Statement): Route | undefined {
    // Routing copies the parameters, so a flood is turned away before that.
    if (this.client.waitingRoom.isFull && bytesOfTask(statement) >= LARGE_BYTES) throw errorOf(NO_ROOM_TO_WAIT);
    const { sql, params, cursor } = statement;
    try {
      return this.planner.schema.router.route(sql, params, this.#state, cursor);
    } catch (error) {
      if (!(error instanceof SprintError) || error.code === 'MISUSE' || error.code === 'LIMIT') throw error;
      return undefined;
    }
  }

  #planForOneShard(statements: readonly Statement[]): OneShardPlan | undefined {
    const plan: OneShardPlan = { shard: undefined, steps: [], writes: [] };
    for (const statement of statements) {
      const route = mayReadState(statement.sql) ? undefined : this.#route(statement);
      if (route?.type !== 'direct') return undefined;
      plan.shard ??= route.shard;
      if ((route.shard ?? plan.shard) !== plan.shard) return undefined;
      plan.steps.push(route.operation);
      plan.writes.push(route.writes);
    }
    return plan;
  }

  async #statementOnMany(statement: Statement, terms: Terms): Promise<StatementResult> {
    const result = await this.transaction(async ({ statements }) => {
      try {
        return await statements.statement(statement);
      } catch (error) {
        // A failed statement has undone itself, except for what FAIL keeps. That commits, as in SQLite.
        const keepsRows = error instanceof SprintError && error.code.startsWith('SQLITE_CONSTRAINT');
        if (keepsRows && !statements.rolledBack) return error;
        throw error;
      }
    }, terms);
    if (result instanceof SprintError) throw result;
    return result;
  }

  #control(control: Control): StatementResult {
    if (control.verb !== 'foreignKeys') {
      throw new SprintError(
        'MISUSE',
        'A Database runs many transactions at once, so BEGIN, COMMIT, ROLLBACK and savepoints cannot stand alone. Use db.transaction(async (tx) => …) or db.begin().',
      );
    }
    return foreignKeysPragma(this.#state, control);
  }

  #pickShard(): number {
    const { shards, links } = this.client;
    for (let tried = 0; tried < shards; tried++) {
      this.#anyShard = (this.#anyShard + 1) % shards;
      if (links.isReachable(this.#anyShard)) return this.#anyShard;
    }
    return 0;
  }

  #checkDeadline(deadlineMs: number): void {
    if (this.client.failure !== undefined) throw this.client.failure;
    if (this.client.clock.nowMs() > deadlineMs) throw timedOut();
  }
}

interface OneShardPlan {
  shard: number | undefined;
  readonly steps: Operation[];
  readonly writes: boolean[];
}

/** All are issued at once, to travel together. The first to fail gives the error, and nothing commits. */
function runAll({ statements }: Running, batch: readonly Statement[]): Promise<StatementResult[]> {
  return Promise.all(batch.map((statement) => statements.statement(statement)));
}

async function attempt<Result>(
  running: Running,
  body: (running: Running) => Promise<Result>,
): Promise<{ value: Result } | { error: unknown; conflict: boolean }> {
  const { transaction } = running;
  try {
    let value: Result;
    try {
      value = await new Promise<Result>((resolve, reject) => {
        // A body that waits for something else must not keep its caller past the deadline.
        transaction.onOverdue = reject;
        body(running).then(resolve, reject);
      });
    } catch (error) {
      // The throw may follow from rows that were never committed together. If so, this throws a conflict.
      await running.release();
      return { error, conflict: false };
    }
    await running.commit();
    return { value };
  } catch (error) {
    return { error, conflict: error instanceof SprintError && error.code === 'CONFLICT' };
  } finally {
    transaction.forget();
  }
}
