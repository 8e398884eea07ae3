// Finds every table that a write can touch through triggers, foreign keys and conflicts, and whether the rows that it
// touches there have the same partition keys as the rows that it writes itself.
//
// A shard's SQLite does not know the foreign keys that span shards. So a write has two sets of effects: those that it
// has on a shard, and those that it has in the client, where every foreign key is followed.

import type { ResolveType } from 'sqlite3-parser';
import { blocksUnder, type Field, fieldFor, type SelectBlock } from '../binder/query.js';
import { Resolver } from '../binder/resolver.js';
import { Write } from '../binder/write.js';
import type { Schema, Trigger, View } from '../catalog/schema.js';
import { type ForeignKey, hasAction, referencedColumns, type Table } from '../catalog/table.js';
import { constraintsOf, type Reference } from '../constraints/constraints.js';
import { fold } from '../names.js';
import { walk } from '../syntax/tree.js';
import { isNeverPadded, isSingle, keysOf, yieldsRowFromNone } from './co-location.js';
import { type PostponedSteps, postponedStepsOf } from './postponed-steps.js';
import { type Predicate, predicatesOf, propagate } from './predicates.js';
import { Spanning } from './spanning.js';
import { type TriggerLookup, TriggerRows } from './trigger-rows.js';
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
  readonly triggerLookups: TriggerLookup[] = [];
  /** The tables of which a trigger may use any row. */
  readonly scannedByTriggers = new Set<Table>();
  /** False if the binder met a construct in a trigger that it does not model. */
  areTriggersResolved = true;
  readonly spanning = new Spanning();
  /** Whether the effects on a shard lack some that the write has in the client. */
  skipsForeignKeys = false;
  readonly #schema: Schema;
  readonly #isOnShard: boolean;
  /** The virtual tables that postponed steps write. */
  readonly #maintained = new Set<string>();
  readonly #seen = new Set<string>();
  readonly #pending: Event[] = [];

  constructor(schema: Schema, write: Write, where: 'shard' | 'client') {
    this.#schema = schema;
    this.postponed = postponedStepsOf(schema, write);
    this.#isOnShard = where === 'shard';
    this.#follow(write, write.table?.key ? 'sameKey' : 'anyKey', undefined);
    // Events are queued, because recursion along a long chain of tables would overflow the stack.
    for (const event of this.#pending) this.#handle(event);
    // A write to no partitioned table can run on shard 0, where nothing need be postponed.
    if (![...this.writes].some(({ key }) => key)) for (const name of this.#maintained) this.opaque.add(name);
    else if (this.#maintained.size > 0) this.spanning.postponed = this.postponed;
    this.spanning.noteResolutions(this.resolutions);
    // The check that no child is left comes after the statement, when it may have removed a child that an action
    // would have met.
    this.spanning.inClientFor.foreignKeys ||= [...this.spanning.parents].some(
      ({ foreignKey }) => hasAction(foreignKey) && this.writes.has(foreignKey.child),
    );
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
    if (table === undefined || write.upserts.length === 0) return;
    this.#read(table, path);
    // With a choice of what to do, it matters which of a row's conflicts SQLite meets first.
    const [upsert, second] = write.upserts;
    const chooses = second !== undefined || resolution !== undefined || (write.updates && !upsert?.index);
    if (constraintsOf(this.#schema, table).globalIndexes.length > 0)
      this.spanning.inClientFor.indexes ||= chooses || this.#hidesConflicts(table);
  }

  /** Whether a row's unique values can differ from those for which change capture looks up conflicting rows. */
  #hidesConflicts(table: Table): boolean {
    const precedesUpdate = ({ create }: Trigger): boolean =>
      create.event.type.startsWith('Update') && create.time !== 'After';
    return (
      constraintsOf(this.#schema, table).globalIndexes.some(({ projection }) =>
        projection.parts.some(({ column }) => column === undefined || column.generated),
      ) || this.#schema.triggersOn(table.name).some(precedesUpdate)
    );
  }

  #noteGlobalIndexes(table: Table, event: Event): void {
    const { kind, assigned, moves, resolution } = event;
    const changed = [...assigned].map((name) => table.column(name));
    const touchesAll = moves || touches(event, table, table.identity);
    const indexes = constraintsOf(this.#schema, table).globalIndexes.filter(
      ({ projection }) =>
        touchesAll || changed.some((column) => column === table.key || projection.mayDependOn(column)),
    );
    for (const index of indexes) this.spanning.indexes.add(index);
    this.spanning.mustEnter ||= kind !== 'update' && indexes.some(({ projection }) => projection.where === undefined);
    if (indexes.length === 0 || kind === 'delete') return;
    const resolves = (each: ResolveType | undefined): boolean => each !== undefined && each !== 'Abort';
    this.spanning.inClientFor.indexes ||=
      [...table.resolutions].some(resolves) || (resolves(resolution) && this.#hidesConflicts(table));
  }

  /** Notes a foreign key if it spans shards, and returns whether to follow it. */
  #admits(reference: Reference, side: 'children' | 'parents' | undefined): boolean {
    if (!reference.spansShards) return true;
    if (side) this.spanning[side].add(reference);
    // Only the client's SQLite can report a mismatch.
    if (reference.sides === undefined) this.spanning[side ?? 'children'].add(reference);
    this.spanning.inClientFor.foreignKeys ||= reference.sides === undefined;
    this.skipsForeignKeys ||= this.#isOnShard;
    return !this.#isOnShard;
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
    this.#noteAccess(table, path);
    this.#noteGlobalIndexes(table, event);
    if (kind !== 'insert' || table.indexes.some((index) => index.kind !== 'INDEX' && index.columns[0] !== table.id)) {
      this.reads.add(table);
    }
    for (const each of table.resolutions) this.resolutions.add(each);
    const { toParents, fromChildren } = constraintsOf(this.#schema, table);
    if (kind !== 'delete' && (resolution === 'Replace' || table.resolutions.has('Replace'))) {
      this.#enqueue({ ...event, kind: 'delete', assigned: new Set(), moves: false });
      // A parent that is replaced by its equal looks unchanged, and yet sets off the actions.
      this.spanning.inClientFor.foreignKeys ||= fromChildren.some(
        (each) => each.spansShards && hasAction(each.foreignKey),
      );
    }

    // A shard reports the obligations of a row whose identity has changed as those of a deletion and an insertion.
    if (kind === 'update' && touches(event, table, table.identity)) {
      for (const each of toParents) if (each.spansShards) this.spanning.children.add(each);
      for (const each of fromChildren) if (each.spansShards) this.spanning.parents.add(each);
    }
    for (const reference of toParents) {
      const { foreignKey, parentTable, spansShards } = reference;
      if (!touches(event, table, foreignKey.columns)) continue;
      if (!this.#admits(reference, kind === 'delete' ? undefined : 'children')) continue;
      this.foreignKeys.add(foreignKey);
      // SQLite looks up a deleted row's parent only to cancel an earlier violation. A delete that sets off nothing
      // else, under an immediate foreign key, has no violation to cancel.
      const alone = this.#pending.length === 1 && fromChildren.length === 0 && !foreignKey.deferred;
      if (kind === 'delete' && alone && this.#schema.triggersOn(table.name).length === 0) continue;
      this.#read(parentTable, spansShards ? 'anyKey' : path);
    }
    for (const reference of fromChildren) {
      if (!touches(event, table, referencedColumns(reference.foreignKey, table))) continue;
      if (this.#admits(reference, kind === 'insert' ? undefined : 'parents')) this.#followToChild(reference, event);
    }
  }

  #followToChild({ foreignKey, parentTable: parent, spansShards }: Reference, event: Event): void {
    const { child, columns, onDelete, onUpdate } = foreignKey;
    this.foreignKeys.add(foreignKey);
    let path: AccessPath = parent.key ? event.path : 'foreignKey';
    if (spansShards) path = 'anyKey';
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
    const isNew = !this.triggers.has(trigger.name);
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

    const predicates: Predicate[] = resolver.isIncomplete ? [] : predicatesOf(blocksUnder(root));
    const triggerRows = new TriggerRows(this.#schema, create, rows, predicates);
    const withRowsKey = [...rows, ...resolver.sources.filter((source) => triggerRows.isFiringRow(source))];
    const seeds = withRowsKey.flatMap((row) => fieldFor(row, table?.key) ?? []).map((field) => [field, true] as const);
    const equated = propagate(predicates, resolver.isIncomplete ? [] : seeds);
    this.areTriggersResolved &&= !resolver.isIncomplete;
    for (const source of resolver.sources) {
      const { relation } = source;
      if (relation.type === 'opaque' && this.postponed) continue;
      if (relation.type === 'opaque') this.#readContentOf(relation.name);
      if (table?.key && isSingle(source)) this.leavesShard = true;
      if (relation.type === 'table' && isNew) {
        const lookup = triggerRows.lookupFor(source);
        if (lookup) this.triggerLookups.push(lookup);
        else this.scannedByTriggers.add(relation.table);
      }
      if (relation.type === 'table') this.#read(relation.table, keysOf(source, equated) ? event.path : 'anyKey');
      else if (relation.type === 'opaque') this.opaque.add(relation.name);
      else if (relation.type === 'query' && relation.view) this.views.add(relation.view);
    }
    for (const write of writes) {
      if (this.postponed && this.#schema.isVirtual(write.name)) {
        this.leavesShard ||= !!table?.key && !(this.postponed.commute && event.path === 'sameKey');
        this.#maintained.add(write.name);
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
