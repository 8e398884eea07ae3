// Edits the arguments of pragmas that are called as tables, as in `pragma_table_info('t')`.

import { quoteString } from '../names.js';
import { RESERVED, type SqlText } from './sql-text.js';

/** Stands for a NULL argument. A pragma ignores NULL, but a table that JavaScript defines would give no rows for it. */
export const NO_ARGUMENT = `${RESERVED}none`;

/** Puts text around each argument of the tables whose folded names match. It leaves the arguments' own tokens alone. */
export function wrapArguments(text: SqlText, names: RegExp, before: string, after: string): void {
  if (!/pragma_/i.test(text.sql)) return;
  text.words.forEach((word, open) => {
    if (word !== '(' || !names.test(text.name(open - 1))) return;
    if (text.word(open - 2) === 'INTO' || text.word(open + 1) === ')') return;
    for (const [start, end] of text.items(open)) {
      text.append(start - 1, before);
      text.wrap([end, end + 1], after, '');
    }
  });
}

export function spellNullArguments(text: SqlText, names: RegExp): void {
  wrapArguments(text, names, 'ifnull(', `, ${quoteString(NO_ARGUMENT)})`);
}
