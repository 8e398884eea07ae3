// Completes the word before the cursor: a command or its argument, a table, a column or a keyword.

import { keywordDefs } from 'sqlite3-parser';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { Schema } from '../../sql/catalog/schema.js';
import { fold, quoteName, unquote } from '../../sql/names.js';
import { visible } from '../transfer/formats.js';
import { COMMANDS } from './commands.js';
import { relationsIn } from './listings.js';

/** What `node:readline` takes: the candidates, and the typed text that each would replace. */
export type Completion = [candidates: string[], typed: string];

const KEYWORDS = [...keywordDefs.keywords.map(({ name }) => name), 'REPLICATE', 'UNPARTITION'];
const BEFORE_TABLE = new Set(['from', 'join', 'into', 'update', 'table', 'view', 'references', 'analyze']);
const WORD = /^[\p{L}_][\p{L}\p{N}_$]*$/u;
/** SQL's tokenizer would refuse a statement that is cut off inside quotes. */
const PIECE = /(?:'[^']*'?)+|(?:"[^"]*"?)+|--.*|[\p{L}\p{N}_$]+|\S/gu;

/** `text` is the statement or command up to the cursor, and `after` is the rest of the line. */
export function complete(catalog: Catalog, text: string, after = ''): Completion {
  const tables = relationsIn(catalog).map(({ name }) => name);
  const [, command, argument] = /^\s*(\.\S*)(?:\s+(.*))?$/.exec(text) ?? [];
  if (command !== undefined) {
    if (argument === undefined) return wordsFor(command, Object.keys(COMMANDS));
    const takes = COMMANDS[command]?.[0] ?? '';
    if (takes === '[TABLE]') return namesFor(argument, tables);
    return wordsFor(argument, takes.includes('|') ? takes.split('|') : []);
  }

  const all: string[] = text.match(PIECE) ?? [];
  const pieces = all.slice(all.lastIndexOf(';') + 1);
  const last = pieces.at(-1) ?? '';
  const typed = text.endsWith(last) && /^(['"\p{L}\p{N}_$]|--)/u.test(last) ? (pieces.pop() ?? '') : '';
  const previous = pieces.at(-1);
  if (previous !== undefined && BEFORE_TABLE.has(fold(previous))) return namesFor(typed, tables);

  const schema = new Schema(catalog);
  const columnsOf = (names: readonly string[]): string[] =>
    names.flatMap((name) => schema.table(unquote(name))?.columns ?? []).map(({ name }) => name);
  // An alias or a view has no columns here, so the search widens until it finds some.
  const scopes = [previous === '.' ? pieces.slice(-2, -1) : [], [...pieces, ...(after.match(PIECE) ?? [])]];
  const columns = scopes.map(columnsOf).find(({ length }) => length > 0) ?? columnsOf(tables.map(quoteName));
  if (previous === '.') return namesFor(typed, columns);
  const names = namesFor(typed, previous === undefined ? [] : [...columns, ...tables]);
  if (names[0].length > 0) return names;
  return wordsFor(typed, typed === fold(typed) ? KEYWORDS.map(fold) : KEYWORDS);
}

function wordsFor(typed: string, words: readonly string[]): Completion {
  const matches = words.filter((word) => fold(word).startsWith(fold(typed)));
  return [matches.map((word) => typed + word.slice(typed.length)), typed];
}

function namesFor(typed: string, names: readonly string[]): Completion {
  const quote = typed.startsWith('"') ? '"' : '';
  const isBare = (name: string): boolean => WORD.test(name) && !KEYWORDS.includes(name.toUpperCase());
  const matches = [...new Set(names)]
    .filter((name) => visible(name) === name && fold(quote ? quoteName(name) : name).startsWith(fold(typed)))
    .map((name) => (quote === '' && isBare(name) ? name : quoteName(name)));
  if (matches.length < 2) return [matches, typed];
  // The terminal replaces the typed text by what all candidates start with, so they have to spell that part alike.
  const respelled = matches.map((name) => {
    const start = quote === '' && name.startsWith('"') ? `"${typed}` : typed;
    return start + name.slice(start.length);
  });
  return [[...new Set(respelled)], typed];
}
