// What a statement's conditions say of the rows that can matter to it.
//
// A fact reads: a row whose `target` equals neither `from` nor any of `terms` can be taken from its source,
// and the result stays the same. Equal values share a key, so facts chain, whatever the columns' types.

import type { Expr } from 'sqlite3-parser';
import {
  type Core,
  type Field,
  fieldIn,
  groupingOf,
  isAggregated,
  type Output,
  originOf,
  outputField,
  outputFor,
  type Query,
  type Source,
} from '../binder/query.js';
import type { Column } from '../catalog/table.js';
import { bare, contains, membersOf, operandsOf, withoutParentheses } from '../syntax/tree.js';
import { isConstant, type Term } from './constants.js';

export interface Fact {
  readonly target: Field;
  readonly from: Field | readonly Term[];
  /** `target IN (the values)` keeps every row that matters: no conversion or other collation is involved. */
  readonly exact: boolean;
}

export function factsOf(cores: readonly Core[]): Fact[] {
  return cores.flatMap((core) => [
    ...core.conditions.flatMap(({ test, only }) => {
      const facts = 'type' in test ? factsIn(core, test) : equalFields(test[0], test[1], true);
      // A condition says nothing of the rows of an enclosing query, or of those that a LEFT JOIN keeps anyway.
      return facts.filter(({ target: { source } }) => !encloses(source.core, core) && admits(only, source, core));
    }),
    ...core.sources.flatMap(factsThrough),
  ]);
}

/** Carries each field's label to every field that a chain of facts ties to it. Earlier seeds go first. */
export function spread<Label>(facts: readonly Fact[], seeds: readonly (readonly [Field, Label])[]): Map<Field, Label> {
  const followers = new Map<Fact['from'], Field[]>();
  for (const { from, target } of facts) followers.set(from, [...(followers.get(from) ?? []), target]);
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

/** For each field that is held to a list of constants, the shortest such list. */
export function constantsFrom(facts: readonly Fact[]): Map<Field, readonly Term[]> {
  const seeds = facts.flatMap(({ target, from }) => ('source' in from ? [] : [[target, from] as const]));
  return spread(
    facts,
    seeds.sort(([, first], [, second]) => first.length - second.length),
  );
}

export function groupedFields(core: Core): (Field | undefined)[] {
  return groupingOf(core).map((term) => outputField(core, outputFor(core, term, 'group')) ?? fieldIn(core, term));
}

function encloses(candidate: Core, core: Core): boolean {
  return core.outer !== undefined && (core.outer === candidate || encloses(candidate, core.outer));
}

function admits(only: Source | undefined, source: Source, core: Core): boolean {
  return only === undefined || source === only || source.core !== core;
}

function factsIn(core: Core, test: Expr): Fact[] {
  if (test.type === 'InSelectExpr' && !test.not) {
    const query = core.children.find(({ node }) => node === test.rhs);
    return membersOf(test.lhs).flatMap((member, index) => {
      const field = fieldIn(core, member);
      return field && query ? factsAcross(field, query, index, isPlain(core, member)) : [];
    });
  }
  if (test.type === 'InListExpr' && !test.not) {
    return membersOf(test.lhs).flatMap((member, index) =>
      among(core, member, test.rhs?.map((item) => membersOf(item)[index]) ?? []),
    );
  }
  if (test.type === 'IsNullExpr')
    return orNull(core, among(core, test.expr, [{ type: 'NullLiteral', span: test.span }]));
  if (test.type !== 'BinaryExpr') return [];
  if (test.op === 'Or') return factsInEither(core, operandsOf(test, 'Or'));
  if (test.op !== 'Equals' && test.op !== 'Is') return [];
  // "x IS TRUE" holds for every x but zero.
  if (test.op === 'Is' && core.references.get(bare(test.right))?.type === 'word') return [];
  const rights = membersOf(test.right);
  return membersOf(test.left).flatMap((left, index) => {
    const right = rights[index];
    if (right === undefined) return [];
    const constants = [...among(core, left, [right]), ...among(core, right, [left])];
    if (test.op === 'Is') return orNull(core, constants);
    const [first, second] = [fieldIn(core, left), fieldIn(core, right)];
    return first && second ? equalFields(first, second, isPlain(core, left) && isPlain(core, right)) : constants;
  });
}

function among(core: Core, subject: Expr, values: readonly (Expr | undefined)[]): Fact[] {
  const target = fieldIn(core, subject);
  const terms = values.flatMap((expr) => (expr && isConstant(core, expr) ? [{ expr, sql: core.query.sql }] : []));
  if (target === undefined || terms.length < values.length) return [];
  const simple = terms.every(({ expr }) => expr.type === 'VariableExpr' || expr.type.endsWith('Literal'));
  return [{ target, from: terms, exact: simple && isPlain(core, subject) }];
}

/** IS also accepts the NULLs of an outer join, which taking rows away would bring about. */
function orNull(core: Core, facts: readonly Fact[]): Fact[] {
  return facts
    .filter(({ target: { source } }) => source.core === core && source.relation.type === 'table' && !source.nullable)
    .map((fact) => ({ ...fact, exact: false }));
}

function factsInEither(core: Core, branches: readonly Expr[]): Fact[] {
  const options = branches.map((branch) =>
    operandsOf(branch, 'And')
      .flatMap((test) => factsIn(core, test))
      .flatMap(({ target, from }) => ('source' in from ? [] : [{ target, from }])),
  );
  return (options[0] ?? []).flatMap(({ target }) => {
    const lists = options.flatMap((option) => option.find((fact) => fact.target === target) ?? []);
    return lists.length === options.length ? [{ target, from: lists.flatMap(({ from }) => from), exact: false }] : [];
  });
}

function equalFields(first: Field, second: Field, plain: boolean): Fact[] {
  const exact = plain && comparesAlike(columnBehind(first), columnBehind(second));
  return [
    { target: first, from: second, exact },
    { target: second, from: first, exact },
  ];
}

function factsThrough({ relation, fields }: Source): Fact[] {
  if (relation.type !== 'query') return [];
  return fields.flatMap((field, index) => factsAcross(field, relation.query, index, true));
}

/** `field` equals a result column of `query`. */
function factsAcross(field: Field, query: Query, index: number, plain: boolean): Fact[] {
  const alone = query.cores.length === 1;
  return query.cores.flatMap((core) => {
    const output = core.open ? undefined : core.outputs[index];
    const inner = outputField(core, output);
    if (output === undefined || inner?.source.core !== core) return [];
    const [outward, inward] = equalFields(field, inner, plain && alone && isPlainOutput(core, output));
    const filterable = query.node?.limit === undefined && !query.recursive && core.windows.length === 0;
    const separable = !isAggregated(core) || groupedFields(core).includes(inner);
    const narrowing =
      inward && filterable && separable ? [{ ...inward, exact: inward.exact && groupsPlainly(core) }] : [];
    return [...(outward && alone ? [outward] : []), ...narrowing];
  });
}

/** Under a COLLATE, a group also has rows that a comparison with its column would leave out. */
function groupsPlainly(core: Core): boolean {
  const terms = groupingOf(core).flatMap((term) => [term, outputFor(core, term, 'group')?.expr ?? term]);
  return !terms.some((term) => contains(term, ({ type }) => type === 'CollateExpr'));
}

export function comparesAlike(first: Column | undefined, second: Column | undefined): boolean {
  return first !== undefined && first.affinity === second?.affinity && first.collation === second.collation;
}

function columnBehind(field: Field): Column | undefined {
  const origin = originOf(field);
  if (origin === undefined) return field.column;
  const inner = isPlainOutput(origin.core, origin.output) ? outputField(origin.core, origin.output) : undefined;
  return inner && columnBehind(inner);
}

function isPlainOutput(core: Core, { expr }: Output): boolean {
  return expr === undefined || isPlain(core, expr);
}

/** A column as it is, with no COLLATE on it or behind an alias. */
function isPlain(core: Core, expr: Expr): boolean {
  return core.references.get(withoutParentheses(expr))?.type === 'field';
}
