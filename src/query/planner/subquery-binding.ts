// Runs a statement's uncorrelated subqueries first, and binds their values in their places. What is left is planned
// like any other statement, and often needs one shard only. `count(*) OVER ()` is treated as a subquery that counts.

import type { Analysis } from '../../sql/analysis/analysis.js';
import { MAX_PARAMETERS } from '../../sql/limits.js';
import { Template } from '../../sql/syntax/render.js';
import type { ExactValue, Value } from '../../sql/values.js';
import { Declined, unlessFailed } from '../alternatives.js';
import { budgetOf } from '../executor/intake.js';
import { Program } from '../executor/program.js';
import type { Read } from '../executor/read.js';
import { inMemory } from '../executor/sink.js';
import type { Optimizations } from '../optimizations.js';
import { allShards, type PlanStep } from '../plan.js';
import type { ShardAccess } from '../route.js';
import { bindableSubqueries, MAX_LIST_VALUES, type Subquery } from './bindable-subqueries.js';

const LIST_BUDGET = budgetOf(8 * MAX_LIST_VALUES);

export interface Bound {
  readonly sql: string;
  readonly params: Value[];
}

export class SubqueryBinding {
  readonly #analysis: Analysis;
  readonly #reads: ReadonlyMap<Subquery, Read>;

  /** Gives undefined if there is nothing to bind. `original` is the program of the statement as it was written. */
  static of(
    analysis: Analysis,
    enabled: Optimizations,
    original: Program,
    planRead: (sql: string) => Read,
  ): SubqueryBinding | undefined {
    const { schema, isFullyResolved } = analysis;
    const found = isFullyResolved ? bindableSubqueries(analysis, enabled, original.readsSubtypes) : [];
    // A subquery that compiles alone has no name that refers to the query around it.
    const subqueries = found.filter(({ sql }) => Program.attempt(schema, sql));
    if (subqueries.length === 0) return undefined;
    const binding = new SubqueryBinding(analysis, new Map(subqueries.map((each) => [each, planRead(each.sql)])));
    const sample = binding.#substitute([], () => [[null]]);
    return sample && Program.attempt(schema, sample.sql, { foreignKeys: original.foreignKeys }) && binding;
  }

  private constructor(analysis: Analysis, reads: ReadonlyMap<Subquery, Read>) {
    this.#analysis = analysis;
    this.#reads = reads;
  }

  async bind(access: ShardAccess, params: readonly Value[]): Promise<Bound> {
    const results = new Map<Subquery, ExactValue[][]>();
    for (const [subquery, read] of this.#reads) {
      const sink = inMemory(true, subquery.isList ? LIST_BUDGET : undefined);
      results.set(subquery, await unlessFailed(read.run(access, params, sink)));
    }
    const bound = this.#substitute(params, (subquery) => results.get(subquery) ?? []);
    if (bound === undefined) throw new Declined();
    return bound;
  }

  /** The values are not known yet, so each step of the rest is shown with all the shards that it may need. */
  explain(params: readonly Value[], explainRest: (bound: Bound) => PlanStep[]): PlanStep[] {
    const all = allShards(this.#analysis.schema.catalog);
    const sample = this.#substitute(params, () => [[null]]);
    const rest = sample ? explainRest(sample) : [];
    return [
      ...[...this.#reads.values()].flatMap((read) => read.explain(params)),
      ['bind', undefined, 'the results above, in the places of their subqueries'],
      ...rest.map(([step, shards, detail]): PlanStep => [step, shards && all, detail]),
    ];
  }

  #substitute(params: readonly Value[], rowsOf: (subquery: Subquery) => readonly ExactValue[][]): Bound | undefined {
    const { sql, node, renderer, parameters } = this.#analysis.statement;
    const values = parameters.names.map((_, index) => params[index] ?? null);
    const bind = (value: Value): string => `?${values.push(value)}`;
    const texts = new Map([...this.#reads.keys()].map((each) => [each.node, each.textFor(rowsOf(each), bind)]));
    if ([...texts.values()].includes(undefined) || values.length > MAX_PARAMETERS) return undefined;
    // SQLite takes quadratic time over numbered parameters, and a template has only bare ones.
    const template = new Template(renderer.whole(sql, node, (each) => texts.get(each)));
    const bound = template.bind(values);
    return bound.length > MAX_PARAMETERS ? undefined : { sql: template.sql, params: bound };
  }
}
