// Answers foreign_key_check, integrity_check and quick_check, as pragmas and as tables.

import type { Schema } from '../../sql/catalog/schema.js';
import { quoteName, quoteString } from '../../sql/names.js';
import type { ExactValue } from '../../sql/values.js';
import { signatureOf } from '../executor/row-fetcher.js';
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
  const rowsByShard = await onEveryShard(access, pragmaFor(check));
  // Every shard has all the rows of a replicated table, and would report the same ones.
  const isOwn = (shard: number, [table]: Row): boolean => shard === 0 || !!schema.table(String(table))?.key;
  return rowsByShard.flatMap((rows, shard) => rows.filter((row) => isOwn(shard, row)));
}

async function checkIntegrity(access: ShardAccess, _schema: Schema, check: Check): Promise<Row[]> {
  const limit = check.limit || DEFAULT_LIMIT;
  const reports = (await onEveryShard(access, pragmaFor(check))).flat().filter(([report]) => report !== 'ok');
  const problems = [...new Map(reports.map((row) => [signatureOf(row), row])).values()];
  return problems.length > 0 ? problems.slice(0, limit) : [['ok']];
}

function pragmaFor({ name, database, table, limit }: Check): string {
  const argument = table === undefined ? limit : quoteString(table);
  const qualifier = database === undefined ? '' : `${quoteName(database)}.`;
  return `PRAGMA ${qualifier}${name}${argument === undefined ? '' : `(${argument})`}`;
}

async function onEveryShard(access: ShardAccess, sql: string): Promise<Row[][]> {
  return (await scatter(access, allShards(access.catalog), () => exactStatement(sql, []))).map(({ rows }) => rows);
}
