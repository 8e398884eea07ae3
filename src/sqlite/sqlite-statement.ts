// A prepared SQLite statement that binds by SQLite's parameter numbers, keeps to a deadline and bounds its result.

import type { Database, RunResult, Statement } from 'better-sqlite3';
import { isError } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { ParameterList } from '../sql/syntax/parameters.js';
import { SqlText } from '../sql/syntax/sql-text.js';
import { secondStatementError } from '../sql/syntax/tokens.js';
import type { ExactValue, Value } from '../sql/values.js';
import type { DeadlineGuard } from './deadline-guard.js';
import { toSprintError } from './errors.js';
import { checkRange, narrow, widen } from './integers.js';
import { DEFAULT_LIMITS, limitError, type ShardLimits } from './limits.js';
import { BLOB_OVERHEAD_BYTES, ROW_OVERHEAD_BYTES, VALUE_BYTES } from './row-memory.js';
import { checkBytes, mayBeAltered } from './valid-text.js';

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
  /** Is shown the statement's program before the statement is prepared, and may edit the text or throw. */
  readonly inspect?: (program: readonly Instruction[]) => void;
}

/** The result of a write: the rows of its RETURNING clause, and how many rows it changed. */
export interface Written {
  readonly rows: Value[][];
  readonly changes: number;
}

export const LOOP_ENDS = new Set(['Next', 'Prev', 'VNext']);

export class SqliteStatement {
  /** The names of the result columns. It is empty if the statement returns no rows. */
  readonly columns: readonly string[];
  readonly readonly: boolean;
  readonly loops: boolean;
  readonly #statement: Statement<unknown[], Value[]>;
  /** For each "?" of the prepared text, the index of the parameter that it stands for. */
  readonly #order: number[] = [];
  /** Set if the text keeps its named parameters. It turns the values into the arguments that better-sqlite3 takes. */
  #byName: ((values: readonly ExactValue[]) => unknown[]) | undefined;
  readonly #blanks: readonly ExactValue[];
  readonly #parameterCount: number;
  readonly #limits: ShardLimits;
  /** Whether the result could outgrow memory before it is complete, and so has to be measured row by row. */
  readonly #unbounded: boolean;

  constructor(
    sqlite: Database,
    sql: string | SqlText,
    guard: Pick<DeadlineGuard, 'protect'>,
    options: QueryOptions = {},
  ) {
    const text = typeof sql === 'string' ? new SqlText(sql) : sql;
    this.#limits = options.limits ?? DEFAULT_LIMITS;
    this.#parameterCount = this.#renumber(text);
    this.#blanks = this.#order.map(() => null);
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
      this.loops = loops > 0 || yields;
      // In a write, one loop is that of RETURNING, and does not make the result larger.
      this.#unbounded = mayRecurse || yields || loops > (this.readonly ? 0 : 1);
      this.#statement = (text.edited ? prepare(sqlite, text.toString()) : written).safeIntegers(written.reader);
      if (written.reader) this.#statement.raw(true);
    } catch (error) {
      throw toSprintError(error);
    }
  }

  /** Runs a statement that returns no rows. With `exact`, the parameters are `ExactValue`s. */
  run(params: readonly Value[], exact = false): Pick<RunResult, 'changes'> {
    return this.#run(this.bind(params, exact));
  }

  /** Runs a statement that returns rows. With `exact`, the parameters and the rows are `ExactValue`s. */
  rows(params: readonly Value[], exact = false): Value[][] {
    const values = this.bind(params, exact);
    const rows = this.#rows(values, exact);
    if (exact && this.readonly && rows.some(mayBeAltered)) this.#checkBytes(values);
    return rows;
  }

  /** Like `rows`, but yields the rows one at a time, with no limit. The connection is busy until the loop ends. */
  *iterate(params: readonly Value[], exact = false): Generator<Value[]> {
    const values = this.bind(params, exact);
    let isDoubtful = false;
    try {
      for (const row of this.#statement.iterate(...this.#argumentsFor(values))) {
        if (exact) isDoubtful ||= mayBeAltered(row);
        else takeIn(row, exact);
        yield row.slice();
      }
      if (isDoubtful) this.#checkBytes(values);
    } catch (error) {
      throw toSprintError(error);
    }
  }

  /** Returns the values to bind: one for each "?" of the prepared text. */
  bind(params: readonly Value[], exact = false): ExactValue[] {
    if (params.length !== this.#parameterCount) {
      throw new SprintError('MISUSE', `The statement has ${this.#parameterCount} parameters, not ${params.length}.`);
    }
    const order = this.#order;
    const values = this.#blanks.slice();
    for (let place = 0; place < order.length; place += 1) {
      const value = params[order[place] as number] ?? null;
      if (typeof value === 'number') values[place] = exact ? value : widen(value);
      else values[place] = checkRange(value);
    }
    return values;
  }

  /** Runs a write, with or without RETURNING, on the values that `bind` returned. */
  write(values: readonly ExactValue[], exact = false): Written {
    if (this.columns.length === 0) return { rows: [], changes: this.#run(values).changes };
    const rows = this.#rows(values, exact);
    return { rows, changes: rows.length };
  }

  #run(values: readonly ExactValue[]): RunResult {
    try {
      return this.#statement.run(...this.#argumentsFor(values));
    } catch (error) {
      throw toSprintError(error);
    }
  }

  #rows(values: readonly ExactValue[], exact: boolean): Value[][] {
    try {
      if (this.#unbounded) return this.#gather(values, exact);
      const rows = this.#statement.all(...this.#argumentsFor(values));
      let bytes = 0;
      for (const row of rows) bytes += takeIn(row, exact);
      if (bytes > this.#limits.resultBytes) this.#refuseResult();
      return rows;
    } catch (error) {
      throw toSprintError(error);
    }
  }

  #gather(values: readonly ExactValue[], exact: boolean): Value[][] {
    const rows: Value[][] = [];
    let bytes = 0;
    for (const row of this.#statement.iterate(...this.#argumentsFor(values))) {
      bytes += takeIn(row, exact);
      if (bytes > this.#limits.resultBytes) break;
      // The copy is smaller: better-sqlite3 can give a row room for 17 values, however few it has.
      rows.push(row.slice());
    }
    if (bytes > this.#limits.resultBytes) this.#refuseResult();
    return rows;
  }

  /** A write has finished by the time that its rows are measured, so only a rollback of its transaction can undo it. */
  #refuseResult(): never {
    const { database } = this.#statement;
    if (!this.readonly && database.inTransaction) database.exec('ROLLBACK');
    throw limitError(this.#limits, 'resultBytes');
  }

  #checkBytes(values: readonly ExactValue[]): void {
    checkBytes(this.#statement.database, this.#statement.source, this.columns.length, this.#argumentsFor(values));
  }

  #argumentsFor(values: readonly ExactValue[]): readonly unknown[] {
    return this.#byName === undefined ? values : this.#byName(values);
  }

  /**
   * better-sqlite3 binds by position, which is fastest, only to a bare "?", so every parameter becomes one. With
   * several SELECTs the spelling must stay: it names a subquery's column, and a compound's ORDER BY is matched by it.
   */
  #renumber(text: SqlText): number {
    const { names, indexAt } = new ParameterList(text.tokens);
    const named = names.flatMap((name, index) => (name === undefined ? [] : [[name.slice(1), index] as const]));
    // better-sqlite3 drops the prefix of a name, so it cannot tell ":a" from "@a".
    const keepsNames =
      named.length > 0 &&
      text.words.indexOf('SELECT') !== text.words.lastIndexOf('SELECT') &&
      new Map(named).size === named.length;
    text.tokens.forEach((token, index) => {
      const parameter = indexAt.get(token.span.offset);
      if (parameter === undefined) return;
      if (!keepsNames) this.#order.push(parameter);
      const spelling = keepsNames ? token.text : '?';
      // SQLite compiles a statement again for each new value of a bare "LIMIT ?".
      if (text.word(index - 1) === 'LIMIT') text.replace(index, `+${spelling}`);
      else if (token.text !== spelling) text.replace(index, spelling);
    });
    if (!keepsNames) return names.length;
    for (const index of names.keys()) this.#order.push(index);
    this.#byName = (values) => [
      values.filter((_, index) => names[index] === undefined),
      Object.fromEntries(named.map(([name, index]) => [name, values[index]])),
    ];
    return names.length;
  }

  #explain(sqlite: Database, text: SqlText): Instruction[] {
    const explained = sqlite.prepare<unknown[], Instruction>(`EXPLAIN ${text}`);
    return explained
      .raw(true)
      .safeIntegers(false)
      .all(...this.#argumentsFor(this.#blanks));
  }
}

/** Turns a row's bigints into numbers in place, unless `exact` is set. Returns its `memoryOf`, from the same pass. */
export function takeIn(row: Value[], exact = false): number {
  let bytes = ROW_OVERHEAD_BYTES + VALUE_BYTES * row.length;
  for (let index = 0; index < row.length; index += 1) {
    const value = row[index] as Value;
    if (typeof value === 'string') bytes += value.length;
    else if (typeof value === 'bigint') row[index] = exact ? value : narrow(value);
    else if (typeof value === 'object' && value !== null) bytes += BLOB_OVERHEAD_BYTES + value.length;
  }
  return bytes;
}

export function prepare(sqlite: Database, sql: string): Statement<unknown[], Value[]> {
  try {
    return sqlite.prepare(sql);
  } catch (error) {
    if (!(isError(error) && error.name === 'RangeError')) throw error;
    throw error.message.includes('more than one') ? secondStatementError() : new SprintError('MISUSE', error.message);
  }
}
