// Splits the script of `db.exec` into transactions. Consecutive statements outside BEGIN and COMMIT run as one
// transaction. So a failed script leaves nothing half done, and related tables can change their placement together.
// The transactions that share a temporary object are joined into one, since the object ends with its transaction.

import { SprintError } from '../runtime/sprint-error.js';
import { controlOf } from '../sql/syntax/control.js';
import { splitScript } from '../sql/syntax/script.js';
import { RESERVED, SqlText } from '../sql/syntax/sql-text.js';

const UNDONE = `${RESERVED}undone`;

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
  return parts.length > 1 && /temp/i.test(script) ? joinedByTemporaries(parts) : parts;
}

function joinedByTemporaries(parts: readonly ScriptPart[]): ScriptPart[] {
  const texts = parts.map((part) => (part.type === 'pragma' ? [] : part.statements.map((sql) => new SqlText(sql))));
  const joined: ScriptPart[] = [];
  for (let first = 0, last = 0; first < parts.length; first = ++last) {
    for (let at = first; at <= last; at++) {
      for (const isUsedBy of (texts[at] ?? []).flatMap(temporaryIn)) {
        last = Math.max(
          last,
          texts.findLastIndex((part) => part.some(isUsedBy)),
        );
      }
    }
    joined.push(...join(parts.slice(first, last + 1)));
  }
  return joined;
}

/** If the statement creates a temporary object, returns a test of whether another statement may use that object. */
function temporaryIn(text: SqlText): ((other: SqlText) => boolean)[] {
  if (text.word(0) !== 'CREATE') return [];
  const kind = ['TEMP', 'TEMPORARY'].includes(text.word(1)) ? 2 : 1;
  const start = kind + (text.word(kind + 1) === 'IF' ? 4 : 1);
  const isQualified = text.word(start + 1) === '.';
  if (isQualified ? text.name(start) !== 'temp' : kind === 1) return [];
  const name = text.name(isQualified ? start + 2 : start);
  // A trigger fires without being named.
  return [(other) => text.word(kind) === 'TRIGGER' || other.mentions(name)];
}

function join(parts: readonly ScriptPart[]): readonly ScriptPart[] {
  if (parts.length === 1) return parts;
  const statements = parts.flatMap((part) => {
    if (part.type === 'pragma') return [part.sql];
    if (part.commits) return part.statements;
    return [`SAVEPOINT ${UNDONE}`, ...part.statements, `ROLLBACK TO ${UNDONE}`, `RELEASE ${UNDONE}`];
  });
  // Inside a transaction, the pragmas last only until its end. So they run again afterwards.
  return [{ type: 'transaction', statements, commits: true }, ...parts.filter(({ type }) => type === 'pragma')];
}
