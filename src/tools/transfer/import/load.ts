// Creates tables and fills them. SQLite files, dumps, backups and CSVs for a new table are all loaded here.
//
// Rows go to their shards as row images, not as INSERT statements, so they keep their rowids and types and no trigger
// fires. A load that is too large for one transaction commits in several, which are called instalments. From the first
// instalment to the last, the view named by UNFINISHED lists the new tables, and the shards refuse to serve those. A
// load that fails drops its tables. If its process dies, a later load drops them.

import { randomUUID } from 'node:crypto';
import { type Job, located } from '../../../backup/job.js';
import type { Database } from '../../../client/database.js';
import { type Transaction, TransactionHandle } from '../../../client/transaction.js';
import type { Operation } from '../../../protocol/operations.js';
import { loadRows } from '../../../query/constraints/index-build.js';
import { allShards, exactStatement, scatter, waitForAll } from '../../../query/plan.js';
import type { ShardAccess } from '../../../query/route.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import { yieldTurn } from '../../../runtime/timers.js';
import type { Catalog, SchemaObject } from '../../../sql/catalog/catalog.js';
import { keyOf, shardOf } from '../../../sql/catalog/keys.js';
import { placementSql } from '../../../sql/catalog/placement-statement.js';
import { Schema } from '../../../sql/catalog/schema.js';
import {
  UNFINISHED,
  unfinishedError,
  unfinishedLoadIn,
  unfinishedLoadSql,
} from '../../../sql/catalog/unfinished-load.js';
import { constraintsOf } from '../../../sql/constraints/constraints.js';
import { fold, quoteName } from '../../../sql/names.js';
import type { ExactValue } from '../../../sql/values.js';
import { bytesOf } from '../../../sqlite/limits.js';
import { counted } from '../../harness/figures.js';
import { catalogIn } from '../catalog.js';
import type { Batch, Contents } from '../contents.js';

/**
 * The limit counts all shards together, since one process may hold them all. It is low because an instalment is copied
 * about six times on its way to the disk, and text can be three times as large as `bytesOf` estimates.
 */
const INSTALMENT_BYTES = 32 * 2 ** 20;

export interface LoadOptions {
  readonly intoEmpty?: boolean;
  /** Runs first, in the transaction that creates the tables. */
  readonly prepare?: (tx: Transaction) => Promise<void>;
  /** Runs ANALYZE at the end. A file's own statistics would not describe the shards. */
  readonly analyzes?: boolean;
  /** The size of the rows that one instalment may bring. */
  readonly instalmentBytes?: number | undefined;
}

export async function load(database: Database, contents: Contents, job: Job, options: LoadOptions = {}): Promise<void> {
  if (unfinishedLoadIn(contents)) {
    throw new SprintError(
      'MISUSE',
      `The file was copied from a database whose import or restore was unfinished, so it may lack rows. ` +
        `Use another. To take it as it is, remove ${UNFINISHED} from a copy of it, and import that.`,
    );
  }
  const loader = new Loader(contents, job, options);
  try {
    for (let done = false; !done; loader.committed()) {
      done = await database.transaction((tx) => loader.instalment(tx), { timeoutMs: job.timeoutMs });
    }
  } catch (error) {
    if (loader.isSplit) {
      await discardUnfinished(database, job, loader.id).catch(() =>
        job.note('The unfinished tables could not be dropped. Run this again with --discard-unfinished.'),
      );
    }
    throw error;
  } finally {
    await loader.close();
  }
}

export function refuseSecondLoad(catalog: Catalog): void {
  if (unfinishedLoadIn(catalog)) throw unfinishedError('MISUSE', 'Nothing more can be loaded');
}

/** Drops the tables and views of an unfinished load. If `id` is given, any other load is left alone. */
export async function discardUnfinished(database: Database, job: Job, id?: string): Promise<void> {
  await database.transaction(
    async (tx) => {
      const load = unfinishedLoadIn(await catalogIn(tx));
      if (load === undefined || (id !== undefined && id !== load.id)) return;
      await tx.query('PRAGMA foreign_keys = OFF');
      for (const { type, name } of (await tx.query(`SELECT type, name FROM ${UNFINISHED}`)).rows.reverse()) {
        await tx.query(`DROP ${type === 'view' ? 'VIEW' : 'TABLE'} IF EXISTS ${quoteName(String(name))}`);
      }
    },
    { timeoutMs: job.timeoutMs },
  );
}

class Loader {
  readonly id = randomUUID();
  /** True once the load needs more than one instalment. The first of them may then have committed. */
  isSplit = false;
  readonly #contents: Contents;
  readonly #job: Job;
  readonly #options: LoadOptions;
  #batches: AsyncGenerator<Batch, void>;
  #taken = 0;
  #committed = 0;
  #rows = 0;
  #wasEmpty = false;

  constructor(contents: Contents, job: Job, options: LoadOptions) {
    this.#contents = contents;
    this.#job = job;
    this.#options = options;
    this.#batches = contents.batches();
  }

  /**
   * Loads the next instalment, and returns whether that was the last. After a conflict, the same instalment runs again.
   */
  async instalment(tx: Transaction): Promise<boolean> {
    const shardAccess = await TransactionHandle.shardAccess(tx);
    const isFirst = this.#committed === 0;
    if (this.#taken !== this.#committed) await this.#rewind();
    if (isFirst) await this.#create(tx, shardAccess.catalog);
    else this.#checkOwnership(shardAccess.catalog);
    const sender = new RowSender(shardAccess);
    while (sender.sentBytes < (this.#options.instalmentBytes ?? INSTALMENT_BYTES)) {
      const batch = await this.#take();
      if (batch === undefined) {
        await this.#finish(tx, sender);
        if (!isFirst) await tx.query(`DROP VIEW ${UNFINISHED}`);
        if (this.#options.analyzes) await tx.query('ANALYZE');
        this.#job.progress(`Committing ${counted(this.#rows, 'row')}`);
        return true;
      }
      await sender.send(batch).catch((error) => Promise.reject(located(`Table ${batch.table}`, error)));
      this.#job.progress(`Loading ${batch.table}: ${counted(this.#rows, 'row')} so far`);
      await yieldTurn();
    }
    if (isFirst) await this.#markUnfinished(tx);
    return false;
  }

  committed(): void {
    this.#committed = this.#taken;
  }

  async close(): Promise<void> {
    await this.#batches.return();
  }

  async #take(): Promise<Batch | undefined> {
    const { done, value } = await this.#batches.next();
    this.#taken++;
    if (done) return undefined;
    if (value.shadow === undefined) this.#rows += value.rows.length;
    return value;
  }

  async #rewind(): Promise<void> {
    await this.close();
    this.#batches = this.#contents.batches();
    this.#taken = 0;
    this.#rows = 0;
    while (this.#taken < this.#committed) await this.#take();
  }

  async #create(tx: Transaction, catalog: Catalog): Promise<void> {
    refuseSecondLoad(catalog);
    const [present] = catalog.objects;
    this.#wasEmpty = present === undefined;
    if (present && this.#options.intoEmpty) {
      throw new SprintError(
        'MISUSE',
        `The database is not empty: it has the ${present.type} ${present.name}. Restore into a new folder or cluster.`,
      );
    }
    await this.#options.prepare?.(tx);
    for (const object of this.#contents.objects) if (object.type !== 'trigger') await create(tx, object);
    for (const [table, placement] of this.#contents.placements) await tx.query(placementSql(table, placement));
  }

  async #markUnfinished(tx: Transaction): Promise<void> {
    this.isSplit = true;
    this.#job.note('This is too much for one transaction. Its tables can be used once the last has committed.');
    await tx.query(unfinishedLoadSql(this.id, this.#contents.objects));
  }

  #checkOwnership(catalog: Catalog): void {
    if (unfinishedLoadIn(catalog)?.id === this.id) return;
    throw new SprintError('MISUSE', 'Somebody else has discarded this import while it was under way.');
  }

  async #finish(tx: Transaction, sender: RowSender): Promise<void> {
    // A write compiles its table's triggers even if none fires, and they may call functions that the shards lack.
    for (const object of this.#contents.objects) if (object.type === 'trigger') await create(tx, object);
    for (const [table, seq] of this.#contents.sequences) await sender.setSequence(table, seq);
    for (const [pragma, value] of this.#contents.header) {
      if (this.#wasEmpty) await tx.query(`PRAGMA ${pragma} = ${value}`);
      else if (value !== 0) this.#job.note(`The database was not empty, so its ${pragma} was not set to ${value}.`);
    }
  }
}

async function create(tx: Transaction, { type, name, sql }: SchemaObject): Promise<void> {
  await tx.query(sql).catch((error) => Promise.reject(located(`The ${type} ${name}`, error)));
}

/** Sends rows to the shards that own them, within one transaction. */
class RowSender {
  sentBytes = 0;
  readonly #shardAccess: ShardAccess;
  readonly #schema: Schema;
  readonly #shards: number[];

  constructor(shardAccess: ShardAccess) {
    this.#shardAccess = shardAccess;
    this.#schema = new Schema(shardAccess.catalog);
    this.#shards = allShards(shardAccess.catalog);
  }

  async send({ table: name, columns, rows, shadow }: Batch): Promise<void> {
    const table = this.#schema.table(name);
    const indexOf = (column: { name: string } | undefined): number =>
      columns.findIndex((each) => column !== undefined && fold(each) === fold(column.name));
    let rowsByShard = table?.placement.type === 'replicated' ? this.#shards.map(() => rows) : [rows];
    if (table?.key) {
      const [keyIndex, idIndex] = [indexOf(table.key), indexOf(table.id)];
      let highest = 0n;
      rowsByShard = this.#shards.map(() => []);
      for (const row of rows) {
        const id = row[idIndex];
        if (typeof id === 'bigint' && id > highest) highest = id;
        rowsByShard[shardOf(keyOf(row[keyIndex] ?? null), this.#schema.catalog)]?.push(row);
      }
      await this.#reserve(name, highest);
    }
    const send = (access: ShardAccess) =>
      waitForAll(
        rowsByShard.map((shardRows, shard) => {
          for (const row of shardRows) this.sentBytes += bytesOf(row);
          const operation: Operation = shadow
            ? { type: 'refill', table: name, rows: shardRows, first: shadow === 'first' }
            : { type: 'apply', images: [{ table: name, columns, rows: shardRows.map((after) => ({ after })) }] };
          return access.send(shard, [operation]);
        }),
      );
    const indexes = table?.key ? constraintsOf(this.#schema, table).globalIndexes : [];
    const positions = table?.imageColumns.map(indexOf) ?? [];
    const images = () => rows.map((row) => positions.map((position) => row[position] ?? null));
    await (indexes.length > 0 ? loadRows(this.#shardAccess, indexes, images, send) : send(this.#shardAccess));
  }

  async setSequence(name: string, seq: ExactValue): Promise<void> {
    const table = this.#schema.table(name);
    if (!table?.autoIncrement) return;
    if (table.key && typeof seq === 'bigint') await this.#reserve(name, seq);
    await this.#shardAccess.send(0, [
      exactStatement('DELETE FROM sqlite_sequence WHERE name = ?', [name]),
      exactStatement('INSERT INTO sqlite_sequence (name, seq) VALUES (?, ?)', [name, seq]),
    ]);
  }

  /** Tells every shard of the highest id, so that none generates an id which a row on another shard already has. */
  async #reserve(table: string, id: bigint): Promise<void> {
    if (id > 0n) await scatter(this.#shardAccess, this.#shards, () => ({ type: 'reserve', table, id }));
  }
}
