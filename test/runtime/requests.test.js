import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Requests } from '#src/runtime/requests.js';
import { NO_BACKOFF, Retrier } from '#src/runtime/retrier.js';
import { SimulatedWorld } from '../support/simulated-world.js';

function start(t) {
  const world = new SimulatedWorld();
  t.after(() => world.close());
  let runtime;
  world.start('node', (given) => {
    runtime = given;
  });
  return { world, runtime, requests: new Requests(new Retrier(runtime.clock), runtime.random) };
}

test('a request is sent again, as its backoff says, until it is ended', async (t) => {
  const { world, requests } = start(t);
  const sent = { growing: 0, steady: 0 };
  const ends = [
    requests.start(() => sent.growing++, assert.fail),
    requests.start(() => sent.steady++, assert.fail, 100, NO_BACKOFF),
  ];
  assert.deepEqual(sent, { growing: 1, steady: 1 });
  await world.run(1050);
  for (const end of ends) end();
  await world.run(5000);
  assert.deepEqual(sent, { growing: 5, steady: 11 });
});

test('a reply reaches only open requests: the one with its id, or with deliverUpTo the earlier ones too', (t) => {
  const { requests } = start(t);
  const [ids, heard] = [[], []];
  const ends = ['a', 'b', 'c'].map((name) =>
    requests.start(
      (id) => ids.push(id),
      (_, reply) => heard.push(`${name} ${reply}`),
    ),
  );
  requests.deliver(ids[1], 'peer', 'one');
  requests.deliverUpTo(ids[1], 'peer', 'two');
  ends[0]();
  requests.deliver(ids[0], 'peer', 'late');
  requests.deliverUpTo(requests.newId(), 'peer', 'three');
  assert.deepEqual(heard, ['b one', 'a two', 'b two', 'b three', 'c three']);
});
