// The shell's two outputs. One prints each result as it comes, and the other collects all results in one JSON document.

import { yieldTurn } from '../../runtime/timers.js';
import { Spool } from '../../sqlite/spool.js';
import { counted } from '../harness/figures.js';
import { type Format, formatted, formatterOf, jsonFormatter, type ResultPage, visible } from '../transfer/formats.js';
import type { ResultWriter, ShellOutput } from './shell.js';

/** If it returns a promise, that resolves when the reader can take more text. */
type Write = (text: string) => void | Promise<void>;

/** A dump is written in pieces of about this length. */
const PIECE_CHARACTERS = 64 * 1024;

export interface PrinterOptions {
  /** Whether to report how many rows a statement changed. */
  readonly printsChanges?: boolean;
  /** Whether the text goes to a terminal. Anywhere else a dump is left exactly as it is. */
  readonly isTerminal?: boolean;
}

/** Prints each result as it comes. */
export class Printer implements ShellOutput {
  format: Format;
  readonly #write: Write;
  readonly #options: PrinterOptions;

  constructor(write: Write, format: Format, options: PrinterOptions = {}) {
    this.#write = write;
    this.format = format;
    this.#options = options;
  }

  result(): ResultWriter {
    const formatter = formatterOf(this.format);
    return { page: (result) => this.#write(formatter.page(result)), end: () => this.#write(formatter.end()) };
  }

  rows(result: ResultPage): void {
    this.#write(formatted(result, this.format));
  }

  lines(_column: string, lines: readonly string[]): void {
    for (const line of lines) this.#write(`${visible(line, '\t\n')}\n`);
  }

  async script(statements: Iterable<string>): Promise<void> {
    for (const piece of piecesOf(statements)) {
      const text = piece.join('');
      await this.#write(this.#options.isTerminal ? visible(text, '\t\n') : text);
      // A write to a terminal never waits, and Ctrl-C would stay unread until the end.
      await yieldTurn();
    }
  }

  done(changes: number): void {
    if (this.#options.printsChanges && changes > 0) this.#write(`(${counted(changes, 'row')} changed)\n`);
  }
}

/** Collects one JSON document: the rows of the only result, or a list of the results if there are several. */
export class JsonDocument implements ShellOutput {
  format: Format = 'json';
  /** Holds the text in pieces until the end, because the start of the document depends on the number of results. */
  readonly #pieces = new Spool();
  #results = 0;

  result(): ResultWriter {
    if (this.#results++ > 0) this.#pieces.add([',\n']);
    const formatter = jsonFormatter('');
    return {
      page: (result) => this.#pieces.add([formatter.page(result)]),
      end: () => this.#pieces.add([formatter.end()]),
    };
  }

  rows(result: ResultPage): void {
    const writer = this.result();
    writer.page(result);
    writer.end();
  }

  lines(column: string, lines: readonly string[]): void {
    this.rows({ columns: [column], rows: lines.map((line) => [line]) });
  }

  async script(statements: Iterable<string>): Promise<void> {
    const writer = this.result();
    for (const piece of piecesOf(statements))
      writer.page({ columns: ['sql'], rows: piece.map((sql) => [sql.trimEnd()]) });
    writer.end();
  }

  done(): void {}

  async writeTo(write: Write): Promise<void> {
    const isList = this.#results !== 1;
    if (isList) await write('[');
    for (const page of this.#pieces.pages()) await write(page.flat().join(''));
    await write(isList ? ']\n' : '\n');
    this.#pieces.close();
  }
}

function* piecesOf(statements: Iterable<string>): Generator<string[], void> {
  const piece: string[] = [];
  let length = 0;
  for (const statement of statements) {
    piece.push(statement);
    length += statement.length;
    if (length < PIECE_CHARACTERS) continue;
    yield piece.splice(0);
    length = 0;
  }
  if (piece.length > 0) yield piece;
}
