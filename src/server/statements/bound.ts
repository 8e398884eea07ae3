// A statement with its arguments, as a task for the transaction manager. A server's clients can tell the INTEGER 2 from
// the REAL 2.0, in arguments and in rows, whereas the library shows both as the number 2.

import { withExactResults } from '../../query/exact-results.js';
import type { Cursor } from '../../query/executor/cursor.js';
import type { StatementResult } from '../../query/route.js';
import type { Router } from '../../query/router.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { BoundedCache } from '../../sql/bounded-cache.js';
import { statementOf } from '../../sql/syntax/statement.js';
import { withRealParameters } from '../../sql/syntax/substitution.js';
import { type ExactValue, fromExact, toExact } from '../../sql/values.js';
import type { StatementTask } from '../../transaction-manager/tasks.js';
import type { Column, Counts } from '../protocol/messages.js';
import { compiledColumns } from './declared-types.js';
import type { Prepared } from './prepared.js';

/** What a statement has given, apart from its rows. */
export interface Summary extends Counts {
  readonly columns: readonly Column[];
}

/** The key is a digit for each parameter, which is 1 for a whole REAL, and then a space and the statement. */
const rewritten = new BoundedCache((key) => {
  const sql = key.slice(key.indexOf(' ') + 1);
  return { sql: withRealParameters(statementOf(sql), (index) => key[index] === '1') };
});

export class Bound {
  readonly prepared: Prepared;
  readonly values: readonly ExactValue[];
  readonly #readOnly: boolean;
  /** The router that planned it last, and so has the schema under which it ran. */
  #router: Router | undefined;

  constructor(prepared: Prepared, values: readonly ExactValue[], readOnly: boolean) {
    const { verb, control } = prepared;
    if (readOnly && control === undefined && (prepared.writesRows || verb === 'other')) throw refusedWrite();
    this.prepared = prepared;
    this.values = values;
    this.#readOnly = readOnly;
  }

  task(cursor?: Cursor): StatementTask {
    const { prepared, values } = this;
    const sql = values.some(isWholeReal)
      ? rewritten.get(`${values.map((value) => +isWholeReal(value)).join('')} ${prepared.sql}`).sql
      : prepared.sql;
    const params = values.map(fromExact);
    const route: StatementTask['route'] = (router, state) => {
      const planned = router.route(sql, params, state, cursor);
      if (this.#readOnly && planned.type !== 'control' && planned.writes) throw refusedWrite();
      this.#router = router;
      return prepared.returnsRows ? withExactResults(planned) : planned;
    };
    return { sql, params, cursor, route };
  }

  summaryOf({ columns, changes, lastInsertRowid }: StatementResult): Summary {
    const { verb, writesRows } = this.prepared;
    return {
      columns: this.#withTypes(columns),
      changes: writesRows ? changes : 0,
      lastInsertRowid: verb === 'insert' ? lastInsertRowid : null,
    };
  }

  /** The rows of a pragma or an EXPLAIN come as `Value`s, and all their whole numbers are INTEGERs. */
  rowsOf({ rows }: StatementResult): ExactValue[][] {
    return this.prepared.returnsRows ? rows : rows.map((row) => row.map(toExact));
  }

  #withTypes(names: readonly string[]): readonly Column[] {
    const { returnsRows, sql } = this.prepared;
    const compiled = returnsRows && this.#router ? compiledColumns(this.#router.schema, sql) : undefined;
    const types = compiled?.length === names.length ? compiled : [];
    return names.map((name, index) => ({ name, decltype: types[index]?.decltype ?? null }));
  }
}

function isWholeReal(value: ExactValue): boolean {
  return typeof value === 'number' && Number.isInteger(value);
}

function refusedWrite(): SprintError {
  return new SprintError('SQLITE_READONLY', 'attempt to write a readonly database');
}
