// Files the entries of rows that no statement has checked: those that a table holds when it gets a global index, and
// those that an import loads. A duplicate is refused with its value.

import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { globalIndexesOnlyIn, withGlobalIndexesOf } from '../../sql/catalog/global-indexes.js';
import { Schema } from '../../sql/catalog/schema.js';
import { constraintsOf, type UniqueKey } from '../../sql/constraints/constraints.js';
import { entryHash } from '../../sql/constraints/entry-hash.js';
import { type EntryChange, entryChanges } from '../../sql/constraints/obligations.js';
import type { Projection, Tuple } from '../../sql/constraints/projection.js';
import { quoteName, quoteString, unquote } from '../../sql/names.js';
import { SqlText } from '../../sql/syntax/sql-text.js';
import type { ExactValue } from '../../sql/values.js';
import { pagesOf } from '../executor/pages.js';
import { RowFetcher } from '../executor/row-fetcher.js';
import { findRows } from '../executor/row-finder.js';
import { Settlement } from '../executor/settlement.js';
import { allShards, exactStatement, scatter } from '../plan.js';
import type { ShardAccess } from '../route.js';

const MAX_SHOWN_CHARACTERS = 100;

/** `create` runs the statement `sql`, which is a CREATE UNIQUE INDEX, on every shard. */
export async function createUniqueIndex(
  access: ShardAccess,
  table: string,
  sql: string,
  create: () => Promise<void>,
): Promise<void> {
  const before = access.catalog;
  try {
    await access.atomically(create);
  } catch (error) {
    if (error instanceof SprintError && error.code === 'SQLITE_CONSTRAINT_UNIQUE')
      await nameDuplicate(access, table, sql);
    throw error;
  }
  await buildGlobalIndexes(access, before);
}

/** Fills the global indexes that the transaction's catalog has gained since `before`. */
export async function buildGlobalIndexes(access: ShardAccess, before: Catalog): Promise<void> {
  const schema = new Schema(access.catalog);
  for (const { name, table: tableName } of globalIndexesOnlyIn(access.catalog, before)) {
    const table = schema.table(tableName);
    const index = table && constraintsOf(schema, table).globalIndexes.find(({ entries }) => entries === name);
    if (index === undefined) continue;
    for (const shard of allShards(access.catalog)) {
      for await (const entries of entriesOn(access, index, shard)) {
        const settlement = new Settlement(access);
        const changes = entries.flatMap((entry) => entryChanges(index, undefined, entry));
        settlement.add({ obligations: { entries: changes, references: [], virtualWrites: [] } });
        await refuseDuplicates(access, index, await settlement.enter(), () =>
          entries.map((entry) => entry.slice(0, -1)),
        );
      }
    }
  }
}

/** Files the entries of `rows`, which `send` applies to the table. Each has the values of its `imageColumns`. */
export async function loadRows(
  access: ShardAccess,
  indexes: readonly UniqueKey[],
  rows: () => readonly Tuple[],
  send: (access: ShardAccess) => Promise<unknown>,
): Promise<void> {
  const settlement = new Settlement(access);
  await send(settlement.access);
  const contested = await settlement.enter();
  for (const index of indexes) {
    await refuseDuplicates(access, index, contested, () =>
      rows()
        .map((row) => index.projection.ofUnstored(row))
        .filter((tuple) => tuple !== undefined),
    );
  }
}

/** The entries that the rows of one shard call for, a page at a time. Each is a tuple, and then a partition key. */
export function entriesOn(access: ShardAccess, { projection }: UniqueKey, shard: number): AsyncGenerator<Tuple[]> {
  const { table, parts } = projection;
  const selected = [...parts.map(({ sql }) => sql), quoteName(table.key?.name ?? '')];
  return pagesOf(access, shard, table, selected, covered(projection));
}

/** Throws if two rows have one of the `candidates`. Only those whose entries were `contested` can be duplicates. */
async function refuseDuplicates(
  access: ShardAccess,
  index: UniqueKey,
  contested: readonly EntryChange[],
  candidates: () => readonly Tuple[],
): Promise<void> {
  const hashes = new Set(contested.flatMap(([entries, hash]) => (entries === index.entries ? hash : [])));
  const { projection } = index;
  for (const tuple of hashes.size > 0 ? candidates() : []) {
    if (!hashes.has(entryHash(projection, tuple))) continue;
    const found = await findRows(new RowFetcher(access), index, [tuple], projection.table.identity);
    if (found.length > 1) throw duplicateError(index, tuple);
  }
}

/** A shard has refused a new index, with an error that names no value. If the index is global, this throws one that does. */
async function nameDuplicate(access: ShardAccess, tableName: string, create: string): Promise<void> {
  const { catalog } = access;
  const text = new SqlText(create);
  const name = unquote(text.tokens[text.words.indexOf('ON') - 1]?.text ?? '');
  const objects = [...catalog.objects, { type: 'index' as const, name, table: tableName, sql: create }];
  const schema = new Schema(withGlobalIndexesOf({ ...catalog, objects }, tableName));
  const indexed = schema.table(tableName);
  const index = indexed && constraintsOf(schema, indexed).globalIndexes.find((each) => each.name === name);
  if (index === undefined) return;
  const { table, parts } = index.projection;
  const groups = parts.map(({ sql, collation }) => `(${sql}) COLLATE ${quoteName(collation)}`);
  const sql =
    `SELECT ${parts.map((part) => part.sql)} FROM ${quoteName(table.name)} WHERE ${covered(index.projection)} ` +
    `GROUP BY ${groups} HAVING count(*) > 1 LIMIT 1`;
  const results = await scatter(access, allShards(access.catalog), () => exactStatement(sql, []));
  const [tuple] = results.flatMap(({ rows }) => rows);
  if (tuple) throw duplicateError(index, tuple);
}

/** The condition for the rows that have a tuple. */
function covered({ parts, where = '1' }: Projection): string {
  return [`(${where})`, ...parts.map(({ sql }) => `(${sql}) IS NOT NULL`)].join(' AND ');
}

function duplicateError({ projection: { table, parts }, name }: UniqueKey, tuple: Tuple): SprintError {
  const columns = parts.flatMap(({ column }) => (column ? `${table.name}.${column.name}` : []));
  const constraint = columns.length === parts.length ? columns.join(', ') : `index '${name}'`;
  const value = shownTuple(tuple);
  return new SprintError(
    'SQLITE_CONSTRAINT_UNIQUE',
    `UNIQUE constraint failed: ${constraint} (more than one row has ${value})`,
  );
}

export function shownTuple(tuple: Tuple): string {
  return tuple.map(literal).join(', ').slice(0, MAX_SHOWN_CHARACTERS);
}

function literal(value: ExactValue): string {
  if (typeof value === 'string') return quoteString(value);
  return typeof value === 'object' && value !== null ? `x'${Buffer.from(value).toString('hex')}'` : String(value);
}
