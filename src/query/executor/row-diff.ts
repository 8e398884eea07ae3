// Compares a scratch database before and after a write, and turns the difference into operations for the shards that
// held the changed rows and the shards that must hold them now.

import type { Operation, TableImages } from '../../protocol/operations.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { keyOf, shardOf } from '../../sql/catalog/keys.js';
import type { Table } from '../../sql/catalog/table.js';
import { MAX_GATHERED_ROWS } from '../../sql/limits.js';
import type { ExactValue, Key } from '../../sql/values.js';
import { allShards } from '../plan.js';
import { reservations } from './ids.js';
import { namesOf, selectFrom, signatureOf } from './row-fetcher.js';
import { type ScratchDatabase, scratchIsFull } from './scratch.js';

type Row = ExactValue[];

export type RowChange = readonly [table: Table, before: Row | undefined, after: Row | undefined];

/** Allows for all the rows that may be fetched, and as many new ones. Triggers could otherwise add any number. */
const MAX_ROWS = 2 * MAX_GATHERED_ROWS;

interface ShardChanges {
  readonly reserved: Operation[];
  readonly images: Map<Table, TableImages>;
  readonly keys: Set<Key>;
}

export class RowDiff {
  /** The changed rows, once `operations` has found them. */
  readonly changes: RowChange[] = [];
  readonly #scratch: ScratchDatabase;
  readonly #catalog: Catalog;
  readonly #before: Map<Table, Map<string, Row>>;
  readonly #shards = new Map<number, ShardChanges>();

  /** Records the tables' rows before the write. */
  constructor(scratch: ScratchDatabase, tables: Iterable<Table>, catalog: Catalog) {
    this.#scratch = scratch;
    this.#catalog = catalog;
    this.#before = new Map([...tables].map((table) => [table, this.#rowsOf(table)]));
  }

  operations(): Map<number, Operation[]> {
    for (const [table, before] of this.#before) {
      const after = this.#rowsOf(table);
      const arrivals: Row[] = [];
      for (const identity of new Set([...before.keys(), ...after.keys()])) {
        const [old, row] = [before.get(identity), after.get(identity)];
        if (old && row && signatureOf(old) === signatureOf(row)) continue;
        this.changes.push([table, old, row]);
        const from = old ? this.#shardsHolding(table, old) : [];
        const to = row ? this.#shardsHolding(table, row) : [];
        for (const shard of new Set([...from, ...to])) {
          const images = {
            before: from.includes(shard) ? old : undefined,
            after: to.includes(shard) ? row : undefined,
          };
          this.#imagesOf(shard, table).rows.push(images);
          if (images.after && !images.before) arrivals.push(images.after);
        }
      }
      this.#reserve(table, arrivals);
    }
    return new Map(
      [...this.#shards].map(([shard, { reserved, images, keys }]) => {
        const apply: Operation = { type: 'apply', images: [...images.values()], keys: [...keys] };
        return [shard, images.size > 0 ? [...reserved, apply] : reserved];
      }),
    );
  }

  #reserve(table: Table, arrivals: readonly Row[]): void {
    if (table.surrogate === undefined) return;
    const position = table.imageColumns.indexOf(table.surrogate);
    const ids = arrivals.map((row) => row[position] ?? null);
    for (const [shard, operations] of reservations(table, ids, this.#catalog))
      this.#changesOf(shard).reserved.push(...operations);
  }

  #shardsHolding(table: Table, row: Row): number[] {
    if (table.key === undefined) return table.placement.type === 'replicated' ? allShards(this.#catalog) : [0];
    const key = keyOf(row[table.imageColumns.indexOf(table.key)] ?? null);
    const shard = shardOf(key, this.#catalog);
    this.#changesOf(shard).keys.add(key);
    return [shard];
  }

  #imagesOf(shard: number, table: Table): TableImages {
    const { images } = this.#changesOf(shard);
    const known = images.get(table) ?? { table: table.name, columns: namesOf(table.imageColumns), rows: [] };
    images.set(table, known);
    return known;
  }

  #changesOf(shard: number): ShardChanges {
    const changes = this.#shards.get(shard) ?? { reserved: [], images: new Map(), keys: new Set() };
    this.#shards.set(shard, changes);
    return changes;
  }

  #rowsOf(table: Table): Map<string, Row> {
    const positions = table.identity.map((column) => table.imageColumns.indexOf(column));
    const select = this.#scratch.prepare(`${selectFrom(table, table.imageColumns)} LIMIT ${MAX_ROWS + 1}`);
    const rows = [...select.iterate([], true)];
    if (rows.length > MAX_ROWS) throw scratchIsFull();
    return new Map(rows.map((row) => [signatureOf(positions.map((position) => row[position] ?? null)), row]));
  }
}
