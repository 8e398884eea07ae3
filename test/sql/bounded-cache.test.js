import assert from 'node:assert/strict';
import { test } from 'node:test';
import { BoundedCache } from '#src/sql/bounded-cache.js';

for (const [bound, count, padding] of [
  ['entries', 2001, 0],
  ['characters', 6, 100_000],
]) {
  test(`past its bound on ${bound}, a cache keeps the text in use and drops an idle one`, () => {
    const cache = new BoundedCache((text) => ({ text }));
    const [hot, idle] = [cache.get('hot'), cache.get('idle')];
    for (let index = 0; index < count; index++) {
      cache.get(String(index).padEnd(padding));
      assert.equal(cache.get('hot'), hot);
    }
    assert.notEqual(cache.get('idle'), idle);
  });
}
