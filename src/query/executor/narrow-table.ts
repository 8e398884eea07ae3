// A scratch table that is filled with only the columns that a read uses. It has every column of the original, with
// its affinity and collation, so that names and `*` mean the same. It has no constraint, since the other columns stay
// NULL, and its generated columns are ordinary ones whose values are fetched.

import type { Column, Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';

export function narrowTable(table: Table): string {
  const columns = table.columns.map((column) => {
    const type = column === table.id ? 'INTEGER PRIMARY KEY' : column.affinity.replace('INTEGER', 'INT');
    return `${quoteName(column.name)} ${type} COLLATE ${quoteName(column.collation)}`;
  });
  // The key lets the table skip a row that two fetches have brought.
  const key = identityOf(table).map(({ name }) => `${quoteName(name)} COLLATE binary`);
  let end = `, PRIMARY KEY (${key})) WITHOUT ROWID`;
  if (table.hasRowid) end = table.id || key.length === 0 ? ')' : `, UNIQUE (${key}))`;
  return `CREATE TABLE ${quoteName(table.name)} (${columns}${end}`;
}

/** The columns that identify a row, and those at the given positions of the narrow table's stored records. */
export function narrowColumns(table: Table, positions: ReadonlySet<number> = new Set()): Column[] {
  // Without a rowid, the key leads the record.
  const stored = table.hasRowid ? table.columns : [...new Set([...identityOf(table), ...table.columns])];
  return [...new Set([...table.identity, ...stored.filter((_, position) => positions.has(position))])];
}

/** Gives the narrow table the original's indexes, each cut off before its first column that is not fetched. */
export function narrowIndexes(table: Table, fetched: readonly Column[]): string[] {
  return table.indexes.flatMap(({ columns }, number) => {
    const end = columns.findIndex((column) => !column || column === table.id || !fetched.includes(column));
    const prefix = columns.slice(0, end < 0 ? undefined : end).map((column) => quoteName(column?.name ?? ''));
    const name = quoteName(`${RESERVED}${number}_${table.name}`);
    return prefix.length > 0 ? `CREATE INDEX ${name} ON ${quoteName(table.name)} (${prefix})` : [];
  });
}

function identityOf(table: Table): Column[] {
  return [...new Set(table.identity)];
}
