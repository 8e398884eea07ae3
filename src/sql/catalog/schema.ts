// Looks up a catalog's tables, views and triggers by name. Each definition is read when it is first needed, so creating
// a `Schema` is cheap.

import type { CreateTriggerStmt, CreateViewStmt, Stmt } from 'sqlite3-parser';
import { BoundedCache } from '../bounded-cache.js';
import { fold } from '../names.js';
import { parseStatement } from '../syntax/parse.js';
import { NO_FUNCTIONS, type UserFunctions } from '../user-functions/user-functions.js';
import type { Catalog, Placement, SchemaObject } from './catalog.js';
import { type ForeignKey, Table } from './table.js';
import { createsVirtualTable, namesBehind, VirtualTable } from './virtual-tables.js';

export interface View {
  readonly name: string;
  readonly sql: string;
  readonly create: CreateViewStmt;
}

export interface Trigger {
  readonly name: string;
  readonly sql: string;
  readonly create: CreateTriggerStmt;
}

const SINGLE: Placement = { type: 'single' };

/** The syntax trees of views and triggers. All catalogs share them, since each differs little from the last. */
const definitions = new BoundedCache<Stmt>((sql) => parseStatement(sql));

export class Schema {
  readonly catalog: Catalog;
  /** The application's SQL functions that this process has. */
  readonly functions: UserFunctions;
  readonly #tables = new Map<string, Table | undefined>();
  readonly #views = new Map<SchemaObject, View>();
  #objects: Map<string, SchemaObject[]> | undefined;
  #placements: Map<string, Placement> | undefined;
  #hasVirtualTables: boolean | undefined;
  #owners: number[] | undefined;
  readonly #turns = new Map<Table, number>();
  readonly #foreignKeysTo = new Map<Table, ForeignKey[]>();
  #referring: { name: string; foldedSql: string }[] | undefined;

  constructor(catalog: Catalog, functions: UserFunctions = NO_FUNCTIONS) {
    this.catalog = catalog;
    this.functions = functions;
  }

  /** Returns the table or view of this name, followed by its indexes and triggers. */
  objectsOf(name: string): readonly SchemaObject[] {
    if (this.#objects === undefined) {
      this.#objects = new Map();
      for (const object of this.catalog.objects) append(this.#objects, fold(object.table), object);
    }
    return this.#objects.get(fold(name)) ?? [];
  }

  /** Returns undefined for a view, a virtual table, one of SQLite's own tables or an unknown name. */
  table(name: string): Table | undefined {
    const folded = fold(name);
    if (this.#tables.has(folded)) return this.#tables.get(folded);
    const [object] = this.#ofType(name, 'table');
    if (object === undefined) return undefined;
    const indexSql = this.#ofType(name, 'index').map(({ sql }) => sql);
    this.#placements ??= new Map(this.catalog.placements.map(([table, placement]) => [fold(table), placement]));
    const placement = this.#placements.get(folded) ?? SINGLE;
    const table = createsVirtualTable(object) ? undefined : new Table(object.sql, indexSql, placement);
    this.#tables.set(folded, table);
    return table;
  }

  isVirtual(name: string): boolean {
    return this.#ofType(name, 'table').some(createsVirtualTable);
  }

  virtualTable(name: string): VirtualTable | undefined {
    const object = this.#ofType(name, 'table').find(createsVirtualTable);
    return object && new VirtualTable(object);
  }

  get hasVirtualTables(): boolean {
    this.#hasVirtualTables ??= this.catalog.objects.some(createsVirtualTable);
    return this.#hasVirtualTables;
  }

  /** The partitioned tables from which the full-text index of this name may read its text. */
  spreadContentOf(name: string): Table[] {
    const index = this.virtualTable(name);
    const names = index ? namesBehind(index, (each) => this.objectsOf(each)) : [];
    return names.flatMap((each) => this.table(each) ?? []).filter(({ key }) => key !== undefined);
  }

  view(name: string): View | undefined {
    const [object] = this.#ofType(name, 'view');
    if (object === undefined) return undefined;
    const view = this.#views.get(object) ?? { ...object, create: definitions.get(object.sql) as CreateViewStmt };
    this.#views.set(object, view);
    return view;
  }

  triggersOn(name: string): Trigger[] {
    return this.#ofType(name, 'trigger').map((object) => ({
      name: object.name,
      sql: object.sql,
      create: definitions.get(object.sql) as CreateTriggerStmt,
    }));
  }

  /** The foreign keys of all tables. */
  get foreignKeys(): ForeignKey[] {
    return this.#foreignKeysMentioning('');
  }

  foreignKeysTo(parent: Table): readonly ForeignKey[] {
    let foreignKeys = this.#foreignKeysTo.get(parent);
    if (foreignKeys === undefined) {
      const name = fold(parent.name);
      // A definition may double the quotes in a name, so only the part before the first quote is sure to appear.
      const candidates = this.#foreignKeysMentioning(name.replace(/["'`].*/s, ''));
      foreignKeys = candidates.filter((foreignKey) => fold(foreignKey.parent) === name);
      this.#foreignKeysTo.set(parent, foreignKeys);
    }
    return foreignKeys;
  }

  /**
   * Returns the shard that should generate the table's next key. The shards take turns, starting with the one that
   * generates the key 1.
   */
  nextShard(table: Table): number {
    // During a reshard, some shards have no slot, and so no key to generate.
    this.#owners ??= [...new Set(this.catalog.slots)];
    const turn = ((this.#turns.get(table) ?? 0) + 1) % this.#owners.length;
    this.#turns.set(table, turn);
    return this.#owners[turn] ?? 0;
  }

  /** Searching the text first spares the first write to a table from reading every definition in a large schema. */
  #foreignKeysMentioning(text: string): ForeignKey[] {
    this.#referring ??= this.catalog.objects
      .filter(({ type, sql }) => type === 'table' && /references/i.test(sql))
      .map(({ name, sql }) => ({ name, foldedSql: fold(sql) }));
    return this.#referring
      .filter(({ foldedSql }) => foldedSql.includes(text))
      .flatMap(({ name }) => this.table(name)?.foreignKeys ?? []);
  }

  #ofType(name: string, type: SchemaObject['type']): SchemaObject[] {
    return this.objectsOf(name).filter((object) => object.type === type);
  }
}

function append<Item>(lists: Map<string, Item[]>, name: string, item: Item): void {
  const list = lists.get(name);
  if (list) list.push(item);
  else lists.set(name, [item]);
}
