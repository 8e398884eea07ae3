// Chooses the select blocks of a statement that the shards will run. Each such block is replaced, in the text that the
// client runs, by a merge of the shards' partial results. The tables of all other blocks are fetched.

import type { AstNode } from 'sqlite3-parser';
import type { Analysis } from '../../sql/analysis/analysis.js';
import { coLocationOf, keysOf } from '../../sql/analysis/co-location.js';
import { constantsFrom } from '../../sql/analysis/predicates.js';
import {
  blocksUnder,
  isAggregated,
  isDistinct,
  type Query,
  type SelectBlock,
  type Source,
} from '../../sql/binder/query.js';
import { type Replace, Template } from '../../sql/syntax/render.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import { Program, type ProgramOptions } from '../executor/program.js';
import type { Optimizations } from '../optimizations.js';
import { PartialAggregates } from './partial-aggregates.js';
import { type Pushdown, PushdownDraft } from './pushdown-draft.js';
import { pushDownRows } from './row-pushdown.js';
import { seesRowsBeforeChanges } from './write-order.js';

export class Pushdowns {
  /** The uses of tables and views that are left to the client. */
  readonly sources: Source[] = [];
  readonly #byNode = new Map<AstNode, Pushdown>();
  readonly #analysis: Analysis;
  readonly #enabled: Optimizations;
  readonly #subtypesMatter: boolean;

  /** Pushes nothing down, and so leaves every source to the client. */
  static none(analysis: Analysis): Pushdowns {
    return new Pushdowns(analysis, new Set(), false);
  }

  /** `omitted` is a part of the statement that will not be run. */
  constructor(analysis: Analysis, enabled: Optimizations, subtypesMatter: boolean, omitted?: Query) {
    this.#analysis = analysis;
    this.#enabled = enabled;
    this.#subtypesMatter = subtypesMatter;
    this.#visit(analysis.query, omitted);
  }

  get all(): Pushdown[] {
    return [...this.#byNode.values()];
  }

  /** The tables of partial results, and the views whose text now reads them. */
  get programOptions(): ProgramOptions {
    const { renderer } = this.#analysis.statement;
    const views = this.sources.flatMap(({ relation }) => (relation.type === 'query' && relation.view) || []);
    return {
      addedTables: new Map(this.all.map(({ name, declarations }) => [name, declarations])),
      views: new Map(views.map(({ name, sql, create }) => [name, renderer.whole(sql, create, this.replace)])),
    };
  }

  /** Puts each merge in the place of its block. */
  readonly replace: Replace = (node) => {
    if (node.type === 'SelectFrom') return this.#merge(node);
    if (node.type !== 'Select' || node.compounds) return undefined;
    // The merge of a lone block includes its ORDER BY and LIMIT.
    const merge = this.#merge(node.select);
    const { renderer } = this.#analysis.statement;
    return merge && [...(node.with ? renderer.edits(node.with, this.replace) : []), ...merge];
  };

  #merge(node: AstNode): ReturnType<Pushdown['merge']>[] | undefined {
    const merge = this.#byNode.get(node)?.merge(this.replace);
    return merge && [merge];
  }

  #visit(query: Query, omitted: Query | undefined): void {
    if (query === omitted) return;
    for (const block of query.blocks) {
      const pushdown = this.#pushDown(block);
      if (pushdown && block.node) this.#byNode.set(block.node, pushdown);
      else this.sources.push(...block.sources);
      for (const child of pushdown?.remaining ?? block.children) this.#visit(child, omitted);
    }
  }

  #pushDown(block: SelectBlock): Pushdown | undefined {
    const analysis = this.#analysis;
    const { isFullyResolved, query, change, statement, schema } = analysis;
    const { node } = block;
    if (
      this.#enabled.size === 0 ||
      !isFullyResolved ||
      node === undefined ||
      (block.query !== query && !reducesRows(block))
    )
      return undefined;
    // A trigger would see a view of the statement with the merge in it.
    if (change?.effects.views.size && block.query.sql !== statement.sql) return undefined;
    if (!seesRowsBeforeChanges(analysis, block.query)) return undefined;
    const name = this.#byNode.get(node)?.name ?? `${RESERVED}part_${this.#byNode.size + 1}`;
    const draft = PushdownDraft.of(block, name, statement.renderer, this.#subtypesMatter);
    const pushdown = draft && this.#complete(draft);
    if (pushdown === undefined) return undefined;
    // The enclosing query may name keys that the block alone does not, and then a fetch asks fewer shards.
    if (pushdown.shardKeys === undefined) {
      const constants = constantsFrom(analysis.predicates);
      const sources = blocksUnder(block).flatMap((each) => each.sources);
      if (sources.every((source) => !source.shape?.key || keysOf(source, constants))) return undefined;
    }
    return Program.attempt(schema, new Template(pushdown.shardSql('sum')).sql) && pushdown;
  }

  #complete(draft: PushdownDraft): Pushdown | undefined {
    const coLocation = coLocationOf(blocksUnder(draft.block));
    if (coLocation?.groupsByKey)
      return this.#enabled.has('push-down-rows') ? pushDownRows(draft, coLocation) : undefined;
    const applies = isAggregated(draft.block) && this.#enabled.has('partial-aggregates');
    return applies ? new PartialAggregates(draft).pushDown() : undefined;
  }
}

/** Whether a shard would send fewer rows for the block than its tables hold. */
export function reducesRows(block: SelectBlock): boolean {
  return isAggregated(block) || isDistinct(block) || (block.query.blocks.length === 1 && !!block.query.node?.limit);
}
