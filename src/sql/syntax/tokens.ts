// Splits SQL into SQLite's tokens, leaving out spaces and comments, and refuses text that SQLite would read
// differently.

import { parserDefs, type Token, type TokenId, withOptions } from 'sqlite3-parser';
import { SprintError } from '../../runtime/sprint-error.js';
import { MAX_STATEMENT_CHARACTERS, MAX_STATEMENT_TOKENS } from '../limits.js';

const { tokenize } = withOptions({ digitSeparator: '_' });

/** Returns the id of the token type that has this name in SQLite's grammar. */
export function tokenType(name: string): TokenId {
  return parserDefs.symbols.indexOf(name) as TokenId;
}

export function tokensOf(sql: string): Token[] {
  if (sql.length > MAX_STATEMENT_CHARACTERS) throw tooLong(`${MAX_STATEMENT_CHARACTERS} characters`);
  // SQLite would stop reading at a NUL, and run a different statement from the one that was routed.
  if (sql.includes('\0')) {
    throw new SprintError('MISUSE', 'The statement contains a NUL character. Bind such text as a parameter.');
  }
  // A lone surrogate has no UTF-8 form, so a name that held one would come back from SQLite as another name.
  if (/\p{Surrogate}/u.test(sql)) {
    throw new SprintError('MISUSE', 'The statement contains half of a surrogate pair. Check how its text was cut.');
  }
  const tokens: Token[] = [];
  for (const token of tokenize(sql)) {
    if (tokens.push(token) > MAX_STATEMENT_TOKENS) throw tooLong(`${MAX_STATEMENT_TOKENS} tokens`);
  }
  return tokens;
}

/** The first words of a statement, in upper case, without reading the rest. */
export function leadingWords(sql: string, count: number): string[] {
  const words: string[] = [];
  for (const { text } of tokenize(sql)) {
    if (text === ';' && words.length === 0) continue;
    if (words.push(text.toUpperCase()) === count) break;
  }
  return words;
}

export function syntaxError(token: Token | undefined): SprintError {
  if (token === undefined) return new SprintError('SQLITE_ERROR', 'incomplete input');
  const illegal = token.type === tokenType('ILLEGAL');
  return new SprintError(
    'SQLITE_ERROR',
    illegal ? `unrecognized token: "${token.text}"` : `near "${token.text}": syntax error`,
  );
}

export function secondStatementError(): SprintError {
  return new SprintError('MISUSE', 'The text holds more than one statement. Use exec for a script, or batch.');
}

function tooLong(limit: string): SprintError {
  return new SprintError('LIMIT', `The statement is longer than ${limit}. Split it, or bind large values.`);
}
