// Moves rows into and out of a shard's tables when their slots are switched.
//
// A follower does all of that as it replays the switch. A serving shard must keep the switch short, however large a slot
// is. So it inserts the rows of the next switch ahead of time, and deletes those of the last one afterwards, in small
// steps that it does not log. Meanwhile its tables hold *strays*: rows of slots that it does not own. Two rules hide them.
//
// - Strays lie only in tables whose every unique key has the partition key, where they collide with no other row.
// - Only an operation that would give the same result on the whole database runs beside them. Any other removes them first.

import { isThrownBySqlite } from '../../../runtime/realm.js';
import type { Catalog } from '../../../sql/catalog/catalog.js';
import type { ExactValue } from '../../../sql/values.js';
import type { StoredTable } from '../schema/table.js';
import type { EngineParts } from './engine-parts.js';
import { PAGE } from './scan.js';
import { TransferTable } from './transfer-tables.js';

/** A condition on a hidden table, with its parameters. */
type Condition = readonly [where: string, params: readonly ExactValue[]];
/** A range has one bound on each side, since SQLite might seek by the wider of two. */
type Range = readonly [lower: Condition, upper: Condition];

/** The rows that a destination is inserting ahead of a switch. */
interface Preparation {
  /** The catalog before the switch. The preparation counts only while this is the live one. */
  readonly catalog: Catalog;
  readonly below: number;
  /** Only the rows with a stamp up to this one are inserted. */
  readonly stamp: bigint;
  /** The position of the table that is being filled, and the last hidden row that it has been given. */
  table: number;
  last: readonly ExactValue[] | undefined;
  /** Its rows have been removed again, though a rollback may have brought them back. */
  isAbandoned: boolean;
}

/** A step of one statement moves this many times the rows of a page, since none of them passes through JavaScript. */
const PAGES_PER_STEP = 2;

export class Switcher {
  readonly #engine: EngineParts;
  #preparation: Preparation | undefined;
  /** The catalogs under which the tables are known to have no strays, and the hidden tables no rows of switched slots. */
  #cleanUnder: Catalog | undefined;
  #sweptUnder: Catalog | undefined;

  constructor(engine: EngineParts) {
    this.#engine = engine;
  }

  get mayHaveStrays(): boolean {
    const { catalog } = this.#engine.schema;
    return catalog.resharding?.transfer !== undefined && catalog !== this.#cleanUnder;
  }

  removeStrays(): void {
    const { connection, schema } = this.#engine;
    const preparation = this.#livePreparation;
    const range = preparation ? this.#nextSlots(preparation.below) : this.#isGiving && this.#switchedSlots;
    if (preparation) preparation.isAbandoned = true;
    if (range) this.#inTables(() => this.#takeOut(this.#tablesWithStrays, range));
    if (!connection.inTransaction) this.#cleanUnder = schema.catalog;
  }

  /** Inserts the next few rows of the slots below `below`. Returns whether none are left to insert. */
  prepare(below: number, stamp: number): boolean {
    const { catalog } = this.#engine.schema;
    if (this.#livePreparation === undefined) {
      this.#preparation = { catalog, below, stamp: BigInt(stamp), table: 0, last: undefined, isAbandoned: false };
    }
    const preparation = this.#livePreparation;
    const moving = preparation && this.#tablesWithStrays[preparation.table];
    if (!moving || preparation.isAbandoned) return true;
    const [range, last] = this.#firstRows(moving, this.#nextSlots(preparation.below), preparation.last);
    this.#cleanUnder = undefined;
    try {
      this.#inTables(() => this.#putIn(moving, [...range, ['stamp <= ?', [preparation.stamp]]]));
    } catch (error) {
      // Two rows can share a unique value while one of them is out of date.
      if (!isThrownBySqlite(error)) throw error;
      this.removeStrays();
    }
    preparation.last = last;
    if (last === undefined) preparation.table++;
    return false;
  }

  /** Call it before the catalog changes. With `defers`, what can wait is left to `sweep`. */
  switchSlots(below: number, defers: boolean): void {
    const range = this.#nextSlots(below);
    const tables = TransferTable.allOf(this.#engine.schema);
    const preparation = this.#livePreparation;
    const isPrepared =
      preparation?.below === below && !preparation.isAbandoned && preparation.table === this.#tablesWithStrays.length;
    if (preparation && !isPrepared) this.removeStrays();
    this.#inTables(() => {
      for (const moving of tables) {
        const mayStray = this.#mayHoldStrays(moving.table);
        if (this.#isSource) {
          if (this.#isGiving && !(defers && mayStray)) this.#takeOut([moving], range);
        } else if (isPrepared && mayStray) {
          const late: Condition[] = [...range, ['stamp > ?', [preparation.stamp]]];
          this.#takeOut([moving], late);
          this.#putIn(moving, late);
        } else {
          this.#putIn(moving, range);
        }
        // The followers have none of what is left to `sweep`, so no logged write may meet it. A key without its slot could.
        if (!defers || !moving.hasSlotInKey) this.#forget(moving, range);
      }
    });
  }

  /** Deletes the next few of the rows that switches have left behind. Returns whether none are left. */
  sweep(): boolean {
    const { connection, schema } = this.#engine;
    if (this.#sweptUnder === schema.catalog) return true;
    for (const moving of TransferTable.allOf(schema)) {
      const [range] = this.#firstRows(moving, this.#switchedSlots, undefined);
      let forgotten = 0;
      this.#inTables(() => {
        if (this.#isGiving && this.mayHaveStrays && this.#mayHoldStrays(moving.table)) this.#takeOut([moving], range);
        forgotten = this.#forget(moving, range);
      });
      if (forgotten > 0) return false;
    }
    if (!connection.inTransaction) this.#sweptUnder = schema.catalog;
    return true;
  }

  get #livePreparation(): Preparation | undefined {
    return this.#preparation?.catalog === this.#engine.schema.catalog ? this.#preparation : undefined;
  }

  get #isSource(): boolean {
    return this.#engine.schema.catalog.resharding?.transfer?.source === this.#engine.shard;
  }

  /** Whether this shard loses the rows that it sends. */
  get #isGiving(): boolean {
    return this.#isSource && this.#engine.schema.catalog.resharding?.transfer?.tables === 'partitioned';
  }

  get #tablesWithStrays(): TransferTable[] {
    return TransferTable.allOf(this.#engine.schema).filter(({ table }) => this.#mayHoldStrays(table));
  }

  /** Nothing else uses the tables of a shard that has yet to join. */
  #mayHoldStrays({ columns, key, partitionColumn, indexes }: StoredTable): boolean {
    const { shard, schema } = this.#engine;
    if (shard >= schema.catalog.shards) return true;
    const hasPartitionKey = indexes.map(
      ({ unique, parts }) => !unique || parts.some(({ name }) => name === columns[partitionColumn]),
    );
    return key.includes(partitionColumn) && !hasPartitionKey.includes(false);
  }

  get #switchedBelow(): number {
    return this.#engine.schema.catalog.resharding?.transfer?.below ?? 0;
  }

  get #switchedSlots(): Range {
    return slotsBetween(0, this.#switchedBelow);
  }

  #nextSlots(below: number): Range {
    return slotsBetween(this.#switchedBelow, below);
  }

  /** Narrows a range to one step's rows after a row. Returns the last of them too, unless the range ends there. */
  #firstRows(
    { hidden, keyColumns }: TransferTable,
    [start, upper]: Range,
    after: readonly ExactValue[] | undefined,
  ): [range: Range, last: ExactValue[] | undefined] {
    const order = ['slot', ...keyColumns];
    const compared = (operator: string): string => `(${order}) ${operator} (${order.map(() => '?')})`;
    const lower: Condition = after ? [compared('>'), after] : start;
    const [where, params] = allOf([lower, upper]);
    const offset = PAGES_PER_STEP * PAGE.rows;
    const select = `SELECT ${order} FROM ${hidden.reference} WHERE ${where} ORDER BY ${order} LIMIT 1 OFFSET ${offset}`;
    const statement = this.#engine.sqlite.prepare<ExactValue[], ExactValue[]>(select).raw().safeIntegers();
    const last = statement.get(...params);
    return [[lower, last ? [compared('<='), last] : upper], last];
  }

  #putIn(moving: TransferTable, conditions: readonly Condition[]): void {
    const [where, params] = allOf(conditions);
    this.#run(moving.insertSql(where), params);
  }

  #takeOut(tables: readonly TransferTable[], conditions: readonly Condition[]): void {
    const [where, params] = allOf(conditions);
    for (const moving of tables) this.#run(moving.deleteSql(where), params);
  }

  #forget({ hidden }: TransferTable, range: Range): number {
    const [where, params] = allOf(range);
    return this.#run(`DELETE FROM ${hidden.reference} WHERE ${where}`, params);
  }

  #run(sql: string, params: readonly ExactValue[]): number {
    return this.#engine.sqlite.prepare(sql).run(...params).changes;
  }

  /** The rows were accepted once, so no trigger, foreign key, CHECK constraint or size limit applies to them again. */
  #inTables(steps: () => void): void {
    const { connection } = this.#engine;
    this.#engine.ready('inert');
    connection.withoutChecks(() => connection.withoutSizeLimit(steps));
  }
}

function slotsBetween(from: number, below: number): Range {
  return [
    ['slot >= ?', [BigInt(from)]],
    ['slot < ?', [BigInt(below)]],
  ];
}

function allOf(conditions: readonly Condition[]): Condition {
  return [conditions.map(([where]) => where).join(' AND '), conditions.flatMap(([, params]) => params)];
}
