// Numbers as people write them.

export type DecimalMark = '.' | ',';

const PLAIN_INTEGER = /^(?:0|-?[1-9]\d{0,14})$/;
const PLAIN_DECIMAL = /^-?(?:0|[1-9]\d{0,8})\.(?:\d\d?|\d{4,8})$/;
const FORMS: Record<DecimalMark, RegExp> = { '.': formWith('\\.', ','), ',': formWith(',', '.') };
const MAX_DIGITS = 17;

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
  return PLAIN_DECIMAL.test(text);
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
  if (!Number.isFinite(Number(numeral))) return 'its value';
  const integer = integerOf(numeral);
  if (integer === undefined) return undefined;
  const kept = integer === (type === 'INTEGER' ? BigInt.asIntN(64, integer) : BigInt(Number(integer)));
  return kept ? undefined : 'its last digits';
}

/** A telephone number, a code such as 12E3, or more digits than a REAL holds. */
export function isBetterAsText(numeral: string): boolean {
  if (/^(\+\d+|\d+e\d+)$/i.test(numeral)) return true;
  if (numeral.length <= MAX_DIGITS || isWhole(numeral)) return false;
  return numeral.replace(/e.*|\D/gi, '').replace(/^0+|0+$/g, '').length > MAX_DIGITS;
}
