// A write that the reference executor runs in the client, with fewer rows to fetch: those that its own clauses read,
// and the dependent rows of its constraints and triggers.

import type { Table } from '../../sql/catalog/table.js';
import { Template } from '../../sql/syntax/render.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import type { ExactValue, Value } from '../../sql/values.js';
import { firstAccepted, lazy, unlessFailed } from '../alternatives.js';
import { MissingRows } from '../executor/missing-rows.js';
import { Program } from '../executor/program.js';
import { ReferenceWrite } from '../executor/reference-write.js';
import { namesOf, RowFetcher } from '../executor/row-fetcher.js';
import { inMemory } from '../executor/sink.js';
import type { Optimizations } from '../optimizations.js';
import { type Distributed, distributed, type PlanStep } from '../plan.js';
import type { Fetch } from '../planner/fetches.js';
import { GatherPlan } from '../planner/gather-plan.js';
import { Pushdowns } from '../planner/pushdown.js';
import type { ReadPlan } from '../planner/read-plan.js';
import type { ShardAccess, StatementResult } from '../route.js';
import { canFindDependentRows, explainDependentRows, partialTables } from './dependent-rows.js';
import type { InsertRows } from './insert-rows.js';
import { planTargetRows } from './target-rows.js';
import type { WriteContext } from './write-context.js';

/** Holds the rows of an INSERT that have been worked out beforehand. */
const INSERTED = `${RESERVED}inserted`;

/** One text to run in the client, with the fetches that it needs. */
interface Variant {
  readonly gather: GatherPlan;
  readonly reference: ReferenceWrite;
  /** The tables that the reference executor does not fetch whole. */
  readonly chosen: ReadonlySet<Table>;
  readonly program: Program;
  /** Finds the rows that an UPDATE or DELETE changes, if the conditions of `gather` would find many more. */
  readonly targetRows: ReadPlan | undefined;
  bind(params: readonly Value[]): readonly Value[];
}

export class CoordinatorWrite {
  readonly #context: WriteContext;
  readonly #insertRows: InsertRows | undefined;
  readonly #findsDependentRows: boolean;
  readonly #pushedDown: Variant | undefined;
  readonly #plain = lazy(() => this.#variant(this.#pushdowns(new Set()), (...args) => new Program(...args)));

  /** With `insertRows`, the rows of an INSERT are worked out beforehand, and not again. */
  constructor(context: WriteContext, insertRows?: InsertRows) {
    this.#context = context;
    this.#insertRows = insertRows;
    this.#findsDependentRows =
      context.enabled.has('dependent-rows') && canFindDependentRows(context.analysis, context.program);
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
    const { analysis, change, program: original } = this.#context;
    return firstAccepted(this.#variants(), async (variant) => {
      const { gather, reference, chosen, program, targetRows, bind } = variant;
      const fetcher = new RowFetcher(access);
      const missing = this.#findsDependentRows
        ? new MissingRows(analysis.schema, fetcher, !!program.foreignKeys)
        : undefined;
      await missing?.expect(program, change.effects, chosen);
      const { table } = change.write;
      if (table && targetRows) {
        const rows = await unlessFailed(targetRows.run(access, params, inMemory(true)));
        fetcher.keep(table.name, namesOf(table.imageColumns), rows);
      }
      await gather.gather(fetcher, params, (fetch) => this.#skips(fetch, variant));
      if (inserted) fetcher.keep(INSERTED, this.#insertedColumns, inserted);
      return { ...(await reference.run(fetcher, bind(params), missing)), columns: original.columns };
    });
  }

  explain(params: readonly Value[]): PlanStep[] {
    const [variant] = this.#variants();
    if (variant === undefined) return [];
    const { gather, reference, chosen, targetRows } = variant;
    return [
      ...(targetRows?.explain(params) ?? []),
      ...gather.explain(params, (fetch) => this.#skips(fetch, variant)),
      ...explainDependentRows(this.#context.analysis, chosen),
      ...reference.explain(),
    ];
  }

  /** Whether a fetch's rows come anyway. */
  #skips({ table, source }: Fetch, { chosen, targetRows }: Variant): boolean {
    return !chosen.has(table) || (source === this.#context.change.write.target && targetRows !== undefined);
  }

  *#variants(): Generator<Variant> {
    if (this.#pushedDown) yield this.#pushedDown;
    const plain = this.#plain();
    if (plain) yield plain;
    // A query for the rows has failed on something that the statement itself may never evaluate.
    const whole = this.#variant(this.#pushdowns(new Set()), (...args) => new Program(...args), false);
    if (whole) yield whole;
  }

  get #insertedColumns(): string[] {
    return this.#insertRows?.columns.map((_, index) => `c${index}`) ?? [];
  }

  #pushdowns(enabled: Optimizations): Pushdowns {
    const { analysis, change, program } = this.#context;
    return new Pushdowns(analysis, enabled, program.readsSubtypes, this.#insertRows && change.write.rows);
  }

  #variant(pushdowns: Pushdowns, compile: typeof Program.attempt, narrows = true): Variant | undefined {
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
    const { effects, write } = change;
    const isUnaffected = (table: Table): boolean => !program.writes.has(table) && !effects.tables.has(table);
    const partial = this.#findsDependentRows
      ? partialTables(analysis, program, gather.tables)
      : new Set([...gather.tables].filter(isUnaffected));
    const chosen = narrows ? partial : new Set<Table>();
    const own = gather.fetches.find(({ source }) => source === write.target);
    const isSimple = own?.filters.length && analysis.sources.length === 1 && !('limit' in node && node.limit);
    const targetRows = own && chosen.has(own.table) && !isSimple ? planTargetRows(analysis, enabled) : undefined;
    const bind = (params: readonly Value[]) => (parts ? parts.flatMap((part) => part.bind(params)) : params);
    return { gather, chosen, program, targetRows, bind, reference: new ReferenceWrite(program, chosen) };
  }
}
