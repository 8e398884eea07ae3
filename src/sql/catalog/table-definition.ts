// Asks SQLite what a table's definition means. The table and its indexes are created in an empty database, read back
// through pragmas, and rolled back. The syntax tree supplies only what no pragma shows: the ON CONFLICT clauses, and
// which foreign keys are deferred.

import Sqlite, { type Database } from 'better-sqlite3';
import type { RefAct, ResolveType } from 'sqlite3-parser';
import { isThrownBySqlite } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { loadSqlite } from '../../runtime/sqlite-binary.js';
import { BoundedCache } from '../bounded-cache.js';
import { fold, quoteName, quoteString, unquote } from '../names.js';
import { parseStatement } from '../syntax/parse.js';
import { RESERVED } from '../syntax/sql-text.js';
import { tokensOf } from '../syntax/tokens.js';
import { type ListedIndex, readTablePragmas } from './table-pragmas.js';

export type Affinity = 'INTEGER' | 'TEXT' | 'BLOB' | 'REAL' | 'NUMERIC';

export interface Column {
  readonly name: string;
  readonly affinity: Affinity;
  /** The collation's name, in lower case. */
  readonly collation: string;
  readonly generated: boolean;
  readonly notNull: boolean;
  /** An expression that gives the column's default, if it has one. */
  readonly defaultSql: string | undefined;
}

export interface ForeignKeyDefinition {
  readonly childColumns: readonly string[];
  readonly parent: string;
  /** Undefined if the foreign key refers to the parent's primary key without naming its columns. */
  readonly parentColumns: readonly string[] | undefined;
  readonly onDelete: RefAct;
  readonly onUpdate: RefAct;
  readonly deferred: boolean;
}

export interface TableDefinition {
  readonly name: string;
  readonly columns: readonly Column[];
  /** The indexes, like the foreign keys, are in the order in which they were declared. */
  readonly indexes: readonly ListedIndex[];
  readonly foreignKeys: readonly ForeignKeyDefinition[];
  readonly resolutions: ReadonlySet<ResolveType | undefined>;
  readonly hasRowid: boolean;
  readonly rowidAlias: string | undefined;
  readonly autoIncrement: boolean;
}

/** A commit that changes the schema checks every placed table, so the cache must hold all the tables of a schema. */
const CACHED_CHARACTERS = 5_000_000;
/** No statement contains a NUL. */
const SEPARATOR = '\0';
const PROBE = `${RESERVED}probe`;
/** The types that CREATE TABLE AS declares. It declares none for the affinity BLOB. */
const AFFINITIES: Readonly<Record<string, Affinity>> = { INT: 'INTEGER', TEXT: 'TEXT', REAL: 'REAL', NUM: 'NUMERIC' };
const ACTIONS: Readonly<Record<string, RefAct>> = {
  CASCADE: 'Cascade',
  RESTRICT: 'Restrict',
  'SET NULL': 'SetNull',
  'SET DEFAULT': 'SetDefault',
};
const LITERAL = /^([\d.']|x'|(null|true|false|current_(date|time|timestamp))$)/i;

const definitions = new BoundedCache((script) => describe(script.split(SEPARATOR)), CACHED_CHARACTERS);
/** This is not the calculator's connection, because each change of schema would expire its prepared statements. */
let emptyDatabase: Database | undefined;

/** `statements` are the CREATE TABLE of an ordinary table, and then the CREATE INDEX of each of its indexes. */
export function definitionOf(statements: readonly string[]): TableDefinition {
  return definitions.get(statements.join(SEPARATOR));
}

function describe(statements: readonly string[]): TableDefinition {
  loadSqlite();
  emptyDatabase ??= new Sqlite(':memory:');
  const sqlite = emptyDatabase;
  sqlite.exec('BEGIN');
  try {
    for (const sql of statements) create(sqlite, sql);
    return readDefinition(sqlite, statements[0] ?? '');
  } catch (cause) {
    if (!isThrownBySqlite(cause)) throw cause;
    const message = `The SQLite of this process cannot read a table's definition (${cause.message})`;
    throw new SprintError('UNSUPPORTED', `${message}: ${statements[0]?.slice(0, 200)}`, { cause });
  } finally {
    if (sqlite.inTransaction) sqlite.exec('ROLLBACK');
  }
}

/** A shard's SQLite may be newer than the client's. No row is stored here, so a missing function needs only a name. */
function create(sqlite: Database, sql: string, declared: readonly string[] = []): void {
  try {
    sqlite.prepare(sql).run();
  } catch (error) {
    const missing = isThrownBySqlite(error) ? /no such function: (.+)$/.exec(error.message)?.[1] : undefined;
    if (missing === undefined || declared.includes(missing)) throw error;
    sqlite.function(missing, { deterministic: true, varargs: true }, () => null);
    create(sqlite, sql, [...declared, missing]);
  }
}

function readDefinition(sqlite: Database, sql: string): TableDefinition {
  const objects = sqlite.prepare<[], string>('SELECT name FROM sqlite_schema ORDER BY rowid').pluck().all();
  const [name = ''] = objects;
  const { columns, indexes, rowidAlias, clusteredKey } = readTablePragmas(sqlite, name);
  const affinities = readAffinities(sqlite, name);
  const names = columns.map((column) => column.name);
  const collations = /collate/i.test(sql) ? readCollations(sqlite, name, names) : [];
  const { resolutions, deferrals } = readClauses(sql);
  return {
    name,
    columns: columns.map((column, position) => ({
      name: column.name,
      affinity: affinities[position] ?? 'BLOB',
      collation: collations[position] ?? 'binary',
      generated: column.hidden !== 0,
      notNull: column.notnull !== 0,
      defaultSql: column.dflt_value === null ? undefined : defaultExpression(column.dflt_value),
    })),
    // A clustered primary key has no row in sqlite_schema, and comes first.
    indexes: indexes.toSorted((first, second) => objects.indexOf(first.name) - objects.indexOf(second.name)),
    foreignKeys: readForeignKeys(sqlite, name, deferrals),
    resolutions,
    hasRowid: clusteredKey === undefined,
    rowidAlias,
    autoIncrement: objects.includes('sqlite_sequence'),
  };
}

/** No pragma shows affinities, but CREATE TABLE AS declares each new column by the affinity of its source. */
function readAffinities(sqlite: Database, table: string): (Affinity | undefined)[] {
  sqlite.exec(`CREATE TABLE ${PROBE}_table AS SELECT * FROM ${quoteName(table)}`);
  return readTablePragmas(sqlite, `${PROBE}_table`).columns.map(({ type }) => AFFINITIES[type]);
}

/** No pragma shows a column's collation, but an index inherits it, and a pragma shows the index's. */
function readCollations(sqlite: Database, table: string, columns: readonly string[]): string[] {
  sqlite.exec(`CREATE INDEX ${PROBE}_index ON ${quoteName(table)} (${columns.map(quoteName)})`);
  return (sqlite.pragma(`index_xinfo(${PROBE}_index)`) as { coll: string }[]).map(({ coll }) => fold(coll));
}

function readForeignKeys(sqlite: Database, table: string, deferrals: readonly boolean[]): ForeignKeyDefinition[] {
  type Part = { id: number; seq: number; table: string; from: string; to: string | null };
  type Actions = { on_delete: string; on_update: string };
  const rows = sqlite.pragma(`foreign_key_list(${quoteName(table)})`) as (Part & Actions)[];
  // SQLite lists the last foreign key first.
  const firstParts = rows.filter(({ seq }) => seq === 0).reverse();
  return firstParts.map((first, position) => {
    const parts = rows.filter(({ id }) => id === first.id);
    return {
      childColumns: parts.map(({ from }) => from),
      parent: first.table,
      parentColumns: first.to === null ? undefined : parts.map(({ to }) => to ?? ''),
      onDelete: ACTIONS[first.on_delete] ?? 'NoAction',
      onUpdate: ACTIONS[first.on_update] ?? 'NoAction',
      deferred: deferrals[position] ?? false,
    };
  });
}

/** Turns the text that the pragma reports for a default into an expression. */
function defaultExpression(text: string): string {
  const [only, second] = tokensOf(text);
  // After DEFAULT, a lone name is a string.
  if (only && !second && !LITERAL.test(only.text)) return quoteString(unquote(only.text));
  // The text may end in a comment, which would swallow whatever follows it on the line.
  return text.includes('--') ? `${text}\n` : text;
}

/** `deferrals` says whether each foreign key is deferred, in the order of their declarations. */
function readClauses(sql: string): { resolutions: Set<ResolveType | undefined>; deferrals: boolean[] } {
  const resolutions = new Set<ResolveType | undefined>();
  const deferrals: boolean[] = [];
  const statement = /conflict|deferred/i.test(sql) ? parseStatement(sql) : undefined;
  const body = statement?.type === 'CreateTableStmt' ? statement.body : undefined;
  if (body?.type !== 'ColumnsAndConstraintsCreateTableBody') return { resolutions, deferrals };
  const isDeferred = (clause?: { deferrable: boolean; initDeferred?: string | undefined }): boolean =>
    clause?.deferrable === true && clause.initDeferred === 'InitiallyDeferred';
  const ofColumns = body.columns.flatMap(({ constraints }) => constraints);
  for (const { constraint } of [...ofColumns, ...(body.constraints ?? [])]) {
    // SQLite accepts ON CONFLICT after a table's CHECK, and ignores it.
    if ('conflictClause' in constraint && constraint.type !== 'CheckTableConstraint') {
      resolutions.add(constraint.conflictClause);
    }
    if (constraint.type === 'ForeignKeyTableConstraint') deferrals.push(isDeferred(constraint.deferClause));
    else if (constraint.type === 'ForeignKeyColumnConstraint') deferrals.push(false);
    // On a column, DEFERRABLE is a constraint of its own, which applies to the latest foreign key.
    else if (constraint.type === 'DeferColumnConstraint' && deferrals.length > 0) {
      deferrals[deferrals.length - 1] = isDeferred(constraint.clause);
    }
  }
  return { resolutions, deferrals };
}
