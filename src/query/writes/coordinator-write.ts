// A write that the reference executor runs in the client, with fewer rows to fetch: those that its own clauses read,
// and the dependent rows of its constraints and triggers.

import type { Table } from '../../sql/catalog/table.js';
import { Template } from '../../sql/syntax/render.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import type { ExactValue, Value } from '../../sql/values.js';
import { firstAccepted, lazy } from '../alternatives.js';
import { Program } from '../executor/program.js';
import { ReferenceWrite } from '../executor/reference-write.js';
import { RowFetcher } from '../executor/row-fetcher.js';
import type { Optimizations } from '../optimizations.js';
import { type Distributed, distributed, type PlanStep } from '../plan.js';
import type { Fetch } from '../planner/fetches.js';
import { GatherPlan } from '../planner/gather-plan.js';
import { Pushdowns } from '../planner/pushdown.js';
import type { ShardAccess, StatementResult } from '../route.js';
import { DependentRows } from './dependent-rows.js';
import type { InsertRows } from './insert-rows.js';
import type { WriteContext } from './write-context.js';

/** Holds the rows of an INSERT that have been worked out beforehand. */
const INSERTED = `${RESERVED}inserted`;

/** One text to run in the client, with the fetches that it needs. */
interface Variant {
  readonly gather: GatherPlan;
  readonly reference: ReferenceWrite;
  /** The tables that the reference executor does not fetch whole. */
  readonly chosen: ReadonlySet<Table>;
  bind(params: readonly Value[]): readonly Value[];
}

export class CoordinatorWrite {
  readonly #context: WriteContext;
  readonly #insertRows: InsertRows | undefined;
  readonly #dependentRows: DependentRows | undefined;
  readonly #pushedDown: Variant | undefined;
  readonly #plain = lazy(() => this.#variant(this.#pushdowns(new Set()), (...args) => new Program(...args)));

  /** With `insertRows`, the rows of an INSERT are worked out beforehand, and not again. */
  constructor(context: WriteContext, insertRows?: InsertRows) {
    this.#context = context;
    this.#insertRows = insertRows;
    this.#dependentRows = context.enabled.has('dependent-rows') ? new DependentRows(context) : undefined;
    const pushdowns = this.#pushdowns(context.enabled);
    this.#pushedDown = pushdowns.all.length > 0 ? this.#variant(pushdowns, Program.attempt) : undefined;
    // A statement that the reference executor refuses is refused here, before it runs.
    if (this.#pushedDown === undefined) this.#plain();
  }

  route(params: Value[]): Distributed {
    return distributed(
      true,
      () => this.explain(params),
      (access) => this.run(access, params),
    );
  }

  /** `inserted` are the rows of `insertRows`. */
  run(access: ShardAccess, params: readonly Value[], inserted?: ExactValue[][]): Promise<StatementResult> {
    const { program } = this.#context;
    const columns = this.#insertRows?.columns ?? [];
    return firstAccepted(this.#variants(), async ({ gather, reference, chosen, bind }) => {
      const fetcher = new RowFetcher(access);
      const coverage = await this.#dependentRows?.gather(
        fetcher,
        params,
        chosen,
        inserted && { columns, rows: inserted },
      );
      await gather.gather(fetcher, params, (fetch) => this.#skips(fetch, chosen) || !!coverage?.whole.has(fetch.table));
      if (inserted) fetcher.keep(INSERTED, this.#insertedColumns, inserted);
      const result = await reference.run(
        fetcher,
        bind(params),
        (table, key) => !chosen.has(table) || !!coverage?.mayChange(table, key),
      );
      return { ...result, columns: program.columns };
    });
  }

  explain(params: readonly Value[]): PlanStep[] {
    const [variant] = this.#variants();
    if (variant === undefined) return [];
    const { gather, reference, chosen } = variant;
    return [
      ...(this.#dependentRows?.explain(params, chosen) ?? []),
      ...gather.explain(params, (fetch) => this.#skips(fetch, chosen)),
      ...reference.explain(),
    ];
  }

  /** Whether a fetch's rows come anyway. The dependent rows include every row that the statement changes. */
  #skips({ table, source, filters }: Fetch, chosen: ReadonlySet<Table>): boolean {
    const { target, node } = this.#context.change.write;
    const hasLimit = 'limit' in node && node.limit !== undefined;
    return !chosen.has(table) || (source === target && (filters.length === 0 || hasLimit));
  }

  *#variants(): Generator<Variant> {
    if (this.#pushedDown) yield this.#pushedDown;
    const plain = this.#plain();
    if (plain) yield plain;
  }

  get #insertedColumns(): string[] {
    return this.#insertRows?.columns.map((_, index) => `c${index}`) ?? [];
  }

  #pushdowns(enabled: Optimizations): Pushdowns {
    const { analysis, change, program } = this.#context;
    return new Pushdowns(analysis, enabled, program.readsSubtypes, this.#insertRows && change.write.rows);
  }

  #variant(pushdowns: Pushdowns, compile: typeof Program.attempt): Variant | undefined {
    const { analysis, change, enabled, program: original } = this.#context;
    const { sql, node, renderer } = analysis.statement;
    const frame = this.#insertRows?.frame(pushdowns.replace);
    const parts = frame
      ? [frame.head, new Template(`SELECT * FROM ${INSERTED} WHERE 1`), frame.tail]
      : pushdowns.all.length > 0 && [new Template(renderer.whole(sql, node, pushdowns.replace))];
    const { views, addedTables = [] } = pushdowns.programOptions;
    const options = {
      foreignKeys: original.foreignKeys,
      postponed: original.postponed,
      views,
      addedTables: new Map([...addedTables, ...(frame ? [[INSERTED, this.#insertedColumns] as const] : [])]),
    };
    const program = parts ? compile(analysis.schema, parts.map((part) => part.sql).join(' '), options) : original;
    if (program === undefined) return undefined;

    const gather = new GatherPlan(analysis, enabled, pushdowns, program);
    const { effects } = change;
    const dependent = this.#dependentRows?.tables ?? new Set();
    // Where SQLite's program and our own analysis disagree about a table, all of it is fetched.
    const isForeseen = (table: Table): boolean =>
      program.writes.has(table) || effects.tables.has(table)
        ? dependent.has(table) && (effects.writes.has(table) || !program.writes.has(table))
        : dependent.has(table) || gather.tables.has(table);
    const chosen = new Set([...program.tables].filter(isForeseen));
    const bind = (params: readonly Value[]) => (parts ? parts.flatMap((part) => part.bind(params)) : params);
    return { gather, chosen, bind, reference: new ReferenceWrite(program, chosen) };
  }
}
