// Splits the script of `db.exec` into transactions. Consecutive statements outside BEGIN and COMMIT run as one
// transaction. So a failed script leaves nothing half done, and related tables can change their placement together.

import { SprintError } from '../runtime/sprint-error.js';
import { controlOf } from '../sql/syntax/control.js';
import { splitScript } from '../sql/syntax/script.js';

export type ScriptPart =
  | { readonly type: 'transaction'; readonly statements: string[]; readonly commits: boolean }
  /** A `PRAGMA foreign_keys` outside BEGIN and COMMIT. It stays in force after the script has ended. */
  | { readonly type: 'pragma'; readonly sql: string };

export function partsOf(script: string): ScriptPart[] {
  const parts: ScriptPart[] = [];
  let statements: string[] = [];
  let begun = false;
  const cut = (commits: boolean): void => {
    if (statements.length > 0) parts.push({ type: 'transaction', statements, commits });
    statements = [];
  };
  for (const sql of splitScript(script)) {
    const verb = controlOf(sql)?.verb;
    if (verb === 'begin') {
      if (begun) throw new SprintError('SQLITE_ERROR', 'cannot start a transaction within a transaction');
      cut(true);
      begun = true;
    } else if (verb === 'commit' || verb === 'rollback') {
      if (!begun) throw new SprintError('SQLITE_ERROR', `cannot ${verb} - no transaction is active`);
      cut(verb === 'commit');
      begun = false;
    } else if (verb === 'foreignKeys' && !begun) {
      cut(true);
      parts.push({ type: 'pragma', sql });
    } else {
      statements.push(sql);
    }
  }
  if (begun) {
    throw new SprintError(
      'MISUSE',
      'The script has a BEGIN without a COMMIT, so nothing ran. Add one, or use db.transaction.',
    );
  }
  cut(true);
  return parts;
}
