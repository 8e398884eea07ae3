// Derives predicates from a statement's conditions, to tell which rows can affect its result.
//
// A predicate says that the field `target` must equal `from`, which is another field or one of a list of constants. A
// row for which it does not can be removed from its source without changing the result. Equal values have the same
// partition key, so predicates are transitive for keys, whatever the columns' types.

import type { Expr } from 'sqlite3-parser';
import {
  type Field,
  fieldIn,
  groupingOf,
  isAggregated,
  type Output,
  originOf,
  outputField,
  outputFor,
  type Query,
  type SelectBlock,
  type Source,
} from '../binder/query.js';
import type { Column } from '../catalog/table.js';
import { bare, contains, membersOf, operandsOf, withoutParentheses } from '../syntax/tree.js';
import { isConstant, type Term, termIn } from './constants.js';

export interface Predicate {
  readonly target: Field;
  readonly from: Field | readonly Term[];
  /**
   * Whether `target IN (the values)` keeps every row that matters, because the condition involves no type conversion or
   * other collation.
   */
  readonly exact: boolean;
}

export function predicatesOf(blocks: readonly SelectBlock[]): Predicate[] {
  return blocks.flatMap((block) => [
    ...block.conditions.flatMap(({ test, only }) => {
      const predicates = 'type' in test ? predicatesIn(block, test) : equalFields(test[0], test[1], true);
      // A condition says nothing of the rows of an enclosing query, or of those that a LEFT JOIN keeps anyway.
      return predicates.filter(
        ({ target: { source } }) => !encloses(source.block, block) && admits(only, source, block),
      );
    }),
    ...block.sources.flatMap(predicatesThrough),
  ]);
}

/**
 * Propagates each seed field's label to every field that a chain of predicates equates with it. A field takes the label
 * of the earliest such seed.
 */
export function propagate<Label>(
  predicates: readonly Predicate[],
  seeds: readonly (readonly [Field, Label])[],
): Map<Field, Label> {
  const followers = new Map<Predicate['from'], Field[]>();
  for (const { from, target } of predicates) followers.set(from, [...(followers.get(from) ?? []), target]);
  const labels = new Map<Field, Label>();
  for (const [seed, label] of seeds) {
    const reached = [seed];
    for (const field of reached) {
      if (labels.has(field)) continue;
      labels.set(field, label);
      reached.push(...(followers.get(field) ?? []));
    }
  }
  return labels;
}

/** Maps each field that must equal one of a list of constants to the shortest such list. */
export function constantsFrom(predicates: readonly Predicate[]): Map<Field, readonly Term[]> {
  const seeds = predicates.flatMap(({ target, from }) => ('source' in from ? [] : [[target, from] as const]));
  return propagate(
    predicates,
    seeds.sort(([, first], [, second]) => first.length - second.length),
  );
}

export function groupedFields(block: SelectBlock): (Field | undefined)[] {
  return groupingOf(block).map((term) => outputField(block, outputFor(block, term, 'group')) ?? fieldIn(block, term));
}

function encloses(candidate: SelectBlock, block: SelectBlock): boolean {
  return block.outer !== undefined && (block.outer === candidate || encloses(candidate, block.outer));
}

function admits(only: Source | undefined, source: Source, block: SelectBlock): boolean {
  return only === undefined || source === only || source.block !== block;
}

function predicatesIn(block: SelectBlock, test: Expr): Predicate[] {
  if (test.type === 'InSelectExpr' && !test.not) {
    const query = block.children.find(({ node }) => node === test.rhs);
    return membersOf(test.lhs).flatMap((member, index) => {
      const field = fieldIn(block, member);
      return field && query ? predicatesAcross(field, query, index, isPlain(block, member)) : [];
    });
  }
  if (test.type === 'InListExpr' && !test.not) {
    return membersOf(test.lhs).flatMap((member, index) =>
      among(block, member, test.rhs?.map((item) => membersOf(item)[index]) ?? []),
    );
  }
  if (test.type === 'IsNullExpr')
    return orNull(block, among(block, test.expr, [{ type: 'NullLiteral', span: test.span }]));
  if (test.type !== 'BinaryExpr') return [];
  if (test.op === 'Or') return predicatesInEither(block, operandsOf(test, 'Or'));
  if (test.op !== 'Equals' && test.op !== 'Is') return [];
  // "x IS TRUE" holds for every x but zero.
  if (test.op === 'Is' && block.references.get(bare(test.right))?.type === 'word') return [];
  const rights = membersOf(test.right);
  return membersOf(test.left).flatMap((left, index) => {
    const right = rights[index];
    if (right === undefined) return [];
    const constants = [...among(block, left, [right]), ...among(block, right, [left])];
    if (test.op === 'Is') return orNull(block, constants);
    const [first, second] = [fieldIn(block, left), fieldIn(block, right)];
    return first && second ? equalFields(first, second, isPlain(block, left) && isPlain(block, right)) : constants;
  });
}

function among(block: SelectBlock, subject: Expr, values: readonly (Expr | undefined)[]): Predicate[] {
  const target = fieldIn(block, subject);
  const terms = values.flatMap((expr) => (expr && isConstant(block, expr) ? [termIn(block, expr)] : []));
  if (target === undefined || terms.length < values.length) return [];
  const simple = terms.every(({ expr }) => expr.type === 'VariableExpr' || expr.type.endsWith('Literal'));
  return [{ target, from: terms, exact: simple && isPlain(block, subject) }];
}

/**
 * IS also matches the NULLs that an outer join pads with, and removing rows would produce more of those. So only
 * predicates on tables that are never padded are kept.
 */
function orNull(block: SelectBlock, predicates: readonly Predicate[]): Predicate[] {
  return predicates
    .filter(({ target: { source } }) => source.block === block && source.relation.type === 'table' && !source.nullable)
    .map((predicate) => ({ ...predicate, exact: false }));
}

function predicatesInEither(block: SelectBlock, branches: readonly Expr[]): Predicate[] {
  const options = branches.map((branch) =>
    operandsOf(branch, 'And')
      .flatMap((test) => predicatesIn(block, test))
      .flatMap(({ target, from }) => ('source' in from ? [] : [{ target, from }])),
  );
  return (options[0] ?? []).flatMap(({ target }) => {
    const lists = options.flatMap((option) => option.find((predicate) => predicate.target === target) ?? []);
    return lists.length === options.length ? [{ target, from: lists.flatMap(({ from }) => from), exact: false }] : [];
  });
}

function equalFields(first: Field, second: Field, plain: boolean): Predicate[] {
  const exact = plain && comparesAlike(columnBehind(first), columnBehind(second));
  return [
    { target: first, from: second, exact: exact || (plain && yieldsTo(second, first)) },
    { target: second, from: first, exact: exact || (plain && yieldsTo(first, second)) },
  ];
}

/** A full-text index's columns have no affinity or collation, so the other column's can only make more values equal. */
function yieldsTo({ source, column }: Field, other: Field): boolean {
  return source.relation.type === 'opaque' && column?.affinity === 'BLOB' && other.source.relation.type === 'table';
}

function predicatesThrough({ relation, fields }: Source): Predicate[] {
  if (relation.type !== 'query') return [];
  return fields.flatMap((field, index) => predicatesAcross(field, relation.query, index, true));
}

/** Returns the predicates that follow if `field` equals the result column of `query` at `index`. */
function predicatesAcross(field: Field, query: Query, index: number, plain: boolean): Predicate[] {
  const alone = query.blocks.length === 1;
  return query.blocks.flatMap((block) => {
    const output = block.hasUnknownColumns ? undefined : block.outputs[index];
    const inner = outputField(block, output);
    if (output === undefined || inner?.source.block !== block) return [];
    const [outward, inward] = equalFields(field, inner, plain && alone && isPlainOutput(block, output));
    const filterable = query.node?.limit === undefined && !query.recursive && block.windows.length === 0;
    const separable = !isAggregated(block) || groupedFields(block).includes(inner);
    const narrowing =
      inward && filterable && separable ? [{ ...inward, exact: inward.exact && groupsPlainly(block) }] : [];
    return [...(outward && alone ? [outward] : []), ...narrowing];
  });
}

/** Whether GROUP BY has no COLLATE. With one, a group also has rows that a comparison with its column would miss. */
function groupsPlainly(block: SelectBlock): boolean {
  const terms = groupingOf(block).flatMap((term) => [term, outputFor(block, term, 'group')?.expr ?? term]);
  return !terms.some((term) => contains(term, ({ type }) => type === 'CollateExpr'));
}

export function comparesAlike(first: Column | undefined, second: Column | undefined): boolean {
  return first !== undefined && first.affinity === second?.affinity && first.collation === second.collation;
}

function columnBehind(field: Field): Column | undefined {
  const origin = originOf(field);
  if (origin === undefined) return field.column;
  const inner = isPlainOutput(origin.block, origin.output) ? outputField(origin.block, origin.output) : undefined;
  return inner && columnBehind(inner);
}

function isPlainOutput(block: SelectBlock, { expr }: Output): boolean {
  return expr === undefined || isPlain(block, expr);
}

/** Whether the expression names a column directly, without COLLATE and not through an alias. */
function isPlain(block: SelectBlock, expr: Expr): boolean {
  return block.references.get(withoutParentheses(expr))?.type === 'field';
}
