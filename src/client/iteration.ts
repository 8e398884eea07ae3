// What is behind `iterate`, the same for a Database and a Transaction.

import { Cursor } from '../query/executor/cursor.js';
import type { StatementResult } from '../query/route.js';
import { yieldTurn } from '../runtime/timers.js';
import type { Parameters } from '../sql/values.js';
import type { StatementTask } from '../transaction-manager/interactive/statement-queue.js';
import { type QueryOptions, type QueryResult, resultOf, snapshot, statementOf } from './query.js';

/** Runs the statement when its first page is asked for. There is always one, which tells of the columns. */
export function pagesOf<Result>(
  sql: string,
  params: Parameters | undefined,
  options: QueryOptions | undefined,
  run: (statement: StatementTask) => Promise<StatementResult>,
): AsyncIterable<QueryResult<Result>> {
  const values = snapshot(params);
  return (async function* () {
    const cursor = new Cursor();
    try {
      const result = await run({ ...statementOf(sql, values, options), cursor });
      let isFirst = true;
      for (const rows of cursor.finish(result)) {
        // The pages are at hand, so a loop that awaits nothing else would starve the process's timers and sockets.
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
