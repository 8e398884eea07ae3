// Routes pragmas. Most ask about the schema, and shard 0 answers them. Checks, counts of pages and a few settings run on every
// shard.

import type { PragmaStmt } from 'sqlite3-parser';
import { CHECKS, isSpread, PAGE_COUNTS } from '../../sql/analysis/internal-tables.js';
import type { Schema } from '../../sql/catalog/schema.js';
import { fold, unquote } from '../../sql/names.js';
import { isOn } from '../../sql/syntax/control.js';
import { textOf } from '../../sql/syntax/tree.js';
import { RowFetcher } from '../executor/row-fetcher.js';
import { type Check, runCheck } from '../internal/checks.js';
import { countPages } from '../internal/page-statistics.js';
import { allShards, direct, distributed, NO_RESULT, type Plan, plainRows, scatter } from '../plan.js';
import type { ShardAccess, StatementResult } from '../route.js';

const SETTINGS = new Set(['user_version', 'application_id', 'defer_foreign_keys']);

export function pragmaPlan(schema: Schema, sql: string, node: PragmaStmt): Plan {
  const { catalog } = schema;
  const name = fold(node.name.objName.text);
  const writes = SETTINGS.has(name) && node.body !== undefined;
  if (PAGE_COUNTS.has(name) && isSpread(catalog)) {
    const count = async (access: ShardAccess): Promise<StatementResult> => ({
      ...NO_RESULT,
      columns: [name],
      rows: plainRows(await countPages(new RowFetcher(access), sql, [])),
    });
    return { route: () => distributed(false, () => [['run', allShards(catalog), sql]], count) };
  }
  const checksIndexes = name === 'integrity_check' && !!catalog.globalIndexes?.length;
  if ((catalog.shards === 1 && !checksIndexes) || !(writes || CHECKS.has(name)))
    return { route: (params) => direct(writes, 0, sql, params) };
  const shards = allShards(catalog);
  const set = async (access: ShardAccess): Promise<StatementResult> => {
    await scatter(access, shards, () => ({ type: 'statement', sql, params: [] }));
    access.defersForeignKeys ||= name === 'defer_foreign_keys' && node.body !== undefined && isOn(node.body.value, sql);
    return NO_RESULT;
  };
  const check = async (access: ShardAccess): Promise<StatementResult> => ({
    ...NO_RESULT,
    columns: name === 'foreign_key_check' ? ['table', 'rowid', 'parent', 'fkid'] : [name],
    rows: plainRows(await runCheck(access, schema, checkIn(name, sql, node))),
  });
  const route = distributed(writes, () => [['run', shards, sql]], writes ? set : check);
  return { route: () => route };
}

function checkIn(name: string, sql: string, node: PragmaStmt): Check {
  const database = node.name.dbName?.text;
  const argument = node.body && textOf(node.body.value, sql);
  const limit = name === 'foreign_key_check' ? Number.NaN : Number.parseInt(argument ?? '', 10);
  if (Number.isNaN(limit)) return { name, database, table: argument && unquote(argument) };
  return { name, database, table: undefined, limit: Math.abs(limit) };
}
