// The view that a `db.snapshot` callback gets. It is a transaction's handle that refuses whatever could write, whether
// the snapshot runs on standbys or under locks.

import { SprintError } from '../runtime/sprint-error.js';
import { splitScript } from '../sql/syntax/script.js';
import { routeOfTask, type StatementTask } from '../transaction-manager/tasks.js';
import { checkText, type Queryable } from './query.js';
import { TransactionHandle } from './transaction.js';

/** One state of the database, for reading. */
export type SnapshotView = Pick<Queryable, 'query' | 'sql' | 'iterate'>;

/** @internal */
export class SnapshotHandle extends TransactionHandle {
  override async exec(script: string): Promise<void> {
    for (const sql of splitScript(checkText(script))) await this.query(sql);
  }

  override async call(): Promise<never> {
    throw onlyReads('call a procedure');
  }

  protected override restrict(statement: StatementTask): StatementTask {
    return {
      ...statement,
      route(router, state) {
        const route = routeOfTask(statement, router, state);
        if (route.type === 'control') throw onlyReads('control a transaction or a setting');
        if (route.writes) throw onlyReads('write');
        return route;
      },
    };
  }
}

function onlyReads(action: string): SprintError {
  return new SprintError('MISUSE', `A snapshot only reads, so it cannot ${action}. Use db.transaction.`);
}
