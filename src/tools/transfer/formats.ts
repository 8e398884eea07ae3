// Formats a query's result as a table, as JSON or as CSV. Except in raw CSV, values are escaped so that none can send
// commands to a terminal or run as a formula in a spreadsheet.

import { stringify } from 'csv-stringify/sync';
import stringWidth from 'string-width';
import { isBytes } from '../../runtime/realm.js';
import type { Value } from '../../sql/values.js';
import { counted } from '../harness/figures.js';

export const FORMATS = ['table', 'json', 'csv', 'raw-csv'] as const;

export type Format = (typeof FORMATS)[number];

export interface ResultPage {
  readonly columns: readonly string[];
  readonly rows: readonly (readonly Value[])[];
}

/** Matches control characters, and the characters that reorder the text around them. */
const UNSAFE = /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu;
const FORMULA = /^(\s*[=+\-@＝＋－＠]|[\t\r])/;
/** A longer value does not widen its column for all the other rows. */
const MAX_PADDED_WIDTH = 80;

/**
 * Formats one result, a page of rows at a time. The heading comes with the first page, so even an empty result needs
 * one.
 */
export interface Formatter {
  page(result: ResultPage): string;
  end(): string;
}

/** The formatted text ends with a line break. */
export function formatterOf(format: Format): Formatter {
  if (format === 'table') return tableFormatter();
  return format === 'json' ? jsonFormatter('\n') : csvFormatter(format);
}

/** Formats a whole result at once. */
export function formatted(result: ResultPage, format: Format): string {
  const formatter = formatterOf(format);
  return formatter.page(result) + formatter.end();
}

function csvFormatter(format: 'csv' | 'raw-csv'): Formatter {
  const cell = (value: Value): string | null => {
    if (typeof value !== 'string') return value === null ? null : literalOf(value);
    return format === 'raw-csv' ? value : visible(FORMULA.test(value) ? `'${value}` : value, '\t\n');
  };
  let hasHeading = false;
  return {
    page({ columns, rows }) {
      const lines = hasHeading ? rows : [columns, ...rows];
      hasHeading = true;
      // Where a spreadsheet expects semicolons or tabs, it would start a new cell after an unquoted one.
      // Without quotes, blank text would read as NULL, or as a blank row.
      return stringify(
        lines.map((row) => row.map(cell)),
        { quoted_match: /^[\s\p{Cc}]*$|[;\t\r]/u },
      );
    },
    end: () => '',
  };
}

/** Replaces unsafe characters with escapes, except those in `kept`. */
export function visible(text: string, kept = ''): string {
  return text.replace(UNSAFE, (character, at: number) => {
    if (kept.includes(character) || (character === '\r' && text[at + 1] === '\n' && kept.includes('\n'))) {
      return character;
    }
    const code = character.charCodeAt(0);
    return (
      { '\n': '\\n', '\r': '\\r', '\t': '\\t' }[character] ?? (code < 256 ? `\\x${hex(code, 2)}` : `\\u${hex(code, 4)}`)
    );
  });
}

/** Writes an array of objects. Integers keep all their digits, and two columns of the same name both appear. */
export function jsonFormatter(ending: string): Formatter {
  const string = (text: string): string =>
    JSON.stringify(text).replace(UNSAFE, (character) => `\\u${hex(character.charCodeAt(0), 4)}`);
  const json = (value: Value): string => {
    if (isBytes(value)) return `"${literalOf(value)}"`;
    return typeof value === 'string' ? string(value) : value === null ? 'null' : literalOf(value);
  };
  let count = 0;
  return {
    page({ columns, rows }) {
      const keys = columns.map(string);
      const objects = rows.map((row) => `{${row.map((value, at) => `${keys[at]}:${json(value)}`)}}`);
      return objects.map((object) => (count++ === 0 ? '[' : ',\n ') + object).join('');
    },
    end: () => (count === 0 ? '[]' : ']') + ending,
  };
}

/** The first page sets the widths of the columns, and later ones can only widen them. */
function tableFormatter(): Formatter {
  const cellOf = (value: Value) => {
    const text = typeof value === 'string' ? visible(value) : value === null ? 'NULL' : literalOf(value);
    return { text, width: stringWidth(text), isNumber: typeof value === 'number' || typeof value === 'bigint' };
  };
  let widths: number[] | undefined;
  let count = 0;
  const lineOf = (row: readonly ReturnType<typeof cellOf>[]): string =>
    row
      .map(({ text, width, isNumber }, at) => {
        const padding = ' '.repeat(Math.max(0, (widths?.[at] ?? 0) - width));
        return isNumber ? padding + text : text + padding;
      })
      .join('  ')
      .trimEnd();
  return {
    page({ columns, rows }) {
      const [heading = [], ...body] = [columns, ...rows].map((row) => row.map(cellOf));
      const before = widths;
      widths = heading.map(({ width }, at) =>
        Math.min(
          MAX_PADDED_WIDTH,
          body.reduce((most, row) => Math.max(most, row[at]?.width ?? 0), before?.[at] ?? width),
        ),
      );
      count += rows.length;
      const top = before ? [] : [lineOf(heading), widths.map((width) => '-'.repeat(width)).join('  ')];
      return [...top, ...body.map(lineOf), ''].join('\n');
    },
    end: () => `(${counted(count, 'row')})\n`,
  };
}

function literalOf(value: number | bigint | Uint8Array): string {
  if (isBytes(value)) return `x'${Buffer.from(value).toString('hex')}'`;
  if (typeof value === 'bigint' || Math.abs(value) <= Number.MAX_SAFE_INTEGER) return String(value);
  // Written out, the REAL 2 ** 60 would read as the integer 1152921504606847000, which is 24 more.
  if (Number.isFinite(value)) return value.toExponential();
  // SQLite writes an infinity in this way too, and the form is valid JSON.
  return `${Math.sign(value) * 9}e999`;
}

function hex(code: number, digits: number): string {
  return code.toString(16).padStart(digits, '0');
}
