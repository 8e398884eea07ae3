// The state that SQLite keeps for a connection. A shard serves all its clients on one connection, so each `Database`,
// and each client of a server, keeps this state for itself.

import { SETTING_PRAGMAS, type Setting } from '../sql/syntax/control.js';
import { NO_RESULT } from './plan.js';
import type { StatementResult } from './route.js';

export interface ConnectionState {
  lastInsertRowid: number | bigint;
  changes: number;
  totalChanges: number;
  foreignKeys: boolean;
  legacyAlterTable: boolean;
}

export function newConnectionState(): ConnectionState {
  return { lastInsertRowid: 0, changes: 0, totalChanges: 0, foreignKeys: true, legacyAlterTable: false };
}

export function noteWrite(state: ConnectionState, { changes, lastInsertRowid }: StatementResult): void {
  state.changes = changes;
  state.totalChanges += changes;
  if (lastInsertRowid !== 0) state.lastInsertRowid = lastInsertRowid;
}

/** Whether a statement may read this state. If so, it cannot be planned until the statements before it have run. */
export function mayReadState(sql: string): boolean {
  return /last_insert_rowid|changes/i.test(sql);
}

export function settingPragma(state: ConnectionState, { verb, enabled }: Setting): StatementResult {
  if (enabled === undefined) return { ...NO_RESULT, columns: [SETTING_PRAGMAS[verb]], rows: [[Number(state[verb])]] };
  state[verb] = enabled;
  return NO_RESULT;
}
