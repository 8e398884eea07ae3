// Where a shell's results go.

import { counted } from '../job.js';
import { asJson, type Format, formatted, type Rows, visible } from './formats.js';
import type { Output } from './shell.js';

type Write = (text: string) => void;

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
  readonly #results: string[] = [];

  rows(result: Rows): void {
    this.#results.push(asJson(result));
  }

  lines(column: string, lines: readonly string[]): void {
    this.rows({ columns: [column], rows: lines.map((line) => [line]) });
  }

  done(): void {}

  toString(): string {
    return this.#results.length === 1 ? `${this.#results[0]}\n` : `[${this.#results.join(',\n')}]\n`;
  }
}
