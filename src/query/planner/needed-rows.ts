// What a statement needs from the shards, if the client is to finish it: the SELECTs that can be split, and
// for every other use of a table, the conditions that narrow its rows.

import type { AstNode, Expr } from 'sqlite3-parser';
import type { Analysis } from '../../sql/analysis/analysis.js';
import { keysOf } from '../../sql/analysis/co-location.js';
import type { Term } from '../../sql/analysis/constants.js';
import { constantsFrom, spread } from '../../sql/analysis/predicates.js';
import { blocksUnder, type Query, type SelectBlock, type Source, tableOf } from '../../sql/binder/query.js';
import type { View } from '../../sql/catalog/schema.js';
import type { Column, Table } from '../../sql/catalog/table.js';
import { fold } from '../../sql/names.js';
import { isVolatile, readsClock } from '../../sql/syntax/functions.js';
import type { Replace } from '../../sql/syntax/render.js';
import { contains, isSubquery, nameIn } from '../../sql/syntax/tree.js';
import { reduces, split } from './pushdown.js';
import { fieldText, type Pushdown } from './pushdown-draft.js';

export interface Fetch {
  readonly source: Source;
  readonly table: Table;
  /** Conditions on the table under the source's alias. */
  readonly filters: readonly string[];
  readonly keys: readonly Term[] | undefined;
  /** Only rows whose `column` has a value that an earlier fetch found in `earlier` can matter. */
  via: { readonly fetch: Fetch; readonly earlier: Column; readonly column: Column } | undefined;
}

export class NeededRows {
  readonly splits = new Map<AstNode, Pushdown>();
  /** Each comes after the one that it depends on. */
  readonly fetches: Fetch[] = [];
  readonly views = new Set<View>();
  /** Names of virtual and internal tables, in lower case. */
  readonly opaque = new Set<string>();
  readonly #analysis: Analysis;
  readonly #constants: ReturnType<typeof constantsFrom>;
  readonly #exactConstants: ReturnType<typeof constantsFrom>;
  readonly #found: Fetch[] = [];

  /** `omitted` is a part of the statement that will not be run. */
  constructor(analysis: Analysis, omitted?: Query) {
    this.#analysis = analysis;
    this.#constants = constantsFrom(analysis.predicates);
    this.#exactConstants = constantsFrom(analysis.predicates.filter(({ exact }) => exact));
    this.#visit(analysis.query, omitted);
    this.#order();
  }

  /** Makes the statement and its views read the partial results. Indexes are the shards' business. */
  readonly replace: Replace = (node) => {
    if (node.type === 'IndexedByIndexed') return '';
    if (node.type === 'SelectFrom') return this.#merge(node);
    if (node.type !== 'Select' || node.compounds) return undefined;
    // The merge of a lone SELECT includes its ORDER BY and LIMIT.
    const merge = this.#merge(node.select);
    const { renderer } = this.#analysis.statement;
    return merge && [...(node.with ? renderer.edits(node.with, this.replace) : []), ...merge];
  };

  #merge(node: AstNode): ReturnType<Pushdown['merge']>[] | undefined {
    const merge = this.splits.get(node)?.merge(this.replace);
    return merge && [merge];
  }

  #visit(query: Query, omitted: Query | undefined): void {
    if (query === omitted) return;
    for (const block of query.blocks) {
      const made = this.#split(block);
      if (made === undefined) for (const source of block.sources) this.#need(source);
      for (const child of made?.remaining ?? block.children) this.#visit(child, omitted);
    }
  }

  #split(block: SelectBlock): Pushdown | undefined {
    const { regular, query, change, statement } = this.#analysis;
    if (!regular || block.node === undefined || (block.query !== query && !reduces(block))) return undefined;
    const sources = blocksUnder(block).flatMap((each) => each.sources);
    // SQLite may run it after some rows have changed.
    const written = sources.some(({ shape }) => shape && change?.effects.writes.has(shape));
    // A trigger would see a view of the statement's as it was split.
    if (change?.effects.views.size && block.query.sql !== statement.sql) return undefined;
    if (written && !this.#precedesChanges(block.node)) return undefined;
    const made = split(
      block,
      this.splits.get(block.node)?.name ?? `sprint_part_${this.splits.size + 1}`,
      statement.renderer,
    );
    // The enclosing query may name keys that the split would not know of.
    const pinned = sources.every((source) => !source.shape?.key || keysOf(source, this.#constants));
    if (made === undefined || (pinned && made.shardKeys === undefined)) return undefined;
    this.splits.set(block.node, made);
    return made;
  }

  #precedesChanges(select: AstNode): boolean {
    const { node } = this.#analysis.statement;
    const where = 'whereClause' in node ? node.whereClause : undefined;
    return where !== undefined && contains(where, (each) => each === select);
  }

  #need(source: Source): void {
    const { relation } = source;
    const table = tableOf(source);
    if (relation.type === 'opaque') this.opaque.add(fold(relation.name));
    if (relation.type === 'query' && relation.view) this.views.add(relation.view);
    if (table === undefined) return;
    const filters = this.#analysis.regular ? this.#filters(source) : [];
    this.#found.push({ source, table, filters, keys: keysOf(source, this.#constants), via: undefined });
  }

  #filters(source: Source): string[] {
    const { block } = source;
    const { renderer } = this.#analysis.statement;
    const own = block.conditions.flatMap(({ test, only }) => {
      const applies = only ? only === source : !source.nullable;
      return applies && 'type' in test && concernsOnly(source, test) ? [test] : [];
    });
    const inherited = source.fields.flatMap((field) => {
      const terms = this.#exactConstants.get(field);
      const stated = own.some((test) => terms?.some(({ expr }) => contains(test, (node) => node === expr)));
      return terms && !stated
        ? `${fieldText(field)} IN (${terms.map(({ sql, expr }) => renderer.text(sql, expr))})`
        : [];
    });
    return [...own.map((test) => `(${renderer.text(block.query.sql, test)})`), ...inherited];
  }

  /** The statement will see no value in the column that the fetch has not brought. */
  #isSteady({ table, source }: Fetch, column: Column): boolean {
    const { change } = this.#analysis;
    if (!change?.effects.writes.has(table)) return true;
    const assigned = [...change.write.assigned].some((name) => table.column(name) === column);
    const cascades = [...change.effects.foreignKeys].some(
      ({ child, columns }) => child === table && columns.includes(column),
    );
    return source === change.write.target && !assigned && !(cascades && change.effects.disturbed.size > 0);
  }

  /** Narrow fetches go first, so that their rows can narrow the others. */
  #order(): void {
    const rank = ({ keys, filters }: Fetch) => (keys ? 2 : Math.min(filters.length, 1));
    const waiting = this.#found.sort((first, second) => rank(second) - rank(first));
    // A trigger may change a row before the statement follows it.
    const predicates = this.#analysis.change?.effects.triggers.size
      ? []
      : this.#analysis.predicates.filter(({ exact }) => exact);
    for (let next = waiting.shift(); next; next = waiting.shift()) {
      const fetch = next;
      this.fetches.push(fetch);
      if (rank(fetch) === 0 && fetch.via === undefined) continue;
      const seeds = fetch.source.fields.flatMap((field) =>
        field.column?.generated === false && this.#isSteady(fetch, field.column)
          ? [[field, field.column] as const]
          : [],
      );
      const origins = spread(predicates, seeds);
      for (const other of waiting) {
        const fields = other.via || other.keys ? [] : other.source.fields.filter((field) => origins.has(field));
        const field = fields.find(({ column }) => column === other.table.key) ?? fields[0];
        const earlier = field && origins.get(field);
        if (earlier && field.column) other.via = { fetch, earlier, column: field.column };
      }
      waiting.sort((first, second) => Number(second.via !== undefined) - Number(first.via !== undefined));
    }
  }
}

function concernsOnly(source: Source, test: Expr): boolean {
  return !contains(test, (node) => {
    if (nameIn(node) === undefined) return isSubquery(node) || isVolatile(node) || readsClock(node);
    const reference = source.block.references.get(node);
    return reference?.type !== 'word' && (reference?.type !== 'field' || reference.field.source !== source);
  });
}
