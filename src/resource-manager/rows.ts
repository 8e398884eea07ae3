import type { Value } from '../sql/values.js';

/** A row, by column name. */
export type Row = Record<string, Value>;

/** Of two columns with one name, the later wins. */
export function toRow(columns: readonly string[], values: readonly Value[]): Row {
  const row: Row = {};
  for (let index = 0; index < columns.length; index++) {
    const name = columns[index] as string;
    const value = values[index] ?? null;
    // Assigning to this name would set the prototype.
    if (name !== '__proto__') row[name] = value;
    else Object.defineProperty(row, name, { value, enumerable: true, writable: true, configurable: true });
  }
  return row;
}
