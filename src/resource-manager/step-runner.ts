// Runs a transaction's steps on the shard's SQLite. A step is an operation or a procedure call. Before each operation,
// the runner takes the locks that the operation's footprint needs.

import { callProcedure, decodeArguments, ProcedureError } from '../procedures/procedure-call.js';
import { keyOfCall } from '../procedures/procedure-key.js';
import type { ProcedureVersions } from '../procedures/versions.js';
import type { Operation, OperationResult, StatementOperation } from '../protocol/operations.js';
import { type GroupOutput, rolledBack, type Step, type StepResult } from '../protocol/shard-messages.js';
import type { Clock } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Spanning } from '../sql/analysis/spanning.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import { shardOf } from '../sql/catalog/keys.js';
import { missingFunctionIn } from '../sql/user-functions/user-functions.js';
import type { Key } from '../sql/values.js';
import { isInterrupted } from '../sqlite/interrupts.js';
import type { Locker, LockManager } from './locks/lock-manager.js';
import { LockRequests, lockScopeIn, requestForEntries, soleTable } from './locks/lock-requests.js';
import type { LockRequest } from './locks/lock-table.js';
import type { Replica } from './replica.js';
import { addResult, checkRoom, type ResultBuffer } from './result-buffer.js';
import type { Footprint } from './storage/compile/footprint.js';
import { SPANS } from './storage/constraints/obligation-list.js';
import type { LocalTransaction } from './storage/local-transaction.js';

export interface StepOwner extends Locker {
  readonly deadlineMs: number;
}

export interface StepObserver<Owner> {
  begin(owner: Owner, step: Step): void;
  /** While this is above 0, the observer wants to hear of the keys that the running step touches. */
  readonly weight: number;
  touch(tables: readonly string[], keys: readonly Key[]): void;
  /** `rows` counts those returned or changed. `stop` is undefined if the step has a result. */
  end(owner: Owner, step: Step, rows: number, stop: GroupOutput | 'blocked' | undefined): void;
}

/** Stops a procedure by being thrown through it. It is not an Error, since a stack trace is costly. */
class Interruption {
  readonly output: GroupOutput | 'blocked';

  constructor(output: GroupOutput | 'blocked') {
    this.output = output;
  }
}

const BLOCKED = new Interruption('blocked');
const SHARD_ONLY: LockRequest = { exclusive: false, tables: [] };

export function failed(error: SprintError): GroupOutput {
  const { code, message } = error;
  return { type: 'failed', ...(error instanceof ProcedureError ? error.failure : { code, message }) };
}

function elsewhere(shard: number, { deployment, resharded }: Catalog): Interruption {
  return new Interruption({ type: 'elsewhere', shard, deployment, switchedAt: resharded?.switchedAt });
}

export class StepRunner<Owner extends StepOwner> {
  readonly #replica: Replica;
  readonly #procedures: ProcedureVersions;
  readonly #locks: LockManager<Owner>;
  readonly #clock: Clock;
  readonly #observer: StepObserver<Owner> | undefined;
  #lockRequests: LockRequests | undefined;
  /** The rows that the running step has returned or changed. */
  #rows = 0;

  constructor(
    replica: Replica,
    procedures: ProcedureVersions,
    locks: LockManager<Owner>,
    clock: Clock,
    observer?: StepObserver<Owner>,
  ) {
    this.#observer = observer;
    this.#replica = replica;
    this.#procedures = procedures;
    this.#locks = locks;
    this.#clock = clock;
  }

  /** Takes the shared lock on the shard, under which the catalog cannot change. */
  enter(owner: Owner): boolean {
    return this.#needsNoLocks(owner) || this.#locks.acquire(owner, SHARD_ONLY);
  }

  /**
   * Runs the steps that have no result in the buffer yet, and adds theirs. 'blocked' means that the owner waits for a
   * lock. An interactive transaction can later go on from that step, and a one-shot transaction has to start over.
   */
  run(owner: Owner, local: LocalTransaction, steps: readonly Step[], buffer: ResultBuffer): GroupOutput | 'blocked' {
    const { results } = buffer;
    for (let step = steps[results.length]; step !== undefined; step = steps[results.length]) {
      this.#rows = 0;
      this.#observer?.begin(owner, step);
      const stop = this.#runStep(owner, local, step, buffer);
      this.#observer?.end(owner, step, this.#rows, stop);
      if (stop !== undefined) return stop;
    }
    return { type: 'results', results };
  }

  /** Returns why the step has no result, if it has none. */
  #runStep(
    owner: Owner,
    local: LocalTransaction,
    step: Step,
    buffer: ResultBuffer,
  ): GroupOutput | 'blocked' | undefined {
    try {
      checkRoom(buffer);
      if (step.type === 'call') addResult(buffer, this.#call(owner, local, step));
      else addResult(buffer, this.#note(local, step, this.#operate(owner, local, step)));
      return undefined;
    } catch (thrown) {
      if (thrown instanceof Interruption) return thrown.output;
      if (thrown === SPANS) return { type: 'spans' };
      if (thrown instanceof SprintError)
        return failed((missingFunctionIn(thrown) && this.#lackOfCode(local)) || thrown);
      throw thrown;
    }
  }

  /** Explains a missing procedure or SQL function, if this node lacks the deployed version altogether. */
  #lackOfCode({ catalog: { deployment } }: LocalTransaction): SprintError | undefined {
    if (deployment === undefined || this.#procedures.of(deployment)) return undefined;
    const lack = `The node of shard ${this.#replica.shard} ${this.#procedures.describeLack(deployment)}`;
    return new SprintError('UNAVAILABLE', `${lack}. Restore its files and restart it, or run "sprintdb deploy".`);
  }

  #note(local: LocalTransaction, operation: Operation, result: OperationResult): OperationResult {
    this.#rows += result.changes || result.rows.length;
    if (this.#observer?.weight && operation.type === 'statement' && operation.keys !== undefined) {
      this.#observer.touch(this.#lockRequestsOf(local).partitionedIn(local.footprint(operation)), operation.keys);
    }
    return result;
  }

  #operate(owner: Owner, local: LocalTransaction, operation: Operation): OperationResult {
    if (local.rolledBack) throw rolledBack();
    if (operation.type === 'deploy' && !this.#procedures.of(operation)) {
      throw new SprintError(
        'CONFIG',
        `The shard's node has not loaded version ${operation.version} of the procedures.`,
      );
    }
    // A shard that joined while its node was still loading the deployed procedures would have to refuse calls.
    if (operation.type === 'reshard' && !this.#procedures.seek(local.catalog.deployment)) {
      throw new SprintError('CONFLICT', "The shard's node is still loading the procedures.");
    }
    if (!this.#needsNoLocks(owner)) this.#lock(owner, local, operation, local.footprint(operation));
    if (!('settles' in operation) || !local.footprint(operation).spans) return local.run(operation, owner.deadlineMs);
    return this.#withObligations(owner, local, () => {
      try {
        return local.run(operation, owner.deadlineMs);
      } catch (error) {
        // Rows that are applied as they are have passed the client's SQLite already.
        const isFinal = operation.type === 'apply' && !operation.cascade;
        throw isFinal ? error : doubted(error, local);
      }
    });
  }

  /**
   * Runs a step that may leave obligations to the client. Which entries it changes shows only once it has run. So it
   * takes their locks afterwards, before anything else runs, and is undone if it has to wait for them.
   */
  #withObligations(owner: Owner, local: LocalTransaction, run: () => OperationResult): OperationResult {
    const list = local.newObligationList();
    const lock = (): void => {
      const { entries } = list.obligations;
      if (entries.length > 0 && !this.#locks.acquire(owner, requestForEntries(entries))) throw BLOCKED;
    };
    return this.#atomically(owner, local, () => {
      local.obligations = list;
      try {
        const result = run();
        if (list.isEmpty) return result;
        // A one-shot transaction commits before the client could meet them.
        if (owner.oneShot) throw SPANS;
        lock();
        return { ...result, obligations: list.obligations };
      } catch (thrown) {
        // The error may come from a row that another transaction has yet to commit.
        if (thrown instanceof SprintError) lock();
        throw thrown;
      } finally {
        local.obligations = undefined;
      }
    });
  }

  /** A one-shot transaction needs no savepoint, since it is rolled back as a whole. */
  #atomically<Result>(owner: Owner, local: LocalTransaction, run: () => Result): Result {
    if (owner.oneShot) return run();
    this.#operate(owner, local, { type: 'savepoint' });
    try {
      return run();
    } catch (thrown) {
      if (!local.rolledBack) local.run({ type: 'rollback' }, Number.POSITIVE_INFINITY);
      throw thrown;
    } finally {
      if (!local.rolledBack) local.run({ type: 'release' }, Number.POSITIVE_INFINITY);
    }
  }

  #needsNoLocks(owner: Owner): boolean {
    return owner.oneShot && this.#locks.isEmpty;
  }

  #lock(owner: Owner, local: LocalTransaction, operation: Operation, footprint: Footprint): void {
    const locks = this.#locks;
    if (owner.oneShot && !footprint.exclusive && this.#conflictsWithNoLock(operation, footprint)) return;
    const request = this.#lockRequestsOf(local).requestFor(operation, footprint, locks.hasRoomForScopes(owner));
    if (!locks.acquire(owner, request)) throw BLOCKED;
  }

  /** A quick test that spares most statements of one-shot transactions the building of a lock request. */
  #conflictsWithNoLock(operation: Operation, footprint: Footprint): boolean {
    if (!this.#locks.covers(footprint.writes) && !this.#locks.covers(footprint.reads)) return true;
    const table = soleTable(footprint);
    const scope = lockScopeIn(operation, footprint);
    return table !== undefined && scope !== undefined && this.#locks.isClear(table, scope);
  }

  #call(owner: Owner, local: LocalTransaction, step: Extract<Step, { type: 'call' }>): StepResult {
    if (owner.oneShot) return this.#runProcedure(owner, local, step);
    if (!step.settles) return this.#atomically(owner, local, () => this.#runProcedure(owner, local, step));
    return this.#withObligations(owner, local, () => {
      try {
        return { columns: [], rows: [[this.#runProcedure(owner, local, step)]], changes: 0, lastInsertRowid: 0 };
      } catch (thrown) {
        // The procedure might not have got this far if its statements had been checked.
        throw thrown instanceof SprintError && thrown.code !== 'TIMEOUT' && local.obligations?.hasConstraints
          ? SPANS
          : thrown;
      }
    });
  }

  #runProcedure(
    owner: Owner,
    local: LocalTransaction,
    { name, args: encoded }: Extract<Step, { type: 'call' }>,
  ): Uint8Array {
    const { deployment, shards } = local.catalog;
    if (this.#replica.shard >= shards) throw elsewhere(0, local.catalog);
    const procedure = this.#procedures.of(deployment)?.get(name);
    if (procedure === undefined) {
      const unknown = `No procedure is named "${name}". Export it from the "procedures" module.`;
      throw this.#lackOfCode(local) ?? new SprintError('MISUSE', unknown);
    }
    const args = decodeArguments(name, encoded);
    const key = keyOfCall(name, procedure, args);
    const { shard } = this.#replica;
    const requests = this.#lockRequestsOf(local);
    const home = shardOf(key, requests.catalog);
    // Shard 0 accepts a call with any key, since the procedure may use only tables that are not partitioned.
    if (home !== shard && shard !== 0) throw elsewhere(home, local.catalog);

    const keys = [key];
    const value = callProcedure(name, procedure, args, (sql, params, read) => {
      const nowMs = this.#clock.nowMs();
      if (nowMs > owner.deadlineMs || isInterrupted(nowMs)) {
        throw new Interruption({
          type: 'failed',
          code: 'TIMEOUT',
          message: `Procedure "${name}" ran past its deadline.`,
        });
      }
      if (local.rolledBack) throw rolledBack();
      const statement = local.prepare(sql);
      const { confinement } = statement;
      const operation: StatementOperation = {
        type: 'statement',
        sql,
        params: confinement.bind(params, key),
        keys,
        isWhole: true,
      };
      if (confinement.needsShardZero && shard !== 0) throw elsewhere(0, local.catalog);
      if (home !== shard && requests.partitionedIn(statement.footprint).length > 0) {
        throw elsewhere(home, local.catalog);
      }
      if (!this.#needsNoLocks(owner)) this.#lock(owner, local, operation, statement.footprint);
      const { spanning } = confinement;
      const result = spanning?.applies(local.foreignKeys)
        ? runSpanning(local, spanning, () => local.run(operation, owner.deadlineMs, statement))
        : local.run(operation, owner.deadlineMs, statement);
      return read(this.#note(local, operation, result), statement.rowMaker);
    });
    if (local.rolledBack) throw rolledBack();
    return value;
  }

  #lockRequestsOf({ catalog }: LocalTransaction): LockRequests {
    if (this.#lockRequests?.catalog !== catalog) this.#lockRequests = new LockRequests(catalog);
    return this.#lockRequests;
  }
}

/** Runs a procedure's statement. Unless the call collects obligations, the first one ends it. */
function runSpanning(local: LocalTransaction, spanning: Spanning, run: () => OperationResult): OperationResult {
  if (spanning.needsClient(local.foreignKeys)) throw SPANS;
  const ofCall = local.obligations;
  const list = ofCall ?? local.newObligationList();
  local.obligations = list;
  try {
    const result = run();
    if (ofCall === undefined && !list.isEmpty) throw SPANS;
    return result;
  } catch (error) {
    throw spanning.trustsErrors(local.foreignKeys) ? error : doubted(error, local);
  } finally {
    local.obligations = ofCall;
  }
}

/** With the rows of other shards, SQLite might have met another error first, or none. */
function doubted(error: unknown, local: LocalTransaction): unknown {
  return error instanceof SprintError &&
    error.code.startsWith('SQLITE_') &&
    error.code !== 'SQLITE_FULL' &&
    !local.rolledBack
    ? SPANS
    : error;
}
