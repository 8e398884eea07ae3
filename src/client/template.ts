// Turns `sql` templates into a statement's text and parameters. Text comes only from the literal parts of templates and
// from quoted names. Every other value becomes a parameter of its own, so the planner routes a list by its keys.

import { isBytes } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { quoteName } from '../sql/names.js';
import type { Parameter } from '../sql/values.js';

/** What a template may hold between `${` and `}`. An array is allowed only after `IN`. */
export type TemplateValue = Parameter | SqlFragment | readonly (Parameter | SqlFragment)[];

/** A piece of SQL with its parameters. It is a class, so that no object from parsed input can pass for one. */
export class SqlFragment {
  readonly #text: string;
  readonly #params: readonly Parameter[];

  /** @internal Use `sql`. */
  constructor(text: string, params: readonly Parameter[]) {
    this.#text = text;
    this.#params = params;
  }

  /** The SQL, with a `?` for each parameter. */
  get text(): string {
    return this.#text;
  }

  get params(): readonly Parameter[] {
    return this.#params;
  }
}

const AFTER_IN = /\bIN\s*(\(\s*)?$/i;

const plainTexts = new WeakMap<TemplateStringsArray, string>();

/** Makes a fragment, to be placed in another `sql` template. It runs nothing. */
export function sql(strings: TemplateStringsArray, ...values: TemplateValue[]): SqlFragment {
  const plainText = plainTextOf(strings);
  if (values.every(isPlain)) return new SqlFragment(plainText, values);
  const params: Parameter[] = [];
  let text = '';
  for (const [index, before] of strings.entries()) {
    text += before;
    if (index >= values.length) break;
    const value = values[index] as TemplateValue;
    text += isList(value) ? listText(value, before, params) : place(value, params);
  }
  return new SqlFragment(text, params);
}

/** Joins values and fragments into one fragment, with commas unless another separator is given. */
sql.join = (items: readonly (Parameter | SqlFragment)[], separator: SqlFragment = sql`,`): SqlFragment => {
  if (!isList(items) || !(separator instanceof SqlFragment)) {
    throw new SprintError(
      'MISUSE',
      'sql.join takes an array, and may take a fragment such as sql`AND` to put between.',
    );
  }
  const params: Parameter[] = [];
  const pieces = Array.from(items, (item, index) => (index > 0 ? place(separator, params) : '') + place(item, params));
  return new SqlFragment(pieces.join(''), params);
};

/** The name of a table or a column, quoted so that it stays a name whatever it contains. */
sql.identifier = (name: string): SqlFragment => {
  if (typeof name !== 'string' || name.includes('\0')) {
    throw new SprintError('MISUSE', 'sql.identifier takes a string without a NUL character.');
  }
  return new SqlFragment(quoteName(name), []);
};

function plainTextOf(strings: TemplateStringsArray): string {
  let text = plainTexts.get(strings);
  if (text === undefined) {
    // Refuse an ordinary function call, whose text could have values pasted into it.
    if (!Array.isArray(strings) || !('raw' in strings) || strings.some((part) => typeof part !== 'string')) {
      throw new SprintError(
        'MISUSE',
        'sql is a template tag: write db.sql`…` with valid escapes, or use db.query(text).',
      );
    }
    text = strings.join('?');
    plainTexts.set(strings, text);
  }
  return text;
}

function isPlain(value: TemplateValue): value is Parameter {
  return typeof value !== 'object' || value === null || isBytes(value);
}

function isList(value: TemplateValue): value is readonly (Parameter | SqlFragment)[] {
  return Array.isArray(value);
}

/**
 * Anywhere but after IN, an array that arrived in a request in place of one value could shift a row's columns or add
 * an argument.
 */
function listText(items: readonly (Parameter | SqlFragment)[], before: string, params: Parameter[]): string {
  const match = AFTER_IN.exec(before);
  if (match === null) {
    throw new SprintError('MISUSE', 'An array in a template must follow IN. For any other list, use sql.join.');
  }
  const list = Array.from(items, (item) => place(item, params)).join(', ');
  return match[1] === undefined ? `(${list})` : list;
}

/** Adds the item's parameters to `params`, and returns its text. Values are checked later, when they are bound. */
function place(item: Parameter | SqlFragment, params: Parameter[]): string {
  if (!(item instanceof SqlFragment)) {
    params.push(item);
    return '?';
  }
  for (const param of item.params) params.push(param);
  // The spaces keep its tokens from merging with their neighbours, and the line break ends a comment that it ends with.
  return ` ${item.text}${item.text.includes('--') ? '\n' : ' '}`;
}
