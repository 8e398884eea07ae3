// The shell's history. A statement that was typed over several lines becomes one line, so that one press of the up
// arrow recalls all of it. The shell works without the history's file, so no error of that file is reported.

import { readFileSync, writeFileSync } from 'node:fs';
import { visible } from '../transfer/formats.js';

const MAX_ENTRIES = 1000;

/** A string, a quoted name, a block comment, or a line break with the comment before it and the indent after it. */
const PIECE = /(?:'[^']*'?)+|"[^"]*"?|`[^`]*`?|\[[^\]]*\]?|\/\*.*?(?:\*\/|$)|--[^\n]*\s*|\n\s*/gs;

export class History {
  readonly #path: string;
  /** The newest comes first. */
  #entries: string[];
  /** The lines of the statement that is being typed. */
  #lines: string[] = [];
  /** The list from which the terminal recalls. */
  #recalled: string[];

  constructor(path: string) {
    this.#path = path;
    this.#entries = read(path);
    this.#recalled = [...this.#entries];
  }

  /** The options of `node:readline` that make it recall this history. */
  get terminalOptions(): { history: string[]; historySize: number } {
    return { history: this.#recalled, historySize: MAX_ENTRIES };
  }

  /** What has been typed of the current statement on earlier lines. */
  get unfinished(): string {
    return this.#lines.map((line) => `${line}\n`).join('');
  }

  /** Puts the entries into the terminal's list, in place of the single lines that the terminal adds to it. */
  showIn(recalled: string[]): void {
    this.#recalled = recalled;
    recalled.splice(0, recalled.length, ...this.#entries);
  }

  addLine(line: string): void {
    this.#lines.push(line);
  }

  /** Makes one entry of the lines that were added since the last call. */
  finish(): void {
    const entry = onOneLine(this.#lines.splice(0).join('\n').trim());
    // A quoted name with a line break in it cannot be written on one line.
    if (entry === '' || entry.includes('\n') || entry === this.#entries[0]) return;
    this.#entries = [entry, ...this.#entries].slice(0, MAX_ENTRIES);
    this.showIn(this.#recalled);
    try {
      writeFileSync(this.#path, `${this.#entries.toReversed().join('\n')}\n`, { mode: 0o600 });
    } catch {
      // The entry can still be recalled until the shell ends.
    }
  }
}

/** Keeps the meaning: a `--` comment would swallow the lines after it, and a string keeps its line breaks. */
function onOneLine(text: string): string {
  if (!text.includes('\n')) return text;
  const joined = text.replace(PIECE, (piece, at: number) => {
    if (/^(--|\n)/.test(piece)) return text[at - 1] === ' ' ? '' : ' ';
    if (piece.startsWith('/*')) return piece.replaceAll('\n', ' ');
    const isBrokenString = piece.startsWith("'") && piece.includes('\n');
    return isBrokenString ? `(${piece.replaceAll('\n', "' || char(10) || '")})` : piece;
  });
  return joined.trim();
}

function read(path: string): string[] {
  try {
    const lines = readFileSync(path, 'utf8').split('\n').filter(Boolean).slice(-MAX_ENTRIES);
    return lines.map((line) => visible(line, '\t')).reverse();
  } catch {
    return [];
  }
}
