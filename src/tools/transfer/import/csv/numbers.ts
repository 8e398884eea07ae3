// Parses numbers as people write them, with either decimal mark and with thousands separators. A "numeral" here is the
// same number as a program would write it, with all its digits.

export type DecimalMark = '.' | ',';

const PLAIN_INTEGER = /^(?:0|-?[1-9]\d{0,14})$/;
const PLAIN_DECIMAL = /^-?(?:0|[1-9]\d{0,8})\.(?:\d\d?|\d{4,8})$/;
const FORMS: Record<DecimalMark, RegExp> = { '.': formWith('\\.', ','), ',': formWith(',', '.') };
/** A double of ordinary magnitude preserves any number with at most this many significant digits. */
const SAFE_DIGITS = 15;

/** The groups are the sign, the whole part, its thousands separator, the fraction and the exponent. */
function formWith(mark: string, thousands: string): RegExp {
  const grouped = `[1-9]\\d{0,2}([${thousands} \u00a0\u202f'’])\\d{3}(?:\\3\\d{3})*`;
  return new RegExp(`^([-+−]?)(?=${mark}?\\d)(\\d*|${grouped})(${mark}\\d+)?([eE][-+]?\\d+)?$`);
}

/** A fast test for the most common numbers, which mean the same with either decimal mark. */
export function isPlainInteger(text: string): boolean {
  return PLAIN_INTEGER.test(text);
}

/** A fast test for a decimal that a REAL preserves, and whose point cannot be a thousands separator. */
export function isPlainDecimal(text: string): boolean {
  return text.length <= SAFE_DIGITS + 1 && PLAIN_DECIMAL.test(text);
}

/** Returns the numeral, or undefined if the text is not a number with this decimal mark. */
export function numeralOf(text: string, mark: DecimalMark): string | undefined {
  const [, sign, whole, thousands, fraction, exponent = ''] = FORMS[mark].exec(text) ?? [];
  if (whole === undefined) return undefined;
  const digits = thousands === undefined ? whole : whole.replaceAll(thousands, '');
  return `${sign === '−' ? '-' : sign}${digits}${fraction === undefined ? '' : `.${fraction.slice(1)}`}${exponent}`;
}

export function isWhole(numeral: string): boolean {
  return /^[-+]?\d+$/.test(numeral);
}

/** Returns the integer that a numeral such as 12 or 12.0 stands for. */
export function integerOf(numeral: string): bigint | undefined {
  const digits = /^([-+]?\d+)(?:\.0+)?$/.exec(numeral)?.[1];
  return digits === undefined ? undefined : BigInt(digits);
}

/** Says what a column of this type would lose of the numeral, in words for a message, or returns undefined. */
export function lossIn(type: 'INTEGER' | 'REAL', numeral: string): string | undefined {
  if (/^[-+]?0\d/.test(numeral)) return 'its leading zeros';
  const double = Number(numeral);
  if (!Number.isFinite(double) || (double === 0 && digitsOf(numeral) !== '')) return 'its value';
  const integer = type === 'INTEGER' ? integerOf(numeral) : undefined;
  const kept = integer === undefined ? givesBack(double, digitsOf(numeral)) : integer === BigInt.asIntN(64, integer);
  return kept ? undefined : 'its last digits';
}

/** Recognizes a numeral that is probably a telephone number, such as +4930123, or a code, such as 12E3. */
export function isBetterAsText(numeral: string): boolean {
  return /^(\+\d+|\d+e\d+)$/i.test(numeral);
}

/** Whether a program could print the double with these digits: in its shortest form, or rounded as by %.17g. */
function givesBack(double: number, digits: string): boolean {
  if (digits.length <= SAFE_DIGITS && Math.abs(double) > 1e-307) return true;
  if (digits === digitsOf(String(double))) return true;
  const rounded = (length: number): string => digitsOf(double.toPrecision(Math.min(length, 100)));
  // At a tie C rounds to the even digit, where JavaScript rounds up.
  return digits === rounded(digits.length) || isEvenTie(digits, rounded(100));
}

function isEvenTie(digits: string, exact: string): boolean {
  return /[02468]5$/.test(exact) && digitsOf(exact.slice(0, -1)) === digits;
}

/** Returns the significant digits, without the zeros at either end. */
function digitsOf(numeral: string): string {
  return /[1-9](?:\d*[1-9])?/.exec(numeral.replace(/e.*|\D/gi, ''))?.[0] ?? '';
}
