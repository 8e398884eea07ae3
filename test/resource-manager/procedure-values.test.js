import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { runInNewContext } from 'node:vm';
import { open, procedure } from 'sprintdb';

let result;
const procedures = {
  echo: procedure({ key: () => 0, run: (_, args) => args }),
  answer: procedure({
    key: () => 0,
    run(shard) {
      shard.run('INSERT INTO calls VALUES (0)');
      return result;
    },
  }),
};
const db = await open(':memory:', { procedures });
await db.exec('CREATE TABLE calls (id); PARTITION TABLE calls ON (id)');
after(() => db.close());

const ORDINARY = [
  ...[null, undefined, true, 0, 1.5, 2 ** 53, Number.NaN, -Infinity, 1n, -(2n ** 63n), 2n ** 64n - 1n],
  ...['', '😀\0', new Date(-1), new Date(8.64e15), Buffer.of(1, 2), [[], {}], { constructor: 1, hasOwnProperty: 2 }],
];

test('plain data arrives as it was, with -0 and any number of keys', async () => {
  const wide = Object.fromEntries(Array.from({ length: 70_000 }, (_, index) => [`key${index}`, index]));
  for (const value of [ORDINARY, -0, { deep: [-0, ...ORDINARY] }, { constructor: 1, toJSON: 2 }, wide]) {
    assert.deepEqual(await db.call('echo', value), value);
  }
});

test("instances arrive as their fields or their JSON, and another realm's as ours", async () => {
  class Order {
    id = 1;
    cancel() {}
  }
  for (const zero of [0, -0]) assert.deepEqual(await db.call('echo', [new URL('a:b'), zero]), ['a:b', zero]);
  const given = [new Order(), { __proto__: null, id: 1 }, runInNewContext('({ at: [new Date(5)] })')];
  assert.deepEqual(await db.call('echo', given), [{ id: 1 }, { id: 1 }, { at: [new Date(5)] }]);
});

test('whatever would arrive changed is refused by name and place, and commits nothing', async () => {
  class Money {
    #cents = 5;
    get cents() {
      return this.#cents;
    }
  }
  const instances = [new Map([['a', 1]]), new Set([1]), new Float32Array(1), new Int8Array(1), new ArrayBuffer(1)];
  instances.push(new DataView(new ArrayBuffer(1)), /a/, new Error('a'), Object(1), new Money());
  for (const [value, kind] of [
    ...instances.map((instance) => [instance, `an instance of ${instance.constructor.name}`]),
    [JSON.parse('{"__proto__": 1}'), 'the key "__proto__"'],
    [() => {}, 'a function'],
    [Symbol('a'), 'a symbol'],
    ['😀'.slice(1), 'a string with a lone surrogate'],
    [2n ** 64n, 'a bigint of more than 64 bits'],
  ]) {
    const refusal = { code: 'MISUSE', message: new RegExp(`plain data: found ${kind} at \\.lines\\[1\\]\\. `) };
    result = { lines: [-0, value] };
    await assert.rejects(db.call('echo', result), refusal);
    await assert.rejects(db.call('answer', null), refusal);
  }
  assert.deepEqual((await db.query('SELECT * FROM calls')).rows, []);
});
