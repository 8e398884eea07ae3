// What a CSV's columns hold, judged from all their values, and how each value is then read.

import type { ExactValue } from '../../../../sql/values.js';
import { lineError, quoted } from '../../job.js';
import {
  type DecimalMark,
  integerOf,
  isBetterAsText,
  isPlainDecimal,
  isPlainInteger,
  isWhole,
  lossIn,
  numeralOf,
} from './numbers.js';

const MARKS = ['.', ','] as const;
const IP_ADDRESS = /^(?:(?:1?\d?\d|2[0-4]\d|25[0-5])(?:\.(?!$)|$)){4}$/;
const BLOB_LITERAL = /^x'([\da-f]*)'$/i;

export interface Occurrence {
  readonly line: number;
  readonly text: string;
}

/** A column's values, if one mark is the decimal one. */
class NumericProfile {
  /** The first value that is no number. */
  firstNonNumber: Occurrence | undefined;
  /** The first number that would not survive as one. */
  firstLossy: Occurrence | undefined;
  /** The first integer that would not survive among REALs. */
  firstLongInteger: Occurrence | undefined;
  numbers = 0;
  hasFraction = false;

  add(text: string, line: number, numeral: string | undefined): void {
    if (numeral === undefined) {
      this.firstNonNumber ??= { line, text };
      return;
    }
    this.numbers++;
    const whole = isWhole(numeral);
    this.hasFraction ||= !whole;
    if (lossIn(whole ? 'INTEGER' : 'REAL', numeral) || isBetterAsText(numeral)) this.firstLossy ??= { line, text };
    else if (whole && lossIn('REAL', numeral)) this.firstLongInteger ??= { line, text };
  }
}

export class ColumnProfile {
  values = 0;
  /** The first value that is one number with a decimal point and another with a decimal comma. */
  firstAmbiguous: Occurrence | undefined;
  /** The first such value with a comma. */
  firstAmbiguousWithComma: Occurrence | undefined;
  /** The first value whose points a decimal comma would make thousands marks. */
  firstWithPoints: Occurrence | undefined;
  /** Some value is like 1.234,5. */
  hasBothMarks = false;
  readonly #byMark = { '.': new NumericProfile(), ',': new NumericProfile() };
  #integers = 0;
  #addresses = 0;

  add(cell: string, line: number): void {
    const text = cell.trim();
    if (text === '') return;
    this.values++;
    if (isPlainInteger(text)) {
      this.#integers++;
      return;
    }
    const { '.': point, ',': comma } = this.#byMark;
    if (isPlainDecimal(text)) {
      point.numbers++;
      point.hasFraction = true;
      comma.add(text, line, undefined);
      return;
    }
    const [withPoint, withComma] = [numeralOf(text, '.'), numeralOf(text, ',')];
    point.add(text, line, withPoint);
    comma.add(text, line, withComma);
    if (IP_ADDRESS.test(text)) this.#addresses++;
    if (withComma === undefined) return;
    if (text.includes('.')) {
      this.firstWithPoints ??= { line, text };
      this.hasBothMarks ||= text.includes(',');
    }
    if (withPoint === undefined || withPoint === withComma) return;
    this.firstAmbiguous ??= { line, text };
    if (text.includes(',')) this.firstAmbiguousWithComma ??= { line, text };
  }

  /** All its values could be IP addresses. */
  get isAddresses(): boolean {
    return this.#addresses === this.values;
  }

  /** The mark that the values show to be the decimal one, by fitting no other. */
  get provenMark(): DecimalMark | undefined {
    const [mark, other] = MARKS.filter((each) => this.#byMark[each].firstNonNumber === undefined);
    return mark && !other && this.#byMark[mark].hasFraction ? mark : undefined;
  }

  /** The value that leaves it open, if the column is numeric either way. */
  get undecidedValue(): Occurrence | undefined {
    return MARKS.some((mark) => this.#byMark[mark].firstNonNumber) ? undefined : this.firstAmbiguous;
  }

  /** For a column without a declared type. `because` is given if it is TEXT though most of it is numbers. */
  infer(mark: DecimalMark): { type: 'INTEGER' | 'REAL' | 'TEXT'; because?: Occurrence | undefined } {
    const { firstNonNumber, firstLossy, firstLongInteger, hasFraction } = this.#byMark[mark];
    const because = firstNonNumber ?? firstLossy ?? (hasFraction ? firstLongInteger : undefined);
    if (this.values > 0 && because === undefined) return { type: hasFraction ? 'REAL' : 'INTEGER' };
    const numbers = this.#integers + Math.max(...MARKS.map((each) => this.#byMark[each].numbers));
    return { type: 'TEXT', because: 2 * numbers >= this.values ? because : undefined };
  }
}

export interface TargetColumn {
  readonly name: string;
  /** `ANY` is a column such as a DATE, where SQLite keeps a number as one and other text as it is. */
  readonly type: 'INTEGER' | 'REAL' | 'TEXT' | 'BLOB' | 'ANY';
  readonly notNull: boolean;
  readonly mark: DecimalMark;
}

/** `isText` says that the file marks the cell as text, by quotes that it does not put around every field. */
export function cellValue(
  cell: string,
  isText: boolean,
  line: number,
  { name, type, notNull, mark }: TargetColumn,
): ExactValue {
  const hex = type === 'BLOB' ? BLOB_LITERAL.exec(cell)?.[1] : undefined;
  if (hex !== undefined && hex.length % 2 === 0) return Buffer.from(hex, 'hex');
  if (type === 'TEXT' || type === 'BLOB') return cell === '' && !isText && !notNull ? null : cell;
  const text = cell.trim();
  if (text === '') return null;
  if (isPlainInteger(text)) return BigInt(text);
  if (mark === '.' && isPlainDecimal(text)) return Number(text);
  const numeral = numeralOf(text, mark);
  if (numeral === undefined) {
    if (/^(true|false)$/i.test(text) && type === 'INTEGER') return BigInt(text.length === 4);
    if (type === 'ANY') return cell;
    const hint = numeralOf(text, mark === '.' ? ',' : '.')
      ? ` with ${quoted(mark)} as the decimal mark (--decimal)`
      : '';
    throw lineError(line, `${quoted(text)} in column ${name} is not a number${hint}.`);
  }
  const loss = lossIn(type === 'REAL' ? 'REAL' : 'INTEGER', numeral);
  if (loss) throw lineError(line, `${quoted(text)} would lose ${loss} in the numeric column ${name}. Make it TEXT.`);
  if (type === 'REAL') return Number(numeral);
  if (!/E\+(1[1-9]|[2-9]\d)$/.test(numeral)) return integerOf(numeral) ?? Number(numeral);
  throw lineError(line, `${quoted(text)} in column ${name} has been rounded, as a spreadsheet does to long integers.`);
}
