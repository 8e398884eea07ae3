// Records the steps on virtual tables that a write's triggers postpone, on a shard or in a scratch database, and turns
// them into statements for shard 0.

import type { Database } from 'better-sqlite3';
import { SprintError } from '../runtime/sprint-error.js';
import type { PostponedSteps } from '../sql/analysis/postponed-steps.js';
import { POSTPONE } from '../sql/analysis/virtual-steps.js';
import { MAX_GATHERED_BYTES, MAX_PARAMETERS } from '../sql/limits.js';
import type { ExactValue } from '../sql/values.js';
import { unsupported } from './errors.js';
import { memoryOf } from './row-memory.js';

/** A statement that shard 0 has yet to run. */
export type VirtualWrite = readonly [sql: string, params: ExactValue[]];

/** FTS5 writes a segment for each statement, so rows are inserted together, in powers of two up to this. */
const MAX_BATCH_ROWS = 256;

interface Recording {
  readonly steps: PostponedSteps;
  /** Consecutive records of one text form a run. */
  readonly runs: { readonly sql: string; readonly rows: ExactValue[][] }[];
  bytes: number;
}

export class StepRecorder {
  #recording: Recording | undefined;

  constructor(sqlite: Database) {
    sqlite.function(POSTPONE, { varargs: true, safeIntegers: true }, (...[id, ...values]: unknown[]) => {
      this.#record(String(id), values as ExactValue[]);
      return null;
    });
  }

  /** Runs a write, and returns its result with what shard 0 must do after it. If the write fails, that is nothing. */
  during<Result>(steps: PostponedSteps | undefined, write: () => Result): [Result, VirtualWrite[]] {
    const recording = steps && { steps, runs: [], bytes: 0 };
    this.#recording = recording;
    try {
      return [write(), recording?.runs.flatMap(statementsFor) ?? []];
    } finally {
      this.#recording = undefined;
    }
  }

  #record(id: string, values: ExactValue[]): void {
    const recording = this.#recording;
    const sql = recording?.steps.texts.get(id);
    if (recording === undefined || sql === undefined) {
      throw unsupported(
        'A trigger was to write a virtual table, which belongs on shard 0, from another shard. ' +
          'Change the rows that fire it in a statement of their own.',
      );
    }
    recording.bytes += memoryOf(values);
    if (recording.bytes > MAX_GATHERED_BYTES) {
      throw new SprintError(
        'LIMIT',
        `The statement's triggers write more than ${MAX_GATHERED_BYTES / 2 ** 20} MB to virtual tables. ` +
          'Split it into several.',
      );
    }
    const last = recording.runs.at(-1);
    if (last?.sql === sql) last.rows.push(values);
    else recording.runs.push({ sql, rows: [values] });
  }
}

function statementsFor({ sql, rows }: Recording['runs'][number]): VirtualWrite[] {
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
