// Where a shell's results go.

import { Spool } from '../../sqlite/spool.js';
import { type Format, formatted, jsonLayout, layoutOf, type Rows, visible } from '../transfer/formats.js';
import { counted } from '../transfer/job.js';
import type { Output, ResultWriter } from './shell.js';

/** A promise says when the reader can take more. */
type Write = (text: string) => void | Promise<void>;

/** Prints each result as it comes. */
export class Printer implements Output {
  format: Format;
  readonly #write: Write;
  readonly #tellsChanges: boolean;

  constructor(write: Write, format: Format, tellsChanges: boolean) {
    this.#write = write;
    this.format = format;
    this.#tellsChanges = tellsChanges;
  }

  result(): ResultWriter {
    const layout = layoutOf(this.format);
    return { page: (result) => this.#write(layout.page(result)), end: () => this.#write(layout.end()) };
  }

  rows(result: Rows): void {
    this.#write(formatted(result, this.format));
  }

  lines(_column: string, lines: readonly string[]): void {
    for (const line of lines) this.#write(`${visible(line, '\t\n')}\n`);
  }

  done(changes: number): void {
    if (this.#tellsChanges && changes > 0) this.#write(`(${counted(changes, 'row')} changed)\n`);
  }
}

/** Gathers one JSON document: the rows of the only result, or a list of the results if there are several. */
export class JsonDocument implements Output {
  format: Format = 'json';
  /** Each row holds a piece of the text. How the document starts is known only at its end. */
  readonly #pieces = new Spool();
  #results = 0;

  result(): ResultWriter {
    if (this.#results++ > 0) this.#pieces.add([',\n']);
    const layout = jsonLayout('');
    return { page: (result) => this.#pieces.add([layout.page(result)]), end: () => this.#pieces.add([layout.end()]) };
  }

  rows(result: Rows): void {
    const writer = this.result();
    writer.page(result);
    writer.end();
  }

  lines(column: string, lines: readonly string[]): void {
    this.rows({ columns: [column], rows: lines.map((line) => [line]) });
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
