// Guesses which of a CSV's first rows is its header. The rows above the header are not imported, so the guess is
// refused if they look like data.

import { lineError, quoted } from '../../../../backup/job.js';
import type { SprintError } from '../../../../runtime/sprint-error.js';
import { counted } from '../../../harness/figures.js';
import { numeralOf } from './numbers.js';
import { type CsvRecord, isBlank } from './records.js';

const SAY_WHICH = "Give the header's line with --header-line, or 0 if there is none.";

/** For an existing table, the header is the row that names the most columns. `matches` has that count for each row. */
export function headerByNames(
  records: readonly CsvRecord[],
  matches: readonly number[],
  columns: readonly string[],
): CsvRecord {
  const most = Math.max(...matches);
  const at = matches.indexOf(most);
  const header = records[at];
  if (header === undefined || most === 0) {
    throw lineError(
      records[0]?.line ?? 1,
      `no row here names a column of the table, which has ${columns.join(', ')}. ${SAY_WHICH}`,
    );
  }
  const full = records.slice(0, at).filter((record) => filled(record) >= filled(header));
  const [first] = full;
  if (first === undefined) return header;
  const isRival = full.some((record) => matches[records.indexOf(record)] !== 0);
  const signsOfData = count(full.length > 1, full.at(-1)?.line === header.line - 1, most < filled(header));
  if (isRival || signsOfData > 1) throw mayBeData(first, header);
  return header;
}

/** For a new table, the header is the first row that is about as full as the rows with `width` fields. */
export function headerByShape(records: readonly CsvRecord[], width: number): CsvRecord {
  const used = Math.max(...records.filter(({ cells }) => cells.length === width).map(filled), 1);
  const at = Math.max(
    0,
    records.findIndex((record) => filled(record) >= (used * 2) / 3),
  );
  const [header = { line: 1, cells: [] }, ...below] = records.slice(at);
  const number = header.cells.find(isNumber);
  if (number !== undefined) {
    throw lineError(
      header.line,
      `this row holds the number ${quoted(number)}, so it may not be a header. ${SAY_WHICH}`,
    );
  }
  const above = records[at - 1];
  if (above === undefined) return header;
  const signsOfHeader = count(
    header.line > above.line + 1,
    below.some(({ cells }) => cells.some(isNumber)),
  );
  if (signsOfHeader === 0 && (used <= 2 || filled(above) > 1)) {
    throw lineError(
      above.line,
      `this row has ${counted(filled(above), 'field')} and the next has ${filled(header)}, so either may be the header. ${SAY_WHICH}`,
    );
  }
  // A space after each delimiter suggests a sentence or a name, such as "Smith, John, Jr", and not a header.
  const isProse = header.cells.slice(1).every((cell) => cell.startsWith(' '));
  const signsOfData = count(at > 2, at > below.length, isProse);
  if (signsOfData > signsOfHeader) throw mayBeData(records[0] ?? above, header);
  return header;
}

function mayBeData(first: CsvRecord, header: CsvRecord): SprintError {
  return lineError(
    first.line,
    `line ${header.line} looks like the header, but what is above it may be data. ${SAY_WHICH}`,
  );
}

function count(...signs: boolean[]): number {
  return signs.filter(Boolean).length;
}

function filled({ cells }: CsvRecord): number {
  return cells.filter((cell) => !isBlank(cell)).length;
}

function isNumber(cell: string): boolean {
  return (numeralOf(cell.trim(), '.') ?? numeralOf(cell.trim(), ',')) !== undefined;
}
