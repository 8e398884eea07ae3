// Warns of stored generated columns whose values will change, because a load computes them again. The file's values can
// differ if another version of SQLite stored them, or if the column's expression was edited later.

import type { Database } from 'better-sqlite3';
import type { Job } from '../../../backup/job.js';
import type { SchemaObject } from '../../../sql/catalog/catalog.js';
import { affinityOf } from '../../../sql/catalog/table.js';
import { quoteName } from '../../../sql/names.js';
import { parseStatement } from '../../../sql/syntax/parse.js';
import { textOf } from '../../../sql/syntax/tree.js';
import { counted } from '../../harness/figures.js';

/** `hidden` is 3 for a stored generated column. In a strict table, ANY converts nothing. */
const STORED = `SELECT cid, name, iif(type LIKE 'any' AND (SELECT strict FROM pragma_table_list(:table)), '', type) AS type
  FROM pragma_table_xinfo(:table) WHERE hidden = 3`;
const DIFFERENCES = `SELECT count(*) AS count, substr(quote(kept), 1, 60) AS kept, substr(quote(fresh), 1, 60) AS fresh
  FROM temp._sprintdb_compared WHERE +kept IS NOT +fresh OR typeof(kept) <> typeof(fresh)`;

export function noteRecomputed(sqlite: Database, objects: readonly SchemaObject[], job: Job): void {
  for (const { type, name: table, sql } of objects) {
    if (type !== 'table' || !/\bstored\b/i.test(sql)) continue;
    const columns = sqlite.prepare<[object], { cid: number; name: string; type: string }>(STORED).all({ table });
    for (const column of columns) {
      const expression = expressionOf(sql, column.cid);
      if (expression === undefined) continue;
      // Storing a value applies the column's affinity, so the recomputed value is stored too before the two are
      // compared.
      sqlite.exec(`CREATE TEMP TABLE _sprintdb_compared (kept, fresh ${affinityOf(column.type)})`);
      const both = `SELECT ${quoteName(column.name)}, (${expression}) FROM main.${quoteName(table)}`;
      sqlite.prepare(`INSERT INTO temp._sprintdb_compared ${both}`).run();
      const found = sqlite.prepare<[], { count: number; kept: string; fresh: string }>(DIFFERENCES).get();
      sqlite.exec('DROP TABLE temp._sprintdb_compared');
      if (!found?.count) continue;
      job.note(
        `The generated column ${table}.${column.name} is computed anew, and differs from the file in ` +
          `${counted(found.count, 'row')}: ${found.kept} becomes ${found.fresh}.`,
      );
    }
  }
}

function expressionOf(sql: string, position: number): string | undefined {
  const statement = parseStatement(sql);
  if (statement.type !== 'CreateTableStmt' || statement.body.type === 'AsSelectCreateTableBody') return undefined;
  for (const { constraint } of statement.body.columns[position]?.constraints ?? []) {
    if (constraint.type === 'GeneratedColumnConstraint') return textOf(constraint.expr, sql);
  }
  return undefined;
}
