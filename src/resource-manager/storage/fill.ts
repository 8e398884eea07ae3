// Runs an INSERT that fills an empty table, with no capture trigger. All the table's rows are new afterwards, so one
// scan records them, which takes half the time.

import type { StatementOperation } from '../../protocol/operations.js';
import { unsupported } from '../../sqlite/errors.js';
import type { Shortcut } from './capture/shortcut.js';
import type { DataStatement } from './compile/statements.js';
import type { StorageEngine } from './engine.js';

/**
 * Returns the statement with a shortcut that does so, and with foreign keys off. The caller has the shard to itself,
 * and undoes the statement if the shortcut throws.
 */
export function filling(engine: StorageEngine, { sql, now, fills }: StatementOperation): DataStatement {
  const prepared = engine.prepare(sql, false);
  const statement = now === undefined ? prepared.compiled : prepared.compiledForClock;
  const [table, other] = statement.kind === 'data' ? statement.effects.written : [];
  if (statement.kind !== 'data' || !table?.isProvisional || other || table.countRows() > 0) throw notFilling();
  const { query, effects } = statement;
  if (effects.shadows.length > 0 || effects.spanning) throw notFilling();

  engine.discardCompiled();
  table.highestRowid &&= 0n;
  table.noteRowid(fills?.idsAfter);
  const shortcut: Shortcut = {
    table,
    isClear: () => true,
    run: (_, params, exact) => {
      const written = query.write(query.bind(params, exact), exact);
      engine.sqlite.prepare(engine.triggers.reportAllSql(table)).all();
      return written;
    },
  };
  return { ...statement, effects: { ...effects, directColumns: [] }, shortcut };
}

function notFilling(): Error {
  return unsupported('The statement does more than fill one empty table that has a provisional placement.');
}
