// The unique keys and foreign keys of a table, as projections, and which of them span shards. A constraint spans shards
// if the rows that it compares can have different partition keys, so that no shard's SQLite can enforce it alone.

import type { Schema } from '../catalog/schema.js';
import { type ForeignKey, type Index, partnerOfKey, type Table } from '../catalog/table.js';
import { fold } from '../names.js';
import { SqlText } from '../syntax/sql-text.js';
import { type Part, Projection, partFor } from './projection.js';

export interface UniqueKey {
  readonly projection: Projection;
  /** Only an index from CREATE INDEX has a name. */
  readonly name?: string | undefined;
  /** If the key is a global index, the name of the hidden table that holds its entries. */
  readonly entries: string | undefined;
}

export interface Reference {
  readonly foreignKey: ForeignKey;
  readonly parentTable: Table;
  readonly spansShards: boolean;
  /** Undefined if the parent has no unique key on the columns, which SQLite reports as a mismatch. */
  readonly sides: { readonly parent: UniqueKey; readonly child: Projection } | undefined;
}

export class Constraints {
  /** The rowid comes first, if the table has one. Keys that include it are left out, since it implies them. */
  readonly uniqueKeys: readonly UniqueKey[];
  readonly globalIndexes: readonly UniqueKey[];
  readonly #schema: Schema;
  readonly #table: Table;
  readonly #byIndex: ReadonlyMap<Index, UniqueKey>;
  #toParents: readonly Reference[] | undefined;
  #fromChildren: readonly Reference[] | undefined;

  constructor(schema: Schema, table: Table) {
    this.#schema = schema;
    this.#table = table;
    const { id } = table;
    const unique = table.indexes.filter(({ kind }) => kind !== 'INDEX');
    this.#byIndex = new Map(unique.map((index) => [index, uniqueKeyFor(schema, table, index)]));
    const others = [...this.#byIndex].filter(([{ columns }]) => !id || !columns.includes(id)).map(([, key]) => key);
    this.uniqueKeys = id
      ? [{ projection: new Projection(table, [partFor(id)]), entries: undefined }, ...others]
      : others;
    this.globalIndexes = others.filter(({ entries }) => entries !== undefined);
  }

  /** The table's own foreign keys, except those whose parent table does not exist. */
  get toParents(): readonly Reference[] {
    this.#toParents ??= this.#table.foreignKeys.flatMap((foreignKey) => {
      const parentTable = this.#schema.table(foreignKey.parent);
      if (parentTable === undefined) return [];
      const sides = constraintsOf(this.#schema, parentTable).#sidesOf(foreignKey);
      return { foreignKey, parentTable, sides, spansShards: spansShards(foreignKey, parentTable) };
    });
    return this.#toParents;
  }

  /** The foreign keys that refer to the table. */
  get fromChildren(): readonly Reference[] {
    this.#fromChildren ??= this.#schema
      .foreignKeysTo(this.#table)
      .flatMap((foreignKey) => referenceFor(this.#schema, foreignKey) ?? []);
    return this.#fromChildren;
  }

  /** Picks the parent's unique key as SQLite does, and lists the child's columns in the order of its parts. */
  #sidesOf({ child, columns, parentColumns }: ForeignKey): Reference['sides'] {
    const table = this.#table;
    const named = parentColumns?.map((name) => table.column(name)) ?? table.primaryKey;
    const fits = ({ kind, columns: own, collates, isPartial }: Index): boolean =>
      own.length === columns.length &&
      (parentColumns === undefined
        ? kind === 'PRIMARY KEY'
        : !collates && !isPartial && own.every((column) => column !== undefined && named.includes(column)));
    const parent = [...this.#byIndex].find(([index]) => fits(index))?.[1];
    const parts = parent?.projection.parts.flatMap(({ column: referenced }): Part | [] => {
      const column = columns[named.indexOf(referenced)];
      if (!column || !referenced) return [];
      const asNumber = !['TEXT', 'BLOB'].includes(referenced.affinity) && ['TEXT', 'BLOB'].includes(column.affinity);
      return { ...partFor(column, referenced.collation), asNumber };
    });
    return parent && parts?.length === columns.length ? { parent, child: new Projection(child, parts) } : undefined;
  }
}

const known = new WeakMap<Table, Constraints>();

export function constraintsOf(schema: Schema, table: Table): Constraints {
  const constraints = known.get(table) ?? new Constraints(schema, table);
  known.set(table, constraints);
  return constraints;
}

const spanning = new WeakMap<Schema, boolean>();

export function hasSpanningConstraints(schema: Schema): boolean {
  const { globalIndexes = [], placements } = schema.catalog;
  const isInvolved = ([name]: (typeof placements)[number]): boolean => {
    // A trigger may leave a write to a virtual table to the client.
    if (schema.hasVirtualTables && schema.triggersOn(name).length > 0) return true;
    const table = schema.table(name);
    const { toParents = [], fromChildren = [] } = table ? constraintsOf(schema, table) : {};
    return [...toParents, ...fromChildren].some((reference) => reference.spansShards);
  };
  const has = spanning.get(schema) ?? (globalIndexes.length > 0 || placements.some(isInvolved));
  spanning.set(schema, has);
  return has;
}

export function referenceFor(schema: Schema, foreignKey: ForeignKey): Reference | undefined {
  return constraintsOf(schema, foreignKey.child).toParents.find((each) => each.foreignKey === foreignKey);
}

/** A foreign key stays within a shard if its parent is on every shard, or if it pairs the two partition keys. */
function spansShards(foreignKey: ForeignKey, parent: Table): boolean {
  const { child } = foreignKey;
  if (parent.placement.type === 'replicated') return false;
  if (parent.placement.type === 'single') return child.placement.type !== 'single';
  return child.key === undefined || partnerOfKey(foreignKey, parent) !== child.key;
}

function uniqueKeyFor(schema: Schema, table: Table, index: Index): UniqueKey {
  const id = index.name ?? table.indexes.indexOf(index);
  const entries = schema.catalog.globalIndexes?.find((each) => each.table === table.name && each.index === id)?.name;
  const definition = schema.objectsOf(table.name).find(({ type, name }) => type === 'index' && name === index.name);
  const text = new SqlText(index.isPartial || index.columns.includes(undefined) ? (definition?.sql ?? '') : '');
  const open = text.words.indexOf('(');
  const parts = index.columns.map((column, position): Part => {
    const collation = fold(index.collations[position] ?? 'binary');
    if (column) return partFor(column, collation);
    const [start, end] = text.items(open)[position] ?? [0, 0];
    return {
      sql: text.source([start, ['ASC', 'DESC'].includes(text.word(end - 1)) ? end - 1 : end]),
      column,
      collation,
    };
  });
  const start = text.next(open) + 1;
  const where = index.isPartial ? text.source([start, text.find(start, () => false)]) : undefined;
  return { projection: new Projection(table, parts, where), name: index.name, entries };
}
