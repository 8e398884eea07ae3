// Collects the obligations of one step, which is an operation or a procedure call, from the rows that it changes.

import type { SprintError } from '../../../runtime/sprint-error.js';
import type { Reference } from '../../../sql/constraints/constraints.js';
import {
  checkFor,
  entryChanges,
  entryOf,
  type Obligations,
  type ReferenceCheck,
  sameTuple,
  type VirtualWrite,
} from '../../../sql/constraints/obligations.js';
import type { Tuple } from '../../../sql/constraints/projection.js';
import { unsupported } from '../../../sqlite/errors.js';
import { bytesOf, type ShardLimits } from '../../../sqlite/limits.js';
import type { KeyCheck } from '../capture/key-check.js';
import type { RowHistory, TouchedRows } from '../capture/touched-rows.js';
import type { StatementEffects } from '../compile/effects.js';
import type { RowChange } from '../row-changes/apply.js';
import type { ShardSchema } from '../schema/schema.js';
import { type SpanningConstraints, spanningConstraintsOf } from '../schema/spanning-constraints.js';
import type { StoredTable } from '../schema/table.js';

/**
 * Is thrown when a write meets something that only the client can decide. It is not an Error, since a stack trace is
 * costly.
 */
export const SPANS = { message: 'A constraint spans shards.' };

/** The parts of a `StorageEngine` that finding obligations needs. */
interface Shard {
  readonly shard: number;
  readonly schema: ShardSchema;
  readonly keyCheck: KeyCheck;
  readonly limits: ShardLimits;
}

/** What a check takes in a message, besides its table's name and its tuple. */
const CHECK_BYTES = 40;

type ChangedRows = Pick<TouchedRows, 'historiesIn'>;

export class ObligationList {
  readonly obligations: Obligations = { entries: [], references: [], virtualWrites: [] };
  readonly #engine: Shard;
  #bytes = 0;
  /** The tables in which the client will look for parents or children. */
  readonly #checkedTables = new Set<string>();

  constructor(engine: Shard) {
    this.#engine = engine;
  }

  get isEmpty(): boolean {
    return !this.hasConstraints && this.obligations.virtualWrites.length === 0;
  }

  get hasConstraints(): boolean {
    return this.obligations.entries.length + this.obligations.references.length > 0;
  }

  addVirtualWrites(writes: readonly VirtualWrite[]): void {
    for (const write of writes) {
      this.obligations.virtualWrites.push(write);
      this.#charge(bytesOf(write[1]));
    }
  }

  /** Throws if a statement could change the result of a check that an earlier one has left to the client. */
  admit({ written, directColumns, inserts }: StatementEffects): void {
    // An UPDATE with direct capture sets no column of a foreign key. An upsert may add a parent all the same.
    if ((inserts || !directColumns?.length) && written.some(({ name }) => this.#checkedTables.has(name))) throw SPANS;
  }

  /** Throws if a row that shares a unique value with a new one is not locked, and so may not even be committed. */
  checkRival({ spanning }: StatementEffects, table: StoredTable, row: Tuple): void {
    if (spanning?.get(table)?.indexes.length && !this.#engine.keyCheck.isLocked(row[table.partitionColumn]))
      throw SPANS;
  }

  /** Adds the obligations of a statement that has ended. */
  addStatement({ spanning }: StatementEffects, touched: ChangedRows): void {
    for (const [table, constraints] of spanning ?? []) this.#addHistories(constraints, touched.historiesIn(table));
  }

  #addHistories(constraints: SpanningConstraints, histories: Iterable<RowHistory>): void {
    for (const history of histories) {
      const [before, after] = [history[0], history.at(-1)];
      for (const index of constraints.indexes) {
        const entries = history.map((row) => entryOf(index, row));
        requireOneChange(entries);
        for (const change of entryChanges(index, entries[0], entries.at(-1))) {
          const [name, hash, key] = change;
          this.obligations.entries.push(change);
          this.#charge(bytesOf([name, hash, key]));
        }
      }
      for (const reference of constraints.toParents) {
        const check = checkFor(reference, 'child', before, after);
        if (check && !this.#holdsParent(reference, check.tuple)) this.#addCheck(check, reference.parentTable.name);
      }
      for (const reference of constraints.fromChildren) {
        requireOneChange(history.map((row) => reference.sides?.parent.projection.of(row)));
        const check = checkFor(reference, 'parent', before, after);
        if (check) this.#addCheck(check, check.child);
      }
    }
  }

  /** Adds the entries of rows that are about to be applied. Their sender has seen to the foreign keys. */
  addRowChanges(changes: readonly RowChange[]): void {
    const { parsed, catalog } = this.#engine.schema;
    for (const stored of new Set(catalog.globalIndexes?.length ? changes.map(({ table }) => table) : [])) {
      const indexes = spanningConstraintsOf(parsed, stored, false)?.indexes ?? [];
      for (const { table, before, after } of indexes.length > 0 ? changes : []) {
        if (table !== stored) continue;
        const old = before && table.read(table.keyOf(before));
        for (const index of indexes)
          this.obligations.entries.push(...entryChanges(index, entryOf(index, old), entryOf(index, after, false)));
      }
    }
  }

  #addCheck(check: ReferenceCheck, checkedTable: string): void {
    this.obligations.references.push(check);
    this.#checkedTables.add(checkedTable);
    this.#charge(CHECK_BYTES + check.child.length + bytesOf(check.tuple));
  }

  /** The obligations travel in a result, and one that is too large for a frame would never arrive. */
  #charge(bytes: number): void {
    this.#bytes += bytes;
    // The statement has ended, so this must be nothing that a procedure can catch.
    if (this.#bytes > this.#engine.limits.resultBytes) throw SPANS;
  }

  /** Whether the parent is on this shard, and among the rows that the operation has locked. */
  #holdsParent({ parentTable, sides }: Reference, tuple: Tuple): boolean {
    const { shard, schema, keyCheck } = this.#engine;
    const { name, key } = parentTable;
    if (sides === undefined || (key === undefined && shard !== 0)) return false;
    const { projection } = sides.parent;
    const found = schema
      .table(name)
      ?.statement(`parent ${projection.parts.map(({ sql, collation }) => sql + collation)}`, () =>
        projection.select(key ? [key] : [], 1),
      )
      .get(...tuple);
    return found !== undefined && (key === undefined || keyCheck.isLocked(found[1]));
  }
}

/** A tuple that a row had only for a while shows in no obligation, although SQLite would have checked it. */
function requireOneChange(tuples: readonly (Tuple | undefined)[]): void {
  const changes = tuples.filter((tuple, at) => at > 0 && !sameTuple(tuples[at - 1], tuple));
  if (changes.length > 1) throw SPANS;
}

/**
 * For a statement whose sender expected no obligations. Having some would be a mistake of the planner's, and keeping the
 * rows would break a constraint. The statement has ended, so the caller must roll back.
 */
export function refuseObligations(engine: Shard, effects: StatementEffects, touched: ChangedRows): void {
  const list = new ObligationList(engine);
  list.addStatement(effects, touched);
  if (!list.isEmpty) throw unforeseenObligations();
}

export function unforeseenObligations(): SprintError {
  return unsupported('The write involves a constraint that spans shards, which was not foreseen, so it was undone.');
}
