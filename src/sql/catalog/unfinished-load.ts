// Marks the tables that an import or restore has not finished loading. A load that takes several transactions keeps a
// view in the schema from its first transaction to its last, and that view lists the tables. Every shard has the
// schema, so each shard refuses those tables by itself, and checks only when it compiles a statement.

import { SprintError } from '../../runtime/sprint-error.js';
import { fold, quoteString, unquote } from '../names.js';
import { tokensOf } from '../syntax/tokens.js';
import type { Catalog, SchemaObject } from './catalog.js';

export const UNFINISHED = 'sprintdb_unfinished_import';

export interface UnfinishedLoad {
  /** The load's id. A load in data of format 1 has none, and its list is a table that only shard 0 can read. */
  readonly id: string | undefined;
  /** Whether the load created this table or view. If the list cannot be read, any name counts. */
  owns(name: string): boolean;
}

/** Returns the view's definition. The view has a row for itself, and then one for each table and view. */
export function unfinishedLoadSql(id: string, objects: readonly SchemaObject[]): string {
  const rows = [{ type: 'view', name: UNFINISHED }, ...objects]
    .filter(({ type }) => type === 'table' || type === 'view')
    .map(({ type, name }) => `(${[type, name, id].map(quoteString).join(', ')})`);
  return `CREATE VIEW ${UNFINISHED} (type, name, load) AS VALUES ${rows.join(', ')}`;
}

export function unfinishedLoadIn({ objects }: Pick<Catalog, 'objects'>): UnfinishedLoad | undefined {
  const list = objects.find(({ name }) => name === UNFINISHED);
  if (list === undefined) return undefined;
  if (list.type !== 'view') return { id: undefined, owns: (name) => fold(name) !== UNFINISHED };
  const strings = tokensOf(list.sql).flatMap(({ text }) => (text.startsWith("'") ? unquote(text) : []));
  const names = new Set(strings.filter((_, at) => at % 3 === 1).map(fold));
  return { id: strings[2], owns: (name) => names.has(fold(name)) };
}

/** `refusal` says what cannot be done, and becomes the start of the message. */
export function unfinishedError(code: 'UNAVAILABLE' | 'MISUSE', refusal: string): SprintError {
  return new SprintError(
    code,
    `${refusal}, because an import or restore is under way, or was cut short. ${UNFINISHED} lists its tables. ` +
      'Wait for it, or run it again with --discard-unfinished, which drops them first.',
  );
}

export function refuseUnfinished(load: UnfinishedLoad | undefined, table: string): void {
  if (load?.owns(table)) throw unfinishedError('UNAVAILABLE', `The table ${table} cannot be used`);
}
