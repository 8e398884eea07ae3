// Inside a transaction SQLite ignores `PRAGMA foreign_keys = OFF`. A table rebuild that counts on it then
// deletes the rows that refer to the old table. We refuse that DROP instead.

import { SprintError } from '../runtime/sprint-error.js';
import type { Catalog } from './catalog.js';
import { parseStatement } from './parse.js';
import { Schema } from './schema.js';

export function refuseCascadingDrop(sql: string, catalog: Catalog): void {
  const statement = /\bdrop\b/i.test(sql) ? parseStatement(sql) : undefined;
  if (statement?.type !== 'DropTableStmt') return;
  const schema = new Schema(catalog);
  const table = schema.table(statement.tblName.objName.text);
  const child = table && schema.foreignKeysTo(table).find((foreignKey) => foreignKey.child !== table)?.child;
  if (child === undefined) return;
  throw new SprintError(
    'UNSUPPORTED',
    `PRAGMA foreign_keys = OFF does nothing inside a transaction, so this DROP TABLE would reach the rows of ${child.name}. Send the pragma before the transaction begins, or pass { foreignKeys: false } to db.transaction.`,
  );
}
