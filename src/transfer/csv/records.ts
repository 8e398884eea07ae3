// A CSV's records, each with the line on which it starts.

import { type CsvError, Parser } from 'csv-parse';
import { DEFAULT_LIMITS } from '../../resource-manager/sqlite/limits.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { lineEndsIn, type TextFile } from '../text-file.js';

export interface Dialect {
  readonly delimiter: string;
  /** A space follows each delimiter, and belongs to no field. */
  readonly spaced: boolean;
  /** A quote inside a field that does not start with one is an ordinary character. */
  readonly looseQuotes: boolean;
}

export interface CsvRecord {
  readonly line: number;
  readonly cells: string[];
}

const UNCLOSED = 'a quote opens a field and is never closed.';
const CAUSES: Partial<Record<CsvError['code'], string>> = {
  CSV_QUOTE_NOT_CLOSED: UNCLOSED,
  CSV_INVALID_CLOSING_QUOTE: 'a quoted field goes on after its closing quote. Inside quotes, write a quote twice.',
  CSV_MAX_RECORD_SIZE: `the row is longer than ${DEFAULT_LIMITS.rowBytes / 2 ** 20} MB, or ${UNCLOSED}`,
};

export class MalformedCsv extends SprintError {
  readonly line: number;
  /** `looseQuotes` would read it. */
  readonly strayQuote: boolean;

  constructor(line: number, error: CsvError) {
    super('MISUSE', `Line ${line}: ${CAUSES[error.code] ?? error.message}`);
    this.line = line;
    this.strayQuote = error.code === 'INVALID_OPENING_QUOTE';
  }
}

/** Takes records as they are parsed, so that those ahead of an error are counted, and none costs a promise. */
class Collector extends Parser {
  records: CsvRecord[] = [];
  line = 1;

  override push(cells: string[] | null): boolean {
    if (cells === null) return super.push(null);
    if (!cells.every(isBlank)) this.records.push({ line: this.line, cells });
    this.line += 1;
    for (const cell of cells) this.line += lineEndsIn(cell);
    return true;
  }
}

/** Leaves out those that are blank. */
export async function* recordsOf(file: TextFile, dialect: Dialect): AsyncGenerator<CsvRecord[], void> {
  const parser = new Collector({
    delimiter: dialect.delimiter,
    record_delimiter: ['\n', '\r\n', '\r'],
    ltrim: dialect.spaced,
    relax_quotes: dialect.looseQuotes,
    relax_column_count: true,
    max_record_size: DEFAULT_LIMITS.rowBytes,
  });
  // The callbacks below get the same error.
  parser.on('error', () => {});
  async function* step(feed: (done: (error?: Error | null) => void) => void): AsyncGenerator<CsvRecord[], void> {
    const error = await new Promise<Error | null | undefined>(feed);
    yield parser.records.splice(0);
    if (error) throw new MalformedCsv(parser.line, error as CsvError);
  }
  for await (const chunk of file.chunks()) yield* step((done) => parser.write(chunk, done));
  yield* step((done) => parser.end(done));
}

/** Ctrl-Z ends a file that DOS has copied. */
export function isBlank(cell: string): boolean {
  return cell === '' || cell === '\x1a' || cell.trim() === '';
}
