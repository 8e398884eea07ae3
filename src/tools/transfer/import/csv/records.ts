// Parses a CSV into records, each with the line on which it starts.

import { type CsvError, Parser } from 'csv-parse';
import { lineEndsIn } from '../../../../runtime/line-ends.js';
import { SprintError } from '../../../../runtime/sprint-error.js';
import { DEFAULT_LIMITS } from '../../../../sqlite/limits.js';
import type { TextFile } from '../text-file.js';

export interface Dialect {
  readonly delimiter: string;
  /** Whether each delimiter is followed by a space that belongs to no field. */
  readonly spaced: boolean;
  /**
   * With `stray`, a quote inside a field that does not start with one is an ordinary character. `any` also lets a field
   * go on after its closing quote. That hides an unclosed one, so it is only for trying out a delimiter.
   */
  readonly quotes: 'strict' | 'stray' | 'any';
}

export interface CsvRecord {
  readonly line: number;
  readonly cells: string[];
  /** Says for each cell whether it was in quotes. It is undefined if the row has no quote. */
  readonly inQuotes?: readonly boolean[] | undefined;
}

type Done = (error?: Error | null) => void;

const QUOTE = 0x22;
const UNCLOSED = 'a quote opens a field and is never closed.';
const CAUSES: Partial<Record<CsvError['code'], string>> = {
  CSV_QUOTE_NOT_CLOSED: UNCLOSED,
  CSV_INVALID_CLOSING_QUOTE:
    'a quoted field goes on after its closing quote, or lacks one. Inside quotes, write a quote twice.',
  CSV_MAX_RECORD_SIZE: `the row is longer than ${DEFAULT_LIMITS.rowBytes / 2 ** 20} MB, or ${UNCLOSED}`,
};

export class MalformedCsv extends SprintError {
  readonly line: number;
  /** Whether a dialect with `stray` quotes could read the record. */
  readonly strayQuote: boolean;

  constructor(line: number, error: Pick<CsvError, 'code' | 'message'>) {
    super('MISUSE', `Line ${line}: ${CAUSES[error.code] ?? error.message}`);
    this.line = line;
    this.strayQuote = error.code === 'INVALID_OPENING_QUOTE';
  }
}

/**
 * Collects records as they are parsed. Reading the stream would lose those just before an error, and cost a promise for
 * each.
 */
class RecordCollector extends Parser {
  records: CsvRecord[] = [];
  line = 1;
  /** The first record that the parser accepted although the dialect forbids it. */
  malformed: MalformedCsv | undefined;
  readonly #dialect: Dialect;
  /** The input from the start of the next record, which is `#offset` bytes into the text. */
  #unread: Buffer[] = [];
  #offset = 0;

  constructor(dialect: Dialect) {
    super({
      delimiter: dialect.delimiter,
      record_delimiter: ['\n', '\r\n', '\r'],
      ltrim: dialect.spaced,
      relax_quotes: dialect.quotes !== 'strict',
      relax_column_count: true,
      max_record_size: DEFAULT_LIMITS.rowBytes,
    });
    this.#dialect = dialect;
  }

  feed(chunk: string, done: Done): void {
    const bytes = Buffer.from(chunk);
    this.#unread.push(bytes);
    this.write(bytes, done);
  }

  override push(cells: string[] | null): boolean {
    if (cells === null) return super.push(null);
    const source = this.#takeSource();
    const hasQuote = source.includes(QUOTE);
    const inQuotes = hasQuote ? quotingOf(cells, source.toString(), this.#dialect) : undefined;
    if (hasQuote && inQuotes === undefined && this.#dialect.quotes !== 'any') {
      this.malformed ??= new MalformedCsv(this.line, { code: 'CSV_INVALID_CLOSING_QUOTE', message: '' });
    }
    if (this.malformed === undefined) this.records.push({ line: this.line, cells, inQuotes });
    this.line += 1;
    for (const cell of cells) this.line += lineEndsIn(cell);
    return true;
  }

  /** Removes and returns the bytes of the record that has just ended. */
  #takeSource(): Buffer {
    const [first, second] = this.#unread;
    const bytes = first && !second ? first : Buffer.concat(this.#unread);
    const length = this.info.bytes - this.#offset;
    this.#unread = [bytes.subarray(length)];
    this.#offset += length;
    return bytes.subarray(0, length);
  }
}

export async function* recordsOf(file: TextFile, dialect: Dialect): AsyncGenerator<CsvRecord[], void> {
  const parser = new RecordCollector(dialect);
  // The callbacks below get the same error.
  parser.on('error', () => {});
  async function* step(feed: (done: Done) => void): AsyncGenerator<CsvRecord[], void> {
    const error = await new Promise<Error | null | undefined>(feed);
    yield parser.records.splice(0);
    if (parser.malformed) throw parser.malformed;
    if (error) throw new MalformedCsv(parser.line, error as CsvError);
  }
  for await (const chunk of file.chunks()) yield* step((done) => parser.feed(chunk, done));
  yield* step((done) => parser.end(done));
}

/**
 * Says for each cell whether it is in quotes in the record's text. Returns undefined if one goes on after its closing
 * quote.
 */
function quotingOf(cells: readonly string[], source: string, { delimiter, spaced }: Dialect): boolean[] | undefined {
  const inQuotes: boolean[] = [];
  let at = 0;
  for (const cell of cells) {
    while (spaced && /\s/.test(source.charAt(at))) at++;
    const isQuoted = source[at] === '"';
    const written = isQuoted ? `"${cell.replaceAll('"', '""')}"` : cell;
    if (isQuoted && !source.startsWith(written, at)) return undefined;
    inQuotes.push(isQuoted);
    at += written.length + delimiter.length;
  }
  return inQuotes;
}

/** A cell that holds only Ctrl-Z is blank too, because DOS ends a copied file with that character. */
export function isBlank(cell: string): boolean {
  return cell === '' || cell === '\x1a' || cell.trim() === '';
}
