// Reads a shard's rows of a table a page at a time, so that a table of any size takes little of the client's memory.

import { SprintError } from '../../runtime/sprint-error.js';
import type { Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import type { ExactValue } from '../../sql/values.js';
import { exactStatement, placeholders } from '../plan.js';
import type { ShardAccess } from '../route.js';

const PAGE_ROWS = 4096;

/** Yields the `selected` expressions of the rows that satisfy `where`. The caller may delete the rows that it has seen. */
export async function* pagesOf(
  access: ShardAccess,
  shard: number,
  table: Table,
  selected: readonly string[],
  where = '1',
): AsyncGenerator<ExactValue[][]> {
  // A column's own collation may call two rows equal that the primary key's tells apart.
  const collates = !table.id && table.indexes.some(({ kind, collates }) => kind === 'PRIMARY KEY' && collates);
  const identity = table.identity.map(({ name }) => quoteName(name));
  const order = identity.map((name) => (collates ? `${name} COLLATE binary` : name));
  const columns = [...selected, ...identity.filter((name) => !selected.includes(name))];
  let pageRows = PAGE_ROWS;
  for (let last: ExactValue[] = []; ; ) {
    const after = last.length > 0 ? ` AND (${order}) > (${placeholders(last.length)})` : '';
    const sql = `SELECT ${columns} FROM ${quoteName(table.name)} WHERE ${where}${after} ORDER BY ${order} LIMIT ${pageRows}`;
    let rows: ExactValue[][];
    try {
      rows = (await access.send(shard, [exactStatement(sql, last)]))[0]?.rows ?? [];
    } catch (error) {
      if (!(error instanceof SprintError) || error.code !== 'LIMIT' || pageRows === 1) throw error;
      pageRows /= 8;
      continue;
    }
    last = identity.map((name) => rows.at(-1)?.[columns.indexOf(name)] ?? null);
    if (rows.length > 0)
      yield columns.length > selected.length ? rows.map((row) => row.slice(0, selected.length)) : rows;
    if (rows.length < pageRows) return;
  }
}
