// Keeps a CSV's parsed records in a temporary file between the two passes. Parsing the CSV again would cost several
// times as much.

import { appendFileSync, writeFileSync } from 'node:fs';
import { bytesAt } from '../../../../runtime/process/files.js';
import type { CsvRecord } from './records.js';

export class RecordFile {
  readonly #path: string;
  readonly #lengths: number[] = [];

  constructor(path: string) {
    this.#path = path;
    writeFileSync(path, '');
  }

  add(records: readonly CsvRecord[]): void {
    const bytes = Buffer.from(JSON.stringify(records));
    appendFileSync(this.#path, bytes);
    this.#lengths.push(bytes.length);
  }

  *[Symbol.iterator](): Generator<CsvRecord[], void> {
    let position = 0;
    for (const length of this.#lengths) {
      yield JSON.parse(bytesAt(this.#path, position, length).toString());
      position += length;
    }
  }
}
