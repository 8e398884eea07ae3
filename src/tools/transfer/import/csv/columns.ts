// Infers the type of a CSV's column from all its values, and converts each cell to a value of that type.

import { lineError, quoted } from '../../../../backup/job.js';
import type { ExactValue } from '../../../../sql/values.js';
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

/** Describes a column's values on the assumption that a given mark, the point or the comma, is the decimal mark. */
class NumericProfile {
  /** The first value that is not a number. */
  firstNonNumber: Occurrence | undefined;
  /** The first number that would lose something, such as a leading zero, if it were stored as a number. */
  firstLossy: Occurrence | undefined;
  /** The first integer that has too many digits for a REAL column. */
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
  /** The first ambiguous value that contains a comma. */
  firstAmbiguousWithComma: Occurrence | undefined;
  /** The first value whose points would be thousands separators if the decimal mark were a comma. */
  firstWithPoints: Occurrence | undefined;
  /** Whether some value has both marks, as 1.234,5 does. */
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

  /** Whether all the values could be IP addresses. */
  get isAddresses(): boolean {
    return this.#addresses === this.values;
  }

  /** The decimal mark, if the values have fractions and are all numbers with only one of the two marks. */
  get provenMark(): DecimalMark | undefined {
    const [mark, other] = MARKS.filter((each) => this.#byMark[each].firstNonNumber === undefined);
    return mark && !other && this.#byMark[mark].hasFraction ? mark : undefined;
  }

  /** The first ambiguous value, if all the values are numbers with either decimal mark. */
  get undecidedValue(): Occurrence | undefined {
    return MARKS.some((mark) => this.#byMark[mark].firstNonNumber) ? undefined : this.firstAmbiguous;
  }

  /**
   * Chooses the type of a column that declares none. If most values are numbers and the type is TEXT all the same,
   * `because` is the value that made it so.
   */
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
  /**
   * `ANY` stands for a type such as DATE, in which SQLite stores a numeral as a number and keeps other text as it is.
   */
  readonly type: 'INTEGER' | 'REAL' | 'TEXT' | 'BLOB' | 'ANY';
  readonly notNull: boolean;
  readonly mark: DecimalMark;
}

/** Converts a cell. `isText` says that the cell was in quotes, in a file that does not quote every field. */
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
