// A temporary table, index, view or trigger is an ordinary one whose definition has a mark after its name. So the
// planner, savepoints and renames need to know nothing of it. Each shard drops such objects just before it votes. Until
// then the transaction has every shard to itself, as after any schema change, so no other can see them.

import { SprintError } from '../../runtime/sprint-error.js';
import { fold } from '../names.js';
import { objectNamesIn } from '../syntax/object-names.js';
import { parseStatement } from '../syntax/parse.js';
import { RESERVED, type SqlText } from '../syntax/sql-text.js';
import type { Catalog, SchemaObject } from './catalog.js';
import type { Schema } from './schema.js';

/** No definition can hold this by chance, since a shard refuses reserved names anywhere else in one. */
export const TEMPORARY_MARK = `/*${RESERVED}temporary*/`;

const KINDS = ['TABLE', 'INDEX', 'VIEW', 'TRIGGER'];

export function temporariesOf({ objects }: Catalog): SchemaObject[] {
  return objects.filter(({ temporary }) => temporary);
}

/** Returns the statement without its mark, if it is a CREATE that has one in the right place. */
export function unmarked(text: SqlText): string {
  if (text.word(0) !== 'CREATE' || !text.sql.includes(TEMPORARY_MARK)) return text.sql;
  const kind = text.word(1) === 'UNIQUE' ? 2 : 1;
  const name = kind + (text.word(kind + 1) === 'IF' ? 4 : 1);
  const isInPlace = KINDS.includes(text.word(kind)) && text.gapBefore(name + 1).startsWith(TEMPORARY_MARK);
  // SQLite writes its own definition for CREATE TABLE AS, which would lose the mark.
  const keepsMark = text.word(kind) !== 'TABLE' || text.word(name + 1) === '(';
  return isInPlace && keepsMark ? text.sql.replace(TEMPORARY_MARK, '') : text.sql;
}

/** Refuses a schema in which an object would act otherwise than if the temporary ones had a database of their own. */
export function checkTemporaries(schema: Schema): void {
  const temporaries = temporariesOf(schema.catalog).filter(({ type }) => type === 'table' || type === 'view');
  if (temporaries.length === 0) return;
  const isTemporary = (name: string): boolean => temporaries.some((each) => fold(each.name) === fold(name));
  for (const { name } of temporaries) {
    if (schema.table(name)?.autoIncrement) {
      throw refusal(`The temporary table ${name} cannot have AUTOINCREMENT. Leave that word out.`);
    }
  }
  for (const { child, parent } of schema.foreignKeys) {
    if (schema.objectsOf(parent).length === 0 || isTemporary(child.name) === isTemporary(parent)) continue;
    throw refusal(
      `${child.name} cannot refer to ${parent}, because only one of them is temporary. Leave the foreign key out.`,
    );
  }
  for (const { type, name, sql, temporary } of schema.catalog.objects) {
    if (temporary || type === 'table' || type === 'index') continue;
    const used = objectNamesIn(parseStatement(sql)).slice(1);
    const table = used.map(({ objName }) => objName.text).find(isTemporary);
    if (table === undefined) continue;
    throw refusal(`The ${type} ${name} is not temporary, so it cannot use ${table}, which is. Choose another name.`);
  }
}

function refusal(message: string): SprintError {
  return new SprintError('UNSUPPORTED', message);
}
