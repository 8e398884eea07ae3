// What SQLite keeps for a connection. Shards serve many clients on one, so each Database keeps its own.

import { NO_RESULT } from './plan.js';
import type { Control, StatementResult } from './route.js';

export interface ConnectionState {
  lastInsertRowid: number | bigint;
  changes: number;
  totalChanges: number;
  foreignKeys: boolean;
}

export function newConnectionState(): ConnectionState {
  return { lastInsertRowid: 0, changes: 0, totalChanges: 0, foreignKeys: true };
}

export function noteWrite(state: ConnectionState, { changes, lastInsertRowid }: StatementResult): void {
  state.changes = changes;
  state.totalChanges += changes;
  if (lastInsertRowid !== 0) state.lastInsertRowid = lastInsertRowid;
}

/** Such a statement cannot be planned before those ahead of it have run. */
export function mayReadState(sql: string): boolean {
  return /last_insert_rowid|changes/i.test(sql);
}

export function foreignKeysPragma(
  state: ConnectionState,
  { enabled }: Control & { verb: 'foreignKeys' },
): StatementResult {
  if (enabled === undefined) return { ...NO_RESULT, columns: ['foreign_keys'], rows: [[Number(state.foreignKeys)]] };
  state.foreignKeys = enabled;
  return NO_RESULT;
}
