// Implements `iterate` for both a Database and a Transaction. The statement runs to its end and writes its rows to a
// cursor, from which they are then read a page at a time.

import { Cursor } from '../query/executor/cursor.js';
import type { StatementResult } from '../query/route.js';
import { yieldTurn } from '../runtime/timers.js';
import type { Parameters } from '../sql/values.js';
import type { StatementTask } from '../transaction-manager/tasks.js';
import { copyParameters, type QueryOptions, type QueryResult, resultOf, statementOf } from './query.js';

/** Runs the statement when the first page is requested. Even an empty result has one page, which names the columns. */
export function pagesOf<Result>(
  sql: string,
  params: Parameters | undefined,
  options: QueryOptions | undefined,
  run: (statement: StatementTask) => Promise<StatementResult>,
): AsyncIterable<QueryResult<Result>> {
  const values = copyParameters(params);
  return (async function* () {
    const cursor = new Cursor();
    try {
      const result = await run({ ...statementOf(sql, values, options), cursor });
      let isFirst = true;
      for (const rows of cursor.finish(result)) {
        // Reading a page never waits. Without this yield, a loop that awaits nothing else would starve the process's
        // timers and sockets.
        if (!isFirst) await yieldTurn();
        isFirst = false;
        yield resultOf<Result>({ ...result, rows }, options);
      }
    } finally {
      cursor.close();
    }
  })();
}

export async function* rowsOf<Result>(pages: AsyncIterable<QueryResult<Result>>): AsyncGenerator<Result, void> {
  for await (const { rows } of pages) for (const row of rows) yield row;
}
