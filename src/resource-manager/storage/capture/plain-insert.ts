// The shortcut for an INSERT that stores nothing but its parameters. Its rows are recorded from the bound values.

import { invariant } from '../../../runtime/invariant.js';
import type { SqlText } from '../../../sql/syntax/sql-text.js';
import type { ExactValue, Value } from '../../../sql/values.js';
import type { SqliteStatement, Written } from '../../../sqlite/sqlite-statement.js';
import type { StoredTable } from '../schema/table.js';
import type { Capture } from './capture.js';
import type { CaptureTriggers } from './capture-triggers.js';
import { type Shortcut, type StorageAffinity, storageAffinityOf, stored } from './shortcut.js';

const OMITTED = -1;

export class PlainInsert implements Shortcut {
  readonly table: StoredTable;
  readonly #query: SqliteStatement;
  /** For each of the table's columns, its place in one row of the VALUES clause. */
  readonly #places: readonly number[];
  readonly #affinities: readonly StorageAffinity[];
  readonly #width: number;

  private constructor(table: StoredTable, query: SqliteStatement, targets: readonly number[]) {
    this.table = table;
    this.#query = query;
    this.#width = targets.length;
    this.#places = table.columns.map((_, position) => targets.indexOf(position));
    this.#affinities = table.columns.map((_, position) => storageAffinityOf(table, position));
  }

  static of(text: SqlText, table: StoredTable, query: SqliteStatement): PlainInsert | undefined {
    if (text.word(0) !== 'INSERT' || text.word(1) !== 'INTO' || table.rowid === 'hidden') return undefined;
    const list = text.word(3) === '.' ? 5 : 3;
    const listed = text.word(list) === '(';
    const targets = listed
      ? text.items(list).map(([start]) => table.positionOf(text.name(start)))
      : [...table.columns.keys()];
    const isKnown = (name: string, position: number): boolean =>
      targets.includes(position) || table.declared.find((column) => column.name === name)?.dflt_value === null;
    if (targets.includes(OMITTED) || new Set(targets).size < targets.length) return undefined;
    if (!table.columns.every(isKnown) || !table.key.every((position) => targets.includes(position))) return undefined;
    return listsParameters(text, listed ? text.next(list) : list) ? new PlainInsert(table, query, targets) : undefined;
  }

  isClear(triggers: CaptureTriggers): boolean {
    return !triggers.watchesInserts(this.table);
  }

  run(capture: Capture, params: readonly Value[], exact: boolean | undefined): Written {
    const { table } = this;
    const places = this.#places;
    const values = this.#query.bind(params, exact);
    const row: ExactValue[] = places.map(() => null);
    for (let start = 0; start < values.length; start += this.#width) {
      for (let position = 0; position < places.length; position++) {
        const place = places[position] as number;
        if (place === OMITTED) continue;
        row[position] = stored(values[start + place] as ExactValue, this.#affinities[position] as StorageAffinity);
      }
      capture.inserting(table, row);
    }
    const written = this.#query.write(values, exact);
    invariant(written.changes * this.#width === values.length, 'a plain INSERT stores all its rows');
    if (table.rowid === 'none') return written;
    const rowid = places[table.key[0] as number] as number;
    for (let at = rowid; at < values.length; at += this.#width) capture.noteRowid(table, values[at]);
    return written;
  }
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
