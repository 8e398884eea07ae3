// Runs an INSERT by computing its rows first, and then sending each row to the shard of its key. If the shards might
// not give SQLite's result that way, the statement runs as a coordinator write instead.

import type { Operation, OperationResult, StatementOperation } from '../../protocol/operations.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Analysis, Change } from '../../sql/analysis/analysis.js';
import { type Effects, replacesNullKey } from '../../sql/analysis/effects.js';
import { staysWithKeys, tailRunsOnAnyShard } from '../../sql/analysis/write-co-location.js';
import { keyOf, shardOf } from '../../sql/catalog/keys.js';
import type { Table } from '../../sql/catalog/table.js';
import { MAX_PARAMETERS } from '../../sql/limits.js';
import { fold } from '../../sql/names.js';
import type { ExactValue, Key, Value } from '../../sql/values.js';
import { lazy } from '../alternatives.js';
import { tryOnShards } from '../constraints/spanning-write.js';
import { idOf, reservations } from '../executor/ids.js';
import { RowFetcher } from '../executor/row-fetcher.js';
import {
  allShards,
  distributed,
  exactStatement,
  isForeignKeyError,
  isSqliteError,
  NO_RESULT,
  type Planned,
  type PlanStep,
  placeholders,
  plainRows,
  waitForAll,
} from '../plan.js';
import type { ShardAccess, StatementResult } from '../route.js';
import { CoordinatorWrite } from './coordinator-write.js';
import type { InsertRows } from './insert-rows.js';
import { runAndCopy } from './replication.js';
import type { WriteContext } from './write-context.js';

/** Rows go in batches whose sizes are powers of two up to this, so that a shard compiles few statements. */
const MAX_BATCH_ROWS = 64;
/** About how many values one message to a shard carries. */
const MESSAGE_VALUES = 200_000;

/** A failed INSERT of up to this many rows is run again in the client, to find the error that SQLite would report. */
const MAX_RERUN_ROWS = 1000;

/** The rows that one statement inserts on one shard, by their positions in the original INSERT. */
interface Batch {
  readonly shard: number;
  readonly positions: number[];
}

export class Insertion {
  readonly #analysis: Analysis;
  readonly #change: Change;
  readonly #table: Table;
  readonly #resultColumns: readonly string[];
  readonly #rows: InsertRows;
  readonly #frame: ReturnType<InsertRows['frame']>;
  readonly #keyPosition: number;
  readonly #idPosition: number;
  /** The shards can run the INSERT, unless some row turns out to involve a row of another key. */
  readonly #mayRunOnShards: boolean;
  /** A row's foreign key may refer to a later row, so each shard must get all its rows in one statement. */
  readonly #indivisible: boolean;
  /** A conflict may skip a row, and only a statement for each row can tell which rows were skipped. */
  readonly #oneRowAtATime: boolean;
  readonly #inCoordinator: () => CoordinatorWrite;

  constructor(context: WriteContext, table: Table, rows: InsertRows) {
    const { analysis, change, program } = context;
    const { write, onShard: effects } = change;
    this.#analysis = analysis;
    this.#change = change;
    this.#table = table;
    this.#resultColumns = program.columns;
    this.#rows = rows;
    this.#inCoordinator = lazy(() => new CoordinatorWrite(context, rows));
    this.#frame = this.#rows.frame();
    const { columns } = this.#rows;
    this.#keyPosition = table.key ? columns.indexOf(table.key) : -1;
    this.#idPosition = table.id ? columns.lastIndexOf(table.id) : -1;
    // FAIL must keep the rows before it, which the undoing of a failed batch would not.
    this.#mayRunOnShards =
      tailRunsOnAnyShard(change) && (table.key ? staysWithKeys(change) : !effects.resolutions.has('Fail'));
    this.#indivisible = isIndivisible(effects);
    this.#oneRowAtATime = !!table.key && (write.upserts.length > 0 || effects.resolutions.has('Ignore'));
  }

  route(params: Value[]): Planned {
    const known = this.#rows.known(params);
    const shards = known && this.#mayRunOnShards ? this.#shardsFor(known) : undefined;
    const [shard] = shards ?? [];
    const { key, id } = this.#table;
    // One row whose key is an id yet to be generated can go to a shard as the unchanged statement. A key with any other
    // default cannot, because the shard would evaluate the default again and might get another key.
    if (shard !== undefined && known?.length === 1 && this.#givenIds(known).length === 0 && key && key === id) {
      return {
        type: 'direct',
        writes: true,
        shard,
        operation: { type: 'statement', sql: this.#analysis.statement.sql, params, keys: undefined },
      };
    }
    return distributed(
      true,
      () => this.#explain(params, known, shards),
      async (access) => {
        const rows = known ?? (await this.#readUnlessTooMany(access, params));
        if (rows === undefined) return access.atomically(() => this.#runInPages(access, params));
        const result = await this.#runOnShards(
          access,
          params,
          rows,
          shards ?? (this.#mayRunOnShards ? this.#shardsFor(rows) : undefined),
        );
        return result ?? this.#inCoordinator().run(access, params, rows);
      },
    );
  }

  /** Returns undefined if the rows are too many to hold in memory, and can be inserted in pages instead. */
  #readUnlessTooMany(access: ShardAccess, params: Value[]): Promise<ExactValue[][] | undefined> {
    return this.#rows.read(access, params).catch((error: unknown) => {
      const isPageable =
        this.#mayRunOnShards &&
        this.#rows.isPageable &&
        this.#resultColumns.length === 0 &&
        !isIndivisible(this.#change.effects);
      if (isPageable && error instanceof SprintError && error.code === 'LIMIT') return undefined;
      throw error;
    });
  }

  /** Each page meets its own obligations, so that they do not pile up. */
  async #runInPages(access: ShardAccess, params: Value[]): Promise<StatementResult> {
    let total = NO_RESULT;
    for await (const rows of this.#rows.pages(access, params)) {
      const onShards = await tryOnShards(access, this.#analysis.schema, (settlement) =>
        this.#runOnShards(settlement.access, params, rows, this.#shardsFor(rows)),
      );
      const { changes, lastInsertRowid } = onShards ?? (await this.#inCoordinator().run(access, params, rows));
      total = { ...total, changes: total.changes + changes, lastInsertRowid: lastInsertRowid || total.lastInsertRowid };
    }
    return total;
  }

  /** Returns undefined, having changed nothing, if the statement must run as a coordinator write. */
  async #runOnShards(
    access: ShardAccess,
    params: Value[],
    rows: ExactValue[][],
    shards: number[] | undefined,
  ): Promise<StatementResult | undefined> {
    const batches = shards && this.#batches(shards, params);
    // OR ROLLBACK on one shard would end the transaction, although SQLite might have stopped at an earlier row, of
    // another shard, with an error that fails only the statement.
    if (batches && batches.length > 1 && this.#change.effects.resolutions.has('Rollback')) return undefined;
    // A shard reports 0 when it has inserted no row, so its reply would not show whether an upsert inserted rowid 0.
    if (this.#change.write.updates && this.#givenIds(rows).some((id) => idOf(id) === 0n)) return undefined;
    if (!shards || !batches || !(await this.#idsAreFree(access, rows))) return undefined;
    const failures = new Set<string>();
    const results = new Map<Batch, OperationResult | undefined>();
    const reserved = this.#reservations(rows);
    const send = async (shard: number) => {
      const own = batches.filter((batch) => batch.shard === shard);
      const prelude = reserved.get(shard) ?? [];
      try {
        for (const group of this.#messages(own, prelude.length > 0)) {
          const operations = group.map((batch) => this.#operation(batch, rows, params));
          const answers = await this.#deliver(access, shard, prelude.splice(0), operations);
          for (const [index, batch] of group.entries()) results.set(batch, answers[index]);
        }
      } catch (error) {
        if (isSqliteError(error)) failures.add(error.message);
        throw error;
      }
    };
    try {
      await access.atomically(() => waitForAll(allShards(this.#analysis.schema.catalog).map(send)));
    } catch (error) {
      // Which error SQLite meets first depends on the order of all the rows, and a foreign key's comes last.
      const unsure = failures.size > 1 || (batches.length > 1 && isForeignKeyError(error));
      if (!unsure || rows.length > MAX_RERUN_ROWS || !isSqliteError(error)) throw error;
      try {
        return await this.#inCoordinator().run(access, params, rows);
      } catch (exact) {
        throw exact instanceof SprintError && ['LIMIT', 'UNSUPPORTED'].includes(exact.code) ? error : exact;
      }
    }
    return this.#merge(batches, results, rows, access);
  }

  async #deliver(
    access: ShardAccess,
    shard: number,
    prelude: Operation[],
    operations: StatementOperation[],
  ): Promise<OperationResult[]> {
    const { schema, writesReplicated } = this.#analysis;
    if (writesReplicated) return runAndCopy(access, schema, operations);
    return (await access.send(shard, [...prelude, ...operations])).slice(prelude.length);
  }

  *#messages(batches: readonly Batch[], evenIfEmpty: boolean): Generator<Batch[]> {
    let message: Batch[] = [];
    let values = 0;
    for (const batch of batches) {
      if (values > MESSAGE_VALUES) {
        yield message;
        [message, values] = [[], 0];
      }
      message.push(batch);
      values += batch.positions.length * this.#rows.columns.length;
    }
    if (message.length > 0 || evenIfEmpty) yield message;
  }

  /** Returns the shard of each row, or undefined if SQLite would replace some row's NULL key by a default. */
  #shardsFor(rows: readonly ExactValue[][]): number[] | undefined {
    const { schema } = this.#analysis;
    const { key, id } = this.#table;
    if (key === undefined) return rows.map(() => 0);
    const replaced = replacesNullKey(this.#change.write);
    if (replaced && key !== id && rows.some((row) => row[this.#keyPosition] === null)) return undefined;
    return rows.map((row) => {
      const value = row[this.#keyPosition] ?? null;
      return value === null && replaced ? schema.nextShard(this.#table) : shardOf(keyOf(value), schema.catalog);
    });
  }

  #batches(shards: readonly number[], params: readonly Value[]): Batch[] | undefined {
    const { head, tail } = this.#frame;
    const room = MAX_PARAMETERS - head.bind(params).length - tail.bind(params).length;
    const most = Math.floor(room / this.#rows.columns.length);
    const byShard = new Map<number, number[]>();
    for (const [position, shard] of shards.entries()) {
      if (!byShard.get(shard)?.push(position)) byShard.set(shard, [position]);
    }
    const batches: Batch[] = [];
    for (const [shard, positions] of byShard) {
      if (this.#indivisible && (positions.length > most || (this.#oneRowAtATime && byShard.size > 1))) return undefined;
      for (let start = 0; start < positions.length; ) {
        const fitting = Math.min(positions.length - start, most, this.#oneRowAtATime ? 1 : MAX_BATCH_ROWS);
        const size = this.#indivisible ? positions.length : 2 ** Math.floor(Math.log2(Math.max(fitting, 1)));
        batches.push({ shard, positions: positions.slice(start, start + size) });
        start += size;
      }
    }
    return batches;
  }

  #operation({ positions }: Batch, rows: readonly ExactValue[][], params: readonly Value[]): StatementOperation {
    const { head, tail } = this.#frame;
    const values = head.bind(params);
    const keys = new Set<Key>();
    let keyed = this.#table.key !== undefined;
    for (const position of positions) {
      const row = rows[position] ?? [];
      for (const value of row) values.push(value);
      const key = row[this.#keyPosition] ?? null;
      keyed &&= key !== null || this.#table.key !== this.#table.id;
      keys.add(keyOf(key));
    }
    const tuples = `(${placeholders(this.#rows.columns.length)}),`.repeat(positions.length).slice(0, -1);
    return exactStatement(
      `${head.sql} VALUES ${tuples} ${tail.sql}`,
      values.concat(tail.bind(params)),
      keyed ? [...keys] : undefined,
    );
  }

  #merge(
    batches: readonly Batch[],
    results: ReadonlyMap<Batch, OperationResult | undefined>,
    inserted: readonly ExactValue[][],
    { wantsExactResults }: ShardAccess,
  ): StatementResult {
    const returned: [position: number, row: ExactValue[]][] = [];
    let changes = 0;
    let last: { position: number; id: number | bigint } = { position: -1, id: 0 };
    for (const batch of batches) {
      const { rows = [], changes: count = 0, lastInsertRowid: id = 0 } = results.get(batch) ?? {};
      const position = batch.positions.at(-1) ?? 0;
      changes += count;
      // A shard also reports 0 when it has inserted no row, so a real rowid of 0 is recognized from the row itself.
      const zero = count > 0 && idOf(inserted[position]?.[this.#idPosition] ?? null) === 0n;
      if ((id !== 0 || zero) && position > last.position) last = { position, id };
      for (const [index, row] of rows.entries()) returned.push([batch.positions[index] ?? position, row]);
    }
    const rows = returned.sort(([first], [second]) => first - second).map(([, row]) => row);
    return {
      columns: this.#resultColumns,
      rows: wantsExactResults ? rows : plainRows(rows),
      changes,
      lastInsertRowid: last.id,
    };
  }

  #givenIds(rows: readonly ExactValue[][]): ExactValue[] {
    return this.#idPosition < 0 ? [] : rows.map((row) => row[this.#idPosition] ?? null).filter((id) => id !== null);
  }

  /** Whether no row of another key has, or is about to get, a surrogate id that one of these rows is given. */
  async #idsAreFree(access: ShardAccess, rows: readonly ExactValue[][]): Promise<boolean> {
    const { surrogate, key } = this.#table;
    const ids = this.#givenIds(rows);
    if (!surrogate || !key || ids.length === 0) return true;
    const fetcher = new RowFetcher(access);
    const holders = new Map<ExactValue, Key>();
    for (const [id = null, value = null] of await fetcher.lookUp(this.#table, [surrogate, key], surrogate, ids))
      holders.set(id, keyOf(value));
    return rows.every((row) => {
      const given = row[this.#idPosition] ?? null;
      const id = idOf(given);
      if (id === undefined) return given === null;
      const own = keyOf(row[this.#keyPosition] ?? null);
      if (!holders.has(id)) holders.set(id, own);
      return holders.get(id) === own;
    });
  }

  /**
   * An id that is also the partition key goes to the shard that would generate it. It needs no reservation, unless
   * other rows of the statement have their ids generated.
   */
  #reservations(rows: readonly ExactValue[][]): Map<number, Operation[]> {
    const ids = this.#givenIds(rows);
    const needed = this.#table.surrogate || (this.#table.key && ids.length < rows.length);
    return reservations(this.#table, needed ? ids : [], this.#analysis.schema.catalog);
  }

  #explain(params: Value[], rows: ExactValue[][] | undefined, shards: number[] | undefined): PlanStep[] {
    const all = allShards(this.#analysis.schema.catalog);
    const { name, key, surrogate } = this.#table;
    const steps = this.#rows.explain(params);
    if (!this.#mayRunOnShards) return [...steps, ...this.#inCoordinator().explain(params)];
    if (surrogate && (rows ? this.#givenIds(rows).length > 0 : this.#idPosition >= 0)) {
      steps.push(['check', all, `that no other row of ${name} has the given ${surrogate.name}`]);
    }
    const targets =
      key || this.#analysis.writesReplicated ? all.filter((shard) => !key || (shards?.includes(shard) ?? true)) : [0];
    return [...steps, ['insert', targets, key ? `each row on the shard of its ${key.name}` : `the rows of ${name}`]];
  }
}

/** Whether a row's foreign key may refer to a later row. */
function isIndivisible({ writes, foreignKeys, changedParents }: Effects): boolean {
  const written = new Set([...writes].map(({ name }) => fold(name)));
  return [...foreignKeys].some(
    ({ child, parent }) => written.has(fold(parent)) && (writes.has(child) || changedParents.size > 0),
  );
}
