// A scratch database is a SQLite in the client that lives for one statement. It does the work that needs the rows of
// several shards.

import Sqlite from 'better-sqlite3';
import { SprintError } from '../../runtime/sprint-error.js';
import { loadSqlite } from '../../runtime/sqlite-binary.js';
import { quoteName } from '../../sql/names.js';
import { SqlText } from '../../sql/syntax/sql-text.js';
import type { UserFunctions } from '../../sql/user-functions/user-functions.js';
import type { ExactValue, Value } from '../../sql/values.js';
import { DeadlineGuard } from '../../sqlite/deadline-guard.js';
import { toSprintError } from '../../sqlite/errors.js';
import { defineMergedSums } from '../../sqlite/exact-sum.js';
import type { Spool } from '../../sqlite/spool.js';
import { type Instruction, SqliteStatement } from '../../sqlite/sqlite-statement.js';
import { StatementClock } from '../../sqlite/statement-clock.js';
import { StepRecorder } from '../../sqlite/step-recorder.js';
import { noTemporarySpace } from '../../sqlite/temporary-files.js';
import { isSqliteError, placeholders } from '../plan.js';
import type { ShardAccess } from '../route.js';

/** Where the tables are kept. A sort or a temporary b-tree goes to disk either way, once it outgrows the cache. */
type Medium = 'memory' | 'disk';

/** A scratch database that only compiles statements needs no `wallMs`. */
type Times = Pick<ShardAccess, 'remainingMs'> & Partial<Pick<ShardAccess, 'wallMs'>>;

const CACHE_KILOBYTES = 64 * 1024;
const MAX_MEMORY_MEGABYTES = 512;
const PAGES_PER_MEGABYTE = 256;

export class ScratchDatabase {
  readonly sqlite: Sqlite.Database;
  readonly steps: StepRecorder;
  readonly #guard: DeadlineGuard;
  readonly #clock: StatementClock;

  /** Opens a scratch database, runs `steps` and closes it. `steps` must be synchronous, so that nothing outlives it. */
  static use<Result>(access: Times, steps: (scratch: ScratchDatabase) => Result, medium: Medium = 'memory'): Result {
    const scratch = new ScratchDatabase(access, medium);
    try {
      return steps(scratch);
    } catch (error) {
      const failure = toSprintError(error);
      if (!isSqliteError(failure) || failure.message !== 'database or disk is full') throw failure;
      throw medium === 'disk' ? noTemporarySpace('their disk is full') : scratchIsFull();
    } finally {
      scratch.sqlite.close();
    }
  }

  private constructor(access: Times, medium: Medium) {
    loadSqlite();
    this.sqlite = new Sqlite(medium === 'memory' ? ':memory:' : '');
    this.#guard = new DeadlineGuard(this.sqlite, { nowMs: () => -access.remainingMs });
    this.#guard.start(0);
    this.#clock = new StatementClock(this.sqlite);
    this.#clock.nowMs = access.wallMs;
    this.steps = new StepRecorder(this.sqlite);
    defineMergedSums(this.sqlite);
    if (medium === 'disk') this.#guard.allowSpooling();
    // A scratch table holds only some of its table's rows, and those have already passed their constraints.
    this.sqlite.exec('PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON');
    this.sqlite.exec(`PRAGMA cache_size = -${CACHE_KILOBYTES}`);
    if (medium === 'memory') this.sqlite.exec(`PRAGMA max_page_count = ${MAX_MEMORY_MEGABYTES * PAGES_PER_MEGABYTE}`);
  }

  provide(functions: UserFunctions): void {
    functions.defineIn(this.sqlite, () => this.#guard.tick());
  }

  /** Creates tables or indexes. */
  create(sql: string): void {
    if (sql !== '') this.sqlite.exec(this.#onClock(sql));
  }

  /** Creates a view or trigger, rewritten so that its loops stop at the deadline. */
  define(sql: string): void {
    const text = new SqlText(this.#onClock(sql));
    this.#guard.protect(text);
    this.sqlite.exec(text.toString());
  }

  /** Inserts rows, and skips any that the table already has. */
  load(table: string, columns: readonly string[], rows: Iterable<ExactValue[]>): void {
    if (Array.isArray(rows) && rows.length === 0) return;
    const list = columns.map(quoteName);
    const insert = this.sqlite.prepare(
      `INSERT OR IGNORE INTO ${quoteName(table)} (${list}) VALUES (${placeholders(list.length)})`,
    );
    this.sqlite.transaction(() => {
      for (const row of rows) {
        this.#guard.tick();
        insert.run(row);
      }
    })();
  }

  /** Compiles a statement that will not run. */
  compile(sql: string): { columns: readonly string[]; instructions: readonly Instruction[] } {
    let instructions: readonly Instruction[] = [];
    const inspect = (program: readonly Instruction[]): void => {
      instructions = program;
    };
    const { columns } = new SqliteStatement(this.sqlite, sql, { protect: () => {} }, { inspect });
    return { columns, instructions };
  }

  prepare(sql: string): SqliteStatement {
    return new SqliteStatement(this.sqlite, this.#onClock(sql), this.#guard);
  }

  /** Runs a query whose result may be of any size. */
  spool(rows: Iterable<Value[]>, into: Spool): Spool {
    for (const row of rows) {
      this.#guard.tick();
      into.add(row);
    }
    return into;
  }

  /** Makes the SQL see the statement's time, as the shards do. */
  #onClock(sql: string): string {
    return this.#clock.nowMs === undefined ? sql : this.#clock.rewrite(sql);
  }
}

export function scratchIsFull(): SprintError {
  return new SprintError(
    'LIMIT',
    `The statement needs more room than the client has for it: ${MAX_MEMORY_MEGABYTES} MB of memory, and its disk ` +
      'for temporary files. Split it into several.',
  );
}

export function onlyOnShardZero(name = 'One of its tables'): SprintError {
  return new SprintError(
    'UNSUPPORTED',
    `${name} is an internal table on shard 0, and cannot be used in this way by a statement that needs ` +
      'other shards too. Use it in a statement of its own, in the same transaction.',
  );
}
