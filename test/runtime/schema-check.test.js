import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as v from 'valibot';
import { checkFor } from '#src/runtime/schema-check.js';
import { count } from '#src/runtime/shapes.js';

const tagged = (type, entries) => v.object({ type: v.literal(type), ...entries });

const LEAVES = [
  ...[v.string(), v.boolean(), v.number(), v.bigint(), v.literal('a'), v.picklist(['a', 1]), count, v.any()],
  ...[v.pipe(v.string(), v.maxLength(1)), v.pipe(count, v.minValue(1)), v.pipe(v.array(count), v.maxLength(0))],
  ...[v.fallback(count, 0), v.optional(count, 'x'), v.nullish(count), v.exactOptional(count), v.optional(count)],
];
const WRAPPERS = [
  (inner) => v.optional(inner),
  (inner) => v.nullable(inner),
  (inner) => v.array(inner),
  (inner) => v.tuple([count, inner]),
  (inner) => v.union([v.boolean(), inner]),
  (inner) => v.object({ field: inner }),
  (inner) => v.variant('type', [tagged('a', { field: inner }), tagged('b', {})]),
  (inner) => v.variant('type', [tagged('a', { field: inner }), tagged('a', { field: v.string() })]),
  (inner) => v.variant('type', [v.variant('type', [v.object({ type: v.picklist(['a', 'b']), field: inner })])]),
];
const ATOMS = [undefined, null, 0, 1, -1, 1.5, Number.NaN, 1n, '', 'a', 'long', true, [], {}, { type: 'a' }];
const around = (field) => [[field], [1, field], { field }, ...['a', 'b', 'c'].map((type) => ({ type, field }))];

test('a compiled check accepts exactly what valibot does', () => {
  const wrapped = (schemas) => schemas.flatMap((schema) => WRAPPERS.map((wrap) => wrap(schema)));
  const values = [...ATOMS, ...ATOMS.flatMap(around), ...[undefined, 1, 'a'].flatMap(around).flatMap(around)];
  const answers = new Set();
  for (const [at, schema] of [...LEAVES, ...wrapped(LEAVES), ...wrapped(wrapped([count]))].entries()) {
    const expected = values.map((value) => v.is(schema, value));
    assert.deepEqual(values.map(checkFor(schema)), expected, `schema ${at}`);
    for (const answer of expected) answers.add(answer);
  }
  assert.equal(answers.size, 2);
});
