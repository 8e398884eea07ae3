// Changes a table's placement, and moves its rows to match, inside the caller's transaction.

import type { Operation, TableImages } from '../../protocol/operations.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { isSamePlacement, type Placement } from '../../sql/catalog/catalog.js';
import { keyOf, shardOf } from '../../sql/catalog/keys.js';
import type { PlacementStatement } from '../../sql/catalog/placement-statement.js';
import { Schema } from '../../sql/catalog/schema.js';
import type { Column, Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import type { ExactValue } from '../../sql/values.js';
import { buildGlobalIndexes } from '../constraints/index-build.js';
import { needsRecount } from '../executor/deferred.js';
import { highestOf } from '../executor/ids.js';
import { pagesOf } from '../executor/pages.js';
import { namesOf } from '../executor/row-fetcher.js';
import { allShards, exactStatement, scatter, waitForAll } from '../plan.js';
import type { ShardAccess } from '../route.js';

type Row = ExactValue[];

/** If this fails, the caller must roll back what it has done. */
export async function changePlacement(
  access: ShardAccess,
  { table: name, placement: wanted }: PlacementStatement,
): Promise<void> {
  const { catalog } = access;
  const table = placeable(new Schema(catalog), name);
  const key = wanted.type === 'partitioned' ? keyColumn(table, wanted.column) : undefined;
  const placement: Placement = key && wanted.type === 'partitioned' ? { ...wanted, column: key.name } : wanted;
  const staysPut = isSamePlacement(table.placement, placement);
  if (staysPut && table.placement.provisional === placement.provisional) return;

  if (needsRecount(access)) await scatter(access, allShards(catalog), () => ({ type: 'recount' }));
  const shards = allShards(catalog);
  await scatter(access, shards, () => ({ type: 'place', table: table.name, placement }));
  if (shards.length > 1 && !staysPut) await moveRows(access, table, placement, key);
  await buildGlobalIndexes(access, catalog);
}

async function moveRows(
  access: ShardAccess,
  table: Table,
  placement: Placement,
  key: Column | undefined,
): Promise<void> {
  const { catalog } = access;
  const shards = allShards(catalog);
  const { type: was } = table.placement;
  await shareHighestId(access, table, placement);
  const mover = new RowMover(access, table);
  // Rows are collected on shard 0 before they are copied from there, so that no row is copied twice.
  if (was === 'replicated') await mover.move(shards.slice(1), () => []);
  if (was === 'partitioned' && key === undefined) await mover.move(shards.slice(1), () => [0]);
  if (placement.type === 'replicated') await mover.move([0], () => shards);
  if (key) {
    const position = table.imageColumns.indexOf(key);
    await mover.move(was === 'partitioned' ? shards : [0], (row) => [shardOf(keyOf(row[position] ?? null), catalog)]);
  }
}

function placeable(schema: Schema, name: string): Table {
  const table = schema.table(name);
  if (table?.identity.length) return table;
  if (table)
    throw new SprintError('UNSUPPORTED', `The columns of ${name} hide every name of its rowid. Rename one of them.`);
  if (schema.view(name)) throw new SprintError('UNSUPPORTED', `${name} is a view. Place the tables that it reads.`);
  if (!schema.isVirtual(name)) throw new SprintError('SQLITE_ERROR', `no such table: ${name}`);
  throw new SprintError(
    'UNSUPPORTED',
    `${name} is a virtual table, which stays on shard 0. Only ordinary tables can be placed.`,
  );
}

function keyColumn(table: Table, name: string): Column {
  const column = table.column(name);
  if (column === undefined || column === table.hiddenId)
    throw new SprintError('SQLITE_ERROR', `no such column: ${name}`);
  if (!column.generated) return column;
  throw new SprintError(
    'UNSUPPORTED',
    `${table.name} cannot be partitioned on ${name}, a generated column. Use an ordinary column.`,
  );
}

/** Tells the shards that will generate the table's ids to start above every id that the table has had. */
export async function shareHighestId(access: ShardAccess, table: Table, placement: Placement): Promise<void> {
  if (table.id === undefined) return;
  const shards = allShards(access.catalog);
  const counted = table.autoIncrement ? ' UNION ALL SELECT seq FROM sqlite_sequence WHERE name = ?' : '';
  const sql = `SELECT max(${quoteName(table.id.name)}) FROM ${quoteName(table.name)}${counted}`;
  const results = await scatter(access, shards, () => exactStatement(sql, counted ? [table.name] : []));
  const id = highestOf(results.flatMap(({ rows }) => rows.flat()));
  if (id === 0n) return;
  if (placement.type === 'partitioned')
    await scatter(access, shards, () => ({ type: 'reserve', table: table.name, id }));
  else if (counted) {
    await access.send(0, [
      exactStatement('DELETE FROM sqlite_sequence WHERE name = ?', [table.name]),
      exactStatement('INSERT INTO sqlite_sequence (name, seq) VALUES (?, ?)', [table.name, id]),
    ]);
  }
}

/** Moves rows a page at a time, so that a table of any size takes little of the client's memory. */
class RowMover {
  readonly #access: ShardAccess;
  readonly #table: Table;
  readonly #identityPositions: number[];

  constructor(access: ShardAccess, table: Table) {
    this.#access = access;
    this.#table = table;
    this.#identityPositions = table.identity.map((column) => table.imageColumns.indexOf(column));
  }

  async move(shards: readonly number[], destinationsOf: (row: Row) => readonly number[]): Promise<void> {
    for (const shard of shards) {
      for await (const page of pagesOf(
        this.#access,
        shard,
        this.#table,
        namesOf(this.#table.imageColumns).map(quoteName),
      )) {
        const changes = new Map<number, TableImages['rows']>();
        const add = (target: number, change: TableImages['rows'][number]) => {
          if (!changes.get(target)?.push(change)) changes.set(target, [change]);
        };
        for (const row of page) {
          const destinations = destinationsOf(row);
          if (!destinations.includes(shard))
            add(shard, { before: row.map((value, at) => (this.#identityPositions.includes(at) ? value : null)) });
          for (const destination of destinations) if (destination !== shard) add(destination, { after: row });
        }
        await waitForAll([...changes].map(([target, rows]) => this.#access.send(target, [this.#apply(rows)])));
      }
    }
  }

  /** The table's global indexes are built after the move, so the obligations that the shards report are ignored. */
  #apply(rows: TableImages['rows']): Operation {
    return {
      type: 'apply',
      images: [{ table: this.#table.name, columns: namesOf(this.#table.imageColumns), rows }],
      settles: true,
    };
  }
}
