// A probe asks shard 0 which rows of a virtual table meet a select block's own conditions on it. The grammar of those
// conditions is:
//
//   table MATCH constant | table = constant | column MATCH constant | rank MATCH constant | rank = constant
//   a scalar condition on the table's columns
//
// The arguments of `table(…)` count as well. A probe runs where most of a partitioned content table is missing. So for
// an index over one it needs a MATCH, which keeps FTS5 from scanning the content, and it names no column but the rowid.

import type { AstNode, Expr } from 'sqlite3-parser';
import type { Analysis } from '../../sql/analysis/analysis.js';
import { isConstant } from '../../sql/analysis/constants.js';
import { fieldNamed } from '../../sql/binder/names-in-scope.js';
import type { Field, Source } from '../../sql/binder/query.js';
import type { VirtualTable } from '../../sql/catalog/virtual-tables.js';
import { MAX_PARAMETERS } from '../../sql/limits.js';
import { fold, quoteName } from '../../sql/names.js';
import { Template } from '../../sql/syntax/render.js';
import { contains, nameIn, withoutParentheses } from '../../sql/syntax/tree.js';
import type { ExactValue, Value } from '../../sql/values.js';
import { MAX_LOOKUPS, type RowFetcher, type ShardQuery } from '../executor/row-fetcher.js';
import { chunksOf, placeholders } from '../plan.js';
import { isOverSource } from './first-rows.js';

export class Probe {
  readonly source: Source;
  readonly table: VirtualTable;
  readonly rowid: Field;
  /** The index reads its text from a partitioned table. */
  readonly isSpread: boolean;
  /** The text from FROM to the end of WHERE. */
  readonly from: string;
  /** Those of its block's conditions that it has. */
  readonly conditions: readonly Expr[];
  readonly #all: Template;

  /** Gives undefined if the source is no virtual table, or its block has no condition that a probe can use. */
  static of({ statement: { renderer } }: Analysis, source: Source): Probe | undefined {
    const { relation, block, alias } = source;
    const rowid = fieldNamed(source, 'rowid');
    if (relation.type !== 'opaque' || !relation.virtual || rowid?.column?.affinity !== 'INTEGER') return undefined;
    const { virtual, isSpread } = relation;
    const args = source.arguments ?? [];
    if (args.length > 0 && (source.nullable || !args.every((each) => isConstant(block, each)))) return undefined;
    const tests = block.conditions.flatMap(({ test, only }) =>
      'type' in test && (only ? only === source : !source.nullable) ? [test] : [],
    );
    const namesContent = (node: AstNode) => nameIn(node) !== undefined && fieldOf(source, node) !== rowid;
    const searched = new Map(tests.map((test) => [test, searchedBy(source, virtual, test)]));
    const own = tests.filter(
      (test) => searched.get(test) || (isOverSource(source, test) && !(isSpread && contains(test, namesContent))),
    );
    const matches = args.length > 0 || tests.some((test) => (searched.get(test) ?? 'rank') !== 'rank');
    if (!matches && (isSpread || own.length === 0)) return undefined;
    const text = (expr: Expr) => `(${renderer.text(block.query.sql, expr)})`;
    const call = args.length > 0 ? `(${args.map(text)})` : '';
    const where = own.length > 0 ? ` WHERE ${own.map(text).join(' AND ')}` : '';
    const from = `FROM ${quoteName(virtual.name)}${call} AS ${quoteName(alias)}${where}`;
    return new Probe({
      source,
      table: virtual,
      rowid,
      isSpread,
      from,
      conditions: own,
    });
  }

  private constructor(parts: Pick<Probe, 'source' | 'table' | 'rowid' | 'isSpread' | 'from' | 'conditions'>) {
    this.source = parts.source;
    this.table = parts.table;
    this.rowid = parts.rowid;
    this.isSpread = parts.isSpread;
    this.from = parts.from;
    this.conditions = parts.conditions;
    // One long text travels much faster than a row for each id.
    this.#all = new Template(`SELECT group_concat(rowid) ${this.from}`);
  }

  /** The fields whose values it can find. */
  get fields(): Field[] {
    return this.isSpread ? [this.rowid] : this.source.fields.filter(({ column }) => column !== undefined);
  }

  get sql(): string {
    return this.#all.sql;
  }

  /** Gives the rowids, with commas between them. */
  async list(fetcher: RowFetcher, params: readonly Value[]): Promise<string> {
    const [[list = null] = []] = await fetcher.read(onShardZero(this.#all.sql, this.#all.bind(params)));
    return typeof list === 'string' ? list : '';
  }

  async valuesOf(fetcher: RowFetcher, field: Field, rowids: readonly bigint[]): Promise<readonly ExactValue[]> {
    if (field.column?.affinity === 'INTEGER') return rowids;
    const rows: ExactValue[][][] = [];
    for (const chunk of chunksOf(rowids, MAX_LOOKUPS)) {
      const sql = `SELECT ${quoteName(field.name)} FROM ${quoteName(this.table.name)} WHERE rowid IN (${placeholders(chunk.length)})`;
      rows.push(await fetcher.read(onShardZero(sql, chunk)));
    }
    return rows.flat(2);
  }
}

/** A subquery of the ids that one more parameter lists, as JSON. Its text is the same for any number of them. */
export function listedIds({ statement }: Analysis): string {
  return `(SELECT value FROM json_each(?${statement.parameters.names.length + 1}))`;
}

/** Whether the statement has room for that parameter, and no table hides json_each. */
export function canListIds({ statement: { sql, parameters }, schema }: Analysis): boolean {
  return parameters.names.length < MAX_PARAMETERS && !/json_each/i.test(sql) && !schema.objectsOf('json_each').length;
}

export function onShardZero(sql: string, params: readonly ExactValue[]): ShardQuery {
  return { sql, params, hasExactParams: true, shards: [0], keys: undefined };
}

/** The items of what group_concat() has returned. */
export function itemsOf(list: ExactValue): string[] {
  return typeof list === 'string' && list !== '' ? list.split(',') : [];
}

export function fieldOf(source: Source, node: AstNode): Field | undefined {
  const reference = source.block.references.get(node);
  return reference?.type === 'field' && reference.field.source === source ? reference.field : undefined;
}

/** If a node names one of a full-text index's two hidden columns, returns which. The binder knows neither. */
export function hiddenColumnIn(source: Source, table: VirtualTable, node: AstNode): 'table' | 'rank' | undefined {
  const isOwn = node.type !== 'QualifiedExpr' || fold(node.table.text) === source.alias;
  const name = table.isFullText && isOwn && !source.block.references.has(node) ? nameIn(node) : undefined;
  if (name === undefined) return undefined;
  if (fold(name) === fold(table.name)) return 'table';
  return fold(name) === 'rank' ? 'rank' : undefined;
}

/** If a condition gives a full-text index a constant query or ranking function, returns what it is given to. */
function searchedBy(source: Source, table: VirtualTable, test: Expr): 'table' | 'column' | 'rank' | undefined {
  if (test.type === 'BinaryExpr' && test.op === 'Equals' && isConstant(source.block, test.right))
    return hiddenColumnIn(source, table, withoutParentheses(test.left));
  if (test.type !== 'LikeExpr' || test.op !== 'Match' || test.not || !isConstant(source.block, test.rhs))
    return undefined;
  const subject = withoutParentheses(test.lhs);
  return fieldOf(source, subject)?.column?.affinity === 'BLOB' ? 'column' : hiddenColumnIn(source, table, subject);
}
