// The reference executor's writes. The statement runs in a scratch database that is filled as for a read, with the
// real constraints and triggers, so SQLite itself decides the outcome. Each shard is then sent the rows that changed.

import type { Operation } from '../../protocol/operations.js';
import { rolledBack } from '../../protocol/shard-messages.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Table } from '../../sql/catalog/table.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import { fromExact, toExact, type Value } from '../../sql/values.js';
import { allShards, NO_RESULT, type PlanStep, waitForAll } from '../plan.js';
import type { DeferredCheck, StatementResult } from '../route.js';
import { defer, violationsIn } from './deferred.js';
import type { MissingRows } from './missing-rows.js';
import type { Program } from './program.js';
import { ReferenceRead } from './reference-read.js';
import { RowDiff } from './row-diff.js';
import type { RowFetcher } from './row-fetcher.js';
import { ScratchDatabase } from './scratch.js';
import { advanceSequence } from './sequences.js';
import { Settlement } from './settlement.js';
import { explainVirtualChanges, withVirtualChanges } from './virtual-changes.js';

/** An insert into this table sets the scratch database's last rowid. */
export const LAST_ROWID = `${RESERVED}last`;

interface Run<Result> {
  readonly outcome: { readonly result: Result } | SprintError;
  /** Undefined if the write has rolled the transaction back. */
  readonly operations: ReadonlyMap<number, Operation[]> | undefined;
  readonly deferred: readonly DeferredCheck[];
}

export class ReferenceWrite {
  readonly #program: Program;
  readonly #rows: ReferenceRead;

  constructor(program: Program, chosen?: ReadonlySet<Table>) {
    this.#program = program;
    this.#rows = new ReferenceRead(program, chosen);
  }

  /** With `missing`, the scratch database need not have the rows that constraints and triggers look for. */
  async run(fetcher: RowFetcher, params: readonly Value[], missing?: MissingRows): Promise<StatementResult> {
    const { sql, columns } = this.#program;
    const exact = fetcher.access.wantsExactResults;
    return {
      ...(await this.perform(fetcher, (scratch) => runStatement(scratch, sql, params, exact), missing)),
      columns,
    };
  }

  /** Runs `write` in the scratch database, as often as it takes, and sends the shards what its last run changed. */
  async perform<Result>(
    fetcher: RowFetcher,
    write: (scratch: ScratchDatabase) => Result,
    missing: MissingRows | undefined,
  ): Promise<Result> {
    const { access } = fetcher;
    const { writes, usesSequences } = this.#program;
    if (usesSequences && !missing) for (const table of writes) await fetcher.fetchSequence(table);
    await this.#rows.fetch(fetcher);
    let run: Run<Result>;
    do run = ScratchDatabase.use(access, (scratch) => this.#runOnce(scratch, fetcher, write, missing));
    while (await missing?.fetch());

    const { outcome, operations, deferred } = run;
    if (operations === undefined) access.rollBack();
    else {
      await access.atomically(async () => {
        const settlement = new Settlement(access);
        await waitForAll([...operations].map(([shard, own]) => settlement.access.send(shard, own)));
        await settlement.enter();
        defer(access, deferred);
      });
    }
    // OR FAIL keeps what came before the failure. Any other failure has changed no row.
    if (outcome instanceof SprintError) throw outcome;
    return outcome.result;
  }

  explain(): PlanStep[] {
    const { writes, schema } = this.#program;
    const names = [...[...writes].map(({ name }) => name), ...this.#program.virtualWrites].join(', ');
    return [
      ...this.#rows.explain(),
      ['apply', allShards(schema.catalog), `the changed rows of ${names}, where they belong`],
      ...explainVirtualChanges(this.#program.postponed),
    ];
  }

  #runOnce<Result>(
    scratch: ScratchDatabase,
    fetcher: RowFetcher,
    write: (scratch: ScratchDatabase) => Result,
    missing: MissingRows | undefined,
  ): Run<Result> {
    const { sqlite } = scratch;
    const { access } = fetcher;
    const { writes, schema, foreignKeys } = this.#program;
    this.#rows.load(scratch, fetcher, missing !== undefined);
    missing?.watch(scratch);
    const diff = new RowDiff(scratch, writes, schema.catalog);
    sqlite.exec(`PRAGMA foreign_keys = ${foreignKeys}; PRAGMA ignore_check_constraints = OFF`);
    // The last rowid starts from 0, which says that no row was inserted.
    sqlite.exec(
      `CREATE TABLE ${LAST_ROWID} (only UNIQUE); INSERT INTO ${LAST_ROWID} (rowid, only) VALUES (0, 1); BEGIN`,
    );
    if (access.defersForeignKeys) sqlite.exec('PRAGMA defer_foreign_keys = ON');
    let isRolledBack = false;
    const [outcome, virtual] = withVirtualChanges(scratch, this.#rows, () => {
      try {
        return { result: scratch.steps.during(this.#program.postponed, () => write(scratch)) };
      } catch (error) {
        if (!(error instanceof SprintError) || error.code === 'TIMEOUT' || error.code === 'SQLITE_FULL') throw error;
        return error;
      } finally {
        isRolledBack = !sqlite.inTransaction;
        // The pragma forgets deferred violations. The shards or the transaction will check those at its commit.
        if (!isRolledBack) sqlite.exec('PRAGMA defer_foreign_keys = OFF; COMMIT');
      }
    });
    const failed = outcome instanceof SprintError;
    if (isRolledBack) return { outcome: failed ? outcome : rolledBack(), operations: undefined, deferred: [] };
    // Only a constraint can end with FAIL. After an aggregate's error, SQLite may leave the earlier rows in place.
    if (failed && !outcome.code.startsWith('SQLITE_CONSTRAINT'))
      return { outcome, operations: new Map(), deferred: [] };
    const operations = diff.operations();
    if (virtual.length > 0) operations.set(0, [...(operations.get(0) ?? []), ...virtual]);
    for (const [table, before] of fetcher.sequences) {
      for (const [shard, more] of advanceSequence(scratch, table, before, schema.catalog)) {
        operations.set(shard, [...(operations.get(shard) ?? []), ...more]);
      }
    }
    const deferred = violationsIn(scratch, schema, foreignKeys ? diff.changes : [], access.defersForeignKeys);
    return { outcome, operations, deferred };
  }
}

/** Runs a statement in a scratch database, and reports it as a shard would. */
function runStatement(scratch: ScratchDatabase, sql: string, params: readonly Value[], exact = false): StatementResult {
  const statement = scratch.prepare(sql);
  const { columns } = statement;
  if (statement.readonly)
    return { ...NO_RESULT, columns, rows: statement.rows(exact ? params.map(toExact) : params, exact) };
  const counters = scratch.sqlite.prepare<[], bigint[]>('SELECT changes(), last_insert_rowid()').raw().safeIntegers();
  const { rows } = statement.write(statement.bind(params), exact);
  const [changes = 0n, rowid = 0n] = counters.get() ?? [];
  return { columns, rows, changes: Number(changes), lastInsertRowid: fromExact(rowid) };
}
