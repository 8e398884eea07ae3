// Works out from a CSV's first rows how its fields are separated and which row is its header.

import { lineError, quoted } from '../../../../backup/job.js';
import { SprintError } from '../../../../runtime/sprint-error.js';
import type { TextFile } from '../text-file.js';
import { headerByNames, headerByShape } from './header.js';
import type { DecimalMark } from './numbers.js';
import { type CsvRecord, type Dialect, isBlank, MalformedCsv, recordsOf } from './records.js';

export interface CsvOptions {
  readonly delimiter?: string | undefined;
  readonly decimal?: DecimalMark | undefined;
  /** The line of the header, or 0 if the file has none. */
  readonly headerLine?: number | undefined;
  readonly lastLine?: number | undefined;
  readonly skipUnknown?: boolean | undefined;
}

export interface CsvLayout {
  readonly dialect: Dialect;
  /** If the file has no header, this has line 0 and as many empty cells as the first row has fields. */
  readonly header: CsvRecord;
  /** The rows above the header. */
  readonly titles: readonly CsvRecord[];
  /** Whether the file quotes every field. If it does, `""` means an empty field and not empty text. */
  readonly quotesAll: boolean;
}

const DELIMITERS = [',', ';', '\t', '|'];
const SAMPLE_ROWS = 200;
/** Excel reads and writes a first line such as `sep=;`, which names the delimiter. */
const SEPARATOR_LINE = /^"?sep=(.)"?[\r\n]/i;

/** `columns` are those of the table, if it exists. */
export async function detectLayout(
  file: TextFile,
  columns: string[] | undefined,
  options: CsvOptions,
): Promise<CsvLayout> {
  let announced: string | undefined;
  for await (const chunk of file.chunks()) {
    announced = SEPARATOR_LINE.exec(chunk)?.[1];
    break;
  }
  const given = options.delimiter ?? announced;
  const samples: Sample[] = [];
  for (const delimiter of given === undefined ? DELIMITERS : [given]) {
    const records = await sampleOf(file, delimiter, options);
    samples.push(
      describe(delimiter, announced === undefined ? records : records.filter(({ line }) => line > 1), columns),
    );
  }
  const sample = bestOf(samples);
  const { delimiter, records } = sample;
  const header = options.headerLine === undefined ? findHeader(sample, columns) : headerAt(records, options.headerLine);
  const names = header.cells.slice(1).filter((cell) => cell !== '');
  const spaced = delimiter !== '\t' && names.length > 0 && names.every((cell) => cell.startsWith(' '));
  const titles = records.filter(({ line }) => line < header.line);
  const quotesAll = records.every(({ line, inQuotes }) => line < header.line || inQuotes?.every(Boolean));
  const line = header.line === 0 && announced !== undefined ? 1 : header.line;
  const cells = header.cells.map((cell) => (spaced ? cell.trim().replace(/^"(.*)"$/s, '$1') : cell.trim()));
  return { dialect: { delimiter, spaced, quotes: 'strict' }, header: { line, cells }, titles, quotesAll };
}

/** Finds the column that a header's cell names: exactly if possible, or else ignoring case, spaces and punctuation. */
export function matchColumn(cell: string, columns: readonly string[]): string | undefined {
  const loosely = (name: string): string =>
    name
      .normalize('NFC')
      .toLowerCase()
      .replace(/[\s_."-]/g, '');
  for (const reduce of [(name: string) => name.trim(), (name: string) => name.trim().toLowerCase(), loosely]) {
    const [match, second] = columns.filter((column) => reduce(column) === reduce(cell));
    if (match !== undefined) return second === undefined ? match : undefined;
  }
  return undefined;
}

/** The file's first rows, as they are parsed with one candidate delimiter. */
interface Sample {
  readonly delimiter: string;
  readonly records: readonly CsvRecord[];
  /** The most common number of fields. Rows of a single field count only if there are no others. */
  readonly width: number;
  /** The share of the rows that have `width` fields. */
  readonly agreement: number;
  /** For each row, how many of the table's columns it names. */
  readonly matches: readonly number[];
}

async function sampleOf(
  file: TextFile,
  delimiter: string,
  { headerLine = 0, lastLine }: CsvOptions,
): Promise<CsvRecord[]> {
  let sample: CsvRecord[] = [];
  try {
    for await (const records of recordsOf(file, { delimiter, spaced: false, quotes: 'any' })) {
      sample = sample.concat(records.filter(({ cells }) => !cells.every(isBlank)));
      if (sample.length > headerLine + SAMPLE_ROWS) break;
    }
  } catch (error) {
    // The delimiter may be the wrong one. If it is right, the first pass over the file reports the same error.
    if (!(error instanceof MalformedCsv) || sample.length === 0) throw error;
  }
  return sample.filter(({ line }) => line >= headerLine && line <= (lastLine ?? line)).slice(0, SAMPLE_ROWS);
}

function describe(delimiter: string, records: readonly CsvRecord[], columns: string[] | undefined): Sample {
  const counts = new Map<number, number>();
  for (const { cells } of records) if (cells.length > 1) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1);
  const [width = 1, count = 0] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [];
  const matches = records.map(({ cells }) => cells.filter((cell) => columns && matchColumn(cell, columns)).length);
  return { delimiter, records, width, agreement: count / Math.max(1, records.length), matches };
}

function bestOf(samples: Sample[]): Sample {
  const named = ({ matches }: Sample): number => Math.max(0, ...matches);
  const compare = (a: Sample, b: Sample): number =>
    named(b) - named(a) || b.agreement - a.agreement || b.width - a.width;
  const [best, second] = samples.sort(compare);
  if (best === undefined || best.records.length === 0) throw new SprintError('MISUSE', 'The file holds no rows.');
  if (second && best.width > 1 && compare(best, second) === 0) {
    const both = `${quoted(best.delimiter)} and ${quoted(second.delimiter)}`;
    throw lineError(best.records[0]?.line ?? 1, `both ${both} could separate the fields. Say which with --delimiter.`);
  }
  return best;
}

function headerAt([first]: readonly CsvRecord[], line: number): CsvRecord {
  if (line === 0) return { line, cells: first?.cells.map(() => '') ?? [] };
  if (first?.line === line) return first;
  throw lineError(line, 'no row starts here, so it cannot be the header.');
}

function findHeader({ records, width, matches }: Sample, columns: string[] | undefined): CsvRecord {
  return columns === undefined ? headerByShape(records, width) : headerByNames(records, matches, columns);
}
