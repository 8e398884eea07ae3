// Reads the rows below a CSV's header. It refuses a wrong number of fields, a repeated header and a final row of
// totals.

import { lineError, quoted } from '../../../../backup/job.js';
import { counted } from '../../../harness/figures.js';
import type { TextFile } from '../text-file.js';
import type { CsvLayout } from './layout.js';
import { type CsvRecord, isBlank, MalformedCsv, recordsOf } from './records.js';

const TOTALS = /^((grand |sub-?)?totals?|totale|totaal|summe|gesamt|gesamtergebnis):?$/i;

/** `onBlank` is called for each blank row that is left out although it could be a row of NULLs. */
export async function* rowsOf(
  file: TextFile,
  { dialect, header, quotesAll }: CsvLayout,
  lastLine: number | undefined,
  onBlank: (line: number) => void,
): AsyncGenerator<CsvRecord[], void> {
  const width = header.cells.length;
  // A delimiter at the end of the header need not be on every row.
  const needed = header.cells.findLastIndex((cell) => cell !== '') + 1 || width;
  const [firstName] = header.cells;
  let last: CsvRecord | undefined;
  const isRow = ({ line, cells, inQuotes }: CsvRecord): boolean => {
    if (!cells.every(isBlank)) return true;
    if (cells.length < needed) return false;
    // Even a writer that quotes every field has no other way than "" to write a row of one empty field.
    if (inQuotes && (!quotesAll || width === 1)) return true;
    onBlank(line);
    return false;
  };
  for await (const batch of withinLines(recordsOf(file, dialect), header.line + 1, lastLine)) {
    const records = batch.filter(isRow);
    for (const { line, cells } of records) {
      if (cells.length < needed || (cells.length > width && !cells.slice(width).every(isBlank))) {
        const remedy =
          cells.length < needed
            ? `Mend it, or if the rows end above it, add --last-line ${line - 1}`
            : `Put quotes around a field that holds ${quoted(dialect.delimiter)}`;
        throw lineError(
          line,
          `the row has ${counted(cells.length, 'field')}, where ${needed} are expected. ${remedy}.`,
        );
      }
      const mayRepeat = width > 1 && cells[0]?.trim() === firstName && !cells.every(isBlank);
      if (mayRepeat && header.cells.every((name, at) => name === (cells[at] ?? '').trim())) {
        throw lineError(line, 'the header is repeated here, as when files are joined. Remove the row.');
      }
    }
    last = records.at(-1) ?? last;
    yield records;
  }
  const label = last?.cells.find((cell) => !isBlank(cell))?.trim() ?? '';
  if (last && lastLine === undefined && TOTALS.test(label)) {
    throw lineError(
      last.line,
      `${quoted(label)} looks like a row of totals. Leave it out with --last-line ${last.line - 1}, or keep it with --last-line ${last.line}.`,
    );
  }
}

async function* withinLines(
  batches: AsyncIterable<CsvRecord[]>,
  first: number,
  last = Number.POSITIVE_INFINITY,
): AsyncGenerator<CsvRecord[], void> {
  try {
    for await (const records of batches) {
      yield records.filter(({ line }) => line >= first && line <= last);
      if ((records.at(-1)?.line ?? 0) >= last) return;
    }
  } catch (error) {
    if (!(error instanceof MalformedCsv) || error.line <= last) throw error;
  }
}
