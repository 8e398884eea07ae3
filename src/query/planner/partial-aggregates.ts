// Pushes down a block whose groups span shards. Each shard groups its own rows, and sends partial aggregates with the
// columns of one row of each group. The merge is the user's own query over those. It applies if every aggregate is
// count, sum, total, avg, min or max, and every other value is a column of known type.

import type { AstNode, Expr } from 'sqlite3-parser';
import { coLocationOf } from '../../sql/analysis/co-location.js';
import {
  collatesWithin,
  type ExpressionType,
  expressionType,
  fieldLacksSubtype,
  fieldType,
  lacksSubtype,
} from '../../sql/binder/expression-type.js';
import {
  blocksUnder,
  type Field,
  fieldIn,
  groupingOf,
  isDistinct,
  outputFor,
  type Query,
} from '../../sql/binder/query.js';
import { quoteName } from '../../sql/names.js';
import {
  argumentsOf,
  type Call,
  functionOf,
  isAggregate,
  isCall,
  isVolatile,
  MERGED_SUMS,
} from '../../sql/syntax/functions.js';
import type { Replace } from '../../sql/syntax/render.js';
import { contains, isSubquery, nameIn, walk } from '../../sql/syntax/tree.js';
import { inheritedOrder } from './inherited-order.js';
import type { Pushdown, PushdownDraft } from './pushdown-draft.js';
import { hasBareColumn } from './repeatable.js';
import { clause, direction, fieldText } from './sql-pieces.js';

export class PartialAggregates {
  readonly #draft: PushdownDraft;
  /** What stands for each aggregate and column in the merge. */
  readonly #merged = new Map<AstNode | Field, string>();
  readonly #partials = new Map<string, string>();
  /** The text of each partial sum after its function's name, by its position in the partial results. */
  readonly #sums = new Map<number, string>();
  #sumsReals = false;
  readonly #groupBy: string[] = [];
  readonly #remaining: Query[] = [];
  #possible = true;

  constructor(draft: PushdownDraft) {
    this.#draft = draft;
  }

  pushDown(): Pushdown | undefined {
    const draft = this.#draft;
    const { block, node } = draft;
    for (const { expr, field } of block.outputs) {
      if (expr) this.#prepare(expr);
      else if (field) this.#carry(field);
    }
    for (const term of groupingOf(block)) this.#group(term);
    if (node.having) this.#prepare(node.having);
    for (const { expr } of draft.orderBy) if (!outputFor(block, expr, 'order')) this.#prepare(expr);

    // A bare column comes from the first row of its group, which an inner order decides, unless min or max picks a row.
    const picksRow = block.aggregates.some((call) => /^(min|max)$/.test(functionOf(call)));
    this.#possible &&= inheritedOrder(block)?.length === 0 || picksRow || !hasBareColumn(block);

    const shipped = block.children.filter((child) => !this.#remaining.includes(child));
    const coLocation = this.#possible ? coLocationOf(blocksUnder(block, shipped)) : undefined;
    if (coLocation === undefined) return undefined;
    // With no aggregate and no column, a shard would have nothing to select.
    if (this.#partials.size === 0) this.#partial('count(*)');
    // A shard without rows sends none, or its NULLs could be taken for the columns of a real row. A lone min or max
    // needs no such clause, which would keep SQLite from reading it off the end of an index.
    const having = picksRow && draft.selected.length === 1 ? '' : ' HAVING count(*) > 0';
    const grouping = this.#groupBy.length > 0 ? clause('GROUP BY', this.#groupBy) : having;
    const shardSql = (sumFunction: string): string => {
      const selected = draft.selected.map((text, position) =>
        this.#sums.has(position) ? sumFunction + this.#sums.get(position) : text,
      );
      return `SELECT ${selected.join(', ')} ${draft.rows}${grouping}`;
    };
    const parts = { shardSql, sums: [...this.#sums.keys()], sumsReals: this.#sumsReals, remaining: this.#remaining };
    return draft.complete(coLocation, parts, (replace) => this.#merge(replace));
  }

  #merge(replace: Replace): string {
    const draft = this.#draft;
    const { block, node } = draft;
    const merged: Replace = (inner) => {
      const reference = block.references.get(inner);
      return this.#merged.get(reference?.type === 'field' ? reference.field : inner) ?? replace(inner);
    };
    const text = (expr: Expr) => draft.text(expr, merged);
    const term = (expr: Expr, place: 'group' | 'order') => {
      const output = outputFor(block, expr, place);
      return output ? draft.numbered(expr, block.outputs.indexOf(output) + 1) : draft.valued(expr, merged);
    };
    const outputs = block.outputs.map(
      ({ name, expr, field }) => `${expr ? text(expr) : field && this.#merged.get(field)} AS ${quoteName(name)}`,
    );
    const groupBy = groupingOf(block).map((expr) => term(expr, 'group'));
    const orderBy = draft.orderBy.map((each) => term(each.expr, 'order') + direction(each));
    return [
      `SELECT ${isDistinct(block) ? 'DISTINCT ' : ''}${outputs.join(', ')} FROM main.${draft.name}`,
      clause('GROUP BY', groupBy),
      node.having ? ` HAVING ${text(node.having)}` : '',
      clause('ORDER BY', orderBy),
      draft.limitText,
    ].join('');
  }

  /** Ships what the merge needs to evaluate an expression. */
  #prepare(expr: Expr): void {
    const { block } = this.#draft;
    walk(expr, (node) => {
      if (isCall(node) && isAggregate(node, block.functions)) {
        const merged = this.#aggregate(node);
        if (merged === undefined) this.#possible = false;
        else this.#merged.set(node, merged);
        return false;
      }
      if (isSubquery(node)) {
        const query = block.children.find((child) => child.node === node);
        if (query === undefined || query.correlated) this.#possible = false;
        else this.#remaining.push(query);
        return false;
      }
      if (nameIn(node) === undefined) return true;
      const reference = block.references.get(node);
      if (reference?.type === 'field') this.#carry(reference.field);
      else if (reference === undefined || (reference.type === 'alias' && !reference.output.expr))
        this.#possible = false;
      return false;
    });
  }

  #carry(field: Field): void {
    if (this.#merged.has(field)) return;
    const type = fieldType(field, true);
    this.#possible &&= type !== undefined && (!this.#draft.subtypesMatter || fieldLacksSubtype(field));
    this.#merged.set(field, this.#draft.ship(fieldText(field), type));
  }

  /** The merge works a group's term out again, from the columns of one of its rows. */
  #group(term: Expr): void {
    const draft = this.#draft;
    const output = outputFor(draft.block, term, 'group');
    const expr = output ? output.expr : term;
    if (expr && contains(expr, (node) => isVolatile(node, draft.block.functions) || isSubquery(node)))
      this.#possible = false;
    if (output === undefined) this.#prepare(term);
    const text = expr ? draft.valued(expr) : output?.field && fieldText(output.field);
    this.#groupBy.push(`(${text ?? 'NULL'})${output ? draft.numbered(term, 0).slice(1) : ''}`);
  }

  #aggregate(call: Call): string | undefined {
    const draft = this.#draft;
    const name = functionOf(call);
    const [argument, second] = argumentsOf(call);
    const where = call.filterOver?.filterClause;
    const filter = where ? ` FILTER (WHERE ${draft.text(where)})` : '';
    const ordered = call.type === 'FunctionCallExpr' && call.orderBy !== undefined;
    const varies = contains(call, (node) => isVolatile(node, draft.block.functions));
    if (second || ordered || varies || collatesWithin(draft.block, call)) return undefined;
    const value = argument ? draft.text(argument) : '*';
    const type = argument && expressionType(draft.block, argument, false);

    if (name === 'min' || name === 'max') {
      if (draft.subtypesMatter && !lacksSubtype(draft.block, call)) return undefined;
      return type && `${name}(${this.#partial(`${name}(${value})${filter}`, type)})`;
    }
    if (call.type === 'FunctionCallExpr' && call.distinctness === 'Distinct') {
      if (where || !argument || type === undefined || !/^(count|sum|total|avg)$/.test(name)) return undefined;
      this.#groupBy.push(draft.valued(argument));
      return `${name}(DISTINCT ${this.#partial(value, type)})`;
    }
    const count = () => `sum(${this.#partial(`count(${value})${filter}`)})`;
    if (name === 'count') return `ifnull(${count()}, 0)`;
    if (argument === undefined) return undefined;
    if (name === 'sum' || name === 'total') return `${MERGED_SUMS[name]}(${this.#sum(argument, filter)})`;
    // A call, as avg is: a compound's affinity depends on what kind of expression each of its blocks gives.
    return name === 'avg'
      ? `ifnull(${MERGED_SUMS.total}(${this.#sum(argument, filter)}) / ${count()}, NULL)`
      : undefined;
  }

  #sum(argument: Expr, filter: string): string {
    const draft = this.#draft;
    const call = `(${draft.text(argument)})${filter}`;
    if (!this.#partials.has(`sum${call}`)) this.#sums.set(draft.selected.length, call);
    this.#sumsReals ||= fieldIn(draft.block, argument)?.column?.affinity === 'REAL';
    return this.#partial(`sum${call}`);
  }

  #partial(text: string, type?: ExpressionType): string {
    const partial = this.#partials.get(text) ?? this.#draft.ship(text, type);
    this.#partials.set(text, partial);
    return partial;
  }
}
