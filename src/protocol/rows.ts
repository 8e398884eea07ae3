// Turns the values of a result into objects. Rows that come from one object literal share a shape, which makes
// them several times cheaper to build than rows that gain one property at a time.

import { BoundedCache } from '../sql/bounded-cache.js';
import type { Value } from '../sql/values.js';

/** A row, by column name. */
export type Row = Record<string, Value>;

/** Builds a row from its values. Of two columns with one name, the later wins. */
export type RowMaker = (values: readonly Value[]) => Row;

const makers = new BoundedCache<RowMaker>((names) => makerOf(JSON.parse(names)));
let last: { readonly columns: readonly string[]; readonly maker: RowMaker } | undefined;

export function rowMakerFor(columns: readonly string[]): RowMaker {
  if (last === undefined || !sameNames(last.columns, columns)) {
    last = { columns: columns.slice(), maker: makers.get(JSON.stringify(columns)) };
  }
  return last.maker;
}

function sameNames(one: readonly string[], other: readonly string[]): boolean {
  if (one.length !== other.length) return false;
  for (let index = 0; index < one.length; index++) if (one[index] !== other[index]) return false;
  return true;
}

function makerOf(columns: readonly string[]): RowMaker {
  // A column name is the user's text, so it enters the code only as a JSON string. "__proto__" needs brackets, or it
  // would set the row's prototype.
  const properties = columns.map((name, index) => {
    const literal = JSON.stringify(String(name));
    return `${literal === '"__proto__"' ? `[${literal}]` : literal}: values[${index}]`;
  });
  try {
    return new Function('values', `return { ${properties.join(', ')} };`) as RowMaker;
  } catch {
    // The process forbids making code from strings. Copying a template also gives all rows one shape, and makes
    // "__proto__" an ordinary property.
    const template: Row = Object.fromEntries(columns.map((name) => [name, null]));
    return (values) => {
      const row = { ...template };
      for (let index = 0; index < columns.length; index++) row[columns[index] as string] = values[index] ?? null;
      return row;
    };
  }
}
