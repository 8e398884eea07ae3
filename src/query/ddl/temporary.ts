// Plans the statements that create temporary objects or name the schema temp. Those objects are stored among the
// ordinary ones, so such a statement is rewritten for that one schema, and then planned like any other.

import type { AstNode, CreateTableStmt, PragmaStmt, QualifiedName, Select, Stmt } from 'sqlite3-parser';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog, SchemaObject } from '../../sql/catalog/catalog.js';
import { TEMPORARY_MARK, temporariesOf } from '../../sql/catalog/temporary.js';
import { fold, quoteName, unquote } from '../../sql/names.js';
import { aliasesKeepingNames } from '../../sql/syntax/column-names.js';
import { applyEdits, type Edit } from '../../sql/syntax/edits.js';
import { objectNamesIn } from '../../sql/syntax/object-names.js';
import { rangeOf, Template } from '../../sql/syntax/render.js';
import { SqlText } from '../../sql/syntax/sql-text.js';
import { type Statement, statementOf } from '../../sql/syntax/statement.js';
import { contains, textOf, walk } from '../../sql/syntax/tree.js';
import { fromExact } from '../../sql/values.js';
import { unsupported } from '../../sqlite/errors.js';
import { allShards, distributed, NO_RESULT, type Perform, type Plan } from '../plan.js';

/** The object that a statement creates or drops. */
interface Subject {
  readonly type: SchemaObject['type'];
  readonly name: QualifiedName;
}

const NOTHING: Plan = {
  route: () =>
    distributed(
      false,
      () => [],
      async () => NO_RESULT,
    ),
};

/** Returns undefined if the statement can be planned as it is. `plan` plans a statement that has been rewritten. */
export function temporaryPlan(
  catalog: Catalog,
  statement: Statement,
  plan: (rewritten: Statement) => Plan,
  perform: Perform,
): Plan | undefined {
  const { sql, node } = statement;
  if (!/temp/i.test(sql) && temporariesOf(catalog).length === 0) return undefined;
  const subject = subjectOf(node);
  const existing = subject && find(catalog, subject.name.objName.text, subject.type);
  let edits: Edit[];
  if (node.type === 'PragmaStmt') {
    edits = pragmaEdits(catalog, sql, node);
  } else if (subject === undefined) {
    edits = qualifierEdits(catalog, statement, node);
  } else if ('ifExists' in node) {
    if (existing && isElsewhere(subject.name, existing) && node.ifExists) return NOTHING;
    edits = unqualify(subject.name, existing, subject.type);
  } else {
    const temporary = createsTemporary(catalog, statement, subject);
    if (existing && temporary !== !!existing.temporary) throw sharedName(existing);
    const select = node.type === 'CreateTableStmt' && 'select' in node.body ? node.body.select : undefined;
    if (temporary && select && node.type === 'CreateTableStmt') {
      if (existing === undefined) return createAs(catalog, statement, node, select, perform);
      if (node.ifNotExists) return NOTHING;
      throw new SprintError('SQLITE_ERROR', `${existing.type} ${textOf(subject.name.objName, sql)} already exists`);
    }
    // SQLite itself refuses a permanent view or trigger that names the schema temp.
    edits = temporary || select ? qualifierEdits(catalog, statement, node, subject.name) : [];
    if (temporary) edits.push(...markingEdits(sql, subject.name));
  }
  return edits.length > 0 ? plan(statementOf(applyEdits(sql, edits, { padding: '' }))) : undefined;
}

function subjectOf(node: Stmt): Subject | undefined {
  const type = /^(?:Create|Drop)(Table|Index|View|Trigger)Stmt$/.exec(node.type)?.[1];
  const [name] = type === undefined ? [] : objectNamesIn(node);
  return name && { type: type?.toLowerCase() as Subject['type'], name };
}

/** Triggers have names of their own, while tables, views and indexes share theirs. */
function find({ objects }: Catalog, name: string, type: Subject['type'] = 'table'): SchemaObject | undefined {
  return objects.find((each) => (each.type === 'trigger') === (type === 'trigger') && fold(each.name) === fold(name));
}

function schemaOf({ dbName }: QualifiedName): string | undefined {
  return dbName && fold(dbName.text);
}

function isElsewhere(name: QualifiedName, { temporary }: SchemaObject): boolean {
  return schemaOf(name) === (temporary ? 'main' : 'temp');
}

/** An index or a trigger of a temporary table is temporary too. Wrong qualifiers are left for SQLite to refuse. */
function createsTemporary(catalog: Catalog, { sql, node }: Statement, { name }: Subject): boolean {
  const schema = schemaOf(name);
  if (schema !== undefined && schema !== 'temp') {
    const table = node.type === 'CreateIndexStmt' ? node.tblName : undefined;
    if (table && find(catalog, table.text)?.temporary) throw noSuch('table', schema, table.text);
    const target = node.type === 'CreateTriggerStmt' ? node.tblName.objName : undefined;
    if (target && find(catalog, target.text)?.temporary) throw noSuch('table', schema, target.text);
    return false;
  }
  if (node.type === 'CreateIndexStmt') return !!find(catalog, node.tblName.text)?.temporary;
  if (node.type === 'CreateTriggerStmt' && find(catalog, node.tblName.objName.text)?.temporary) return true;
  return schema === 'temp' || ('temporary' in node && node.temporary) || isMarked(sql, name);
}

function isMarked(sql: string, { objName }: QualifiedName): boolean {
  return sql.startsWith(TEMPORARY_MARK, rangeOf(objName).end);
}

/** Takes TEMP and the qualifier from a CREATE statement, and puts the mark after its name. */
function markingEdits(sql: string, name: QualifiedName): Edit[] {
  if (isMarked(sql, name)) return [];
  const { end } = rangeOf(name.objName);
  const { words, tokens } = new SqlText(sql);
  const second = words.indexOf('CREATE') + 1;
  const keyword = words[second]?.startsWith('TEMP') ? tokens[second]?.span : undefined;
  return [
    ...(keyword ? [{ start: keyword.offset, end: keyword.offset + keyword.length, text: '' }] : []),
    ...withoutQualifier(name),
    { start: end, end, text: TEMPORARY_MARK },
  ];
}

function withoutQualifier({ dbName, objName }: QualifiedName): Edit[] {
  return dbName ? [{ start: dbName.span.offset, end: objName.span.offset, text: ' ' }] : [];
}

/** A name that no object has keeps its qualifier, and SQLite reports it as written. */
function unqualify(name: QualifiedName, object: SchemaObject | undefined, type: Subject['type']): Edit[] {
  if (object === undefined) return [];
  if (isElsewhere(name, object)) throw noSuch(type, name.dbName?.text, name.objName.text);
  return schemaOf(name) === 'temp' ? withoutQualifier(name) : [];
}

/** Takes the qualifier from each use of a temporary table. Result columns keep their names. */
function qualifierEdits(catalog: Catalog, { sql }: Statement, root: Stmt, subject?: QualifiedName): Edit[] {
  const edits: Edit[] = [];
  walk(root, (node) => {
    refuseSchemaArgument(catalog, node);
    if (node.type === 'QualifiedName' && node.dbName && node !== subject) {
      const name = node.objName.text;
      const own = unqualify(node, find(catalog, name), 'table');
      const hides = (each: AstNode) => each.type === 'CommonTableExpr' && fold(each.tblName.text) === fold(name);
      if (own.length > 0 && contains(root, hides)) {
        throw unsupported(`A common table cannot have the name of the temporary table ${name}. Choose another.`);
      }
      edits.push(...own);
    } else if (node.type === 'QualifiedExpr' && node.schema && fold(node.schema.text) === 'temp') {
      if (find(catalog, node.table.text)?.temporary) edits.push({ ...rangeOf(node.schema), text: 'main' });
    }
    return true;
  });
  if (edits.length === 0) return edits;
  const text = new SqlText(sql);
  for (const [last, alias] of aliasesKeepingNames(text, root, (name) => /\btemp\b.*\./is.test(name))) {
    const span = text.tokens[last]?.span;
    if (span) edits.push({ start: span.offset + span.length, end: span.offset + span.length, text: alias });
  }
  return edits;
}

function refuseSchemaArgument(catalog: Catalog, node: AstNode): void {
  if (node.type !== 'TableCallSelectTable' || (node.args?.length ?? 0) < 2) return;
  const name = node.tblName.objName.text;
  if (!/^pragma_/i.test(name) || temporariesOf(catalog).length === 0) return;
  throw unsupported(`${name} cannot be given a schema while there are temporary objects. Leave that argument out.`);
}

/** A pragma about a temporary object finds it in main, and finds nothing in temp. So the two schemas trade places. */
function pragmaEdits(catalog: Catalog, sql: string, { name, body }: PragmaStmt): Edit[] {
  const schema = schemaOf(name);
  if (!name.dbName || !body || fold(name.objName.text) === 'table_list' || (schema !== 'main' && schema !== 'temp'))
    return [];
  if (!find(catalog, unquote(textOf(body.value, sql)))?.temporary) return [];
  return [{ ...rangeOf(name.dbName), text: schema === 'temp' ? 'main' : 'temp' }];
}

/** SQLite writes the definition of such a table itself. So an empty table is made first, to learn that definition. */
function createAs(
  catalog: Catalog,
  { sql, renderer }: Statement,
  { tblName: { objName } }: CreateTableStmt,
  select: Select,
  perform: Perform,
): Plan {
  const table = quoteName(objName.text);
  const rows = new Template(renderer.text(sql, select));
  return {
    route: (params, foreignKeys) =>
      distributed(
        true,
        () => [['run', allShards(catalog), sql]],
        (access) =>
          access.atomically(async () => {
            const values = rows.bind(params).map(fromExact);
            await perform(access, `CREATE TABLE ${table} AS SELECT * FROM (${rows.sql}) LIMIT 0`, values, foreignKeys);
            const definition = find(access.catalog, objName.text)?.sql ?? '';
            await perform(access, `DROP TABLE ${table}`, [], foreignKeys);
            await perform(access, definition.replace('CREATE', 'CREATE TEMP'), [], foreignKeys);
            await perform(access, `INSERT INTO ${table} ${rows.sql}`, values, foreignKeys);
            return NO_RESULT;
          }),
      ),
  };
}

function noSuch(type: Subject['type'], schema: string | undefined, name: string): SprintError {
  return new SprintError('SQLITE_ERROR', `no such ${type}: ${schema}.${name}`);
}

function sharedName({ type, name }: SchemaObject): SprintError {
  return unsupported(
    `A temporary and a permanent object cannot share a name, and the ${type} ${name} exists. Choose another name.`,
  );
}
