// Cuts a SQL script into statements without parsing them. The script may arrive in chunks that are cut anywhere, and
// the time taken is linear in its length.

import { lineEndsIn } from '../../runtime/line-ends.js';
import { leadingWords } from './tokens.js';

/** The text that ends each kind of quote or comment, by the text that opens it. */
const CLOSERS: Readonly<Record<string, string>> = { "'": "'", '"': '"', '`': '`', '[': ']', '--': '\n', '/*': '*/' };
const MARK_BETWEEN_STATEMENTS = /--|\/\*|\S/g;
const MARK_IN_STATEMENT = /--|\/\*|[;'"`[]/g;
const LITERAL_OR_COMMENT = /'[^']*'?|"[^"]*"?|--[^\r]*|\/\*.*?\*\//g;
const TRIGGER = /^(EXPLAIN (QUERY PLAN )?)?CREATE (TEMP |TEMPORARY )?TRIGGER\b/;

export interface ScriptStatement {
  /** The spaces and comments between the previous statement and this one. */
  readonly preamble: string;
  /** The statement from its first word on, without its semicolon. */
  readonly sql: string;
  /** The line of the first word, counted from 1. */
  readonly line: number;
}

/** Returns each statement with the comments before it, and without its semicolon. The last one needs no semicolon. */
export function splitScript(text: string): string[] {
  const reader = new ScriptReader();
  return [...reader.add(text), ...reader.end()]
    .filter(({ sql }) => !sql.startsWith('/*'))
    .map(({ preamble, sql }) => preamble.trimStart() + sql);
}

/**
 * Whether the lines of a script end with lone carriage returns. SQLite does not end a "--" comment at one, so the caller
 * has to convert such a script.
 */
export function endsLinesWithReturns(text: string): boolean {
  return !text.includes('\n') && text.replace(LITERAL_OR_COMMENT, '').includes('\r');
}

export class ScriptReader {
  /** The end of the input, which is not scanned yet because the next chunk may make it part of a comment's mark. */
  #unscanned = '';
  /** Set while the scan is inside a quote or a comment. */
  #closer: string | undefined;
  /** Set from a statement's first word to its end. */
  #preamble: string | undefined;
  /** The statement up to its latest semicolon. Only a trigger goes on after one. */
  #triggerStart = '';
  /** The text that has been scanned since the start of the preamble, the first word or the latest semicolon. */
  #piece = '';
  /** The line on which the current preamble starts. */
  #line = 1;
  /** Where the latest comment between statements starts in `#piece`. */
  #commentAt = 0;

  /** Whether the input so far ends outside any statement and any block comment. */
  get isBetweenStatements(): boolean {
    return this.#preamble === undefined && this.#closer !== '*/' && this.#unscanned === '';
  }

  /** Returns the statements that this chunk completes. */
  add(chunk: string): ScriptStatement[] {
    let cut = chunk.length;
    while (cut > 0 && '-/*'.includes(chunk.charAt(cut - 1))) cut--;
    if (cut === 0) {
      this.#unscanned += chunk;
      return [];
    }
    const text = this.#unscanned + chunk.slice(0, cut);
    this.#unscanned = chunk.slice(cut);
    return this.#scan(text);
  }

  /**
   * Returns the last statement, if it lacks its semicolon. A block comment that is never closed is returned as a
   * statement too, since it can show that the script was cut short. The reader can then take further input.
   */
  end(): ScriptStatement[] {
    this.#scan(this.#unscanned);
    if (this.#preamble === undefined) {
      const at = this.#closer === '*/' ? this.#commentAt : this.#piece.length;
      [this.#preamble, this.#piece] = [this.#piece.slice(0, at), this.#piece.slice(at)];
    }
    this.#unscanned = '';
    this.#closer = undefined;
    return this.#takeStatement();
  }

  #scan(text: string): ScriptStatement[] {
    const statements: ScriptStatement[] = [];
    let pieceFrom = 0;
    for (let at = 0; ; ) {
      if (this.#closer !== undefined) {
        const end = text.indexOf(this.#closer, at);
        if (end < 0) break;
        at = end + this.#closer.length;
        this.#closer = undefined;
      }
      const marks = this.#preamble === undefined ? MARK_BETWEEN_STATEMENTS : MARK_IN_STATEMENT;
      marks.lastIndex = at;
      const mark = marks.exec(text);
      if (mark === null) break;
      at = marks.lastIndex;
      this.#closer = CLOSERS[mark[0]];
      if (this.#preamble === undefined && (mark[0] === '--' || mark[0] === '/*')) {
        this.#commentAt = this.#piece.length + mark.index - pieceFrom;
      } else if (this.#preamble === undefined) {
        this.#preamble = this.#piece + text.slice(pieceFrom, mark.index);
        this.#piece = '';
        pieceFrom = mark.index;
      }
      if (mark[0] !== ';') continue;
      this.#piece += text.slice(pieceFrom, mark.index);
      pieceFrom = at;
      statements.push(...this.#onSemicolon());
    }
    this.#piece += text.slice(pieceFrom);
    return statements;
  }

  /** The semicolons in a trigger's body end nothing, until one follows "; END". */
  #onSemicolon(): ScriptStatement[] {
    const ends = this.#triggerStart === '' ? !opensTrigger(this.#piece) : leadingWords(this.#piece, 1)[0] === 'END';
    if (ends) return this.#takeStatement();
    this.#triggerStart += `${this.#piece};`;
    this.#piece = '';
    return [];
  }

  /** Returns no statement for an empty one. */
  #takeStatement(): ScriptStatement[] {
    const preamble = this.#preamble ?? '';
    const sql = this.#triggerStart + this.#piece;
    const line = this.#line + lineEndsIn(preamble);
    this.#line = line + lineEndsIn(sql);
    this.#preamble = undefined;
    this.#triggerStart = '';
    this.#piece = '';
    return sql === '' ? [] : [{ preamble, sql, line }];
  }
}

function opensTrigger(sql: string): boolean {
  return /^(create|explain)/i.test(sql) && TRIGGER.test(leadingWords(sql, 6).join(' '));
}
