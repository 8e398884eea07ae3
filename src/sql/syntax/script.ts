// Cuts a script into statements, in one pass, without parsing them.

import { leadingWords } from './tokens.js';

const CLOSERS: Readonly<Record<string, string>> = { "'": "'", '"': '"', '`': '`', '[': ']', '--': '\n', '/*': '*/' };
const TRIGGER = /^(EXPLAIN (QUERY PLAN )?)?CREATE (TEMP |TEMPORARY )?TRIGGER\b/;

/** Each statement without its semicolon. Text after the last semicolon counts as one. */
export function splitScript(text: string): string[] {
  const { statements, rest } = takeStatements(text);
  return firstWord(rest) !== undefined ? [...statements, rest.trimStart()] : statements;
}

/** The statements that a semicolon has ended, and the text after them, which more input may complete. */
export function takeStatements(text: string): { statements: string[]; rest: string } {
  const statements: string[] = [];
  const marks = /[;'"`[]|--|\/\*/g;
  let start = 0;
  let afterSemicolon = 0;
  for (let mark = marks.exec(text); mark; mark = marks.exec(text)) {
    const closer = CLOSERS[mark[0]];
    if (closer !== undefined) {
      const end = text.indexOf(closer, marks.lastIndex);
      if (end < 0) break;
      marks.lastIndex = end + closer.length;
      continue;
    }
    const piece = text.slice(afterSemicolon, mark.index);
    const first = firstWord(piece);
    // The semicolons in a trigger's body end nothing, until one follows "; END".
    const ended = afterSemicolon > start ? first === 'END' : !opensTrigger(first, piece);
    afterSemicolon = marks.lastIndex;
    if (!ended) continue;
    if (first !== undefined) statements.push(text.slice(start, mark.index).trimStart());
    start = afterSemicolon;
  }
  return { statements, rest: text.slice(start) };
}

/** Tokens end at a NUL. What follows one must be refused, and not taken for an empty statement. */
function firstWord(piece: string): string | undefined {
  return leadingWords(piece, 1)[0] ?? (piece.includes('\0') ? '' : undefined);
}

function opensTrigger(first: string | undefined, piece: string): boolean {
  return (first === 'CREATE' || first === 'EXPLAIN') && TRIGGER.test(leadingWords(piece, 6).join(' '));
}
