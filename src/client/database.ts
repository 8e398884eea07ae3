// The public `Database`, which `open` and `connect` return. It validates the application's arguments, gives each call a
// deadline, and passes the work to the transaction manager. It counts the calls in progress, so that `close` can wait
// for them.

import type { Source } from '../backup/source.js';
import type { ClusterConnection } from '../cluster/connect/connection.js';
import { multicastOf } from '../cluster/topology.js';
import { MulticastSender } from '../multicast/endpoint/sender.js';
import type { ProcedureCode } from '../procedures/versions.js';
import type { ClusterStatus } from '../protocol/directory-messages.js';
import { isAnyGroupServed, isServed } from '../protocol/directory-messages.js';
import { MAX_ID_CHARACTERS } from '../protocol/inspection-messages.js';
import type { Row } from '../protocol/rows.js';
import { newConnectionState } from '../query/connection-state.js';
import { cancelled } from '../runtime/abort.js';
import { decode } from '../runtime/codec.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Parameter, Parameters, Value } from '../sql/values.js';
import { Deployer, type DeployResult } from '../transaction-manager/deployer.js';
import type { Attempt } from '../transaction-manager/interactive/attempt.js';
import type { DirectoryCommand } from '../transaction-manager/requests/directory.js';
import { cancelAnywhere } from '../transaction-manager/requests/survey.js';
import { type ReshardProgress, ReshardRequests } from '../transaction-manager/reshard/requests.js';
import { TransactionManager } from '../transaction-manager/transaction-manager.js';
import { CallbackScope } from './callback-scope.js';
import { withCallerStack } from './caller-stack.js';
import { pagesOf, rowsOf } from './iteration.js';
import {
  CALL_OPTIONS,
  checkOptions,
  DEFAULT_TIMEOUT_MS,
  signalOf,
  type TimeoutOptions,
  timeoutOf,
  warnOfUnknownOptions,
} from './options.js';
import { checkText, type Queryable, type QueryOptions, type QueryResult, resultOf, statementOf } from './query.js';
import { partsOf } from './script.js';
import { SnapshotHandle, type SnapshotView } from './snapshot-view.js';
import { type TemplateValue, sql as template } from './template.js';
import { type ManualTransaction, ManualTransactionHandle, type Transaction, TransactionHandle } from './transaction.js';

export interface TransactionOptions extends TimeoutOptions {
  /** How many times the callback may run again after a conflict. By default it is retried until the deadline. */
  readonly retries?: number | undefined;
}

export interface DeployOptions extends TimeoutOptions {
  /** Goes ahead without the data nodes that are down. By default they make the deploy fail. */
  readonly skipDown?: boolean | undefined;
}

export interface ReshardOptions {
  /** How long to wait for the end. By default there is no limit. */
  readonly timeoutMs?: number | undefined;
  /** It has an effect only until the reshard has begun. */
  readonly signal?: AbortSignal | undefined;
  /** Called whenever the reshard has got further, and once at its end. */
  readonly onProgress?: ((progress: ReshardProgress) => void) | undefined;
}

export interface BackupOptions extends TimeoutOptions {
  /** Replaces the file if it exists. */
  readonly overwrite?: boolean | undefined;
}

export interface BackupResult {
  readonly tables: number;
  readonly rows: number;
  /** The size of the file. */
  readonly bytes: number;
}

export type BatchStatement = string | readonly [sql: string, params?: Parameters];

export type ProcedureCall = readonly [name: string, args?: unknown];

/** Thrown to roll back the transaction of a script that ends in ROLLBACK. */
const ROLLBACK = Symbol('rollback');

const BACKUP_TIMEOUT_MS = 3_600_000;
/** How long `connect` waits for the shards of all log groups. One group's outage must not keep clients from the others. */
const ALL_GROUPS_WAIT_MS = 3000;

/** An embedded database or a cluster. Any number of calls may be in progress at once. */
export class Database implements Queryable {
  readonly #connection: ClusterConnection;
  readonly #manager: TransactionManager;
  readonly #timeoutMs: number;
  readonly #state = newConnectionState();
  readonly #scope = new CallbackScope();
  readonly #multicast: MulticastSender | undefined;
  #deployer: Deployer | undefined;
  #reshards: ReshardRequests | undefined;
  #callsInProgress = 0;
  #onIdle: (() => void) | undefined;
  #closing: Promise<void> | undefined;

  /** @internal Use `open` or `connect`. */
  constructor(connection: ClusterConnection, options: Partial<ProcedureCode> & TimeoutOptions = {}) {
    this.#connection = connection;
    this.#timeoutMs = timeoutOf(options, DEFAULT_TIMEOUT_MS);
    const { shards, standbys } = connection.topology;
    const ordering = multicastOf(connection.topology);
    this.#multicast = ordering && new MulticastSender(connection.runtime, ordering);
    const cluster = {
      shards,
      standbys,
      coordinators: () => connection.topology.coordinators,
      multicast: this.#multicast,
    };
    this.#manager = new TransactionManager(connection.runtime, cluster, { procedures: new Map(), ...options });
    connection.onFailure((error) => this.#manager.client.close(error));
  }

  /** @internal Waits until every shard is served. After a while, the shards of one log group will do. */
  static async waitUntilServed(database: Database, timeoutMs: number, signal?: AbortSignal): Promise<void> {
    const { directory, clock } = database.#manager.client;
    const groups = database.#connection.topology.groups?.length ?? 1;
    const patientUntilMs = clock.nowMs() + Math.min(ALL_GROUPS_WAIT_MS, timeoutMs / 2);
    await directory.status(
      timeoutMs,
      (status) => (clock.nowMs() < patientUntilMs ? isServed(status) : isAnyGroupServed(status, groups)),
      signal,
    );
  }

  /** @internal For sending a node a request that is not a transaction. */
  static connectionOf(database: Database): ClusterConnection {
    return database.#connection;
  }

  /** @internal For copying the database. */
  static sourceOf(database: Database): Source {
    const { runtime, topology } = database.#connection;
    return { runtime, topology, client: database.#manager.client };
  }

  /** @internal For a server, which keeps a `ConnectionState` for each of its clients. */
  static managerOf(database: Database): TransactionManager {
    return database.#manager;
  }

  /** Runs one statement as a transaction of its own. */
  query<Result = Value[]>(
    sql: string,
    params: Parameters | undefined,
    options: TimeoutOptions & { readonly rowMode: 'array' },
  ): Promise<QueryResult<Result>>;
  query<Result = Row>(
    sql: string,
    params?: Parameters,
    options?: QueryOptions & TimeoutOptions,
  ): Promise<QueryResult<Result>>;
  async query<Result>(
    sql: string,
    params?: Parameters,
    options?: QueryOptions & TimeoutOptions,
  ): Promise<QueryResult<Result>> {
    warnOfUnknownOptions(options, 'db.query');
    const deadlineMs = this.#enter(options);
    try {
      return resultOf(
        await this.#manager.statement(this.#state, statementOf(sql, params, options), deadlineMs, signalOf(options)),
        options,
      );
    } catch (error) {
      throw withCallerStack(error);
    } finally {
      this.#leave();
    }
  }

  /** Runs one statement, written as a tagged template. Its values are always bound as parameters. */
  async sql<Result = Row>(strings: TemplateStringsArray, ...values: TemplateValue[]): Promise<QueryResult<Result>> {
    const { text, params } = template(strings, ...values);
    return await this.query(text, params);
  }

  /**
   * Runs one statement as a transaction of its own, and yields its rows one at a time. The result may be of any size.
   * The transaction ends before the first row, so the loop holds no lock, and the deadline does not apply to the loop.
   */
  iterate<Result = Value[]>(
    sql: string,
    params: Parameters | undefined,
    options: TimeoutOptions & { readonly rowMode: 'array' },
  ): AsyncIterableIterator<Result>;
  iterate<Result = Row>(
    sql: string,
    params?: Parameters,
    options?: QueryOptions & TimeoutOptions,
  ): AsyncIterableIterator<Result>;
  iterate<Result>(
    sql: string,
    params?: Parameters,
    options?: QueryOptions & TimeoutOptions,
  ): AsyncIterableIterator<Result> {
    return rowsOf(this.pages<Result>(sql, params, options));
  }

  /** @internal */
  pages<Result = Row>(
    sql: string,
    params?: Parameters,
    options?: QueryOptions & TimeoutOptions,
  ): AsyncIterable<QueryResult<Result>> {
    warnOfUnknownOptions(options, 'db.iterate');
    return pagesOf(sql, params, options, (statement) =>
      this.#track(options, (deadlineMs, signal) => this.#manager.statement(this.#state, statement, deadlineMs, signal)),
    );
  }

  /** Runs a script as one transaction, or as several if it has BEGIN and COMMIT. */
  exec(script: string, options?: TimeoutOptions): Promise<void> {
    warnOfUnknownOptions(options, 'db.exec');
    return this.#track(options, async (deadlineMs, signal) => {
      let committed = 0;
      try {
        for (const part of partsOf(checkText(script))) {
          if (part.type === 'pragma')
            await this.#manager.statement(this.#state, { sql: part.sql, params: undefined }, deadlineMs, signal);
          else await this.#runScript(part.statements, part.commits, deadlineMs, signal);
          if (part.type === 'transaction' && part.commits) committed++;
        }
      } catch (error) {
        if (committed === 0 || !(error instanceof SprintError) || error.code !== 'CANCELLED') throw error;
        throw cancelled(signal, `has committed only the first ${committed} of the script's transactions`);
      }
    });
  }

  /** Runs statements as one transaction, and returns one result for each. */
  batch<Result = Row>(
    statements: readonly BatchStatement[],
    options?: QueryOptions & TimeoutOptions,
  ): Promise<QueryResult<Result>[]> {
    warnOfUnknownOptions(options, 'db.batch');
    return this.#track(options, async (deadlineMs, signal) => {
      if (
        !Array.isArray(statements) ||
        !statements.every((entry) => typeof entry === 'string' || Array.isArray(entry))
      ) {
        throw new SprintError('MISUSE', 'db.batch takes a list of [text, params] pairs.');
      }
      const batch = (statements as readonly BatchStatement[]).map((entry) =>
        typeof entry === 'string' ? statementOf(entry, undefined, options) : statementOf(entry[0], entry[1], options),
      );
      return (await this.#manager.batch(this.#state, batch, deadlineMs, signal)).map((result) =>
        resultOf<Result>(result, options),
      );
    });
  }

  /** Runs a procedure on the shard of its key, as a transaction of its own. */
  async call<Result = unknown>(name: string, args?: unknown, options?: TimeoutOptions): Promise<Result> {
    warnOfUnknownOptions(options, 'db.call');
    const deadlineMs = this.#enter(options);
    try {
      return decode(await this.#manager.call(this.#state, name, args, deadlineMs, signalOf(options))) as Result;
    } catch (error) {
      throw withCallerStack(error);
    } finally {
      this.#leave();
    }
  }

  /**
   * Runs procedures as one transaction, and returns one value for each. Put the call with the most contended rows last,
   * because it holds its locks for the shortest time.
   */
  callAll<Results extends unknown[] = unknown[]>(
    calls: readonly ProcedureCall[],
    options?: TimeoutOptions,
  ): Promise<Results> {
    return this.#track(options, async (deadlineMs, signal) => {
      checkOptions(options, CALL_OPTIONS, 'db.callAll');
      if (!Array.isArray(calls) || !Array.from(calls).every((entry) => Array.isArray(entry) && entry.length <= 2)) {
        throw new SprintError('MISUSE', 'db.callAll takes a list of [name, args] pairs.');
      }
      return (await this.#manager.callAll(this.#state, calls, deadlineMs, signal)).map((value) =>
        decode(value),
      ) as Results;
    });
  }

  /** Commits when the callback returns, rolls back when it throws, and runs it again after a conflict. */
  transaction<Result>(
    callback: (tx: Transaction) => Result | Promise<Result>,
    options?: TransactionOptions,
  ): Promise<Result> {
    return this.#track(options, (deadlineMs, signal) => {
      checkOptions(options, [...CALL_OPTIONS, 'retries'], 'db.transaction');
      const retries = options?.retries;
      if (typeof callback !== 'function') throw new SprintError('MISUSE', 'db.transaction takes a function.');
      if (retries !== undefined && !(typeof retries === 'number' && retries >= 0)) {
        throw new SprintError('MISUSE', `retries must be a number from 0 up, not ${String(retries)}.`);
      }
      return this.#manager.transaction(
        (attempt) => {
          const handle = new TransactionHandle(attempt, this.#manager.routing);
          return this.#scope.run(handle, () => callback(handle));
        },
        { state: this.#state, deadlineMs, signal, retries },
      );
    });
  }

  /**
   * Lets the callback read one state of the database, which has every commit that was acknowledged before the call.
   * Standbys serve it without locks, if there are any. The callback may run more than once.
   */
  snapshot<Result>(
    callback: (view: SnapshotView) => Result | Promise<Result>,
    options?: TimeoutOptions,
  ): Promise<Result> {
    return this.#track(options, (deadlineMs, signal) => {
      checkOptions(options, CALL_OPTIONS, 'db.snapshot');
      if (typeof callback !== 'function') throw new SprintError('MISUSE', 'db.snapshot takes a function.');
      const body = (attempt: Attempt): Promise<Result> => {
        const view = new SnapshotHandle(attempt, this.#manager.routing);
        return this.#scope.run(view, () => callback(view));
      };
      return this.#manager.snapshot(body, { state: this.#state, deadlineMs, signal });
    });
  }

  /** Opens a transaction that the caller commits or rolls back. */
  begin(options?: TimeoutOptions): Promise<ManualTransaction> {
    warnOfUnknownOptions(options, 'db.begin');
    return this.#track(options, async (deadlineMs, signal) => {
      return new ManualTransactionHandle(
        this.#manager.begin(this.#state, deadlineMs, undefined, signal),
        this.#manager.routing,
        (commit) => {
          this.#callsInProgress++;
          return commit.finally(() => this.#leave());
        },
      );
    });
  }

  /** Finds the final outcome of the transaction that an `OUTCOME_UNKNOWN` error named. Call it within ten minutes. */
  outcome(transactionId: string, options?: TimeoutOptions): Promise<'committed' | 'aborted'> {
    warnOfUnknownOptions(options, 'db.outcome');
    return this.#track(options, async (deadlineMs, signal) => {
      const { type } = await this.#manager.client.outcome(transactionId, deadlineMs, signal);
      return type === 'committed' ? 'committed' : 'aborted';
    });
  }

  /**
   * Cancels a transaction of any client, given its id in `sprintdb_activity`. Resolves to false if it has ended, or is
   * already committing.
   */
  cancel(id: string, options?: TimeoutOptions): Promise<boolean> {
    return this.#track(options, (deadlineMs, signal) => {
      checkOptions(options, CALL_OPTIONS, 'db.cancel');
      if (typeof id !== 'string' || id.length > MAX_ID_CHARACTERS) {
        throw new SprintError('MISUSE', 'db.cancel takes a text from the id column of sprintdb_activity.');
      }
      return cancelAnywhere(this.#manager.client, id, { deadlineMs, signal });
    });
  }

  /** The id of the shard that holds a key of a table. */
  locate(table: string, key: Parameter): Promise<number> {
    return this.#track(undefined, (deadlineMs) => this.#manager.locate(table, key, deadlineMs));
  }

  /** Reports the cluster's nodes, its leader, and where each shard is served. */
  async status(options?: TimeoutOptions): Promise<ClusterStatus> {
    warnOfUnknownOptions(options, 'db.status');
    this.#checkUsable();
    return await this.#manager.client.directory.status(
      timeoutOf(options, this.#timeoutMs),
      undefined,
      signalOf(options),
    );
  }

  /** Moves a shard to another data node, and waits until it serves there. */
  async move(shard: number, node: string, options?: TimeoutOptions): Promise<void> {
    const isKnown = (): boolean => Number.isInteger(shard) && shard >= 0 && shard < this.#manager.client.links.count;
    const shards = isKnown() ? undefined : (await this.status(options)).shards.length;
    if (shards !== undefined && !isKnown()) {
      throw new SprintError('MISUSE', `There is no shard ${String(shard)}. Shards are numbered 0 to ${shards - 1}.`);
    }
    await this.#command({ type: 'move', shard, node: String(node) }, options);
  }

  /** Moves every shard off a data node, and keeps shards away from it until `undrain` or its restart. */
  async drain(node: string, options?: TimeoutOptions): Promise<void> {
    await this.#command({ type: 'drain', node: String(node) }, options);
  }

  /** Lets a drained data node take shards again. It moves none there. */
  async undrain(node: string, options?: TimeoutOptions): Promise<void> {
    await this.#command({ type: 'undrain', node: String(node) }, options);
  }

  /** Has every data node load the procedures anew from its files, and then switches them all at one point. */
  deploy(options?: DeployOptions): Promise<DeployResult> {
    return this.#track(options, (deadlineMs, signal) => {
      checkOptions(options, [...CALL_OPTIONS, 'skipDown'], 'db.deploy');
      this.#deployer ??= new Deployer(this.#connection.runtime, this.#manager, this.#connection.topology);
      return this.#deployer.deploy(options?.skipDown === true, { deadlineMs, signal });
    });
  }

  /** Changes the number of shards while the database serves. The work goes on even if this call or its program ends. */
  async reshard(shards: number, options?: ReshardOptions): Promise<void> {
    checkOptions(options, [...CALL_OPTIONS, 'onProgress'], 'db.reshard');
    const { onProgress } = options ?? {};
    if (onProgress !== undefined && typeof onProgress !== 'function') {
      throw new SprintError('MISUSE', 'onProgress must be a function.');
    }
    this.#checkUsable();
    this.#scope.refuseInside();
    this.#reshards ??= new ReshardRequests(this.#manager, this.#timeoutMs, this.#connection.topology.groups?.length);
    const timeoutMs = timeoutOf(options, Number.POSITIVE_INFINITY);
    await this.#reshards.reshard(shards, { timeoutMs, signal: signalOf(options), onProgress });
  }

  /**
   * Writes the whole database, as of one moment, to a file that `sprintdb restore` loads. It stops no writer, and may
   * take an hour by default.
   */
  backup(file: string, options?: BackupOptions): Promise<BackupResult> {
    return this.#track(options, async (_, signal) => {
      checkOptions(options, [...CALL_OPTIONS, 'overwrite'], 'db.backup');
      if (typeof file !== 'string' || file === '')
        throw new SprintError('MISUSE', 'db.backup takes the path of a file.');
      const timeoutMs = timeoutOf(options, BACKUP_TIMEOUT_MS);
      const { writeBackup } = await import('../backup/write-backup.js');
      return writeBackup(Database.sourceOf(this), file, options?.overwrite === true, { timeoutMs, signal });
    });
  }

  /** Waits for the transactions in progress, and rolls back those that `begin` left open. The process can then exit. */
  async close(): Promise<void> {
    this.#scope.refuseInside();
    this.#closing ??= this.#close();
    return this.#closing;
  }

  /** Lets `await using` close the database. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    this.#manager.abortManual(closed());
    if (this.#callsInProgress > 0) {
      this.#manager.client.links.beginClosing();
      await new Promise<void>((resolve) => {
        this.#onIdle = resolve;
      });
    }
    this.#manager.close(closed());
    this.#multicast?.close();
    await this.#connection.close();
  }

  #command(command: DirectoryCommand, options: TimeoutOptions | undefined): Promise<void> {
    warnOfUnknownOptions(options, `db.${command.type}`);
    this.#checkUsable();
    return this.#manager.client.directory.command(command, timeoutOf(options, this.#timeoutMs), signalOf(options));
  }

  async #runScript(
    statements: readonly string[],
    commits: boolean,
    deadlineMs: number,
    signal?: AbortSignal,
  ): Promise<void> {
    try {
      await this.#manager.transaction(
        async (attempt) => {
          await attempt.statements.script(statements);
          if (!commits) throw ROLLBACK;
        },
        { state: this.#state, deadlineMs, signal },
      );
    } catch (error) {
      if (error !== ROLLBACK) throw error;
    }
  }

  async #track<Result>(
    options: TimeoutOptions | undefined,
    work: (deadlineMs: number, signal: AbortSignal | undefined) => Promise<Result>,
  ): Promise<Result> {
    const deadlineMs = this.#enter(options);
    try {
      return await work(deadlineMs, signalOf(options));
    } catch (error) {
      throw withCallerStack(error);
    } finally {
      this.#leave();
    }
  }

  /** Admits a call and returns its deadline. `#leave` must follow. */
  #enter(options: TimeoutOptions | undefined): number {
    this.#checkUsable();
    this.#scope.refuseInside();
    const deadlineMs = this.#manager.client.clock.nowMs() + timeoutOf(options, this.#timeoutMs);
    this.#callsInProgress++;
    return deadlineMs;
  }

  #leave(): void {
    if (--this.#callsInProgress === 0) this.#onIdle?.();
  }

  #checkUsable(): void {
    const { failure } = this.#manager.client;
    if (this.#closing !== undefined) throw closed();
    if (failure !== undefined) throw failure;
  }
}

function closed(): SprintError {
  return new SprintError('MISUSE', 'The database is closed. Open or connect again.');
}
