// Records the steps on virtual tables that a write's triggers postpone, on a shard or in a scratch database, and turns
// them into statements for shard 0.

import type { Database } from 'better-sqlite3';
import { SprintError } from '../runtime/sprint-error.js';
import type { PostponedSteps } from '../sql/analysis/postponed-steps.js';
import { POSTPONE } from '../sql/analysis/virtual-steps.js';
import type { VirtualWrite } from '../sql/constraints/obligations.js';
import { MAX_PARAMETERS } from '../sql/limits.js';
import type { ExactValue } from '../sql/values.js';
import { unsupported } from './errors.js';
import { DEFAULT_LIMITS } from './limits.js';
import { memoryOf } from './row-memory.js';

/** The values travel in a result. */
const MAX_RECORDED_BYTES = DEFAULT_LIMITS.resultBytes;
/** FTS5 writes a segment for each statement, so rows are inserted together, in powers of two up to this. */
const MAX_BATCH_ROWS = 256;

export class StepRecorder {
  #steps: PostponedSteps | undefined;
  /** Each record has a step's text and its values. */
  #records: VirtualWrite[] = [];
  #bytes = 0;

  constructor(sqlite: Database) {
    sqlite.function(POSTPONE, { varargs: true, safeIntegers: true }, (...[id, ...values]: unknown[]) => {
      this.#record(String(id), values as ExactValue[]);
      return null;
    });
  }

  /** Runs a write that may postpone these steps. If the write fails, its records are dropped. */
  during<Result>(steps: PostponedSteps | undefined, write: () => Result): Result {
    const [outer, count, bytes] = [this.#steps, this.#records.length, this.#bytes];
    this.#steps = steps;
    try {
      return write();
    } catch (error) {
      this.#records.length = count;
      this.#bytes = bytes;
      throw error;
    } finally {
      this.#steps = outer;
    }
  }

  /** Hands over what has been recorded, as statements in the order in which shard 0 must run them. */
  take(): VirtualWrite[] {
    const runs: Run[] = [];
    for (const [sql, values] of this.#records) {
      const last = runs.at(-1);
      if (last?.sql === sql) last.rows.push(values);
      else runs.push({ sql, rows: [values] });
    }
    this.#records = [];
    this.#bytes = 0;
    return runs.flatMap(statementsFor);
  }

  #record(id: string, values: ExactValue[]): void {
    const sql = this.#steps?.texts.get(id);
    if (sql === undefined) {
      throw unsupported(
        'A trigger was to write a virtual table, which belongs on shard 0, from another shard. ' +
          'Change the rows that fire it in a statement of their own.',
      );
    }
    this.#bytes += memoryOf(values);
    if (this.#bytes > MAX_RECORDED_BYTES) {
      throw new SprintError(
        'LIMIT',
        `The statement's triggers write more than ${MAX_RECORDED_BYTES / 2 ** 20} MB to virtual tables. ` +
          'Split it into several.',
      );
    }
    this.#records.push([sql, values]);
  }
}

/** Consecutive records of one text. */
interface Run {
  readonly sql: string;
  readonly rows: ExactValue[][];
}

function statementsFor({ sql, rows }: Run): VirtualWrite[] {
  if (!sql.startsWith('INSERT')) return rows.map((row) => [sql, row]);
  const width = rows[0]?.length ?? 1;
  const tuple = `(${'?,'.repeat(width).slice(0, -1)})`;
  const statements: VirtualWrite[] = [];
  for (let start = 0; start < rows.length; ) {
    const size = 2 ** Math.floor(Math.log2(Math.min(rows.length - start, MAX_BATCH_ROWS, MAX_PARAMETERS / width)));
    statements.push([`${sql} ${Array(size).fill(tuple)}`, rows.slice(start, start + size).flat()]);
    start += size;
  }
  return statements;
}
