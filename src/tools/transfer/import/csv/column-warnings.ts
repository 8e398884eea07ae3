// Warns of values in a CSV's column that import without an error, but may not behave as their owner expects: dates that
// SQLite cannot read, amounts that stay text, and different spellings that become the same number.

import { type Job, quoted } from '../../../../backup/job.js';
import type { Occurrence, TargetColumn } from './columns.js';
import { numeralOf } from './numbers.js';
import type { CsvRecord } from './records.js';

const MAX_ZERO_PADDED_VALUES = 10_000;
const ZERO_PADDED = /^[^a-z]{0,30}[.,]\d{0,20}0$/i;
const AMOUNT = /^[-+(]?(?:\p{Sc}\s?-?\d[\d.,]*|\d[\d.,]*\s?[\p{Sc}%])\)?$/u;
const MONTH = '(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\\.?';
const YEAR = '(?:\\d{4}|\\d\\d)';
const DATES = [
  `\\d\\d?([/-])\\d\\d?\\1${YEAR}`,
  '\\d\\d?\\. ?\\d\\d?\\. ?\\d{4}',
  '\\d\\d\\.\\d\\d\\.\\d\\d',
  '\\d{4}([/.-])\\d\\d?\\2\\d\\d?',
  `\\d\\d?\\.?[ -]${MONTH},?[ -]${YEAR}`,
  `${MONTH} \\d\\d?,? \\d{4}`,
];
const DATE = new RegExp(`^(?:${DATES.join('|')})(?:$|,?[ T]+\\d\\d?:)`, 'i');
const SQLITE_DATE =
  /^\d{4}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])(?:[ T]+\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?: *(?:[Zz]|[+-]\d\d:\d\d))?)? *$/;

type PositionedTarget = TargetColumn & { readonly position: number };
type Records = Iterable<readonly CsvRecord[]>;

export class ColumnWarnings {
  #values = 0;
  #dates = 0;
  /** Counts the numbers that have a currency or percent sign. */
  #amounts = 0;
  #firstAmount: Occurrence | undefined;
  /** The first date that SQLite's functions cannot read. */
  #unreadable: Occurrence | undefined;
  /** Maps each value whose fraction ends in a zero, such as 1.10, to its first line. */
  readonly #padded = new Map<string, number>();
  #decimals: number | undefined;
  #decimalsVary = false;

  add(cell: string, line: number): void {
    const text = cell.trim();
    if (text === '') return;
    this.#values++;
    const mark = Math.max(text.lastIndexOf('.'), text.lastIndexOf(','));
    const decimals = mark < 0 ? 0 : text.length - mark - 1;
    this.#decimals ??= decimals;
    this.#decimalsVary ||= decimals !== this.#decimals;
    if (mark >= 0 && this.#padded.size < MAX_ZERO_PADDED_VALUES && ZERO_PADDED.test(text) && !this.#padded.has(text)) {
      this.#padded.set(text, line);
    }
    if (AMOUNT.test(text)) {
      this.#amounts++;
      this.#firstAmount ??= { line, text };
    }
    if (!DATE.test(text)) return;
    this.#dates++;
    if (this.#unreadable === undefined && !SQLITE_DATE.test(cell)) this.#unreadable = { line, text: cell };
  }

  /** Gives the job its warnings. The records are read again only if two spellings may become the same number. */
  note(target: PositionedTarget, records: Records, job: Job): void {
    if (this.#unreadable && 2 * this.#dates >= this.#values) {
      job.note(
        `Line ${this.#unreadable.line}: ${quoted(this.#unreadable.text)} in column ${target.name} is kept as written. ` +
          "SQLite's date functions cannot read it. They need 2024-01-31 or 2024-01-31 13:45.",
      );
    }
    if (this.#firstAmount && 2 * this.#amounts >= this.#values && target.type === 'TEXT') {
      job.note(
        `Line ${this.#firstAmount.line}: ${quoted(this.#firstAmount.text)} in column ${target.name} is kept as text, ` +
          'so it will not add up or sort as a number. To get numbers, remove the signs from the file.',
      );
    }
    if (target.type === 'TEXT' || target.type === 'BLOB' || !this.#decimalsVary) return;
    const [one, other] = this.#twoSpellings(target, records);
    if (one === undefined || other === undefined) return;
    job.note(
      `${quoted(one.text)} on line ${one.line} and ${quoted(other.text)} on line ${other.line} become the same number ` +
        `in column ${target.name}. If they are versions or codes, create the table first, with that column as TEXT.`,
    );
  }

  #twoSpellings({ position, mark }: PositionedTarget, batches: Records): Occurrence[] {
    const byNumber = new Map<number, Occurrence & { numeral: string }>();
    for (const [text, line] of this.#padded) {
      const numeral = numeralOf(text, mark);
      if (numeral?.includes('.')) byNumber.set(Number(numeral), { line, text, numeral });
    }
    if (byNumber.size === 0) return [];
    for (const records of batches) {
      for (const { line, cells } of records) {
        const text = cells[position]?.trim() ?? '';
        const numeral = numeralOf(text, mark);
        const padded = byNumber.get(Number(numeral));
        if (padded && padded.numeral !== numeral) return [padded, { line, text }];
      }
    }
    return [];
  }
}
