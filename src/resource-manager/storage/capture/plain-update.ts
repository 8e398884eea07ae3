// The shortcut for an UPDATE whose new values follow from the old row and the parameters. It is rewritten as
//
//   UPDATE t SET a = iif(report(a, <new a>, b, <new b>, <key>, <other bytes>, <returned>), NULL, <new a>), b = <new b> …
//
// SQLite evaluates that call once for each row that it writes, so the call replaces the capture trigger. It replaces
// RETURNING too, unless that clause computes something from a new value or may give several rows.

import { invariant } from '../../../runtime/invariant.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import { ParameterList } from '../../../sql/syntax/parameters.js';
import type { SqlText, TokenRange } from '../../../sql/syntax/sql-text.js';
import { tokenType } from '../../../sql/syntax/tokens.js';
import type { ExactValue, Value } from '../../../sql/values.js';
import type { ShardLimits } from '../../../sqlite/limits.js';
import { type SqliteStatement, takeIn, type Written } from '../../../sqlite/sqlite-statement.js';
import type { StoredTable } from '../schema/table.js';
import { type Capture, MAX_BYTES_PER_UNIT, REPORT } from './capture.js';
import { bytesSql, type CaptureTriggers } from './capture-triggers.js';
import { NEEDS_TRIGGERS, type Shortcut, type StorageAffinity, storageAffinityOf, stored } from './shortcut.js';

const ID = tokenType('ID');
const CLAUSES = ['WHERE', 'RETURNING', 'FROM', 'ORDER', 'LIMIT'];

interface Clauses {
  readonly set: number;
  readonly assignments: readonly { readonly position: number; readonly value: TokenRange }[];
  readonly where: TokenRange;
  readonly returning: TokenRange;
}

interface Plan {
  readonly query: SqliteStatement;
  /** The positions of the columns that are set, in the order of the SET clause. */
  readonly columns: readonly number[];
  readonly affinities: readonly StorageAffinity[];
  /** Which argument of the call gives the bytes of the columns that are not set. An update of numbers has none. */
  readonly otherBytes: number | undefined;
  /** Which argument of the call gives each column of the result. It is empty if the query returns its rows itself. */
  readonly returned: readonly number[];
}

export class PlainUpdate implements Shortcut {
  readonly table: StoredTable;
  readonly #plan: Plan;
  readonly #limits: ShardLimits;

  private constructor(table: StoredTable, plan: Plan, limits: ShardLimits) {
    this.table = table;
    this.#plan = plan;
    this.#limits = limits;
  }

  static of(
    text: SqlText,
    table: StoredTable,
    limits: ShardLimits,
    prepare: (sql: string) => SqliteStatement,
  ): PlainUpdate | undefined {
    const clauses = clausesOf(text, table);
    const plan =
      clauses && (planOf(text, table, clauses, prepare, true) ?? planOf(text, table, clauses, prepare, false));
    return plan && new PlainUpdate(table, plan, limits);
  }

  isClear(triggers: CaptureTriggers): boolean {
    return !triggers.watchesUpdates(this.table, this.#plan.columns);
  }

  run(capture: Capture, params: readonly Value[], exact: boolean | undefined): Written {
    const { query, columns, returned } = this.#plan;
    const rows: Value[][] = [];
    let reported = 0;
    let resultBytes = 0;
    capture.onReport = (values) => {
      this.#convertToStored(values);
      capture.updating(this.table, columns, values);
      reported += 1;
      if (returned.length === 0) return;
      const row = returned.map((argument) => values[argument] as ExactValue);
      resultBytes += takeIn(row, exact);
      if (resultBytes > this.#limits.resultBytes) throw NEEDS_TRIGGERS;
      rows.push(row);
    };
    const written = query.write(query.bind(params, exact), exact);
    invariant(written.changes === reported, 'a plain UPDATE writes each row that it reports');
    return returned.length === 0 ? written : { rows, changes: reported };
  }

  /** Turns the new values into those that SQLite will store. */
  #convertToStored(values: ExactValue[]): void {
    const { affinities, otherBytes } = this.#plan;
    let length = 0;
    for (let index = 0; index < affinities.length; index++) {
      const value = stored(values[2 * index + 1] as ExactValue, affinities[index] as StorageAffinity);
      values[2 * index + 1] = value;
      // U+FFFD may stand for bytes that are not UTF-8, and only the triggers can check that.
      if (typeof value === 'string' && value.includes('\ufffd')) throw NEEDS_TRIGGERS;
      if (typeof value === 'string' || (typeof value === 'object' && value !== null)) length += value.length;
    }
    if (length === 0) return;
    if (otherBytes === undefined) throw NEEDS_TRIGGERS;
    if (Number(values[otherBytes]) + length * MAX_BYTES_PER_UNIT > this.#limits.rowBytes) throw NEEDS_TRIGGERS;
  }
}

function clausesOf(text: SqlText, table: StoredTable): Clauses | undefined {
  const named = text.word(2) === '.' ? 4 : 2;
  const set = named + ({ NOT: 2, INDEXED: 3 }[text.word(named)] ?? 0);
  if (text.word(0) !== 'UPDATE' || text.word(1) === 'OR' || text.word(set) !== 'SET') return undefined;
  const clauseAfter = (start: number): number => text.find(start, (word) => CLAUSES.includes(word));
  const where = clauseAfter(set);
  const returning = text.word(where) === 'WHERE' ? clauseAfter(where + 1) : where;
  const end = text.word(returning) === 'RETURNING' ? clauseAfter(returning + 1) : returning;
  if (text.word(end) !== ';' || !text.isRepeatable([set, where])) return undefined;
  const items = itemsIn(text, [set + 1, where]);
  const assignments = items.map(([start, stop]) => ({
    position: text.word(start) === '(' ? -1 : table.positionOf(text.name(start)),
    value: [start + 2, stop] as const,
  }));
  const positions = new Set(assignments.map(({ position }) => position));
  if (positions.has(-1) || positions.size < assignments.length) return undefined;
  return { set, assignments, where: [where, returning], returning: [returning, end] };
}

function itemsIn(text: SqlText, [start, end]: TokenRange): TokenRange[] {
  const items: TokenRange[] = [];
  for (let first = start; first < end; ) {
    const stop = text.find(first, (word, index) => word === ',' || index >= end);
    items.push([first, stop]);
    first = stop + 1;
  }
  return items;
}

/** Builds the rewritten statement, or returns undefined. With `reportsResult`, the call replaces RETURNING. */
function planOf(
  text: SqlText,
  table: StoredTable,
  clauses: Clauses,
  prepare: (sql: string) => SqliteStatement,
  reportsResult: boolean,
): Plan | undefined {
  const { set, assignments, where, returning } = clauses;
  if (reportsResult && !text.isRepeatable(returning)) return undefined;
  const { indexAt } = new ParameterList(text.tokens);
  const sqlOf = ([start, end]: TokenRange): string => {
    const tokens = text.tokens.slice(start, end).map(({ text: token, span }) => {
      const parameter = indexAt.get(span.offset);
      return parameter === undefined ? token : `?${parameter + 1}`;
    });
    return tokens.join(' ');
  };
  const names = table.list();
  const columns = assignments.map(({ position }) => position);
  const affinities = columns.map((position) => storageAffinityOf(table, position));
  const reported = [
    ...assignments.flatMap(({ position, value }) => [names[position], sqlOf(value)]),
    ...table.locator.map((position) => names[position]),
  ];
  const setsBytes = affinities.some((affinity) => affinity === 'text' || affinity === 'blob');
  const others = names.filter((_, position) => !columns.includes(position));
  const otherBytes = setsBytes ? reported.push(bytesSql(others)) - 1 : undefined;

  const returned: number[] = [];
  const assignmentNamedAt = (index: number): number => columns.indexOf(table.positionOf(text.name(index)));
  for (const [start, stop] of reportsResult ? itemsIn(text, [returning[0] + 1, returning[1]]) : []) {
    const end = text.word(stop - 2) === 'AS' ? stop - 2 : stop;
    const assignment = end === start + 1 && text.tokens[start]?.type === ID ? assignmentNamedAt(start) : -1;
    // Any expression but the name of an assigned column is evaluated over the old row, so it must not use what is set.
    const changes = text.words.slice(start, end).some((_, offset) => assignmentNamedAt(start + offset) >= 0);
    if (assignment < 0 && (changes || text.word(end - 1) === '*')) return undefined;
    returned.push(assignment >= 0 ? 2 * assignment + 1 : reported.push(sqlOf([start, end])) - 1);
  }

  const sets = assignments.map(({ position, value }, index) => {
    return `${names[position]} = ${index === 0 ? `iif(${REPORT}(${reported}), NULL, ${sqlOf(value)})` : sqlOf(value)}`;
  });
  try {
    const query = prepare(`${sqlOf([0, set + 1])} ${sets} ${sqlOf(where)} ${reportsResult ? '' : sqlOf(returning)}`);
    // Without RETURNING, SQLite may take the rows of a loop in another order.
    return returned.length > 0 && query.loops ? undefined : { query, columns, affinities, otherBytes, returned };
  } catch (error) {
    // The text did not compile: it has an alias without AS, or more arguments than a function takes.
    if (error instanceof SprintError) return undefined;
    throw error;
  }
}
