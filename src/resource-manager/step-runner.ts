// Runs a transaction's steps on the shard's SQLite, each under the locks that its footprint needs.

import type { Operation, OperationResult, StatementOperation } from '../protocol/operations.js';
import type { Procedures } from '../protocol/procedure.js';
import { keyOfCall } from '../protocol/procedure-key.js';
import { type Output, rolledBack, type Step } from '../protocol/shard-messages.js';
import type { Clock } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import { shardOf } from '../sql/catalog/keys.js';
import { checkRoom, type Gathered, gather } from './gathered.js';
import type { Locker, LockManager } from './locks/lock-manager.js';
import { Claims, extentIn, soleTable } from './locks/lock-requests.js';
import type { Claim } from './locks/lock-table.js';
import { callProcedure, decodeArguments, ProcedureError } from './procedures/procedure-call.js';
import type { Replica } from './replica.js';
import type { Footprint } from './storage/compile/footprint.js';
import type { Work } from './storage/local-transaction.js';

export interface Runner extends Locker {
  readonly deadlineMs: number;
}

/** Thrown through a procedure to stop it. It is no Error, since a stack trace is costly. */
class Interruption {
  readonly output: Output | 'blocked';

  constructor(output: Output | 'blocked') {
    this.output = output;
  }
}

const BLOCKED = new Interruption('blocked');
const SHARD_ONLY: Claim = { exclusive: false, tables: [] };

export function failed(error: SprintError): Output {
  const { code, message } = error;
  const cause = error instanceof ProcedureError ? error.fields : undefined;
  return cause === undefined ? { type: 'failed', code, message } : { type: 'failed', code, message, cause };
}

export class StepRunner<Owner extends Runner> {
  readonly #replica: Replica;
  readonly #procedures: Procedures;
  readonly #locks: LockManager<Owner>;
  readonly #clock: Clock;
  #claims: Claims | undefined;

  constructor(replica: Replica, procedures: Procedures, locks: LockManager<Owner>, clock: Clock) {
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
   * Runs the steps that have no result yet, and gathers theirs. 'blocked' means that the owner
   * waits for a lock: an open work can go on from there, and an instant one has to start over.
   */
  run(owner: Owner, work: Work, steps: readonly Step[], gathered: Gathered): Output | 'blocked' {
    const { results } = gathered;
    try {
      for (let step = steps[results.length]; step !== undefined; step = steps[results.length]) {
        checkRoom(gathered);
        gather(gathered, step.type === 'call' ? this.#call(owner, work, step) : this.#operate(owner, work, step));
      }
      return { type: 'results', results };
    } catch (thrown) {
      if (thrown instanceof Interruption) return thrown.output;
      if (thrown instanceof SprintError) return failed(thrown);
      throw thrown;
    }
  }

  #operate(owner: Owner, work: Work, operation: Operation): OperationResult {
    if (work.rolledBack) throw rolledBack();
    if (!this.#needsNoLocks(owner)) this.#lock(owner, work, operation, work.footprint(operation));
    return work.run(operation, owner.deadlineMs);
  }

  #needsNoLocks(owner: Owner): boolean {
    return owner.instant && this.#locks.isEmpty;
  }

  #lock(owner: Owner, work: Work, operation: Operation, footprint: Footprint): void {
    const locks = this.#locks;
    if (owner.instant && !footprint.exclusive && this.#meetsNoLock(operation, footprint)) return;
    const claim = this.#claimsOf(work).claim(operation, footprint, locks.hasRoomForExtents(owner));
    if (!locks.acquire(owner, claim)) throw BLOCKED;
  }

  /** Spares most fast-path statements the making of a claim. */
  #meetsNoLock(operation: Operation, footprint: Footprint): boolean {
    if (!this.#locks.covers(footprint.writes) && !this.#locks.covers(footprint.reads)) return true;
    const table = soleTable(footprint);
    const extent = extentIn(operation, footprint);
    return table !== undefined && extent !== undefined && this.#locks.isClear(table, extent);
  }

  #call(owner: Owner, work: Work, step: Extract<Step, { type: 'call' }>): Uint8Array {
    if (owner.instant) return this.#runProcedure(owner, work, step);
    this.#operate(owner, work, { type: 'savepoint' });
    try {
      return this.#runProcedure(owner, work, step);
    } catch (thrown) {
      if (!work.rolledBack) work.run({ type: 'rollback' }, Number.POSITIVE_INFINITY);
      throw thrown;
    } finally {
      if (!work.rolledBack) work.run({ type: 'release' }, Number.POSITIVE_INFINITY);
    }
  }

  #runProcedure(owner: Owner, work: Work, { name, args: encoded }: Extract<Step, { type: 'call' }>): Uint8Array {
    const procedure = this.#procedures.get(name);
    if (procedure === undefined) {
      throw new SprintError('MISUSE', `No procedure is named "${name}". Export it from the "procedures" module.`);
    }
    const args = decodeArguments(name, encoded);
    const key = keyOfCall(name, procedure, args);
    const { shard } = this.#replica;
    const claims = this.#claimsOf(work);
    const home = shardOf(key, claims.catalog);
    // Shard 0 takes any key, for procedures on unpartitioned tables.
    if (home !== shard && shard !== 0) throw new Interruption({ type: 'elsewhere', shard: home });

    const keys = [key];
    const value = callProcedure(name, procedure, args, (sql, params, read) => {
      if (this.#clock.nowMs() > owner.deadlineMs) {
        throw new Interruption({
          type: 'failed',
          code: 'TIMEOUT',
          message: `Procedure "${name}" ran past its deadline.`,
        });
      }
      if (work.rolledBack) throw rolledBack();
      const statement = work.prepare(sql);
      const { confinement } = statement;
      const operation: StatementOperation = { type: 'statement', sql, params: confinement.bind(params, key), keys };
      if (confinement.single && shard !== 0) throw new Interruption({ type: 'elsewhere', shard: 0 });
      if (home !== shard && claims.touchesPartitioned(statement.footprint)) {
        throw new Interruption({ type: 'elsewhere', shard: home });
      }
      if (!this.#needsNoLocks(owner)) this.#lock(owner, work, operation, statement.footprint);
      return read(work.run(operation, owner.deadlineMs, statement), statement.rowMaker);
    });
    if (work.rolledBack) throw rolledBack();
    return value;
  }

  #claimsOf({ catalog }: Work): Claims {
    if (this.#claims?.catalog !== catalog) this.#claims = new Claims(catalog);
    return this.#claims;
  }
}
