// Finds every table that a write can touch through triggers, foreign keys and conflicts, and whether the rows that it
// touches there have the same partition keys as the rows that it writes itself.

import type { ResolveType } from 'sqlite3-parser';
import { blocksUnder, type Field, fieldFor, type SelectBlock } from '../binder/query.js';
import { Resolver } from '../binder/resolver.js';
import { Write } from '../binder/write.js';
import type { Schema, Trigger, View } from '../catalog/schema.js';
import { type ForeignKey, referencedColumns, type Table } from '../catalog/table.js';
import { fold } from '../names.js';
import { walk } from '../syntax/tree.js';
import { isNeverPadded, isSingle, keysOf, yieldsRowFromNone } from './co-location.js';
import { foreignKeyProblem, tableProblem } from './placement-rules.js';
import { type PostponedSteps, postponedStepsOf } from './postponed-steps.js';
import { comparesAlike, type Predicate, predicatesOf, propagate } from './predicates.js';
import { leavesContentAlone } from './virtual-steps.js';

/**
 * How a write arrives at the rows of a table. With 'sameKey', the rows have the keys of the statement's own rows. With
 * 'foreignKey', they refer to a replicated row, so each shard can find its share of them. With 'anyKey', they may be on
 * any shard.
 */
type AccessPath = 'sameKey' | 'foreignKey' | 'anyKey';

/** A change to a table or view, which may fire triggers and foreign key actions. */
interface Event {
  readonly kind: Write['kind'];
  readonly name: string;
  readonly assigned: ReadonlySet<string>;
  /** Whether the event is an update that changes the partition key. */
  readonly moves: boolean;
  readonly path: AccessPath;
  readonly resolution: ResolveType | undefined;
}

export class Effects {
  /** Tables whose rows a trigger, a foreign key or a conflict may look at. */
  readonly reads = new Set<Table>();
  readonly writes = new Set<Table>();
  readonly inserts = new Set<Table>();
  /** Parent tables in which a row that foreign keys refer to may be deleted or changed. */
  readonly changedParents = new Set<Table>();
  /** Partitioned tables in which the write may touch rows of any key. */
  readonly unconfined = new Set<Table>();
  /** Partitioned tables whose foreign keys refer to a replicated table that the write changes. */
  readonly childrenOfReplicated = new Set<Table>();
  readonly views = new Set<View>();
  readonly triggers = new Map<string, Trigger>();
  /** The names of the virtual tables and SQLite's own tables that the write touches. */
  readonly opaque = new Set<string>();
  /** Set if the write uses virtual tables only in steps of triggers that shard 0 can run after it. */
  readonly postponed: PostponedSteps | undefined;
  readonly foreignKeys = new Set<ForeignKey>();
  /** Each conflict resolution that a constraint or a RAISE can apply to the write. */
  readonly resolutions = new Set<ResolveType | undefined>();
  /** A trigger of a partitioned table needs shard 0, or writes a replicated table, so one shard cannot run it alone. */
  leavesShard = false;
  triggersWriteUnpartitioned = false;
  /**
   * Comparing each table's key column with a key's value finds all the rows that matter, because no affinity or
   * collation differs.
   */
  exact = true;
  readonly #schema: Schema;
  readonly #seen = new Set<string>();
  readonly #pending: Event[] = [];

  constructor(schema: Schema, write: Write) {
    this.#schema = schema;
    this.postponed = postponedStepsOf(schema, write);
    this.#follow(write, write.table?.key ? 'sameKey' : 'anyKey', undefined);
    // Events are queued, because recursion along a long chain of tables would overflow the stack.
    for (const event of this.#pending) this.#handle(event);
    const keys = [...this.tables].flatMap(({ key }) => key ?? []);
    this.exact &&= keys.every((key) => comparesAlike(key, keys[0]));
    this.exact &&= [...this.tables].every(({ key, indexes }) => !key || indexes.every(({ collates }) => !collates));
  }

  get tables(): Set<Table> {
    return new Set([...this.reads, ...this.writes]);
  }

  #follow(write: Write, path: AccessPath, inherited: ResolveType | undefined): void {
    const { kind, name, assigned, table } = write;
    const virtual = this.#schema.virtualTable(name);
    if (virtual && !leavesContentAlone(write, virtual)) this.#readContentOf(name);
    const resolution = inherited ?? write.resolution;
    const moves = write.changesTo(table?.key).length > 0;
    this.#enqueue({ kind, name, assigned, moves, path, resolution });
    if (kind === 'insert' && write.updates) this.#enqueue({ kind: 'update', name, assigned, moves, path, resolution });
    if (table && write.upserts.length > 0) this.#read(table, path);
  }

  #enqueue(event: Event): void {
    const signature = JSON.stringify({ ...event, name: fold(event.name), assigned: [...event.assigned] });
    if (this.#seen.has(signature)) return;
    this.#seen.add(signature);
    this.#pending.push(event);
  }

  #handle(event: Event): void {
    const table = this.#schema.table(event.name);
    const view = this.#schema.view(event.name);
    this.resolutions.add(event.resolution);
    if (table) this.#change(table, event);
    else if (view) this.views.add(view);
    else this.opaque.add(event.name);
    for (const trigger of this.#schema.triggersOn(event.name)) {
      if (fires(trigger, event)) this.#fire(trigger, table, event);
    }
  }

  #change(table: Table, event: Event): void {
    const { kind, path, resolution } = event;
    this.writes.add(table);
    if (kind === 'insert') this.inserts.add(table);
    this.#noteAccess(table, tableProblem(table) ? 'anyKey' : path);
    if (kind !== 'insert' || table.indexes.some((index) => index.kind !== 'INDEX' && index.columns[0] !== table.id)) {
      this.reads.add(table);
    }
    for (const each of table.resolutions) this.resolutions.add(each);
    if (kind !== 'delete' && (resolution === 'Replace' || table.resolutions.has('Replace'))) {
      this.#enqueue({ ...event, kind: 'delete', assigned: new Set(), moves: false });
    }

    const referring = this.#schema.foreignKeysTo(table);
    for (const foreignKey of table.foreignKeys) {
      const parent = this.#schema.table(foreignKey.parent);
      if (parent === undefined || !touches(event, table, foreignKey.columns)) continue;
      this.foreignKeys.add(foreignKey);
      // SQLite looks up a deleted row's parent only to cancel an earlier violation. A delete that sets off nothing
      // else, under an immediate foreign key, has no violation to cancel.
      const alone = this.#pending.length === 1 && referring.length === 0 && !foreignKey.deferred;
      if (kind === 'delete' && alone && this.#schema.triggersOn(table.name).length === 0) continue;
      this.#read(parent, foreignKeyProblem(foreignKey, parent) ? 'anyKey' : path);
    }
    for (const foreignKey of referring) {
      if (touches(event, table, referencedColumns(foreignKey, table))) this.#followToChild(foreignKey, table, event);
    }
  }

  #followToChild(foreignKey: ForeignKey, parent: Table, event: Event): void {
    const { child, columns, onDelete, onUpdate } = foreignKey;
    this.foreignKeys.add(foreignKey);
    let path: AccessPath = parent.key ? event.path : 'foreignKey';
    if (foreignKeyProblem(foreignKey, parent)) path = 'anyKey';
    this.#read(child, path);
    if (event.kind !== 'insert') this.changedParents.add(parent);
    const action = event.kind === 'delete' ? onDelete : onUpdate;
    if (event.kind === 'insert' || action === 'NoAction' || action === 'Restrict') return;

    const kind = event.kind === 'delete' && action === 'Cascade' ? 'delete' : 'update';
    const assigned = new Set(kind === 'update' ? columns.map((column) => fold(column?.name ?? '')) : []);
    const rekeys = kind === 'update' && child.key !== undefined && columns.includes(child.key);
    const follows = action === 'Cascade' && parent.key !== undefined;
    const renumbers = kind === 'update' && child.surrogate !== undefined && columns.includes(child.surrogate);
    if ((rekeys && !follows) || renumbers) path = 'anyKey';
    this.#enqueue({ kind, name: child.name, assigned, moves: rekeys && event.moves, path, resolution: undefined });
  }

  #fire(trigger: Trigger, table: Table | undefined, event: Event): void {
    const { sql, create } = trigger;
    this.triggers.set(trigger.name, trigger);
    walk(create, (node) => node.type !== 'RaiseExpr' || !this.resolutions.add(node.resolve));
    const resolver = new Resolver(this.#schema);
    const root = resolver.blank(sql, undefined, undefined);
    const rows = ['new', 'old'].map((alias) => resolver.row(root, alias, table));
    resolver.expression(root, create.whenClause);
    const writes = create.commands.flatMap((command) => {
      if (command.type !== 'SelectTriggerCmd') return new Write(resolver, command, sql, root);
      resolver.subquery(root, command.select);
      return [];
    });

    const seeds = rows.flatMap((row) => fieldFor(row, table?.key) ?? []).map((field) => [field, true] as const);
    const predicates: Predicate[] = resolver.isIncomplete ? [] : predicatesOf(blocksUnder(root));
    const equated = propagate(predicates, resolver.isIncomplete ? [] : seeds);
    const exactly = propagate(
      predicates.filter(({ exact }) => exact),
      seeds,
    );
    this.exact &&= [...equated.keys()].every((field) => field.column !== field.source.shape?.key || exactly.has(field));
    for (const source of resolver.sources) {
      const { relation } = source;
      if (relation.type === 'opaque' && this.postponed) continue;
      if (relation.type === 'opaque') this.#readContentOf(relation.name);
      if (table?.key && isSingle(source)) this.leavesShard = true;
      if (relation.type === 'table') this.#read(relation.table, keysOf(source, equated) ? event.path : 'anyKey');
      else if (relation.type === 'opaque') this.opaque.add(relation.name);
      else if (relation.type === 'query' && relation.view) this.views.add(relation.view);
    }
    for (const write of writes) {
      if (this.postponed && this.#schema.isVirtual(write.name)) {
        this.leavesShard ||= !!table?.key;
        this.opaque.add(write.name);
        continue;
      }
      this.triggersWriteUnpartitioned ||= !write.table?.key;
      this.leavesShard ||= !!table?.key && !write.table?.key;
      const keyed =
        table?.key && (table.key.notNull || table.key === table.id || !replacesNullKey(write, event.resolution));
      this.#follow(write, keyed && writesOnlyKeysOf(write, equated) ? event.path : 'anyKey', event.resolution);
      if (write.table && write.insertedValuesOf(write.table.id)) this.reads.add(write.table);
    }
  }

  #read(table: Table, path: AccessPath): void {
    this.reads.add(table);
    this.#noteAccess(table, path);
  }

  #readContentOf(index: string): void {
    for (const table of this.#schema.spreadContentOf(index)) this.#read(table, 'anyKey');
  }

  #noteAccess(table: Table, path: AccessPath): void {
    if (table.placement.type !== 'partitioned' || path === 'sameKey') return;
    (path === 'anyKey' ? this.unconfined : this.childrenOfReplicated).add(table);
  }
}

/** Whether every row that a write finds or adds takes its key from one of the `equated` fields, and keeps it. */
function writesOnlyKeysOf(write: Write, equated: ReadonlyMap<Field, unknown>): boolean {
  const { table, target } = write;
  if (table?.key === undefined || write.givesSurrogate || write.repeatsColumn) return false;
  if (write.changesTo(table.key).length > 0 || write.changesTo(table.surrogate).length > 0) return false;
  if (target) return keysOf(target, equated) !== undefined;
  const columnValues = write.insertedValuesOf(table.key);
  return columnValues?.every(({ block, field }) => field && equated.has(field) && comesFromRow(block, field)) ?? false;
}

/** Whether a row that is given NULL for its key gets another: a new id, or the column's default. */
export function replacesNullKey({ table, kind, resolution }: Write, inherited?: ResolveType): boolean {
  if (table?.key === undefined || kind === 'delete') return false;
  if (table.key === table.id) return kind === 'insert';
  return (
    table.key.defaultSql !== undefined && ((inherited ?? resolution) === 'Replace' || table.resolutions.has('Replace'))
  );
}

/** Whether, in every result row of `block`, the field's value comes from a stored row. */
export function comesFromRow(block: SelectBlock, field: Field): boolean {
  return isNeverPadded(field) && (field.source.block !== block || !yieldsRowFromNone(block));
}

function fires({ create: { event } }: Trigger, { kind, assigned }: Event): boolean {
  if (event.type === 'UpdateOfTriggerEvent') return event.columns.some(({ text }) => assigned.has(fold(text)));
  return (
    event.type === { insert: 'InsertTriggerEvent', update: 'UpdateTriggerEvent', delete: 'DeleteTriggerEvent' }[kind]
  );
}

/** Whether an event can change one of the columns. A generated column counts, since it may depend on any other. */
function touches({ kind, assigned }: Event, table: Table, columns: ForeignKey['columns']): boolean {
  const changed = [...assigned].map((name) => table.column(name));
  return kind !== 'update' || columns.some((column) => column?.generated || changed.includes(column));
}
