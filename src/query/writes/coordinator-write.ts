// The way that any write can take: gather the rows that it may touch, run it in a scratch database with the
// real constraints and triggers, and send each shard the difference. SQLite itself so decides the outcome.

import { SprintError } from '../../runtime/sprint-error.js';
import type { Analysis, Change } from '../../sql/analysis/analysis.js';
import type { Table } from '../../sql/catalog/table.js';
import { Template } from '../../sql/syntax/render.js';
import { type ExactValue, fromExact, type Value } from '../../sql/values.js';
import { RowFetcher } from '../executor/row-fetcher.js';
import { onlyOnShardZero, Scratch } from '../executor/scratch.js';
import {
  allShards,
  type Distributed,
  distributed,
  isSqliteError,
  NOTHING,
  type Plan,
  plainRows,
  type Step,
  waitForAll,
} from '../plan.js';
import { GatherPlan } from '../planner/gather-plan.js';
import type { ShardAccess, StatementResult } from '../route.js';
import { DependentRows, type Inserted } from './dependent-rows.js';
import type { InsertRows } from './insert-rows.js';
import { RowDiff } from './row-diff.js';

const ROWS = 'sprint_rows';

export class CoordinatorWrite implements Plan {
  readonly #analysis: Analysis;
  readonly #change: Change;
  readonly #columns: readonly string[];
  readonly #gathering: GatherPlan;
  readonly #dependentRows: DependentRows;
  readonly #insertRows: InsertRows | undefined;
  readonly #parts: readonly Template[];

  /** With `insertRows`, the rows of an INSERT are worked out beforehand, and not again. */
  constructor(analysis: Analysis, change: Change, columns: readonly string[], insertRows?: InsertRows) {
    // A change to a virtual table cannot be sent as rows.
    const [virtual] = change.effects.opaque;
    if (virtual !== undefined) throw onlyOnShardZero(virtual);
    this.#analysis = analysis;
    this.#change = change;
    this.#columns = columns;
    this.#insertRows = insertRows;
    this.#gathering = new GatherPlan(analysis, insertRows && change.write.rows);
    this.#dependentRows = new DependentRows(analysis, change);
    const { sql, node, renderer } = analysis.statement;
    const { replace } = this.#gathering.needed;
    const frame = insertRows?.frame(replace);
    this.#parts = frame
      ? [frame.head, new Template(`SELECT * FROM ${ROWS} WHERE 1`), frame.tail]
      : [new Template(renderer.whole(sql, node, replace))];
  }

  route(params: Value[], foreignKeys: boolean): Distributed {
    return distributed(
      true,
      () => this.explain(params),
      (access) => this.#run(access, params, foreignKeys, undefined),
    );
  }

  insert(access: ShardAccess, params: Value[], foreignKeys: boolean, rows: ExactValue[][]): Promise<StatementResult> {
    return this.#run(access, params, foreignKeys, { columns: this.#insertRows?.columns ?? [], rows });
  }

  explain(params: readonly Value[]): Step[] {
    const written = [...this.#change.effects.writes].map(({ name }) => name);
    return [
      ...this.#dependentRows.explain(params),
      ...this.#gathering.explain(params),
      ['finish', undefined, this.#sql],
      [
        'apply',
        allShards(this.#analysis.schema.catalog),
        `the changed rows of ${written.join(', ')}, where they belong`,
      ],
    ];
  }

  get #sql(): string {
    return this.#parts.map(({ sql }) => sql).join(' ');
  }

  async #run(
    access: ShardAccess,
    params: Value[],
    foreignKeys: boolean,
    inserted: Inserted | undefined,
  ): Promise<StatementResult> {
    const { catalog } = this.#analysis.schema;
    const { write, effects } = this.#change;
    const fetcher = new RowFetcher(access, catalog);
    const extent = await this.#dependentRows.gather(fetcher, params, inserted);
    await this.#gathering.gather(fetcher, params, ({ table, source, filters }) => {
      const broad = filters.length === 0 || ('limit' in write.node && write.node.limit !== undefined);
      return extent.whole.has(table) || (source === write.target && broad);
    });
    const names = inserted?.columns.map((_, index) => `c${index}`) ?? [];
    if (inserted) fetcher.keep(ROWS, names, inserted.rows);

    const { difference, outcome } = Scratch.use(access, (scratch) => {
      if (inserted) scratch.sqlite.exec(`CREATE TABLE ${ROWS} (${names})`);
      this.#setOut(scratch, fetcher, extent.sequences);
      const before = new RowDiff(scratch, effects.writes, catalog);
      const ending = this.#attempt(access, scratch, params, foreignKeys);
      return { difference: before.operations(extent), outcome: ending };
    });
    await access.atomically(() =>
      waitForAll([...difference].map(([shard, operations]) => access.send(shard, operations))),
    );
    // OR FAIL keeps what came before the failure. Any other failure has left no difference.
    if (outcome instanceof SprintError) throw outcome;
    return outcome;
  }

  #setOut(scratch: Scratch, fetcher: RowFetcher, sequences: ReadonlyMap<Table, bigint>): void {
    const { schema } = this.#analysis;
    const { effects } = this.#change;
    const { fetches, views } = this.#gathering.needed;
    const parents = [...effects.writes].flatMap(({ foreignKeys }) =>
      foreignKeys.flatMap(({ parent }) => schema.table(parent) ?? []),
    );
    const tables = [...effects.tables, ...parents, ...fetches.map(({ table }) => table)];
    scratch.copySchema(
      schema,
      tables.map(({ name }) => name),
    );
    for (const [{ name }, sequence] of sequences) scratch.load('sqlite_sequence', ['name', 'seq'], [[name, sequence]]);
    // A trigger needs its views as they are, and not as the statement has split them.
    for (const view of effects.views) if (!views.has(view)) scratch.define(view.sql);
    this.#gathering.setOut(scratch, fetcher);
    for (const { name, type, sql } of schema.catalog.objects)
      if (type === 'trigger' && effects.triggers.has(name)) scratch.define(sql);
  }

  #attempt(
    access: ShardAccess,
    scratch: Scratch,
    params: Value[],
    foreignKeys: boolean,
  ): StatementResult | SprintError {
    const { sqlite } = scratch;
    sqlite.exec(`PRAGMA foreign_keys = ${foreignKeys}; PRAGMA ignore_check_constraints = OFF`);
    // The last rowid starts from 0, which says that no row was inserted.
    sqlite.exec(`CREATE TABLE sprint_zero (id INTEGER PRIMARY KEY); INSERT INTO sprint_zero VALUES (0); BEGIN`);
    if (access.defersForeignKeys) sqlite.exec('PRAGMA defer_foreign_keys = ON');
    const query = scratch.prepare(this.#sql);
    const values = this.#parts.flatMap((part) => part.bind(params));
    let outcome: StatementResult | SprintError;
    try {
      const rows = this.#columns.length > 0 ? query.rows(values, true) : [];
      if (this.#columns.length === 0) query.run(values, true);
      const counters = sqlite.prepare('SELECT changes(), last_insert_rowid()').raw().safeIntegers().get() as [
        bigint,
        bigint,
      ];
      outcome = {
        ...NOTHING,
        columns: this.#columns,
        rows: plainRows(rows),
        changes: Number(counters[0]),
        lastInsertRowid: fromExact(counters[1]),
      };
    } catch (error) {
      if (!isSqliteError(error)) throw error;
      if (!sqlite.inTransaction) {
        access.rollBack();
        throw error;
      }
      outcome = error;
    }
    try {
      sqlite.exec('COMMIT');
    } catch (cause) {
      // The shards will get rows and no statement, and so would not know to fail the commit.
      const children = [...this.#change.effects.foreignKeys]
        .filter(({ deferred }) => deferred || access.defersForeignKeys)
        .map(({ child }) => child.name);
      throw new SprintError(
        'UNSUPPORTED',
        `This statement spans shards, and leaves a deferred FOREIGN KEY of ${children.join(' or ')} violated. ` +
          'Order the statements so that this one leaves it satisfied.',
        { cause },
      );
    }
    return outcome;
  }
}
