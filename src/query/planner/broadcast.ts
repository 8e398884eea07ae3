// Joins partitioned tables to small single ones by lending the small tables' rows to the other shards for the length
// of a request. The statement is then planned as if those tables were replicated, and its text stays as it is.

import type { Operation, TableImages } from '../../protocol/operations.js';
import { Analysis } from '../../sql/analysis/analysis.js';
import { Schema } from '../../sql/catalog/schema.js';
import type { Table } from '../../sql/catalog/table.js';
import type { Value } from '../../sql/values.js';
import { unlessRefused } from '../alternatives.js';
import { budgetOf } from '../executor/intake.js';
import type { Program } from '../executor/program.js';
import type { Read } from '../executor/read.js';
import { namesOf, RowFetcher, signatureOf } from '../executor/row-fetcher.js';
import type { Sink } from '../executor/sink.js';
import type { Optimizations } from '../optimizations.js';
import { allShards, type PlanStep } from '../plan.js';
import { editingOperations, type ShardAccess } from '../route.js';
import { GatherPlan } from './gather-plan.js';
import { Pushdowns } from './pushdown.js';

/** What makes the single tables small: no more than this many of their rows meet the statement's conditions. */
const SMALL = budgetOf(2000);

export class Broadcast implements Read {
  readonly #tables: readonly Table[];
  readonly #gather: GatherPlan;
  readonly #read: Read;

  /** `planOnShards` gives a read for the analysis only if that fetches no partitioned table. */
  static of(
    analysis: Analysis,
    enabled: Optimizations,
    original: Program,
    planOnShards: (analysis: Analysis) => Read | undefined,
  ): Broadcast | undefined {
    const { schema, statement, isFullyResolved } = analysis;
    const tables = [...original.tables].filter(({ placement }) => placement.type === 'single');
    if (!enabled.has('broadcast') || !isFullyResolved || tables.length === 0 || original.virtualReads.size > 0)
      return undefined;
    const replicas = tables.map(({ name }) => [name, { type: 'replicated' }] as const);
    const pretended = new Schema(
      { ...schema.catalog, placements: [...schema.catalog.placements, ...replicas] },
      schema.functions,
    );
    const read = planOnShards(new Analysis(pretended, statement));
    if (read === undefined) return undefined;
    const filters: Optimizations = new Set([...enabled].filter((name) => name === 'filter-rows'));
    const gather = new GatherPlan(analysis, filters, Pushdowns.none(analysis), original);
    return tables.every((table) => gather.tables.has(table)) ? new Broadcast(tables, gather, read) : undefined;
  }

  private constructor(tables: readonly Table[], gather: GatherPlan, read: Read) {
    this.#tables = tables;
    this.#gather = gather;
    this.#read = read;
  }

  explain(params: readonly Value[]): PlanStep[] {
    const others = allShards(this.#gather.catalog).slice(1);
    return [
      ...this.#gather.explain(params, ({ table }) => !this.#tables.includes(table)),
      ['broadcast', others, `those rows of ${this.#tables.map(({ name }) => name).join(', ')}`],
      ...this.#read.explain(params),
    ];
  }

  async run<Result>(access: ShardAccess, params: readonly Value[], sink: Sink<Result>): Promise<Result> {
    const fetcher = new RowFetcher(access, SMALL);
    const lent: TableImages[] = [];
    for (const table of this.#tables) {
      const positions = table.identity.map((column) => table.imageColumns.indexOf(column));
      const rows = new Map<string, { after: Value[] }>();
      for (const fetch of this.#gather.fetches.filter((each) => each.table === table)) {
        for (const after of await fetcher.read(this.#gather.query(fetch, params))) {
          rows.set(signatureOf(positions.map((position) => after[position] ?? null)), { after });
        }
      }
      lent.push({ table: table.name, columns: namesOf(table.imageColumns), rows: [...rows.values()] });
    }
    const lend = (operation: Operation, shard: number): Operation =>
      operation.type === 'statement' && shard !== 0 ? { ...operation, lent } : operation;
    return unlessRefused(this.#read.run(editingOperations(access, lend), params, sink));
  }
}
