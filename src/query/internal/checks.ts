// Answers foreign_key_check, integrity_check and quick_check, as pragmas and as tables. Each shard checks what it can
// see, and the client checks the constraints that span shards.

import type { Schema } from '../../sql/catalog/schema.js';
import { type Constraints, constraintsOf, type Reference } from '../../sql/constraints/constraints.js';
import { fold, quoteName, quoteString } from '../../sql/names.js';
import type { ExactValue } from '../../sql/values.js';
import { differencesIn } from '../constraints/index-check.js';
import { idOfForeignKey, orphansOf } from '../constraints/orphans.js';
import { allShards, exactStatement, scatter } from '../plan.js';
import type { ShardAccess } from '../route.js';

type Row = ExactValue[];

export interface Check {
  readonly name: string;
  readonly database: string | undefined;
  /** The one table to check. */
  readonly table: string | undefined;
  /** The most problems that integrity_check or quick_check reports. */
  readonly limit?: number | undefined;
}

const DEFAULT_LIMIT = 100;

export function runCheck(access: ShardAccess, schema: Schema, check: Check): Promise<Row[]> {
  return (check.name === 'foreign_key_check' ? checkForeignKeys : checkIntegrity)(access, schema, check);
}

async function checkForeignKeys(access: ShardAccess, schema: Schema, check: Check): Promise<Row[]> {
  const spanning = constraintsIn(schema, check)
    .flatMap(({ toParents }) => toParents)
    .filter(({ spansShards, sides }) => spansShards && sides);
  const rowsByShard = await onEveryShard(access, spanning.length > 0 ? leavingOut(spanning, check) : pragmaFor(check));
  // Every shard has all the rows of a replicated table, and would report the same ones.
  const isOwn = (shard: number, [table]: Row): boolean => shard === 0 || !!schema.table(String(table))?.key;
  const own = rowsByShard.flatMap((rows, shard) => rows.filter((row) => isOwn(shard, row)));
  return own.concat(await orphansOf(access, spanning));
}

/** A shard would take every row whose parent is on another shard for an orphan. */
function leavingOut(references: readonly Reference[], { table }: Check): string {
  const pairs = references.map((each) => `(${quoteString(each.foreignKey.child.name)}, ${idOfForeignKey(each)})`);
  const argument = table === undefined ? '' : `(${quoteString(table)})`;
  return `SELECT * FROM pragma_foreign_key_check${argument} WHERE ("table", fkid) NOT IN (VALUES ${pairs})`;
}

async function checkIntegrity(access: ShardAccess, schema: Schema, check: Check): Promise<Row[]> {
  const limit = check.limit || DEFAULT_LIMIT;
  const reports = (await onEveryShard(access, pragmaFor(check))).flat().map(([report]) => String(report));
  const problems = new Set(reports.filter((report) => report !== 'ok'));
  // As in SQLite, quick_check does not compare indexes with their tables.
  const compared = check.name === 'quick_check' ? [] : constraintsIn(schema, check);
  for (const index of compared.flatMap(({ globalIndexes }) => globalIndexes)) {
    for await (const difference of differencesIn(access, index)) if (problems.add(difference).size >= limit) break;
  }
  return (problems.size > 0 ? [...problems].slice(0, limit) : ['ok']).map((report) => [report]);
}

/** The constraints of the tables that a check covers. */
function constraintsIn(schema: Schema, { database = 'main', table }: Check): Constraints[] {
  const all = schema.catalog.objects.filter(({ type }) => type === 'table').map(({ name }) => name);
  const names = fold(database) !== 'main' ? [] : table === undefined ? all : [table];
  return names.flatMap((name) => schema.table(name) ?? []).map((each) => constraintsOf(schema, each));
}

function pragmaFor({ name, database, table, limit }: Check): string {
  const argument = table === undefined ? limit : quoteString(table);
  const qualifier = database === undefined ? '' : `${quoteName(database)}.`;
  return `PRAGMA ${qualifier}${name}${argument === undefined ? '' : `(${argument})`}`;
}

async function onEveryShard(access: ShardAccess, sql: string): Promise<Row[][]> {
  return (await scatter(access, allShards(access.catalog), () => exactStatement(sql, []))).map(({ rows }) => rows);
}
