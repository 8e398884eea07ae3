// Refuses placements that cannot work, with a message that names the cause.
// The rules are checked at commit, so a transaction may break them for a while, as a rebuild does.

import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../catalog/catalog.js';
import { Schema } from '../catalog/schema.js';
import type { Table } from '../catalog/table.js';

export function checkPlacements(catalog: Catalog): void {
  if (catalog.placements.length === 0) return;
  const schema = new Schema(catalog);
  const problems = [
    ...catalog.placements.map(([name, { provisional }]) => provisional && `The placement of ${name} is provisional.`),
    ...catalog.placements.map(([name]) => tableProblem(schema.table(name))),
  ];
  const problem = problems.find((each) => each !== undefined);
  if (problem !== undefined) throw new SprintError('UNSUPPORTED', problem);
}

function tableProblem(table: Table | undefined): string | undefined {
  if (table?.placement.type !== 'partitioned') return undefined;
  const { name, key } = table;
  if (key === undefined) {
    return `${name} is partitioned on ${table.placement.column}, which cannot be dropped. Partition it on another column first.`;
  }
  if (key.generated) {
    return `${name} cannot be partitioned on ${key.name}, a generated column. Partition it on an ordinary column.`;
  }
  if (table.hasRowid && table.id === undefined) {
    return `${name} cannot be partitioned, since its columns hide every name of its rowid. Rename one of them.`;
  }
  return undefined;
}
