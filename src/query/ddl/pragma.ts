// Routes pragmas. Most ask about the schema, and shard 0 answers them. Integrity checks and a few settings run on every
// shard.

import type { PragmaStmt } from 'sqlite3-parser';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Analysis } from '../../sql/analysis/analysis.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { fold } from '../../sql/names.js';
import { isOn } from '../../sql/syntax/control.js';
import { signatureOf } from '../executor/row-fetcher.js';
import { allShards, direct, distributed, NO_RESULT, type Plan, scatter } from '../plan.js';

const CHECKS = new Set(['foreign_key_check', 'integrity_check', 'quick_check']);
const SETTINGS = new Set(['user_version', 'application_id', 'defer_foreign_keys']);

/** Refuses the table-valued form of a check, such as pragma_integrity_check, which would check only shard 0. */
export function refuseCheckTables({ schema: { catalog }, sources }: Analysis): void {
  if (catalog.shards === 1 || catalog.placements.every(([, { type }]) => type !== 'partitioned')) return;
  for (const { relation } of sources) {
    const name = relation.type === 'opaque' ? fold(relation.name).match(/^pragma_(.*)/)?.[1] : undefined;
    if (name === undefined || !CHECKS.has(name)) continue;
    throw new SprintError(
      'UNSUPPORTED',
      `pragma_${name} would check only shard 0. Use PRAGMA ${name}, which checks all.`,
    );
  }
}

export function pragmaPlan(catalog: Catalog, sql: string, node: PragmaStmt): Plan {
  const name = fold(node.name.objName.text);
  const writes = SETTINGS.has(name) && node.body !== undefined;
  if (catalog.shards === 1 || !(writes || CHECKS.has(name)))
    return { route: (params) => direct(writes, 0, sql, params) };
  const defers = name === 'defer_foreign_keys' && node.body !== undefined && isOn(node.body.value, sql);
  const shards = allShards(catalog);
  const route = distributed(
    writes,
    () => [['run', shards, sql]],
    async (access) => {
      const results = await scatter(access, shards, () => ({ type: 'statement', sql, params: [] }));
      access.defersForeignKeys ||= defers;
      const all = results.flatMap((result) => result.rows);
      const problems = all.filter((row) => row.length > 1 || row[0] !== 'ok');
      // Every shard reports the same fault in a replicated table, so duplicates are dropped. Reports without a rowid
      // are all kept, since they may concern different rows.
      const rows = new Map(problems.map((row, index) => [row[1] === null ? index : signatureOf(row), row]));
      return {
        ...NO_RESULT,
        columns: results[0]?.columns ?? [],
        rows: rows.size > 0 ? [...rows.values()] : all.slice(0, 1),
      };
    },
  );
  return { route: () => route };
}
