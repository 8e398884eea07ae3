// When a block with a LIMIT is ordered by a virtual table, only that table's first rows can matter. The grammar is:
//
//   SELECT anything FROM virtual table and any others WHERE anything ORDER BY own terms, other terms LIMIT constant
//
// with no grouping, DISTINCT or window. An own term is made of `rank`, `bm25()` and the virtual table's columns. The
// statement is given one more condition, which holds the table to its first rows. If that still fills the LIMIT, no
// later row could have been in the result. Otherwise it runs again with more rows.

import type { AstNode, Expr, Limit, SelectFrom, SortedColumn } from 'sqlite3-parser';
import type { Analysis } from '../../sql/analysis/analysis.js';
import { isConstant } from '../../sql/analysis/constants.js';
import { propagate } from '../../sql/analysis/predicates.js';
import { fieldIn, isAggregated, isDistinct, outputFor } from '../../sql/binder/query.js';
import { applyEdits, type Edit } from '../../sql/syntax/edits.js';
import { functionOf, isCall, isVolatile } from '../../sql/syntax/functions.js';
import { rangeOf, Template } from '../../sql/syntax/render.js';
import { contains, isSubquery, nameIn } from '../../sql/syntax/tree.js';
import type { Value } from '../../sql/values.js';
import { Program } from '../executor/program.js';
import type { RowFetcher, ShardQuery } from '../executor/row-fetcher.js';
import { canListIds, fieldOf, hiddenColumnIn, itemsOf, listedIds, onShardZero, type Probe } from './probe.js';
import { direction, fieldText, shardLimit } from './sql-pieces.js';

/** Ranking costs the same however few rows are kept, so a probe brings this many more than the LIMIT needs. */
const SPARE_ROWS = 2000;
const GROWTH = 8;

/** Some of the table's first rows, and the statement that is held to them. */
export interface Attempt {
  readonly rowids: readonly bigint[];
  readonly query: ShardQuery;
  /** The statement's answer is the whole answer if it has at least this many rows. */
  readonly enoughRows: number;
}

export class BestMatches {
  /** Nothing but the probe's conditions can remove a row, so the first attempt is enough. */
  readonly isExact: boolean;
  /** It gives the first rowids, their ranks if ties matter, the LIMIT, and the LIMIT with the OFFSET. */
  readonly #ranking: Template;
  readonly #held: Template;

  static of(analysis: Analysis, probe: Probe): BestMatches | undefined {
    const { block, nullable } = probe.source;
    const { node, query } = block;
    const limit = query.node?.limit;
    const { sql } = analysis.statement;
    if (node?.type !== 'SelectFrom' || !limit || nullable || query.sql !== sql || query.blocks.length > 1)
      return undefined;
    if (isAggregated(block) || isDistinct(block) || block.windows.length > 0 || node.windowClause) return undefined;
    // A random condition would be drawn again until enough rows pass it.
    const isRandom = (part: AstNode) => isVolatile(part, block.functions) && functionOf(part) !== 'bm25';
    if (block.conditions.some(({ test }) => 'type' in test && contains(test, isRandom))) return undefined;
    if (![limit.expr, limit.offset ?? limit.expr].every((expr) => isConstant(block, expr))) return undefined;
    if (!canListIds(analysis)) return undefined;
    const isExact = probe.conditions.length === block.conditions.length && block.sources.length === 1;
    const terms = query.node?.orderBy ?? [];
    const keys = terms.map((term) => sortKey(analysis, probe, term.expr));
    const own = keys.includes(undefined) ? keys.indexOf(undefined) : keys.length;
    // Other terms decide among the rows that tie, unless the rowid has left none.
    const keepsTies = own < keys.length && !keys.slice(0, own).includes(fieldText(probe.rowid));
    if ((!isExact && query !== analysis.query) || (keepsTies && !isRank(probe, terms[0]?.expr))) return undefined;
    const ordered = terms.slice(0, keepsTies ? 1 : own).map((term, index) => [keys[index] ?? '', term] as const);
    const best = new BestMatches(analysis, probe, { node, limit, ordered, keepsTies, isExact });
    return [best.#ranking, best.#held].every((text) => Program.attempt(analysis.schema, text.sql)) ? best : undefined;
  }

  private constructor(
    analysis: Analysis,
    probe: Probe,
    shape: {
      node: SelectFrom;
      limit: Limit;
      ordered: readonly (readonly [key: string, term: SortedColumn])[];
      keepsTies: boolean;
      isExact: boolean;
    },
  ) {
    const { sql, node: root, renderer, parameters } = analysis.statement;
    const { node, limit, ordered, keepsTies } = shape;
    const text = (part: AstNode) => renderer.text(sql, part);
    const [extra, rowid, needed] = [`?${parameters.names.length + 1}`, fieldText(probe.rowid), shardLimit(limit, text)];
    const order = [...ordered.map(([key, term]) => key + direction(term)), rowid];
    this.isExact = shape.isExact;
    this.#ranking = new Template(
      `SELECT group_concat(id), group_concat(hex(tie)), CAST((${text(limit.expr)}) + 0 AS INTEGER), ${needed} FROM (` +
        `SELECT ${rowid} AS id, ${(keepsTies && ordered[0]?.[0]) || 'NULL'} AS tie ${probe.from} ORDER BY ${order} ` +
        `LIMIT iif(${needed} < 0, -1, min(${needed}, 1 << 60) + ${extra}))`,
    );

    // The plus sign keeps FTS5 from running the query anew for each rowid. With the rowid as a last term, FTS5 does not
    // rank all matches again, and rows that tie come in the order of the ranking.
    const test = `+${rowid} IN ${listedIds(analysis)}`;
    const insert = (start: number, added: string): Edit => ({ start, end: start, text: added });
    const last = probe.source.block.query.node?.orderBy?.at(-1);
    const { start, end } = rangeOf(node.whereClause ?? node);
    const edits = node.whereClause
      ? [insert(start, `${test} AND (`), insert(end, ')')]
      : [insert(end, `WHERE ${test}`)];
    edits.push(last ? insert(rangeOf(last).end, `, ${rowid}`) : insert(end, `ORDER BY ${rowid}`));
    this.#held = new Template(applyEdits(sql, [...edits, ...renderer.edits(root)]));
  }

  get sql(): string {
    return this.#ranking.sql;
  }

  /** Yields ever more rows. The last attempt has all, so its answer is enough in any case. */
  async *attempts(fetcher: RowFetcher, params: readonly Value[]): AsyncGenerator<Attempt> {
    let size = 0;
    for (let spare = SPARE_ROWS; ; spare *= GROWTH ** 2) {
      const [row = []] = await fetcher.read(onShardZero(this.sql, this.#ranking.bind([...params, spare])));
      const [ids, ties] = [itemsOf(row[0] ?? null), itemsOf(row[1] ?? null)];
      const [limit, needed] = [Number(row[2]), Number(row[3])];
      const hasAll = needed < 0 || ids.length < needed + spare;
      for (size ||= needed < 0 ? ids.length : needed; ; size = size * GROWTH + 1) {
        while (ties[size] && ties[size] === ties[size - 1]) size += 1;
        if (size >= ids.length && !hasAll) break;
        const first = ids.slice(0, size);
        const query = onShardZero(this.#held.sql, this.#held.bind([...params, `[${first}]`]));
        yield { rowids: first.map(BigInt), query, enoughRows: this.isExact || size >= ids.length ? 0 : limit };
      }
    }
  }
}

/** Returns the text of a term of ORDER BY, if the probe can work it out. */
function sortKey(analysis: Analysis, probe: Probe, term: Expr): string | undefined {
  const { source, table, rowid, fields } = probe;
  const { block } = source;
  const output = outputFor(block, term, 'order');
  const expr = output ? output.expr : term;
  if (expr === undefined || [term, expr].some((each) => contains(each, ({ type }) => type === 'CollateExpr')))
    return undefined;
  const field = fieldIn(block, expr);
  const exact = analysis.predicates.filter((predicate) => predicate.exact);
  const isJoined = field?.source.block === block && !field.source.nullable && field.column?.affinity === 'INTEGER';
  if (isJoined && propagate(exact, [[rowid, true]]).has(field)) return fieldText(rowid);
  const isOwn = (node: AstNode) =>
    hiddenColumnIn(source, table, node) !== undefined || fields.some((each) => each === fieldOf(source, node));
  const isForeign = (node: AstNode) =>
    nameIn(node) === undefined ? isSubquery(node) || (isCall(node) && functionOf(node) !== 'bm25') : !isOwn(node);
  return contains(expr, isOwn) && !contains(expr, isForeign)
    ? `(${analysis.statement.renderer.text(block.query.sql, expr)})`
    : undefined;
}

/** Two ranks are equal only if their texts are, which does not hold for all values. */
function isRank({ source, table }: Probe, term: Expr | undefined): boolean {
  const output = term && outputFor(source.block, term, 'order');
  const expr = output ? output.expr : term;
  return !!expr && (functionOf(expr) === 'bm25' || hiddenColumnIn(source, table, expr) === 'rank');
}
