// Refuses placements under which no single shard could enforce a constraint, with a message that names the constraint.
// The rules are checked at commit, so that related tables can change their placements in one transaction.

import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../catalog/catalog.js';
import { Schema } from '../catalog/schema.js';
import { type Column, type ForeignKey, partnerOfKey, referencedColumns, type Table } from '../catalog/table.js';

export function checkPlacements(catalog: Catalog): void {
  if (catalog.placements.length === 0) return;
  const schema = new Schema(catalog);
  const problems = [
    ...catalog.placements.map(([name, { provisional }]) => provisional && `The placement of ${name} is provisional.`),
    ...catalog.placements.map(([name]) => tableProblem(schema.table(name))),
    ...schema.foreignKeys.map((foreignKey) => foreignKeyProblem(foreignKey, schema.table(foreignKey.parent))),
  ];
  const problem = problems.find((each) => each !== undefined);
  if (problem !== undefined) throw new SprintError('UNSUPPORTED', problem);
}

export function tableProblem(table: Table | undefined): string | undefined {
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
  // Any constraint that includes the rowid holds, since rowids are unique across shards.
  const loose = table.indexes.find(
    ({ kind, columns }) => kind !== 'INDEX' && !columns.includes(key) && !columns.includes(table.id ?? key),
  );
  if (loose === undefined) return undefined;
  const constraint = loose.name === undefined ? loose.kind : `unique index ${loose.name}`;
  return (
    `No single shard can enforce ${constraint} (${list(loose.columns)}) of ${name}, which is partitioned on ${key.name}. ` +
    `Add ${key.name} to the constraint, partition on one of its columns, or replicate the table.`
  );
}

export function foreignKeyProblem(foreignKey: ForeignKey, parent: Table | undefined): string | undefined {
  const { child, columns } = foreignKey;
  if (parent === undefined || parent.placement.type === 'replicated') return undefined;
  if (parent.placement.type === 'single' && child.placement.type === 'single') return undefined;
  const referenced = referencedColumns(foreignKey, parent);
  const partner = partnerOfKey(foreignKey, parent);
  if (partner !== undefined && partner === child.key) return undefined;

  let remedy = `Replicate ${parent.name}`;
  if (partner !== undefined && child !== parent) remedy += `, or partition ${child.name} on ${partner.name}`;
  else if (parent.key) remedy += `, or add the partition column of both tables to the foreign key`;
  else if (child.key && columns.includes(child.key)) {
    remedy += `, or partition it on ${referenced[columns.indexOf(child.key)]?.name}`;
  }
  return (
    `No single shard can enforce FOREIGN KEY (${list(columns)}) REFERENCES ${parent.name} (${list(referenced)}) ` +
    `of ${child.name}: ${placed(child)} and ${placed(parent)}. ${remedy}. ` +
    'Placements that depend on each other can change in one transaction.'
  );
}

function placed({ name, placement }: Table): string {
  return `${name} is ${placement.type === 'partitioned' ? `partitioned on ${placement.column}` : placement.type}`;
}

function list(columns: readonly (Column | undefined)[]): string {
  return columns.map((column) => column?.name ?? '<expression>').join(', ');
}
