// Recognizes the statements that control a transaction or a connection. The client handles them, and never sends their
// text to a shard.

import type { Expr, Stmt } from 'sqlite3-parser';
import { fold, unquote } from '../names.js';
import { parseStatement } from './parse.js';
import { leadingWords } from './tokens.js';
import { textOf } from './tree.js';

export type Control =
  | { readonly verb: 'begin' | 'commit' | 'rollback' }
  /** `name` is in lower case, as SQLite compares it. */
  | { readonly verb: 'savepoint' | 'release' | 'rollbackTo'; readonly name: string }
  | Setting;

/** A pragma whose value each Database keeps. If `enabled` is undefined, the pragma reads the setting. */
export interface Setting {
  readonly verb: keyof typeof SETTING_PRAGMAS;
  readonly enabled: boolean | undefined;
}

export const SETTING_PRAGMAS = { foreignKeys: 'foreign_keys', legacyAlterTable: 'legacy_alter_table' } as const;

const SETTINGS = Object.keys(SETTING_PRAGMAS) as Setting['verb'][];
const VERBS = new Set(['BEGIN', 'COMMIT', 'END', 'ROLLBACK', 'SAVEPOINT', 'RELEASE', 'PRAGMA']);

/** Returns undefined for any other statement, at the cost of reading only its first word. */
export function controlOf(sql: string): Control | undefined {
  return VERBS.has(leadingWords(sql, 1)[0] ?? '') ? controlIn(parseStatement(sql), sql) : undefined;
}

export function controlIn(statement: Stmt, sql: string): Control | undefined {
  switch (statement.type) {
    case 'BeginStmt':
      return { verb: 'begin' };
    case 'CommitStmt':
      return { verb: 'commit' };
    case 'RollbackStmt':
      return statement.savepointName
        ? { verb: 'rollbackTo', name: fold(statement.savepointName.text) }
        : { verb: 'rollback' };
    case 'SavepointStmt':
      return { verb: 'savepoint', name: fold(statement.savepointName.text) };
    case 'ReleaseStmt':
      return { verb: 'release', name: fold(statement.savepointName.text) };
    case 'PragmaStmt': {
      const verb = SETTINGS.find((each) => SETTING_PRAGMAS[each] === fold(statement.name.objName.text));
      return verb && { verb, enabled: statement.body && isOn(statement.body.value, sql) };
    }
    default:
      return undefined;
  }
}

export function isSetting(control: Control): control is Setting {
  return 'enabled' in control;
}

export function isOn(value: Expr, sql: string): boolean {
  return /^(on|yes|true|\+?0*[1-9].*)$/i.test(unquote(textOf(value, sql)));
}
