// The rows of an INSERT that stores nothing but its parameters. Where no affinity would change a value, they go to
// the journal as they were bound. That spares the table its capture trigger, which would hand every value back
// from SQLite, and makes SQLite copy the rows of a longer INSERT to a temporary table first.

/// <reference lib="es2024.string" />

import type { ExactValue } from '../../sql/values.js';
import { narrow } from './integers.js';
import type { SqlText } from './sql-text.js';
import type { Row, Table } from './table.js';

/** INTEGER affinity stores as NUMERIC does. A rowid takes only an integer. */
type Affinity = 'numeric' | 'real' | 'text' | 'blob' | 'rowid';

const OMITTED = -1;

export class BoundRows {
  readonly table: Table;
  /** For each of the table's columns, its place in one row of the VALUES clause. */
  readonly #places: readonly number[];
  readonly #affinities: readonly Affinity[];
  readonly #width: number;

  private constructor(table: Table, targets: readonly number[]) {
    this.table = table;
    this.#width = targets.length;
    this.#places = table.columns.map((_, position) => targets.indexOf(position));
    this.#affinities = table.columns.map((name, position) =>
      table.rowid === 'column' && position === table.key[0] ? 'rowid' : affinityOf(columnOf(table, name)?.type ?? ''),
    );
  }

  /** For a statement that writes only this table, and whose events could be captured directly. */
  static of(text: SqlText, table: Table): BoundRows | undefined {
    if (text.word(0) !== 'INSERT' || text.word(1) !== 'INTO') return undefined;
    if (table.rowid === 'hidden' || table.text.words.includes('IGNORE')) return undefined;
    const list = text.word(3) === '.' ? 5 : 3;
    const listed = text.word(list) === '(';
    const targets = listed
      ? text.items(list).map(([start]) => table.positionOf(text.name(start)))
      : [...table.columns.keys()];
    const isKnown = (name: string, position: number): boolean =>
      targets.includes(position) || columnOf(table, name)?.dflt_value === null;
    if (targets.includes(OMITTED) || new Set(targets).size < targets.length) return undefined;
    if (!table.columns.every(isKnown) || !table.key.every((position) => targets.includes(position))) return undefined;
    return listsParameters(text, listed ? text.next(list) : list) ? new BoundRows(table, targets) : undefined;
  }

  /** None if SQLite would store some value as another. `values` has one for each parameter in the text. */
  rows(values: readonly ExactValue[]): Row[] | undefined {
    const places = this.#places;
    const rows: Row[] = [];
    for (let start = 0; start < values.length; start += this.#width) {
      const row = new Array<ExactValue>(places.length);
      for (let position = 0; position < places.length; position++) {
        const place = places[position] as number;
        const value = place === OMITTED ? null : (values[start + place] as ExactValue);
        const kept = stored(value, this.#affinities[position] as Affinity);
        if (kept === undefined) return undefined;
        row[position] = kept;
      }
      rows.push(row);
    }
    return rows;
  }
}

function columnOf(table: Table, name: string): Table['declared'][number] | undefined {
  return table.declared.find((column) => column.name === name);
}

/** Whether all that follows is a VALUES clause of bare parameters, and perhaps a RETURNING clause with none. */
function listsParameters(text: SqlText, values: number): boolean {
  const isParameter = (index: number): boolean => /^[?:@$]/.test(text.word(index));
  if (text.word(values) !== 'VALUES') return false;
  let at = values;
  do {
    if (text.word(at + 1) !== '(') return false;
    if (!text.items(at + 1).every(([start, end]) => end === start + 1 && isParameter(start))) return false;
    at = text.next(at + 1);
  } while (text.word(at) === ',');
  return [';', 'RETURNING'].includes(text.word(at)) && !text.words.some((_, index) => index > at && isParameter(index));
}

/** By SQLite's rules. ANY in a STRICT table changes no value, so it also keeps those that NUMERIC keeps. */
function affinityOf(type: string): Affinity {
  if (/INT/i.test(type)) return 'numeric';
  if (/CHAR|CLOB|TEXT/i.test(type)) return 'text';
  if (/BLOB|^$/i.test(type)) return 'blob';
  return /REAL|FLOA|DOUB/i.test(type) ? 'real' : 'numeric';
}

/** What a column holds for a bound value, or nothing if only SQLite can tell. */
function stored(value: ExactValue, affinity: Affinity): ExactValue | undefined {
  if (typeof value === 'bigint') {
    if (affinity !== 'real') return affinity === 'text' ? undefined : value;
    const number = narrow(value);
    return typeof number === 'number' ? number : undefined;
  }
  if (affinity === 'rowid') return undefined;
  if (typeof value === 'string') {
    return (affinity === 'text' || affinity === 'blob') && value.isWellFormed() ? value : undefined;
  }
  if (typeof value !== 'number') return value;
  if (affinity === 'text' || Number.isNaN(value) || Object.is(value, -0)) return undefined;
  return affinity === 'numeric' && Number.isInteger(value) ? undefined : value;
}
