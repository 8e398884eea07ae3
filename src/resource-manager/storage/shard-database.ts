// One shard's SQLite database. It runs local transactions, replays their changesets, and is saved to and loaded from
// checkpoint files. All of it is synchronous, and it knows nothing of locks, the network or the log.

import type { Clock } from '../../runtime/runtime.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { DEFAULT_LIMITS, type ShardLimits } from '../../sqlite/limits.js';
import { copyIn, readLabel, writeLabel } from './checkpoint-file.js';
import { type FunctionSource, type ShardIdentity, StorageEngine } from './engine.js';
import type { LocalTransaction, LocalTransactionKind } from './local-transaction.js';
import { replay } from './replay.js';
import { SqliteTransaction } from './sqlite-transaction.js';
import { type TableSize, tableSizes } from './table-sizes.js';

export type { ShardIdentity };

type Stopwatch = Pick<Clock, 'nowMs'>;

export class ShardDatabase {
  /** Opaque bytes that a checkpoint file keeps. */
  attachment: Uint8Array | undefined;
  readonly #engine: StorageEngine;
  readonly #shard: number;

  private constructor(path: string, identity: ShardIdentity, clock: Stopwatch, limits: Partial<ShardLimits> = {}) {
    this.#engine = new StorageEngine(path, identity, clock, { ...DEFAULT_LIMITS, ...limits });
    this.#shard = identity.shard;
  }

  static create(identity: ShardIdentity, clock: Stopwatch, limits?: Partial<ShardLimits>): ShardDatabase {
    return new ShardDatabase(':memory:', identity, clock, limits);
  }

  /**
   * Opens a checkpoint file to update it in place. An empty file is a new shard. The file is valid only after `save`.
   */
  static openFile(path: string, identity: ShardIdentity): ShardDatabase {
    const database = new ShardDatabase(path, identity, { nowMs: () => 0 });
    const engine = database.#engine;
    try {
      // The file needs no protection from crashes, since one whose writer has crashed is never used.
      engine.sqlite.exec('PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF; PRAGMA cache_size = -32000');
      const label = readLabel(engine.sqlite, 'main', identity);
      if (label !== undefined) engine.adopt(label.catalog, label.floors);
      engine.committedCatalog = engine.schema.catalog;
      database.attachment = label?.attachment;
      return database;
    } catch (error) {
      database.close();
      throw error;
    }
  }

  /** Reads a checkpoint into memory, and yields every few milliseconds. */
  static *load(
    path: string,
    identity: ShardIdentity,
    clock: Stopwatch,
    limits?: Partial<ShardLimits>,
  ): Generator<void, ShardDatabase> {
    const database = ShardDatabase.create(identity, clock, limits);
    let loaded = false;
    try {
      database.attachment = yield* copyIn(database.#engine, path, identity);
      loaded = true;
      return database;
    } finally {
      if (!loaded) database.close();
    }
  }

  /** The catalog as of the last commit. */
  get catalog(): Catalog {
    return this.#engine.committedCatalog;
  }

  get sizeBytes(): number {
    return this.#engine.connection.sizeBytes;
  }

  tableSizes(): TableSize[] {
    return tableSizes(this.#engine);
  }

  /** Lets statements call the application's functions, which then follow each deploy. Replay needs none. */
  provide(functionsFor: FunctionSource): void {
    this.#engine.provide(functionsFor);
  }

  begin(kind: LocalTransactionKind, foreignKeys = true): LocalTransaction {
    return new SqliteTransaction(this.#engine, kind, foreignKeys);
  }

  /** Applies changesets, in the order in which `seal` returned them. No local transaction may be under way. */
  replay(changes: readonly Uint8Array[]): void {
    replay(this.#engine, changes);
  }

  save(): void {
    const { connection, sqlite, schema } = this.#engine;
    const label = { catalog: schema.catalog, floors: schema.floors, attachment: this.attachment };
    connection.restoring(() => writeLabel(sqlite, this.#shard, label));
  }

  close(): void {
    this.#engine.sqlite.close();
  }
}
