// Checks every row that an operation changes against what its sender promised. The client's planner chooses the
// shard and the keys to lock. Unchecked, a mistake of the planner's would store a row where no lookup finds it, or
// change a row that another transaction has locked.
//
// A row may always leave a shard on which it does not belong. That is how PARTITION moves rows.

import type { SprintError } from '../../../runtime/sprint-error.js';
import type { Catalog } from '../../../sql/catalog/catalog.js';
import { keyOf, shardOf } from '../../../sql/catalog/keys.js';
import type { ExactValue, Key } from '../../../sql/values.js';
import { unsupported } from '../../../sqlite/errors.js';
import { narrow } from '../../../sqlite/integers.js';
import type { StoredRow, StoredTable } from '../schema/table.js';

/** Up to this many keys, searching the list is quicker than making a set of it. */
const FEW_KEYS = 8;

export class KeyCheck {
  readonly #shard: number;
  readonly #catalog: () => Catalog;
  #keys: readonly Key[] | undefined;
  #keySet: ReadonlySet<Key> | undefined;

  constructor(shard: number, catalog: () => Catalog) {
    this.#shard = shard;
    this.#catalog = catalog;
  }

  /** Call it before each operation, with the keys that it is locked for. Without keys, whole tables are locked. */
  start(keys: readonly Key[] | undefined): void {
    this.#keys = keys;
    this.#keySet = undefined;
  }

  /** Checks a row as it is to be stored. */
  checkNewRow(table: StoredTable, row: StoredRow): void {
    if (table.placement === 'partitioned') this.#checkNewKey(table, row[table.partitionColumn]);
    else if (table.placement === 'single') this.checkSingle(table.name);
  }

  /** Checks a row as it was before it was deleted or updated. */
  checkOldRow(table: StoredTable, row: StoredRow): void {
    if (table.placement === 'partitioned') this.#checkLocked(table, row[table.partitionColumn]);
  }

  /** `values` holds the old and the new value of each of `columns` in turn, and then those of `StoredTable.locator`. */
  checkUpdate(table: StoredTable, columns: readonly number[], values: StoredRow): void {
    if (table.placement === 'single') this.checkSingle(table.name);
    if (table.placement !== 'partitioned') return;
    const assigned = columns.indexOf(table.partitionColumn);
    if (assigned >= 0) this.#checkLocked(table, values[2 * assigned]);
    const place = assigned >= 0 ? 2 * assigned + 1 : 2 * columns.length + table.locator.indexOf(table.partitionColumn);
    this.#checkNewKey(table, values[place]);
  }

  /** Whether the operation has locked the rows with this value of their partition key. */
  isLocked(value: ExactValue | undefined): boolean {
    return this.#isLocked(keyOf(value ?? null));
  }

  /** Checks a write to a table that is neither partitioned nor replicated. */
  checkSingle(table: string): void {
    if (this.#shard !== 0)
      throw misrouted(`${table} belongs on shard 0, and was to be written on shard ${this.#shard}`);
  }

  #checkNewKey(table: StoredTable, value: ExactValue | undefined): void {
    const home = shardOf(this.#checkLocked(table, value), this.#catalog());
    if (home !== this.#shard) {
      throw misrouted(`A row of ${table.name} belongs on shard ${home}, and was to be stored on shard ${this.#shard}`);
    }
  }

  #checkLocked(table: StoredTable, value: ExactValue | undefined): Key {
    const key = keyOf(typeof value === 'bigint' ? narrow(value) : (value ?? null));
    if (!this.#isLocked(key)) throw misrouted(`A row of ${table.name} was to change, and its key was not locked`);
    return key;
  }

  #isLocked(key: Key): boolean {
    const keys = this.#keys;
    if (keys === undefined) return true;
    if (keys.length <= FEW_KEYS) return keys.includes(key);
    this.#keySet ??= new Set(keys);
    return this.#keySet.has(key);
  }
}

function misrouted(what: string): SprintError {
  return unsupported(`${what}, so the statement was undone. Give each row's partition key as a value or parameter.`);
}
