// The storage engine is what all the local transactions of one shard share: the SQLite connection, the live schema, and
// everything that is compiled for that schema. It also keeps the catalog in step with schema changes.

import type { Database } from 'better-sqlite3';
import type { Clock } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { BoundedCache } from '../../sql/bounded-cache.js';
import { type Catalog, emptyCatalog, type Placement, type SchemaObject } from '../../sql/catalog/catalog.js';
import { catalogAfter, withPlacement } from '../../sql/catalog/catalog-change.js';
import { withoutTransfer } from '../../sql/catalog/resharding.js';
import { Schema } from '../../sql/catalog/schema.js';
import { fold } from '../../sql/names.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import { leadingWords } from '../../sql/syntax/tokens.js';
import { NO_FUNCTIONS, type UserFunctions } from '../../sql/user-functions/user-functions.js';
import { SqliteConnection } from '../../sqlite/connection.js';
import { DeadlineGuard } from '../../sqlite/deadline-guard.js';
import { noTemporarySchema, unsupported } from '../../sqlite/errors.js';
import { definePartialSum } from '../../sqlite/exact-sum.js';
import type { ShardLimits } from '../../sqlite/limits.js';
import { StatementClock } from '../../sqlite/statement-clock.js';
import { StepRecorder } from '../../sqlite/step-recorder.js';
import { Capture } from './capture/capture.js';
import { CaptureTriggers } from './capture/capture-triggers.js';
import { KeyCheck } from './capture/key-check.js';
import { type SchemaMode, SchemaRewriter } from './capture/schema-rewriter.js';
import { ShadowCapture } from './capture/shadow-capture.js';
import { PreparedStatement } from './compile/prepared-statement.js';
import { defineEntryTables } from './constraints/entries.js';
import { FunctionRegistry } from './function-registry.js';
import { Probes } from './probes.js';
import { ShardResharding } from './reshard/shard-resharding.js';
import { dropTransferTables } from './reshard/transfer-tables.js';
import { Cascade } from './row-changes/cascade.js';
import { References } from './row-changes/references.js';
import { defineRowidFunctions, startCounting } from './schema/rowids.js';
import { objectsOf, readSchemaRows, type SchemaRow, ShardSchema } from './schema/schema.js';
import { Sequences } from './schema/sequences.js';
import type { StoredTable } from './schema/table.js';
import { VisibleSchema } from './schema/visible-schema.js';

export interface ShardIdentity {
  readonly shard: number;
  /** The number of shards that the database was created with. */
  readonly shards: number;
}

/** Gives the application's SQL functions for a catalog, if this process has them. */
export type FunctionSource = (catalog: Catalog) => UserFunctions | undefined;

export class StorageEngine {
  readonly shard: number;
  readonly connection: SqliteConnection;
  readonly sqlite: Database;
  readonly limits: ShardLimits;
  readonly guard: DeadlineGuard;
  readonly clock: StatementClock;
  readonly rewriter: SchemaRewriter;
  readonly triggers: CaptureTriggers;
  readonly keyCheck: KeyCheck;
  readonly capture: Capture;
  readonly probes: Probes;
  readonly visible: VisibleSchema;
  readonly cascade: Cascade;
  readonly sequences: Sequences;
  readonly steps: StepRecorder;
  readonly shadows = new ShadowCapture(this);
  readonly resharding = new ShardResharding(this);
  /**
   * The catalog as of the last commit. It lags the live schema's while a transaction that changed that is undecided.
   */
  committedCatalog: Catalog;
  readonly #serving = new BoundedCache((sql) => new PreparedStatement(this, sql, 'serving'));
  readonly #unlinked = new BoundedCache((sql) => new PreparedStatement(this, sql, 'unlinked'));
  readonly #functions: FunctionRegistry;
  #schema: ShardSchema;
  #references: References | undefined;
  #functionsFor: FunctionSource | undefined;
  #parsed: Schema | undefined;

  constructor(path: string, { shard, shards }: ShardIdentity, clock: Pick<Clock, 'nowMs'>, limits: ShardLimits) {
    this.shard = shard;
    this.connection = new SqliteConnection(path, limits.shardBytes);
    this.sqlite = this.connection.sqlite;
    this.limits = limits;
    this.guard = new DeadlineGuard(this.sqlite, clock);
    this.clock = new StatementClock(this.sqlite);
    this.rewriter = new SchemaRewriter(this.connection, this.guard, this.clock, shard);
    this.steps = new StepRecorder(this.sqlite);
    this.triggers = new CaptureTriggers(this.connection, this.clock);
    this.keyCheck = new KeyCheck(shard, () => this.#schema.catalog);
    this.capture = new Capture(this.sqlite, this.triggers, limits, this.guard, this.keyCheck);
    this.probes = new Probes(this.connection);
    this.visible = new VisibleSchema(this.connection, this.probes);
    this.cascade = new Cascade(this);
    this.sequences = new Sequences(this.sqlite);
    this.#functions = new FunctionRegistry(this.sqlite, () => this.guard.tick());
    this.committedCatalog = emptyCatalog(shards);
    this.#schema = new ShardSchema(this.sqlite, this.committedCatalog, [], new Map());
    definePartialSum(this.sqlite);
    defineRowidFunctions(this.sqlite, shard, () => this.#schema);
  }

  get schema(): ShardSchema {
    return this.#schema;
  }

  /** The live catalog and the application's functions, for the analysis of statements. */
  get parsed(): Schema {
    this.#parsed ??= new Schema(this.#schema.catalog, this.#functions.known);
    return this.#parsed;
  }

  provide(functionsFor: FunctionSource): void {
    this.#functionsFor = functionsFor;
    this.#installFunctions();
  }

  deploy(version: string): void {
    const { catalog, rows, floors } = this.#schema;
    const serial = catalog.version + 1;
    this.#change({ ...catalog, version: serial, deployment: { version, serial } }, rows, floors);
  }

  get references(): References {
    this.#references ??= new References(this);
    return this.#references;
  }

  prepare(sql: string, foreignKeys: boolean): PreparedStatement {
    return (foreignKeys ? this.#serving : this.#unlinked).get(sql);
  }

  /** Installs the edited schema and the capture triggers. Call it before a statement is compiled or run. */
  ready(mode: SchemaMode, showsDefaults?: boolean): void {
    this.rewriter.install(this.#schema, mode, showsDefaults);
    this.triggers.sync();
  }

  /**
   * Asks for the triggers that capture writes to the table. Capture is direct if the columns that are set are given.
   */
  watch(table: StoredTable, directColumns: readonly number[] | undefined, inserts = true): void {
    startCounting(this.sqlite, this.#schema, table);
    if (inserts || directColumns === undefined) this.triggers.watchInserts(table);
    if (directColumns === undefined) this.triggers.watchIndirectly(table);
    else this.triggers.watch(table, directColumns);
  }

  /** Makes the live schema what SQLite's schema now holds, described by this catalog. */
  adopt(catalog: Catalog, floors: ReadonlyMap<string, bigint>): void {
    this.#use(new ShardSchema(this.sqlite, catalog, readSchemaRows(this.sqlite), floors));
  }

  /** Runs a schema change and updates the catalog, in the same way for a client and for replay. */
  define(sql: string, run: () => void): void {
    this.connection.schemaTouched = true;
    // Meanwhile SQLite is in defensive mode, in which it refuses schema changes to shadow tables.
    this.sqlite.unsafeMode(false);
    try {
      run();
    } finally {
      this.sqlite.unsafeMode(true);
    }
    const temporary = `SELECT 1 FROM temp.sqlite_schema WHERE tbl_name NOT GLOB '${RESERVED}*' AND name NOT GLOB '${RESERVED}*'`;
    if (this.sqlite.prepare(temporary).get() !== undefined) throw noTemporarySchema();

    const [verb, kind] = leadingWords(sql, 2);
    if (verb === 'CREATE' && kind !== 'VIRTUAL') this.#adoptCreated(sql);
    else this.#adoptChanged(sql);
  }

  /** CREATE only adds rows to sqlite_schema. Reading just those keeps its cost low, however many tables there are. */
  #adoptCreated(sql: string): void {
    const { catalog, rows, floors } = this.#schema;
    const added = readSchemaRows(this.sqlite, 'main', this.#schema);
    if (added.length === 0) return;
    refuseHiddenObjects(rows, added);
    const objects = catalog.objects.concat(objectsOf(added));
    if (objects.length === catalog.objects.length) return;
    this.#change(catalogAfter(catalog, objects, sql), rows.concat(added), floors);
  }

  #adoptChanged(sql: string): void {
    const previous = this.#schema;
    const rows = readSchemaRows(this.sqlite);
    refuseHiddenObjects(previous.rows, rows);
    const objects = objectsOf(rows);
    if (sameObjects(objects, previous.catalog.objects)) return;
    // A table's id floor follows it through a rename, in which it keeps its row of sqlite_schema.
    const floors = [...previous.floors].flatMap(([name, floor]) => {
      const rowid = previous.rows.find((row) => row.type === 'table' && row.name === name)?.rowid;
      return rows.filter((row) => row.rowid === rowid).map((row) => [row.name, floor] as const);
    });
    this.#change(catalogAfter(previous.catalog, objects, sql), rows, new Map(floors));
  }

  /**
   * Drops the capture triggers and goes back to the user's schema text. ALTER TABLE needs that: it would fail on the
   * triggers, and it edits the stored text at offsets that it takes from the parsed one.
   */
  removeOwnEdits(): void {
    this.discardCompiled();
    this.ready('written');
  }

  discardCompiled(): void {
    this.#serving.clear();
    this.#unlinked.clear();
    this.cascade.clear();
    this.shadows.clear();
    this.triggers.clear();
  }

  place(name: string, placement: Placement): void {
    const { catalog, rows, floors } = this.#schema;
    const table = this.#schema.table(name);
    if (table === undefined || table.shadow) {
      if (!rows.some((row) => fold(row.name) === fold(name)))
        throw new SprintError('SQLITE_ERROR', `no such table: ${name}`);
      throw unsupported(`${name} is no ordinary table, so it cannot be placed. Place the tables that hold its rows.`);
    }
    let spelled = placement;
    if (placement.type === 'partitioned') {
      const column = table.declared.find((each) => fold(each.name) === fold(placement.column))?.name;
      if (column === undefined) throw new SprintError('SQLITE_ERROR', `no such column: ${placement.column}`);
      spelled = { ...placement, column };
    }
    this.#change(withPlacement(catalog, table.name, spelled), rows, floors);
  }

  /** Forgets the table's floor and its counter of ids. They stay in the earlier schema, which a rollback brings back. */
  unreserve({ name }: StoredTable): void {
    const { catalog, rows, floors } = this.#schema;
    this.#use(new ShardSchema(this.sqlite, catalog, rows, new Map([...floors].filter(([table]) => table !== name))));
  }

  /** Call it after SQLite has rolled back to a moment at which this was the schema. */
  rolledBackTo(schema: ShardSchema): void {
    if (this.connection.schemaTouched) {
      this.rewriter.reload();
      this.triggers.invalidate();
      this.probes.invalidate();
      this.connection.schemaTouched = this.connection.inTransaction;
    }
    if (schema !== this.#schema) this.#use(schema);
  }

  /** The rows that a reshard has copied may not fit the new catalog, so its transfer starts again. */
  #change(changed: Catalog, rows: readonly SchemaRow[], floors: ReadonlyMap<string, bigint>): void {
    const catalog = withoutTransfer(changed);
    const hadTransfer = dropTransferTables(this.connection, this.#schema);
    const hasOtherRows = defineEntryTables(this.connection, this.#schema.catalog, catalog) || hadTransfer;
    this.#use(new ShardSchema(this.sqlite, catalog, hasOtherRows ? readSchemaRows(this.sqlite) : rows, floors));
  }

  #use(schema: ShardSchema): void {
    this.#schema = schema;
    this.#references = undefined;
    this.#installFunctions();
    this.discardCompiled();
    this.rewriter.invalidate();
  }

  #installFunctions(): void {
    this.#functions.install(this.#functionsFor?.(this.#schema.catalog) ?? NO_FUNCTIONS);
    this.#parsed = undefined;
  }
}

/** Comparing the texts is enough, since an object's text holds its type, its name and its table. */
function sameObjects(one: readonly SchemaObject[], other: readonly SchemaObject[]): boolean {
  return one.length === other.length && one.every(({ sql }, index) => sql === other[index]?.sql);
}

/**
 * The catalog leaves out shadow tables and their indexes, so an object of the user's that passed for one would vanish.
 */
function refuseHiddenObjects(before: readonly SchemaRow[], after: readonly SchemaRow[]): void {
  const wasOrdinary = ({ name }: SchemaRow): boolean => before.some((row) => row.name === name && !row.shadow);
  const hidden = after.find((row) => row.shadow && (wasOrdinary(row) || (row.type !== 'table' && row.sql !== null)));
  if (hidden === undefined) return;
  throw unsupported(
    `By its name, ${hidden.table} belongs to a virtual table, so it can be no table of yours and have no index. ` +
      'Choose another name or table.',
  );
}
