// The reference executor's writes. The statement runs in a scratch database that is filled as for a read, with the
// real constraints and triggers, so SQLite itself decides the outcome. Each shard is then sent the rows that changed.

import { SprintError } from '../../runtime/sprint-error.js';
import type { Table } from '../../sql/catalog/table.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import { fromExact, type Value } from '../../sql/values.js';
import { allShards, isSqliteError, type PlanStep, waitForAll } from '../plan.js';
import type { ShardAccess, StatementResult } from '../route.js';
import type { Program } from './program.js';
import { ReferenceRead } from './reference-read.js';
import { type MayChange, RowDiff } from './row-diff.js';
import type { RowFetcher } from './row-fetcher.js';
import { ScratchDatabase } from './scratch.js';
import { advanceSequence } from './sequences.js';
import { explainVirtualChanges, withVirtualChanges } from './virtual-changes.js';

export class ReferenceWrite {
  readonly #program: Program;
  readonly #rows: ReferenceRead;

  constructor(program: Program, chosen?: ReadonlySet<Table>) {
    this.#program = program;
    this.#rows = new ReferenceRead(program, chosen);
  }

  async run(
    fetcher: RowFetcher,
    params: readonly Value[],
    mayChange: MayChange = () => true,
  ): Promise<StatementResult> {
    const { access } = fetcher;
    const { writes, usesSequences, schema } = this.#program;
    const sequences = new Map<Table, bigint>();
    for (const table of writes)
      if (usesSequences && table.autoIncrement) sequences.set(table, await fetcher.fetchSequence(table));
    await this.#rows.fetch(fetcher);
    const { operations, outcome } = ScratchDatabase.use(access, (scratch) => {
      this.#rows.load(scratch, fetcher);
      const diff = new RowDiff(scratch, writes, schema.catalog);
      const [outcome, virtual] = withVirtualChanges(scratch, this.#rows, () => this.#execute(access, scratch, params));
      const operations = diff.operations(mayChange);
      if (virtual.length > 0) operations.set(0, [...(operations.get(0) ?? []), ...virtual]);
      for (const [table, before] of sequences) {
        for (const [shard, more] of advanceSequence(scratch, table, before, schema.catalog)) {
          operations.set(shard, [...(operations.get(shard) ?? []), ...more]);
        }
      }
      return { operations, outcome };
    });
    await access.atomically(() => waitForAll([...operations].map(([shard, own]) => access.send(shard, own))));
    // OR FAIL keeps what came before the failure. Any other failure has changed no row.
    if (outcome instanceof SprintError) throw outcome;
    return outcome;
  }

  explain(): PlanStep[] {
    const { writes, schema } = this.#program;
    const names = [...[...writes].map(({ name }) => name), ...this.#program.virtualWrites].join(', ');
    return [
      ...this.#rows.explain(),
      ['apply', allShards(schema.catalog), `the changed rows of ${names}, where they belong`],
      ...explainVirtualChanges(this.#program),
    ];
  }

  #execute(access: ShardAccess, scratch: ScratchDatabase, params: readonly Value[]): StatementResult | SprintError {
    const { sqlite } = scratch;
    const { sql, foreignKeys } = this.#program;
    sqlite.exec(`PRAGMA foreign_keys = ${foreignKeys}; PRAGMA ignore_check_constraints = OFF`);
    // The last rowid starts from 0, which says that no row was inserted.
    sqlite.exec(`CREATE TABLE ${RESERVED}zero (id INTEGER PRIMARY KEY); INSERT INTO ${RESERVED}zero VALUES (0); BEGIN`);
    if (access.defersForeignKeys) sqlite.exec('PRAGMA defer_foreign_keys = ON');
    const statement = scratch.prepare(sql);
    let outcome: StatementResult | SprintError;
    try {
      const { rows } = statement.write(statement.bind(params));
      const counters = sqlite.prepare<[], bigint[]>('SELECT changes(), last_insert_rowid()').raw().safeIntegers();
      const [changes = 0n, rowid = 0n] = counters.get() ?? [];
      outcome = { columns: this.#program.columns, rows, changes: Number(changes), lastInsertRowid: fromExact(rowid) };
    } catch (error) {
      if (!isSqliteError(error)) throw error;
      if (!sqlite.inTransaction) {
        access.rollBack();
        throw error;
      }
      // Only a constraint can end with FAIL. After an aggregate's error, SQLite may leave the earlier rows in place.
      if (!error.code.startsWith('SQLITE_CONSTRAINT')) throw error;
      outcome = error;
    }
    try {
      sqlite.exec('COMMIT');
    } catch (cause) {
      throw this.#deferredViolation(access, cause);
    }
    return outcome;
  }

  /** The shards will get rows and no statement, so they would not know to fail the commit. */
  #deferredViolation({ defersForeignKeys }: ShardAccess, cause: unknown): SprintError {
    const children = [...this.#program.tables].filter(({ foreignKeys }) =>
      foreignKeys.some(({ deferred }) => deferred || defersForeignKeys),
    );
    return new SprintError(
      'UNSUPPORTED',
      `This statement spans shards, and leaves a deferred FOREIGN KEY of ${children.map(({ name }) => name).join(' or ')} ` +
        'violated. Order the statements so that this one leaves it satisfied.',
      { cause },
    );
  }
}
