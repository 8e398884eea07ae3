// A prepared statement that binds by SQLite's parameter numbers, keeps to a deadline and bounds its result.

import type { Database, RunResult, Statement } from 'better-sqlite3';
import { SprintError } from '../../runtime/sprint-error.js';
import { ParameterList } from '../../sql/parameters.js';
import { secondStatementError } from '../../sql/tokens.js';
import type { Value } from '../../sql/values.js';
import { toSprintError } from './errors.js';
import { bytesOf, DEFAULT_LIMITS, limitError, type ShardLimits } from './limits.js';
import type { LoopGuard } from './loop-guard.js';
import { SqlText } from './sql-text.js';

/** A row of EXPLAIN. The programs of triggers follow the statement's own, each from address 0. */
export type Instruction = readonly [
  address: number,
  opcode: string,
  p1: number,
  p2: number,
  p3: number,
  p4: string,
  p5: number,
];

interface QueryOptions {
  readonly limits?: ShardLimits;
  /** Sees what the statement will do before it is prepared, and may edit or refuse it. */
  readonly inspect?: (program: readonly Instruction[]) => void;
}

const LOOP_ENDS = new Set(['Next', 'Prev', 'VNext']);
const INTEGER_RANGE = 2 ** 63;
/** What an array costs before it holds a value. */
const ROW_OVERHEAD_BYTES = 32;

export class Query {
  /** Empty if the statement returns no rows. */
  readonly columns: readonly string[];
  readonly readonly: boolean;
  readonly #statement: Statement<Value[], Value[]>;
  /** The parameter for each "?" of the prepared text. */
  readonly #order: number[] = [];
  readonly #parameterCount: number;
  readonly #limits: ShardLimits;
  /** The result could outgrow memory before it is complete. */
  readonly #unbounded: boolean;

  constructor(sqlite: Database, sql: string | SqlText, guard: Pick<LoopGuard, 'protect'>, options: QueryOptions = {}) {
    const text = typeof sql === 'string' ? new SqlText(sql) : sql;
    this.#limits = options.limits ?? DEFAULT_LIMITS;
    this.#parameterCount = this.#renumber(text);
    try {
      const written = prepare(sqlite, text.sql);
      this.columns = written.reader ? written.columns().map(({ name }) => name) : [];
      this.readonly = written.readonly;
      const program = ['EXPLAIN', 'PRAGMA'].includes(text.word(0)) ? [] : this.#explain(sqlite, text);
      options.inspect?.(program);
      const loops = program.filter(([, opcode]) => LOOP_ENDS.has(opcode)).length;
      const yields = program.some(([, opcode]) => opcode === 'Yield');
      const mayRecurse = text.words.includes('WITH');
      if (mayRecurse || loops + Number(yields) > 1) guard.protect(text);
      this.#unbounded = this.readonly && (mayRecurse || loops > 0 || yields);
      this.#statement = (text.edited ? prepare(sqlite, text.toString()) : written).safeIntegers(true);
      if (written.reader) this.#statement.raw(true);
    } catch (error) {
      throw toSprintError(error);
    }
  }

  /** For a statement without columns. */
  run(params: readonly Value[], exact = false): RunResult {
    try {
      return this.#statement.run(...this.#bind(params, exact));
    } catch (error) {
      throw toSprintError(error);
    }
  }

  /** For a statement with columns. With `exact`, parameters and rows are `ExactValue`s. */
  rows(params: readonly Value[], exact = false): Value[][] {
    const values = this.#bind(params, exact);
    const rows: Value[][] = [];
    let bytes = 0;
    try {
      for (const row of this.#unbounded ? this.#statement.iterate(...values) : this.#statement.all(...values)) {
        bytes += ROW_OVERHEAD_BYTES + bytesOf(row);
        if (bytes > this.#limits.resultBytes) this.#refuseResult();
        for (let index = 0; !exact && index < row.length; index += 1) {
          const value = row[index];
          if (typeof value === 'bigint') row[index] = narrow(value);
        }
        rows.push(row);
      }
    } catch (error) {
      throw toSprintError(error);
    }
    return rows;
  }

  /** A write has ended before its rows are seen, so only its transaction can still take it back. */
  #refuseResult(): never {
    const { database } = this.#statement;
    if (!this.readonly && database.inTransaction) database.exec('ROLLBACK');
    throw limitError(this.#limits, 'resultBytes');
  }

  /** better-sqlite3 binds by position only to a bare "?", so every parameter becomes one. */
  #renumber(text: SqlText): number {
    const { names, indexAt } = new ParameterList(text.tokens);
    text.tokens.forEach((token, index) => {
      const parameter = indexAt.get(token.span.offset);
      if (parameter === undefined) return;
      this.#order.push(parameter);
      // SQLite compiles a statement again for each new value of a bare "LIMIT ?".
      if (text.word(index - 1) === 'LIMIT') text.replace(index, '+?');
      else if (token.text !== '?') text.replace(index, '?');
    });
    return names.length;
  }

  #explain(sqlite: Database, text: SqlText): Instruction[] {
    const explained = sqlite.prepare<null[], Instruction>(`EXPLAIN ${text}`);
    return explained
      .raw(true)
      .safeIntegers(false)
      .all(...this.#order.map(() => null));
  }

  #bind(params: readonly Value[], exact: boolean): Value[] {
    if (params.length !== this.#parameterCount) {
      throw new SprintError('MISUSE', `The statement has ${this.#parameterCount} parameters, not ${params.length}.`);
    }
    return this.#order.map((index) => {
      const value = params[index] ?? null;
      if (typeof value !== 'number') return checkRange(value);
      return !exact && Number.isInteger(value) && value < INTEGER_RANGE && value >= -INTEGER_RANGE
        ? BigInt(value)
        : value;
    });
  }
}

/** A number, unless that would round it. */
export function narrow(integer: bigint): number | bigint {
  const number = Number(integer);
  return Number.isSafeInteger(number) ? number : integer;
}

export function checkRange<Checked extends Value>(value: Checked): Checked {
  if (typeof value !== 'bigint' || BigInt.asIntN(64, value) === value) return value;
  throw new SprintError('MISUSE', `${value} does not fit in 64 bits. Bind it as a string.`);
}

export function prepare(sqlite: Database, sql: string): Statement<Value[], Value[]> {
  try {
    return sqlite.prepare(sql);
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    throw error.message.includes('more than one') ? secondStatementError() : new SprintError('MISUSE', error.message);
  }
}
