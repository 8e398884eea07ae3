// A SELECT that the client finishes, from the rows and partial results that a `GatherPlan` brings.

import type { Analysis } from '../../sql/analysis/analysis.js';
import { mayGenerateJson } from '../../sql/binder/expression-type.js';
import { Template } from '../../sql/syntax/render.js';
import type { Value } from '../../sql/values.js';
import type { IntakeLimit } from '../executor/intake.js';
import { Program, type ProgramOptions } from '../executor/program.js';
import type { Read } from '../executor/read.js';
import { ReferenceRead } from '../executor/reference-read.js';
import { RowFetcher } from '../executor/row-fetcher.js';
import type { Sink } from '../executor/sink.js';
import type { Optimizations } from '../optimizations.js';
import type { PlanStep } from '../plan.js';
import type { ShardAccess } from '../route.js';
import { GatherPlan } from './gather-plan.js';
import { Pushdowns } from './pushdown.js';

export class GatherRead implements Read {
  readonly plan: GatherPlan;
  readonly #reference: ReferenceRead;
  /** Only a rewritten text has one. */
  readonly #template: Template | undefined;

  /** Gives undefined if nothing can be pushed down. `original` is the program of the statement as it was written. */
  static withPushdowns(analysis: Analysis, enabled: Optimizations, original: Program): GatherRead | undefined {
    const pushdowns = new Pushdowns(analysis, enabled, original.readsSubtypes);
    if (pushdowns.all.length === 0) return undefined;
    const { sql, node, renderer } = analysis.statement;
    const template = new Template(renderer.whole(sql, node, pushdowns.replace));
    const options = pushdowns.programOptions;
    const program =
      narrowed(original, enabled, template.sql, options) ?? Program.attempt(analysis.schema, template.sql, options);
    return program && new GatherRead(new GatherPlan(analysis, enabled, pushdowns, program), program, template);
  }

  static unchanged(analysis: Analysis, enabled: Optimizations, original: Program): GatherRead {
    const program = narrowed(original, enabled, original.sql, {}) ?? original;
    return new GatherRead(new GatherPlan(analysis, enabled, Pushdowns.none(analysis), program), program, undefined);
  }

  private constructor(plan: GatherPlan, program: Program, template: Template | undefined) {
    this.plan = plan;
    this.#reference = new ReferenceRead(program, plan.tables);
    this.#template = template;
  }

  explain(params: readonly Value[]): PlanStep[] {
    return [...this.plan.explain(params), ...this.#reference.explain()];
  }

  /** With a `budget`, it declines unless that is enough for all that it fetches. */
  async run<Result>(
    access: ShardAccess,
    params: readonly Value[],
    sink: Sink<Result>,
    budget?: IntakeLimit,
  ): Promise<Result> {
    const fetcher = budget ? new RowFetcher(access, budget) : sink.fetcher(access);
    await this.plan.gather(fetcher, params);
    return this.#reference.run(fetcher, this.#template?.bind(params) ?? params, sink);
  }
}

/** A generated column is fetched like any other, and so would lose its JSON subtype. INDEXED BY does not compile. */
function narrowed(
  original: Program,
  enabled: Optimizations,
  sql: string,
  options: ProgramOptions,
): Program | undefined {
  const losesSubtypes = original.readsSubtypes && [...original.tables].some(mayGenerateJson);
  if (!enabled.has('drop-columns') || losesSubtypes) return undefined;
  return Program.attempt(original.schema, sql, { ...options, narrow: true });
}
