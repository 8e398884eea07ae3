// Builds the SQL for reading a table in pages, in the order in which it is stored.

import { quoteName } from '../../../sql/names.js';
import type { ExactValue } from '../../../sql/values.js';

/** The rowid, or one column of the primary key of a table without rowid. */
export interface KeyPart {
  readonly name: string;
  readonly collation: string;
  readonly descending: boolean;
}

export function compare({ name, collation }: KeyPart, operator: string, value: string): string {
  return `${quoteName(name)} ${operator} ${value} COLLATE ${quoteName(collation)}`;
}

export function keyOrder(parts: readonly KeyPart[], reversed = false): string {
  const term = ({ name, collation, descending }: KeyPart): string =>
    `${quoteName(name)} COLLATE ${quoteName(collation)} ${descending === reversed ? 'ASC' : 'DESC'}`;
  return parts.map(term).join();
}

/**
 * Returns conditions that, taken in this order, select all the rows after a key. Each is one index seek, even where the
 * key's parts run in different directions, which a comparison of row values could not express.
 */
export function rangesAfter(
  parts: readonly KeyPart[],
  key: readonly ExactValue[] | undefined,
): { where: string; params: ExactValue[] }[] {
  if (key === undefined) return [{ where: '1', params: [] }];
  const ranges = parts.map((part, length) => {
    const prefix = parts.slice(0, length).map((earlier) => compare(earlier, '=', '?'));
    const where = [...prefix, compare(part, part.descending ? '<' : '>', '?')].join(' AND ');
    return { where, params: key.slice(0, length + 1) };
  });
  return ranges.reverse();
}
