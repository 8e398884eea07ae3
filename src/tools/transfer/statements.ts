// Cuts SQL into statements as it arrives, and knows the line on which each starts.

import { takeStatements } from '../../sql/syntax/script.js';
import { lineEndsIn } from './text-file.js';

/** Spaces and whole comments. */
const FILLER = /(?:\s+|--[^\n]*(?:\n|$)|\/\*[\s\S]*?\*\/)/y;

export interface ScriptStatement {
  readonly sql: string;
  readonly line: number;
}

export class StatementReader {
  #text = '';
  /** Of the start of `#text`. */
  #line = 1;
  /** How much of the text is known to complete no statement. */
  #scanned = 0;

  /** No statement or comment has been begun. */
  get isBetween(): boolean {
    return codeStart(this.#text) === this.#text.length;
  }

  /** With `soon`, a long statement may be given only after more text, which keeps its cost linear. */
  add(text: string, when: 'now' | 'soon' = 'now'): ScriptStatement[] {
    this.#text += text;
    if (when === 'soon' && this.#text.length < 2 * this.#scanned) return [];
    const { statements, rest } = takeStatements(this.#text);
    let position = 0;
    const moveTo = (next: number): void => {
      this.#line += lineEndsIn(this.#text.slice(position, next));
      position = next;
    };
    let searchFrom = 0;
    const taken = statements.map((statement) => {
      const start = this.#text.indexOf(statement, searchFrom);
      searchFrom = start + statement.length;
      moveTo(start + codeStart(statement));
      return { sql: this.#text.slice(position, searchFrom), line: this.#line };
    });
    moveTo(this.#text.length - rest.length);
    this.#text = rest;
    this.#scanned = rest.length;
    return taken;
  }

  /** Gives what is left, of which the last may lack its semicolon, and goes on empty. */
  end(): ScriptStatement[] {
    const statements = this.add('');
    const start = codeStart(this.#text);
    const line = this.#line + lineEndsIn(this.#text.slice(0, start));
    if (start < this.#text.length) statements.push({ sql: this.#text.slice(start), line });
    this.#line += lineEndsIn(this.#text);
    this.#text = '';
    this.#scanned = 0;
    return statements;
  }
}

function codeStart(text: string): number {
  let start = 0;
  for (FILLER.lastIndex = 0; FILLER.test(text); ) start = FILLER.lastIndex;
  return start;
}
