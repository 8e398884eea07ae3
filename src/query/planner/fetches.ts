// For each use of a table that the client reads itself, which rows can matter. These optimizations leave the
// statement's text alone. Each use fetches real rows of its table, at least those that it needs, so the rows that
// another use of the same table fetches do it no harm.

import type { Expr } from 'sqlite3-parser';
import type { Analysis } from '../../sql/analysis/analysis.js';
import { keysOf } from '../../sql/analysis/co-location.js';
import type { Term } from '../../sql/analysis/constants.js';
import { constantsFrom, propagate } from '../../sql/analysis/predicates.js';
import { type Field, type Source, tableOf } from '../../sql/binder/query.js';
import type { Column, Table } from '../../sql/catalog/table.js';
import { contains } from '../../sql/syntax/tree.js';
import type { Optimizations } from '../optimizations.js';
import { firstRows, isOverSource } from './first-rows.js';
import { fieldText } from './sql-pieces.js';

export interface Fetch {
  readonly source: Source;
  readonly table: Table;
  /** Conditions on the table, under the alias of the source. */
  readonly filters: readonly string[];
  readonly keys: readonly Term[] | undefined;
  /** The ORDER BY and LIMIT that leave each shard's first rows. */
  readonly first: string | undefined;
  /** Only the rows whose `column` has a value that a probe of a virtual table found in its `field` can matter. */
  readonly matched: { readonly field: Field; readonly column: Column } | undefined;
  /** Only the rows whose `column` has a value that an earlier fetch found in its own `earlier` column can matter. */
  semiJoin: { readonly fetch: Fetch; readonly earlier: Column; readonly column: Column } | undefined;
}

/**
 * Gives the fetches in an order in which each follows the one that its semi-join depends on. The caller can supply the
 * values of the `probed` fields.
 */
export function fetchesFor(
  analysis: Analysis,
  sources: readonly Source[],
  enabled: Optimizations,
  probed: readonly Field[] = [],
): Fetch[] {
  const filters = analysis.isFullyResolved && enabled.has('filter-rows');
  const constants = constantsFrom(filters ? analysis.predicates : []);
  const exactConstants = constantsFrom(analysis.predicates.filter(({ exact }) => exact));
  const origins = propagate(
    analysis.predicates.filter(({ exact }) => exact),
    probed.map((field) => [field, field] as const),
  );
  const fetches = sources.flatMap((source): Fetch | [] => {
    const table = tableOf(source);
    if (table === undefined) return [];
    const joined = source.fields.filter((field) => origins.has(field));
    const own = joined.find(({ column }) => column === table.key) ?? joined[0];
    const field = own && origins.get(own);
    const matched = field && own.column && { field, column: own.column };
    return {
      source,
      matched,
      table,
      filters: filters ? filtersOf(analysis, source, exactConstants) : [],
      keys: keysOf(source, constants),
      first: filters && !matched && enabled.has('first-rows') ? firstRows(analysis, source) : undefined,
      semiJoin: undefined,
    };
  });
  return enabled.has('semi-join') ? withSemiJoins(analysis, fetches) : fetches;
}

/** How few rows a fetch is likely to bring, from 0 for all of a partitioned table. */
function selectivity({ keys, first, matched, filters, table }: Fetch): number {
  if (keys || first || matched) return 3;
  if (filters.length > 0) return 2;
  return table.key ? 0 : 1;
}

/** The block's own conditions on the source alone, and the constants that other conditions hold its columns to. */
function filtersOf(analysis: Analysis, source: Source, constants: ReturnType<typeof constantsFrom>): string[] {
  const { block } = source;
  const { renderer } = analysis.statement;
  const own = block.conditions.flatMap(({ test, only }): Expr[] => {
    const applies = only ? only === source : !source.nullable;
    return applies && 'type' in test && isOverSource(source, test) ? [test] : [];
  });
  const inherited = source.fields.flatMap((field) => {
    const terms = constants.get(field);
    const stated = own.some((test) => contains(test, (node) => node === terms?.[0]?.expr));
    return terms && !stated ? `${fieldText(field)} IN (${terms.map(({ sql, expr }) => renderer.text(sql, expr))})` : [];
  });
  return [...own.map((test) => `(${renderer.text(block.query.sql, test)})`), ...inherited];
}

/** Selective fetches go first, so that their rows can narrow the others. */
function withSemiJoins(analysis: Analysis, fetches: readonly Fetch[]): Fetch[] {
  const ordered: Fetch[] = [];
  const waiting = fetches.toSorted((one, other) => selectivity(other) - selectivity(one));
  // A trigger may change a row before the statement follows it.
  const predicates = analysis.change?.effects.triggers.size ? [] : analysis.predicates.filter(({ exact }) => exact);
  for (let next = waiting.shift(); next; next = waiting.shift()) {
    const fetch = next;
    ordered.push(fetch);
    if (selectivity(fetch) === 0 && fetch.semiJoin === undefined) continue;
    // A row that another use has fetched could tie with the first rows, and be picked without the rows that it joins.
    if (fetch.first && fetches.some((other) => other !== fetch && other.table === fetch.table)) continue;
    const seeds = fetch.source.fields.flatMap((field) =>
      field.column?.generated === false && isUnchanged(analysis, fetch, field.column)
        ? [[field, field.column] as const]
        : [],
    );
    const origins = propagate(predicates, seeds);
    for (const other of waiting) {
      const fields =
        other.semiJoin || selectivity(other) === 3 ? [] : other.source.fields.filter((field) => origins.has(field));
      const field = fields.find(({ column }) => column === other.table.key) ?? fields[0];
      const earlier = field && origins.get(field);
      if (earlier && field.column) other.semiJoin = { fetch, earlier, column: field.column };
    }
    waiting.sort((one, other) => Number(other.semiJoin !== undefined) - Number(one.semiJoin !== undefined));
  }
  return ordered;
}

/** Whether the statement will see no value in the column other than those that the fetch has brought. */
function isUnchanged({ change }: Analysis, { table, source }: Fetch, column: Column): boolean {
  if (!change?.effects.writes.has(table)) return true;
  const assigned = [...change.write.assigned].some((name) => table.column(name) === column);
  const cascades = [...change.effects.foreignKeys].some(
    ({ child, columns }) => child === table && columns.includes(column),
  );
  return source === change.write.target && !assigned && !(cascades && change.effects.changedParents.size > 0);
}
