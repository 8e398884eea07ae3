// A lock scope is the set of rows and columns that a simple statement can touch in its one table. Two statements whose
// scopes do not conflict give the same results in either order, and their changes can be logged and undone separately.
// So two transactions can hold them under one partition key at the same time.

import type { ResolveType } from 'sqlite3-parser';
import { fieldFor, type Source, tableOf } from '../binder/query.js';
import { keyOf } from '../catalog/keys.js';
import type { Schema } from '../catalog/schema.js';
import type { Column, Table } from '../catalog/table.js';
import { unquote } from '../names.js';
import type { Statement } from '../syntax/statement.js';
import { tokensOf } from '../syntax/tokens.js';
import { contains } from '../syntax/tree.js';
import type { Key, Value } from '../values.js';
import type { Analysis, Change } from './analysis.js';
import { isConstant, type Term, termIn } from './constants.js';
import { KeyList } from './key-list.js';
import { constantsFrom } from './predicates.js';

export interface LockScope {
  /** A bit mask with one bit for each column. The lowest bit stands for whether a row exists. */
  readonly reads: number;
  readonly writes: number;
  /** For each column of the primary key, the `Key` of the value that all the rows have there, if they share one. */
  readonly row: readonly (Key | undefined)[];
}

export type LockScopeOf = (params: readonly Value[]) => LockScope;

const EXISTENCE = 1;
const ALL = -1;
/** All the columns from this position on share the last bit. */
const LAST_BIT = 29;
/** NULL does not identify a row, since an INSERT may store a generated id or a default in its place. */
const NULL_KEY = keyOf(null);

export const READS_ALL: LockScope = { reads: ALL, writes: 0, row: [] };
export const WRITES_ALL: LockScope = { reads: ALL, writes: ALL, row: [] };

export function conflict(one: LockScope, other: LockScope): boolean {
  if (((one.writes & other.reads) | (other.writes & one.reads)) === 0) return false;
  const columns = Math.min(one.row.length, other.row.length);
  for (let index = 0; index < columns; index++) {
    const key = one.row[index];
    if (key !== undefined && (other.row[index] ?? key) !== key) return false;
  }
  return true;
}

/**
 * Returns undefined unless the statement names one table once, and no trigger, foreign key or conflict clause bears on
 * what it does to a row. The statement then locks all the rows of its keys.
 */
export function lockScopeOf({
  schema,
  statement,
  sources,
  change,
  predicates,
  isFullyResolved,
}: Analysis): LockScopeOf | undefined {
  const [source, second] = sources.filter(({ relation }) => relation.type !== 'computed');
  const table = change ? change.write.table : source && tableOf(source);
  if (!isFullyResolved || table === undefined || second || (change && source !== change.write.target)) return undefined;
  const writes = change ? columnsWritten(schema, table, change) : 0;
  if (writes === undefined) return undefined;
  // A CHECK may compare the new value with any other column.
  const readsAll = (change && /check/i.test(table.sql)) || readsUnnamed(statement);
  const reads = readsAll ? ALL : EXISTENCE | writes | columnsNamedIn(table, statement.sql);

  const constants = constantsFrom(predicates);
  const termsFor = (column: Column | undefined, found: Source | undefined): readonly Term[] | undefined => {
    const field = found && fieldFor(found, column);
    return found ? field && constants.get(field) : change && inserted(change, column);
  };
  const lists = table.primaryKey.map((column) => {
    const terms = termsFor(column, source);
    return terms && new KeyList(terms, statement.renderer);
  });
  return (params) => ({ reads, writes, row: lists.map((list) => onlyKey(list, params)) });
}

/** The mask of the columns that a write changes. Undefined if the write can depend on other rows, or change them. */
function columnsWritten(schema: Schema, table: Table, { write }: Change): number | undefined {
  const isPlain =
    [write.resolution, ...table.resolutions].every(keepsOtherRows) &&
    write.upserts.length === 0 &&
    schema.triggersOn(table.name).length === 0 &&
    !schema.foreignKeysTo(table).some(({ child }) => child === table) &&
    !table.columns.some(({ generated }) => generated);
  if (!isPlain) return undefined;
  if (write.kind === 'delete') return ALL;
  if (write.kind === 'insert') {
    // Rows with different primary keys could still compete for a unique value, a rowid or the sequence.
    const competes = table.autoIncrement || table.indexes.some(({ kind }) => kind === 'UNIQUE');
    return competes || (table.hasRowid && table.id === table.hiddenId) || write.repeatsColumn ? undefined : ALL;
  }
  const assigned = maskOf(
    table,
    Array.from(write.assigned, (name) => table.column(name)),
  );
  // A unique index makes a value depend on other rows, and any index decides the order in which a reader finds rows.
  let indexed = maskOf(table, [table.id, ...table.indexes.flatMap(({ columns }) => columns)]);
  for (const { type, sql } of schema.objectsOf(table.name)) if (type === 'index') indexed |= columnsNamedIn(table, sql);
  return (assigned & (indexed | EXISTENCE)) === 0 ? assigned : undefined;
}

function keepsOtherRows(resolution: ResolveType | undefined): boolean {
  return resolution === undefined || resolution === 'Abort' || resolution === 'Ignore';
}

function inserted({ write }: Change, column: Column | undefined): Term[] | undefined {
  const columnValues = write.insertedValuesOf(column) ?? [];
  const terms = columnValues.flatMap(({ block, expr }) => (expr && isConstant(block, expr) ? termIn(block, expr) : []));
  return terms.length > 0 && terms.length === columnValues.length ? terms : undefined;
}

function onlyKey(list: KeyList | undefined, params: readonly Value[]): Key | undefined {
  let key = list?.only(params);
  if (key === undefined) {
    const keys = list?.keys(params);
    if (keys?.length === 1) key = keys[0];
  }
  return key === NULL_KEY ? undefined : key;
}

/** Whether the statement may read columns without naming them: through a star, "IN table" or a natural join. */
function readsUnnamed({ node, sql }: Statement): boolean {
  return (
    /natural/i.test(sql) || contains(node, ({ type }) => type.endsWith('StarResultColumn') || type === 'InTableExpr')
  );
}

/** Any word that could be a column's name counts as one. */
function columnsNamedIn(table: Table, sql: string): number {
  return maskOf(
    table,
    tokensOf(sql).flatMap(({ text }) => table.column(unquote(text)) ?? []),
  );
}

/** The rowid, and a name that is no column, get the bit for the row's existence. */
function maskOf(table: Table, columns: readonly (Column | undefined)[]): number {
  let mask = 0;
  for (const column of columns) mask |= 1 << Math.min(column ? table.columns.indexOf(column) + 1 : 0, LAST_BIT);
  return mask;
}
