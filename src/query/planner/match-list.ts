// When a virtual table only chooses the rows of another table, its rowids are bound in its place, and what is left is
// planned again. So the shards count, group or sort their own matches. The grammar is:
//
//   SELECT anything but a star FROM virtual, others WHERE the probe's conditions AND integer column = virtual.rowid AND …
//
// in any order and with any inner joins, where nothing else names a column of the virtual table.

import type { AstNode } from 'sqlite3-parser';
import type { Analysis } from '../../sql/analysis/analysis.js';
import { blocksUnder, type Field, type SelectBlock } from '../../sql/binder/query.js';
import { fold, quoteName } from '../../sql/names.js';
import { nameIn, walk } from '../../sql/syntax/tree.js';
import { unlessTooLarge } from '../alternatives.js';
import { Program } from '../executor/program.js';
import type { Read } from '../executor/read.js';
import { RowFetcher } from '../executor/row-fetcher.js';
import { canListIds, listedIds, Probe } from './probe.js';
import { fieldText } from './sql-pieces.js';

export function bindMatches(analysis: Analysis, planRead: (sql: string) => Read): Read | undefined {
  const { query, sources, statement, isFullyResolved } = analysis;
  const [block, secondBlock] = query.blocks;
  const [source, second] = sources.filter(({ relation }) => relation.type === 'opaque');
  if (!isFullyResolved || !canListIds(analysis) || !source || second || source.block !== block || secondBlock)
    return undefined;
  const probe = source.nullable ? undefined : Probe.of(analysis, source);
  const join = probe && joinOf(block, probe.rowid);
  const { node } = block;
  if (!probe || !join || node?.type !== 'SelectFrom' || node.columns.some(({ type }) => type !== 'ExprResultColumn'))
    return undefined;
  const item = [node.from?.select, ...(node.from?.joins ?? []).map(({ table }) => table)][
    block.sources.indexOf(source)
  ];
  if (item?.type !== 'TableSelectTable') return undefined;
  // The rowids are distinct, so each row of the other table joins to one at most.
  const texts = new Map<AstNode, string>([
    ...probe.conditions.map((test) => [test, '1'] as const),
    [join.test, `${fieldText(join.field)} IN ${listedIds(analysis)}`],
    // Its one column takes the name of the hidden one, which nothing uses.
    [item.tblName, `(SELECT 1 AS ${quoteName(probe.table.name)})`],
  ]);
  if (mayName(analysis, probe, texts)) return undefined;
  const sql = statement.renderer.whole(statement.sql, statement.node, (each) => texts.get(each));
  if (Program.attempt(analysis.schema, sql) === undefined) return undefined;
  const rest = planRead(sql);
  return {
    explain: (params) => [['search', [0], probe.sql], ...rest.explain([...params, '[]'])],
    run: async (access, params, sink) => {
      const list = await unlessTooLarge(probe.list(new RowFetcher(access), params));
      return rest.run(access, [...params, `[${list}]`], sink);
    },
  };
}

function joinOf(block: SelectBlock, rowid: Field): { test: AstNode; field: Field } | undefined {
  for (const { test, only } of block.conditions) {
    if (only || !('type' in test) || test.type !== 'BinaryExpr' || test.op !== 'Equals') continue;
    const fields = [test.left, test.right].flatMap((side) => {
      const reference = block.references.get(side);
      return reference?.type === 'field' ? reference.field : [];
    });
    const field = fields.find(({ source }) => source !== rowid.source);
    if (fields.includes(rowid) && field?.column?.affinity === 'INTEGER') return { test, field };
  }
  return undefined;
}

/** Whether a name outside the `replaced` nodes may be that of one of the virtual table's columns. */
function mayName({ statement }: Analysis, { source, table }: Probe, replaced: ReadonlyMap<AstNode, string>): boolean {
  const blocks = blocksUnder(source.block);
  const own = new Set([fold(table.name), 'rank', 'rowid', 'oid', '_rowid_', ...table.columnNames]);
  let found = false;
  walk(statement.node, (node) => {
    const reference = blocks.map(({ references }) => references.get(node)).find((each) => each !== undefined);
    if (reference) found ||= reference.type === 'field' && reference.field.source === source;
    else found ||= own.has(fold(nameIn(node) ?? ''));
    return !replaced.has(node);
  });
  return found;
}
