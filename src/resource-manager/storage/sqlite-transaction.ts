// Implements `LocalTransaction`: it runs each kind of operation on the storage engine, and captures what it writes.

import type {
  ApplyOperation,
  Operation,
  OperationResult,
  Room,
  StatementOperation,
} from '../../protocol/operations.js';
import { encode } from '../../runtime/codec.js';
import { invariant, unreachable } from '../../runtime/invariant.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { checkPlacements } from '../../sql/analysis/placement-rules.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { EntryChange } from '../../sql/constraints/obligations.js';
import type { Value } from '../../sql/values.js';
import { placedWhileViolated, toSprintError, unsupported } from '../../sqlite/errors.js';
import { checkRange, narrow } from '../../sqlite/integers.js';
import { limitError } from '../../sqlite/limits.js';
import type { SqliteStatement } from '../../sqlite/sqlite-statement.js';
import { NEEDS_TRIGGERS } from './capture/shortcut.js';
import { TouchedRows } from './capture/touched-rows.js';
import { capturedWriteOf } from './captured-write.js';
import type { StatementEffects } from './compile/effects.js';
import type { Footprint } from './compile/footprint.js';
import type { PreparedStatement } from './compile/prepared-statement.js';
import { type DataStatement, giveUpShortcut } from './compile/statements.js';
import { changeEntries, countEntries, entryTable, lookUpEntries } from './constraints/entries.js';
import { ObligationList, refuseObligations, unforeseenObligations } from './constraints/obligation-list.js';
import type { StorageEngine } from './engine.js';
import { filling } from './fill.js';
import { withLentRows } from './lent-rows.js';
import type { LocalTransaction, LocalTransactionKind } from './local-transaction.js';
import { footprintOf, ignoresStrays } from './operation-footprint.js';
import { nothingToFetch, Overflow } from './overflow.js';
import type { Counters } from './probes.js';
import { refill } from './refill.js';
import { changesOf, type RowChange, targetTable } from './row-changes/apply.js';
import { orRollBack, runCaptured } from './run-captured.js';
import type { StoredRow } from './schema/table.js';
import { changeSchema, dropTemporaries } from './schema-change.js';
import { changeStatistics } from './statistics.js';
import { UndoScope } from './undo-scope.js';

/** SQLite's last rowid is set to this before a statement, so that it shows if no row was inserted. */
const NO_ROWID = -(2n ** 63n);

export class SqliteTransaction implements LocalTransaction {
  foreignKeys: boolean;
  rolledBack = false;
  exclusive = false;
  obligations: ObligationList | undefined;
  readonly #engine: StorageEngine;
  readonly #kind: LocalTransactionKind;
  readonly #counters: Counters = { changes: 0, totalChanges: 0, lastRowid: 0n };
  /** Whether no other local transaction can run until this one ends. */
  #alone: boolean;
  #mayDefer = false;
  /** Rows have been applied that SQLite's count of deferred violations does not reflect. */
  #miscounts = false;
  #ended = false;
  /** It is made at the first write or savepoint, so that a transaction that only reads does not pay for one. */
  #scope: UndoScope | undefined;
  #overflow: Overflow | undefined;

  constructor(engine: StorageEngine, kind: LocalTransactionKind, foreignKeys: boolean) {
    this.#engine = engine;
    this.#kind = kind;
    this.#alone = kind !== 'interactive';
    this.foreignKeys = foreignKeys;
  }

  get catalog(): Catalog {
    return this.#engine.schema.catalog;
  }

  prepare(sql: string): PreparedStatement {
    return this.#engine.prepare(sql, this.foreignKeys);
  }

  newObligationList(): ObligationList {
    return new ObligationList(this.#engine);
  }

  footprint(operation: Operation): Footprint {
    const { schema } = this.#engine;
    try {
      if (operation.type === 'statement') return this.prepare(operation.sql).footprint;
      const plan = operation.type === 'apply' && operation.cascade && this.#cascadePlan(changesOf(schema, operation));
      return plan ? plan.effects.footprint : footprintOf(schema, operation);
    } catch (error) {
      throw toSprintError(error);
    }
  }

  run(operation: Operation, deadlineMs: number, prepared?: PreparedStatement): OperationResult {
    invariant(!this.#ended && !this.rolledBack, 'no operation follows the end of a local transaction');
    const engine = this.#engine;
    const { catalog } = engine.schema;
    engine.guard.start(deadlineMs);
    const onRows = operation.type === 'statement' || operation.type === 'apply' ? operation : undefined;
    engine.clock.nowMs = onRows?.now;
    engine.keyCheck.start(onRows?.keys);
    engine.probes.counters = this.#counters;
    try {
      if (catalog.resharding !== undefined) this.#hideStrays(operation);
      const result = this.#dispatch(operation, prepared) ?? emptyResult();
      // Only shard 0 returns a changed catalog. Every change reaches it, and a large catalog is costly to send.
      return engine.schema.catalog === catalog || engine.shard !== 0
        ? result
        : { ...result, catalog: engine.schema.catalog };
    } catch (error) {
      if (this.#scope?.spanning && !engine.connection.inTransaction) this.rolledBack = true;
      if (this.rolledBack) this.#scope?.abort();
      const failure = toSprintError(error);
      const full = failure instanceof SprintError && failure.message === 'database or disk is full';
      throw full ? limitError(engine.limits, 'shardBytes') : failure;
    }
  }

  seal(): Uint8Array | undefined {
    const scope = this.#scope;
    if (scope === undefined) return undefined;
    if (scope.spanning) {
      if (this.#violatesForeignKeys(scope)) {
        throw new SprintError('SQLITE_CONSTRAINT_FOREIGNKEY', 'FOREIGN KEY constraint failed');
      }
      if (scope.changedCatalog) dropTemporaries(this.#engine, scope.changeset);
      if (scope.changedCatalog) checkPlacements(this.#engine.schema.catalog);
    }
    return scope.changeset.changes;
  }

  get undoBytes(): number {
    return this.#scope?.changeset.undoBytes ?? 0;
  }

  commit(): void {
    invariant(!this.#ended && !this.rolledBack, 'a local transaction commits once');
    this.#ended = true;
    // This pragma sets the count of deferred violations to zero.
    if (this.#miscounts) this.#engine.sqlite.exec('PRAGMA defer_foreign_keys = OFF');
    this.#scope?.commit();
    this.#overflow?.close();
  }

  abort(): void {
    if (!this.#ended) this.#scope?.abort();
    this.#ended = true;
    this.#overflow?.close();
  }

  undoCommit(): void {
    invariant(
      this.#ended && this.#kind !== 'one-shot' && !this.exclusive,
      'a local transaction that is undone has before-images',
    );
    this.#scope?.undoCommit();
  }

  #undoScope(): UndoScope {
    this.#scope ??= new UndoScope(this.#engine, this.#kind === 'speculative');
    return this.#scope;
  }

  #dispatch(operation: Operation, prepared: PreparedStatement | undefined): OperationResult | undefined {
    switch (operation.type) {
      case 'statement':
        return this.#onStatement(operation, prepared ?? this.prepare(operation.sql));
      case 'fetch':
        if (this.#overflow === undefined) throw nothingToFetch();
        return { ...emptyResult(), page: this.#overflow.fetch() };
      case 'apply':
        return this.#onApply(operation) ? { ...emptyResult(), miscounted: true } : undefined;
      case 'recount':
        this.#takeShard();
        this.#miscounts = true;
        return undefined;
      case 'refill':
        this.#takeShard();
        this.#atomically(() => refill(this.#engine, this.#undoScope().changeset, operation));
        return undefined;
      case 'deploy':
        this.#takeShard();
        this.#engine.deploy(operation.version);
        this.#undoScope().changeset.deploy(operation.version);
        return undefined;
      case 'reshard':
        return { ...emptyResult(), page: this.#onReshard(operation) };
      case 'look up':
        return {
          ...emptyResult(),
          rows: lookUpEntries(entryTable(this.#engine.schema, operation.entries), operation.hashes),
        };
      case 'count entries':
        return { ...emptyResult(), rows: [[countEntries(entryTable(this.#engine.schema, operation.entries))]] };
      case 'enter':
        return { ...emptyResult(), rows: this.#enter(operation.changes).map((position) => [position]) };
      case 'place':
        this.#takeShard();
        if (this.#violatesForeignKeys(this.#undoScope())) throw placedWhileViolated();
        this.#atomically(() => this.#engine.place(operation.table, operation.placement));
        this.#undoScope().changeset.place(operation.table, operation.placement);
        return undefined;
      case 'reserve': {
        const table = targetTable(this.#engine.schema, operation);
        this.#engine.schema.reserve(table, checkRange(operation.id));
        this.#undoScope().changeset.reserve(table, operation.id);
        return undefined;
      }
      case 'unreserve': {
        this.#takeShard();
        const table = targetTable(this.#engine.schema, operation);
        this.#undoScope().changeset.reserve(table, null);
        this.#engine.unreserve(table);
        return undefined;
      }
      case 'savepoint':
        this.#undoScope().save();
        return undefined;
      case 'release':
        this.#undoScope().release();
        return undefined;
      case 'rollback':
        this.#undoScope().rollBackToSavepoint();
        return undefined;
      default:
        return unreachable(operation);
    }
  }

  #hideStrays(operation: Operation): void {
    const { schema, resharding } = this.#engine;
    if (!resharding.switcher.mayHaveStrays || ignoresStrays(schema, operation, this.footprint(operation))) return;
    resharding.switcher.removeStrays();
  }

  #onReshard(operation: Extract<Operation, { type: 'reshard' }>): Uint8Array {
    const { exclusive } = this.footprint(operation);
    // A transfer works between SQLite transactions, where nothing can roll back what it has not logged.
    if (!exclusive && this.#kind !== 'interactive') throw unsupported('A reshard needs an interactive transaction.');
    if (exclusive) this.#takeShard();
    const run = (): Uint8Array => encode(this.#engine.resharding.run(operation.action, this.#undoScope().changeset));
    return exclusive ? this.#atomically(run) : run();
  }

  #onStatement(operation: StatementOperation, prepared: PreparedStatement): OperationResult | undefined {
    const engine = this.#engine;
    const statement = operation.now === undefined ? prepared.compiled : prepared.compiledForClock;
    switch (statement.kind) {
      case 'data':
        if (statement.effects.postpones) return this.#writePostponing(statement, operation, prepared);
        if (operation.fills && this.exclusive)
          return this.#atomically(() => this.#writeOnce(filling(engine, operation), operation));
        return statement.query.readonly ? this.#read(statement, operation) : this.#write(statement, operation);
      case 'schema':
        this.#takeShard();
        // Dropping a table deletes its rows first, and their children may be checked only at the end.
        this.#mayDefer ||= statement.text.word(0) === 'DROP';
        this.#atomically(() =>
          changeSchema(engine, this.#undoScope().changeset, statement.text, operation, this.foreignKeys),
        );
        return undefined;
      case 'statistics':
        this.#takeShard();
        this.#atomically(() => changeStatistics(engine, this.#undoScope().changeset, statement.sql));
        return undefined;
      case 'header':
        this.#takeShard();
        engine.sqlite.exec(statement.sql);
        this.#undoScope().changeset.schema(statement.sql);
        return undefined;
      case 'deferForeignKeys':
        this.#takeShard();
        this.#mayDefer = true;
        this.#undoScope().deferForeignKeys();
        return undefined;
      default:
        return undefined;
    }
  }

  #read({ query, effects, mode }: DataStatement, { params, exact, room, lent }: StatementOperation): OperationResult {
    this.#engine.ready(mode, effects.showsDefaults || undefined);
    if (effects.readsLastRowid) this.#engine.probes.lastRowid = this.#counters.lastRowid;
    if (query.columns.length === 0) return emptyResult();
    if (lent) return withLentRows(this.#engine, lent, mode, () => this.#rowsOf(query, params, exact, room));
    return this.#rowsOf(query, params, exact, room);
  }

  #rowsOf(
    query: SqliteStatement,
    params: Value[],
    exact: boolean | undefined,
    room: Room | undefined,
  ): OperationResult {
    if (room) return { ...emptyResult(), columns: query.columns, ...this.#fit(query.iterate(params, exact), room) };
    return { columns: query.columns, rows: query.rows(params, exact), changes: 0, lastInsertRowid: 0 };
  }

  /** Without a list of obligations nobody would run the steps, so the first of them fails. */
  #writePostponing(
    statement: DataStatement,
    operation: StatementOperation,
    prepared: PreparedStatement,
  ): OperationResult {
    const { steps } = this.#engine;
    const result = steps.during(this.obligations && prepared.postponed, () => this.#write(statement, operation));
    this.obligations?.addVirtualWrites(steps.take());
    return result;
  }

  #write(statement: DataStatement, operation: StatementOperation): OperationResult {
    // On another shard the table is empty, so a misrouted UPDATE or DELETE would pass as one that matched no row.
    if (statement.effects.singleTarget !== undefined) this.#engine.keyCheck.checkSingle(statement.effects.singleTarget);
    this.obligations?.admit(statement.effects);
    if (statement.shortcut !== undefined) {
      try {
        if (!operation.images && statement.shortcut.isClear(this.#engine.triggers)) {
          return this.#writeOnce(statement, operation);
        }
      } catch (thrown) {
        if (thrown !== NEEDS_TRIGGERS) throw thrown;
      }
      giveUpShortcut(this.#engine, statement);
    }
    return this.#writeOnce(statement, operation);
  }

  #writeOnce(statement: DataStatement, { params, exact, images, room }: StatementOperation): OperationResult {
    const { probes, capture } = this.#engine;
    const { query, effects, shortcut } = statement;
    const touched = effects.directColumns === undefined || images ? this.#touchedRowsFor(statement) : undefined;
    if (images) for (const table of effects.written) this.#engine.watch(table, undefined);
    const counters = this.#counters;
    const asksSqlite = touched !== undefined && effects.insertsRowids;
    let rowid: unknown;

    const written = this.#runCaptured(statement, touched, () => {
      if (effects.readsLastRowid) probes.lastRowid = counters.lastRowid;
      else if (asksSqlite) probes.lastRowid = NO_ROWID;
      const done = shortcut?.run(capture, params, exact) ?? query.write(query.bind(params, exact), exact);
      if (effects.insertsRowids && done.changes > 0) rowid = asksSqlite ? probes.lastRowid : capture.lastRowid;
      return done;
    });
    const changes = effects.countsChanges ? written.changes : 0;
    const inserted = typeof rowid === 'bigint' && rowid !== NO_ROWID ? rowid : undefined;
    counters.changes = changes;
    counters.totalChanges += changes;
    counters.lastRowid = inserted ?? counters.lastRowid;
    const lastInsertRowid = inserted === undefined ? 0 : narrow(inserted);
    const result = { columns: query.columns, rows: written.rows, changes, lastInsertRowid };
    const fitted = room ? { ...result, ...this.#fit(written.rows, room) } : result;
    return images ? { ...fitted, images: touched?.images() ?? [] } : fitted;
  }

  #fit(rows: Iterable<Value[]>, room: Room): ReturnType<Overflow['take']> {
    this.#overflow ??= new Overflow(this.#engine.guard, this.#engine.limits);
    return this.#overflow.take(rows, room);
  }

  /** Returns whether SQLite's count of deferred violations may have become wrong. */
  #onApply(operation: ApplyOperation): boolean {
    const engine = this.#engine;
    const changes = changesOf(engine.schema, operation);
    const plan = operation.cascade && this.#cascadePlan(changes);
    if (plan) {
      this.#runCaptured(plan, this.#touchedRowsFor(plan), () => engine.cascade.run(plan, changes));
      return false;
    }

    const miscounted = this.#mayResolveViolation(changes);
    this.#noteEntries(changes);
    const writeInto = capturedWriteOf(engine, changes);
    const write = (): void => writeInto(this.#undoScope().changeset);
    engine.rewriter.firing = 'none';
    try {
      engine.ready(this.#alone ? 'unlinked' : 'serving');
      if (this.#alone) {
        this.#undoScope().span();
        this.#atomically(write);
      } else {
        engine.connection.withoutForeignKeys(() => {
          engine.connection.run('BEGIN');
          write();
          engine.connection.run('COMMIT');
        });
      }
    } finally {
      engine.rewriter.firing = 'all';
    }
    return miscounted;
  }

  #noteEntries(changes: readonly RowChange[]): void {
    const list = this.obligations ?? this.newObligationList();
    list.addRowChanges(changes);
    if (!this.obligations && !list.isEmpty) throw unforeseenObligations();
  }

  /** A failure leaves some of the entries changed, which the sender undoes with the rest of its statement. */
  #enter(changes: readonly EntryChange[]): number[] {
    const scope = this.#undoScope();
    if (this.#alone) scope.span();
    const contested = changeEntries(this.#engine, scope.changeset, changes);
    if (scope.changeset.sizeBytes > this.#engine.limits.transactionBytes)
      throw limitError(this.#engine.limits, 'transactionBytes');
    return contested;
  }

  #touchedRowsFor({ effects }: DataStatement): TouchedRows {
    return new TouchedRows(effects.spanning !== undefined && this.obligations !== undefined);
  }

  #cascadePlan(changes: readonly RowChange[]): DataStatement | undefined {
    if (!this.foreignKeys) return undefined;
    return this.#engine.cascade.plan(changes, this.#scope?.defersForeignKeys ?? false);
  }

  /** SQLite only keeps a count of violations, and rows that are written with foreign keys off do not lower it. */
  #mayResolveViolation(changes: readonly RowChange[]): boolean {
    const scope = this.#scope;
    if (!this.#mayDefer || !scope?.spanning) return false;
    const { references, probes } = this.#engine;
    return changes.some((each) => references.mayResolve(each, scope.defersForeignKeys)) && probes.violatesForeignKeys();
  }

  #violatesForeignKeys({ defersForeignKeys }: UndoScope): boolean {
    const engine = this.#engine;
    if (this.#miscounts) return engine.references.hasOrphans(defersForeignKeys);
    return this.#mayDefer && engine.probes.violatesForeignKeys();
  }

  #runCaptured<Result>(
    { effects, mode }: DataStatement,
    touched: TouchedRows | undefined,
    write: () => Result,
  ): Result {
    const engine = this.#engine;
    const { connection } = engine;
    const scope = this.#undoScope();
    engine.ready(mode, effects.showsDefaults);
    this.exclusive ||= effects.footprint.exclusive;
    this.#alone ||= this.exclusive;
    this.#mayDefer ||= effects.mayDefer;
    if (this.#alone) {
      scope.span();
      return this.#capture(scope, effects, touched, write);
    }
    const mark = scope.changeset.mark();
    connection.run('BEGIN');
    try {
      return this.#capture(scope, effects, touched, write);
    } finally {
      if (connection.inTransaction) connection.run('COMMIT');
      else this.rolledBack = true;
      if (this.rolledBack) {
        // SQLite has undone this statement, so its undo records must not run.
        scope.changeset.rewind(mark);
        engine.rolledBackTo(engine.schema);
      }
      connection.schemaTouched = false;
    }
  }

  #capture<Result>(
    { changeset }: UndoScope,
    effects: StatementEffects,
    touched: TouchedRows | undefined,
    write: () => Result,
  ): Result {
    const engine = this.#engine;
    if (effects.spanning === undefined) return runCaptured(engine, changeset, effects, touched, write);
    const { obligations } = this;
    const inserted: StoredRow[] = [];
    engine.capture.insertedRows = inserted;
    if (obligations) engine.capture.onRival = (table, row) => obligations.checkRival(effects, table, row);
    const result = runCaptured(engine, changeset, effects, touched, write);
    const changed = touched ?? { historiesIn: () => inserted.map((row) => [undefined, row]) };
    if (obligations) obligations.addStatement(effects, changed);
    else orRollBack(engine, () => refuseObligations(engine, effects, changed));
    return result;
  }

  #takeShard(): void {
    this.exclusive = true;
    this.#alone = true;
    this.#undoScope().span();
  }

  #atomically<Result>(steps: () => Result): Result {
    const scope = this.#undoScope();
    scope.save();
    try {
      return steps();
    } catch (error) {
      if (this.#engine.connection.inTransaction) scope.rollBackToSavepoint();
      throw error;
    } finally {
      if (this.#engine.connection.inTransaction) scope.release();
    }
  }
}

function emptyResult(): OperationResult {
  return { columns: [], rows: [], changes: 0, lastInsertRowid: 0 };
}
