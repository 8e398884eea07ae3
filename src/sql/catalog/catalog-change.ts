// Computes the catalog that follows a change of schema or placement. The functions are deterministic, so every shard
// computes the same catalog.

import { fold } from '../names.js';
import { parseStatement } from '../syntax/parse.js';
import { type Catalog, isSamePlacement, type Placement, type SchemaObject } from './catalog.js';
import { keepingGlobalIndexes, withGlobalIndexesOf } from './global-indexes.js';

const MAX_VACANCIES = 64;

/** Returns the catalog after `ddl` has left the schema as `objects`. Placements follow renamed tables and columns. */
export function catalogAfter(previous: Catalog, objects: readonly SchemaObject[], ddl: string): Catalog {
  const version = previous.version + 1;
  if (previous.placements.length === 0 && previous.vacated.length === 0) return { ...previous, version, objects };

  const statement = parseStatement(ddl);
  const alter = statement.type === 'AlterTableStmt' ? statement : undefined;
  const tables = new Set(objects.filter(({ type }) => type === 'table').map(({ name }) => fold(name)));
  const vacated = previous.vacated.filter(({ name }) => !tables.has(fold(name)));
  const placements: [string, Placement][] = [];
  for (const [name, placement] of previous.placements) {
    const change = alter && fold(alter.tblName.objName.text) === fold(name) ? alter.body : undefined;
    if (change?.type === 'RenameToAlterTableBody') {
      placements.push([change.name.text, placement]);
      if (!placement.provisional) vacated.push({ name, placement, by: 'rename' });
    } else if (!tables.has(fold(name))) {
      if (!placement.provisional) vacated.push({ name, placement, by: 'drop' });
    } else if (change?.type === 'RenameColumnAlterTableBody' && isKey(placement, change.old.text)) {
      placements.push([name, { type: 'partitioned', column: change.new.text }]);
    } else {
      placements.push([name, placement]);
    }
  }
  const changed = { ...previous, version, objects, placements, vacated: vacated.slice(-MAX_VACANCIES) };
  if (statement.type === 'CreateIndexStmt') return withGlobalIndexesOf(changed, statement.tblName.text);
  if (statement.type.startsWith('Create')) return changed;
  const indexes = new Set(objects.filter(({ type }) => type === 'index').map(({ name }) => name));
  return keepingGlobalIndexes(changed, ({ table, index }) => {
    const change = alter && fold(alter.tblName.objName.text) === fold(table) ? alter.body : undefined;
    if (change?.type === 'RenameToAlterTableBody') return change.name.text;
    return tables.has(fold(table)) && (typeof index === 'number' || indexes.has(index)) ? table : undefined;
  });
}

/** Returns the catalog with one table's placement changed. `table` must be spelled as in `catalog.objects`. */
export function withPlacement(catalog: Catalog, table: string, placement: Placement): Catalog {
  const placements = catalog.placements.filter(([name]) => name !== table);
  if (placement.type !== 'single') placements.push([table, placement]);
  const placed = { ...catalog, version: catalog.version + 1, placements };
  const was = catalog.placements.find(([name]) => name === table)?.[1];
  if (was && isSamePlacement(was, placement)) return withGlobalIndexesOf(placed, table);
  // An entry holds its row's partition key, so a new key needs new entries.
  const without = keepingGlobalIndexes(placed, (index) => (index.table === table ? undefined : index.table));
  // A table is filled under a provisional placement, and gets its global indexes afterwards.
  return placement.provisional ? without : withGlobalIndexesOf(without, table);
}

function isKey(placement: Placement, column: string): boolean {
  return placement.type === 'partitioned' && fold(placement.column) === fold(column);
}
