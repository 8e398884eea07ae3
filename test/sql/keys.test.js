// The key of a value, and the shard of a key, say where stored rows are. A change here loses rows in existing folders.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { emptyCatalog } from '#src/sql/catalog/catalog.js';
import { keyOf, shardOf } from '#src/sql/catalog/keys.js';

const SLOTS = emptyCatalog(1024);

test('values keep their keys and slots', () => {
  const vectors = [
    [0, 0, 0],
    [1, 1, 1],
    [1025, 1025, 1],
    [-1, -1, 1023],
    [2 ** 53 - 1, 9007199254740991, 1023],
    [2n ** 63n - 1n, 2 ** 63, 446],
    [1.5, 1.5, 623],
    [1 / 3, 0.333333333333, 398],
    [null, '', 257],
    ['', '', 257],
    ['a', 'a', 199],
    ['Ada ', 'ada', 745],
    ['42', 42, 42],
    ['0x10', '0x10', 967],
    ['Émile', 'Émile', 147],
    ['日本', '日本', 388],
    ['🙂', '🙂', 0],
    ['550e8400-e29b-41d4-a716-446655440000', '550e8400-e29b-41d4-a716-446655440000', 1013],
    [new Uint8Array([]), 'X', 653],
    [new Uint8Array([0, 255]), 'X00ff', 219],
  ];
  for (const [value, key, slot] of vectors) assert.deepEqual([keyOf(value), shardOf(keyOf(value), SLOTS)], [key, slot]);
});

test('values that some affinity or collation makes equal have one key', () => {
  for (const group of [
    [5, 5n, '5', '5.0', ' 5 ', '+5', '0.5e1', '005'],
    [0, -0, '-0.0'],
    [0.1, '0.1', '.10'],
    ['abc', 'ABC', 'abc  ', 'abc\0x'],
    [2n ** 53n + 1n, '9007199254740993'],
    [Number.POSITIVE_INFINITY, 'Inf', '1e999'],
  ]) {
    assert.equal(new Set(group.map(keyOf)).size, 1, String(group));
  }
});

test('consecutive integers go to consecutive shards, and text spreads evenly', () => {
  const catalog = emptyCatalog(4);
  assert.deepEqual(
    [0, 1, 2, 3, 4, 5].map((key) => shardOf(key, catalog)),
    [0, 1, 2, 3, 0, 1],
  );
  const counts = [0, 0, 0, 0];
  for (let number = 0; number < 4000; number++) counts[shardOf(keyOf(`user${number}`), catalog)]++;
  assert.ok(
    counts.every((count) => count > 900),
    String(counts),
  );
});
