// A procedure that runs statements and catches their errors, and the same in plain SQLite.

import { procedure } from '../checkout.js';

export const ROLLED_BACK =
  'SQLITE_ABORT: An earlier statement rolled this transaction back. Run it again from its start.';

/** A call's outcomes in the form of a statement's answer. */
export const answerOfCall = (rows) => ({ columns: [], rows, changes: 0, lastInsertRowid: 0 });

/** Each outcome is a row of one line. `run` gives `{ rows }` or `{ changes }` of a statement, or throws. */
export function outcomesOf(body, run) {
  return body.map((sql) => {
    try {
      const { rows, changes } = run(sql, /^SELECT| RETURNING /.test(sql));
      const line = (row) => row.map((value) => (value instanceof Uint8Array ? [...value] : `${typeof value} ${value}`));
      return [rows ? rows.map(line).sort().join('; ') : `${changes} changed`];
    } catch (error) {
      if (!error?.code?.startsWith('SQLITE_')) throw error;
      return [`${error.code}: ${error.message}`];
    }
  });
}

/** A statement takes the parameters up to the last one that it names. */
export function paramsOf(sql, params) {
  return params.slice(0, Math.max(0, ...[...sql.matchAll(/\?(\d+)/g)].map(([, number]) => Number(number))));
}

export const procedures = {
  catching: procedure({
    key: ({ key }) => key,
    run: (shard, { body, params }) =>
      outcomesOf(body, (sql, returnsRows) =>
        returnsRows
          ? { rows: shard.all(sql, paramsOf(sql, params)).map(Object.values) }
          : shard.run(sql, paramsOf(sql, params)),
      ),
  }),
};
