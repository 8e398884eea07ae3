// An import or restore that takes several transactions leaves a view in the schema from the first to the last. It
// lists the tables that are not whole yet. Every shard has the schema, so each refuses those tables by itself, and
// it looks only when it compiles a statement.

import { SprintError } from '../../runtime/sprint-error.js';
import { fold, quoteString, unquote } from '../names.js';
import { tokensOf } from '../syntax/tokens.js';
import type { Catalog, SchemaObject } from './catalog.js';

export const UNFINISHED = 'sprintdb_unfinished_import';

export interface UnfinishedLoad {
  /** Undefined for a load of release 0.1, whose list is a table that only shard 0 can read. */
  readonly id: string | undefined;
  /** Whether the load made a table or view. Without the list, it may have made any. */
  owns(name: string): boolean;
}

/** The view has a row for itself, and then one for each table and view. */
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

/** `refusal` is what cannot be done, as the start of a sentence. */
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
