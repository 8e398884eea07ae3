// SQL as a list of tokens that can be edited. Whatever is not edited keeps its spelling, comments included. Edits that
// need only keywords and parentheses work on any text that SQLite accepts, with no need for a syntax tree.

import type { Token } from 'sqlite3-parser';
import { fold, unquote } from '../names.js';
import { applyEdits, type Edit } from './edits.js';
import { isBuiltIn } from './functions.js';
import { tokensOf } from './tokens.js';

/** The prefix of every function, trigger and table that SprintDB adds to a database. */
export const RESERVED = '_sprintdb_';

/** The keywords that can stand before a parenthesis in an expression, and call no function. */
const OPERATORS = new Set('AND BETWEEN CASE CAST ELSE ESCAPE FROM IN IS NOT OR RETURNING SET THEN WHEN'.split(' '));

/** The index of the first token, and the index after the last. */
export type TokenRange = readonly [start: number, end: number];

export class SqlText {
  readonly sql: string;
  readonly tokens: readonly Token[];
  /** The tokens in upper case. Quoted tokens keep their quotes and their case, so none is taken for a keyword. */
  readonly words: readonly string[];
  readonly #closers = new Map<number, number>();
  readonly #edits = new Map<number, string>();
  readonly #closings = new Map<number, string>();

  constructor(sql: string) {
    this.sql = sql;
    this.tokens = tokensOf(sql);
    this.words = this.tokens.map(({ text }) => (/^[\w]+$/.test(text) ? text.toUpperCase() : text));
    const open: number[] = [];
    this.words.forEach((word, index) => {
      if (word === '(') open.push(index);
      else if (word === ')') this.#closers.set(open.pop() ?? -1, index);
    });
  }

  get edited(): boolean {
    return this.#edits.size > 0;
  }

  word(index: number): string {
    return this.words[index] ?? ';';
  }

  /** The token as a name: without its quotes, and with its case folded. */
  name(index: number): string {
    return fold(unquote(this.tokens[index]?.text ?? ''));
  }

  mentions(name: string): boolean {
    return this.tokens.some(({ text }, index) => text.length - name.length <= 2 && this.name(index) === name);
  }

  /** The index after this token, or after the parentheses that it opens. */
  next(index: number): number {
    return (this.#closers.get(index) ?? index) + 1;
  }

  /**
   * Returns the index of the first token from `start` on that matches, skipping what is inside parentheses. Without a
   * match, returns the index of the ")" or ";" that ends this level.
   */
  find(start: number, matches: (word: string, index: number) => boolean): number {
    let index = start;
    for (let word = this.word(index); word !== ')' && word !== ';'; word = this.word(index)) {
      if (matches(word, index)) break;
      index = this.next(index);
    }
    return index;
  }

  /** The comma-separated items inside the parentheses that open at `open`. */
  items(open: number): TokenRange[] {
    const items: TokenRange[] = [];
    for (let start = open + 1; ; ) {
      const end = this.find(start, (word) => word === ',');
      items.push([start, end]);
      if (this.word(end) !== ',') return items;
      start = end + 1;
    }
  }

  /** The text of a range as it was written. */
  source([start, end]: TokenRange): string {
    const first = this.tokens[start]?.span;
    const last = this.tokens[end - 1]?.span;
    return first && last ? this.sql.slice(first.offset, last.offset + last.length) : '';
  }

  /** The spaces and comments between this token and the one before it. */
  gapBefore(index: number): string {
    const previous = this.tokens[index - 1]?.span;
    return this.sql.slice(previous ? previous.offset + previous.length : 0, this.tokens[index]?.span.offset);
  }

  /** Whether the expressions in a range give the same values each time that they are evaluated for one row. */
  isRepeatable([start, end]: TokenRange): boolean {
    return this.words.slice(start, end).every((word, offset) => {
      const subquery =
        word === 'SELECT' || word === 'VALUES' || (word === 'IN' && this.word(start + offset + 1) !== '(');
      return (
        !subquery && !['random', 'randomblob'].includes(this.name(start + offset)) && !this.#mayCallUser(start + offset)
      );
    });
  }

  /** An application's function is not trusted to be deterministic here, or a wrong claim could falsify the log. */
  #mayCallUser(index: number): boolean {
    const word = this.word(index);
    if (word === 'REGEXP') return true;
    return this.word(index + 1) === '(' && /\w/.test(word) && !OPERATORS.has(word) && !isBuiltIn(this.name(index));
  }

  replace(index: number, text: string): void {
    this.#edits.set(index, text);
  }

  /** Puts text before and after a range, outside the edits made so far. */
  wrap([start, end]: TokenRange, before: string, after: string): void {
    this.replace(start, `${before}${this.#current(start)}`);
    this.append(end - 1, after);
  }

  append(index: number, text: string): void {
    this.replace(index, `${this.#current(index)}${text}`);
  }

  /** Appends text after a token, and after whatever later edits append to it. */
  closeAfter(index: number, text: string): void {
    this.replace(index, this.#current(index));
    this.#closings.set(index, text);
  }

  toString(): string {
    const edits: Edit[] = [];
    for (const [index, edit] of this.#edits) {
      const span = this.tokens[index]?.span;
      const text = `${edit} ${this.#closings.get(index) ?? ''}`;
      if (span) edits.push({ start: span.offset, end: span.offset + span.length, text });
    }
    return applyEdits(this.sql, edits);
  }

  #current(index: number): string {
    return this.#edits.get(index) ?? this.tokens[index]?.text ?? '';
  }
}
