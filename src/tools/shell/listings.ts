// What `.tables`, `.indexes` and `.schema` show. All of it comes from the catalog.

import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog, SchemaObject } from '../../sql/catalog/catalog.js';
import { placementSql } from '../../sql/catalog/placement-statement.js';
import { Schema } from '../../sql/catalog/schema.js';
import { fold } from '../../sql/names.js';
import type { ResultPage } from '../transfer/formats.js';

/** The tables and views in alphabetical order, or the one that `only` names. */
export function relationsIn({ objects }: Catalog, only = ''): SchemaObject[] {
  const relations = objects
    .filter(({ type, name }) => ['table', 'view'].includes(type) && (only === '' || fold(name) === fold(only)))
    .sort((a, b) => (fold(a.name) < fold(b.name) ? -1 : 1));
  if (relations.length === 0 && only !== '') throw noSuchTable(only);
  return relations;
}

export function tablesOf(catalog: Catalog): ResultPage {
  const placed = new Map(catalog.placements);
  const rows = relationsIn(catalog).map(({ type, name }) => {
    const placement = placed.get(name) ?? { type: type === 'view' ? 'view' : 'single' };
    return [name, 'column' in placement ? `partitioned on ${placement.column}` : placement.type];
  });
  return { columns: ['name', 'placement'], rows };
}

export function indexesOf(catalog: Catalog, only: string): ResultPage {
  const schema = new Schema(catalog);
  const rows = relationsIn(catalog, only).flatMap(({ name: table }) =>
    (schema.table(table)?.indexes ?? []).map(({ name, kind, columns, isPartial }, position) => {
      const isGlobal = catalog.globalIndexes?.some((each) => each.table === table && each.index === (name ?? position));
      return [
        table,
        name ?? '',
        columns.map((column) => column?.name ?? '(expression)').join(', '),
        `${kind.toLowerCase()}${isPartial ? ', partial' : ''}${isGlobal ? ', global' : ''}`,
      ];
    }),
  );
  return { columns: ['table', 'name', 'columns', 'kind'], rows };
}

export function schemaOf({ objects, placements }: Catalog, only: string): string[] {
  const isWanted = (name: string): boolean => only === '' || fold(name) === fold(only);
  const statements = [
    ...objects.filter(({ name, table }) => isWanted(name) || isWanted(table)).map(({ sql }) => sql),
    ...placements.filter(([table]) => isWanted(table)).map(([table, placement]) => placementSql(table, placement)),
  ];
  if (statements.length === 0 && only !== '') throw noSuchTable(only);
  return statements.map((sql) => (/--.*$/.test(sql) ? `${sql}\n;` : `${sql};`));
}

function noSuchTable(name: string): SprintError {
  return new SprintError('SQLITE_ERROR', `no such table: ${name}`);
}
