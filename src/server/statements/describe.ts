// Describes a statement without changing anything. Some clients do so before every statement, and ask for rows only if
// the description has columns.

import { direct, NO_RESULT } from '../../query/plan.js';
import type { StatementResult } from '../../query/route.js';
import { isSetting, SETTING_PRAGMAS } from '../../sql/syntax/control.js';
import { splitScript } from '../../sql/syntax/script.js';
import type { StatementTask } from '../../transaction-manager/tasks.js';
import type { Column, Description } from '../protocol/messages.js';
import { CALL_COLUMNS } from './call.js';
import { compiledColumns } from './declared-types.js';
import type { Prepared } from './prepared.js';

/** A shard runs it only if the catalog from which the description came is current. */
const CONFIRM_CATALOG = direct(false, undefined, 'SELECT 1', []);

/** `run` runs a task in the stream's transaction, if it has one, so that the transaction's own tables are known. */
export async function describe(
  prepared: Prepared,
  run: (task: StatementTask) => Promise<StatementResult>,
): Promise<Description> {
  const { sql, verb, control, call, parameterNames: parameters } = prepared;
  const params = parameters.map(() => null);
  let columns: readonly Column[] | undefined;
  let isReadOnly = !call && !prepared.columnChange;

  const route: StatementTask['route'] = (router, state) => {
    const planned = router.route(sql, params, state);
    isReadOnly = planned.type === 'control' || !planned.writes;
    // Only running a pragma or an EXPLAIN shows its columns. Those that write have none.
    if ((verb === 'pragma' || verb === 'explain') && isReadOnly) return planned;
    columns = verb === 'select' || prepared.writesRows ? compiledColumns(router.schema, sql) : [];
    if (columns !== undefined) return CONFIRM_CATALOG;
    const trial = verb === 'select' ? `SELECT * FROM (${splitScript(sql)[0]}\n) LIMIT 0` : `EXPLAIN QUERY PLAN ${sql}`;
    return router.route(trial, params, state);
  };

  if (call) columns = untyped(CALL_COLUMNS);
  else if (control && isSetting(control) && control.enabled === undefined)
    columns = untyped([SETTING_PRAGMAS[control.verb]]);
  const result = prepared.isSpecial ? NO_RESULT : await run({ sql, params, route });
  columns ??= prepared.writesRows ? [] : untyped(result.columns);
  return { parameters, columns, isExplain: verb === 'explain', isReadOnly };
}

function untyped(names: readonly string[]): Column[] {
  return names.map((name) => ({ name, decltype: null }));
}
