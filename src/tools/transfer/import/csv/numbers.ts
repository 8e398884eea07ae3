// Numbers as people write them.

export type DecimalMark = '.' | ',';

const PLAIN_INTEGER = /^(?:0|-?[1-9]\d{0,14})$/;
const PLAIN_DECIMAL = /^-?(?:0|[1-9]\d{0,8})\.(?:\d\d?|\d{4,8})$/;
const FORMS: Record<DecimalMark, RegExp> = { '.': formWith('\\.', ','), ',': formWith(',', '.') };
/** A double of ordinary size gives back any digits up to this many. */
const SAFE_DIGITS = 15;

/** Sign, whole part, the mark between its thousands, fraction, exponent. */
function formWith(mark: string, thousands: string): RegExp {
  const grouped = `[1-9]\\d{0,2}([${thousands} \u00a0\u202f'’])\\d{3}(?:\\3\\d{3})*`;
  return new RegExp(`^([-+−]?)(?=${mark}?\\d)(\\d*|${grouped})(${mark}\\d+)?([eE][-+]?\\d+)?$`);
}

/** Most numbers are these, and read the same everywhere. */
export function isPlainInteger(text: string): boolean {
  return PLAIN_INTEGER.test(text);
}

/** Its point cannot be a thousands mark, and a REAL holds it. */
export function isPlainDecimal(text: string): boolean {
  return text.length <= SAFE_DIGITS + 1 && PLAIN_DECIMAL.test(text);
}

/** The number as a program would write it, with all its digits, if the text is one. */
export function numeralOf(text: string, mark: DecimalMark): string | undefined {
  const [, sign, whole, thousands, fraction, exponent = ''] = FORMS[mark].exec(text) ?? [];
  if (whole === undefined) return undefined;
  const digits = thousands === undefined ? whole : whole.replaceAll(thousands, '');
  return `${sign === '−' ? '-' : sign}${digits}${fraction === undefined ? '' : `.${fraction.slice(1)}`}${exponent}`;
}

export function isWhole(numeral: string): boolean {
  return /^[-+]?\d+$/.test(numeral);
}

/** Also of 12.0. */
export function integerOf(numeral: string): bigint | undefined {
  const digits = /^([-+]?\d+)(?:\.0+)?$/.exec(numeral)?.[1];
  return digits === undefined ? undefined : BigInt(digits);
}

/** What an INTEGER or REAL column would lose of it. */
export function lossIn(type: 'INTEGER' | 'REAL', numeral: string): string | undefined {
  if (/^[-+]?0\d/.test(numeral)) return 'its leading zeros';
  const double = Number(numeral);
  if (!Number.isFinite(double) || (double === 0 && digitsOf(numeral) !== '')) return 'its value';
  const integer = type === 'INTEGER' ? integerOf(numeral) : undefined;
  const kept = integer === undefined ? givesBack(double, digitsOf(numeral)) : integer === BigInt.asIntN(64, integer);
  return kept ? undefined : 'its last digits';
}

/** A telephone number, or a code such as 12E3. */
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

/** The significant ones, without zeros at either end. */
function digitsOf(numeral: string): string {
  return /[1-9](?:\d*[1-9])?/.exec(numeral.replace(/e.*|\D/gi, ''))?.[0] ?? '';
}
