import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as bank from '../support/bank-procedures.js';
import { SimulatedCluster } from '../support/simulated-cluster.js';
import { appendTo, contend, counting, startLanes } from './hot-keys.js';
import { withBug } from './planted-bugs.js';
import { Scene } from './scene.js';

const multicast = 'sequencer';
const play = (script, options) => Scene.play({ multicast, ...options }, script);

async function committed(scene, call, withinMs) {
  const { error } = await scene.world.until(call, withinMs);
  if (error) throw error;
}

/** Starts a call that has run on shard 0, and whose arguments are kept from shard 1. */
async function halfRun(scene, db, options) {
  const name = scene.nameOf(db);
  const late = scene.world.network.hold(({ from, service }) => from === name && service === 'shard-1');
  const call = appendTo(scene, db, [0, 1], options);
  await scene.world.until(() => late.held.length > 0);
  await scene.world.run(10);
  return { call, late };
}

test('on a few hot keys ordered calls never abort, though the same calls do without a multicast', async () => {
  assert.deepEqual(await contend({ multicast }), { aborts: 0, ordered_calls: 96, ordered_fallbacks: 0 });
  const unordered = await contend();
  assert.ok(unordered.aborts > 0);
  assert.equal(unordered.ordered_calls, 0);
});

test('calls that start out of turn abort one another, and still commit in a serial order', async () => {
  const { aborts } = await withBug('start-a-call-out-of-turn', () => contend({ multicast }));
  assert.ok(aborts > 0);
});

test('callAll gives the same values, errors and rows with a multicast as without', async () => {
  const deposit = (id, amount = 1) => ['deposit', { id, amount }];
  const register = {
    key: ({ id }) => id,
    run: (shard, row) => shard.run('INSERT INTO login VALUES (:id, :name)', row),
  };
  const calls = [
    [deposit(0), deposit(1), deposit(2), deposit(1)],
    [deposit(0), deposit(2)],
    [deposit(1), deposit(1)],
    [
      ['balance', { id: 0 }],
      ['balance', { id: 1 }],
    ],
    [deposit(0, -1000), deposit(1)],
    [deposit(0), deposit(1, -1000)],
    [['misbehave', { id: 1, how: 'throw' }], deposit(0, -1000)],
    [deposit(0), ['misbehave', { id: 1, how: 'stray' }]],
    [deposit(0), ['misbehave', { id: 1, how: 'claimConflict' }]],
    [deposit(0), ['missing', {}]],
    [deposit(0), ['deposit', { id: {} }]],
    [deposit(0), ['deposit', { id: 1, amount: 1, padding: 'x'.repeat(20_000) }]],
    [deposit(0), ['addNote', { id: 1 }]],
    [deposit(0), ['addNote', { id: 1 }]],
    [deposit(0), ['depositAndNote', { id: 1 }]],
    [deposit(0), ['register', { id: 1, name: 'ada' }]],
    [deposit(1), ['register', { id: 2, name: 'ada' }]],
    [],
  ];
  const run = async (options) => {
    const cluster = new SimulatedCluster({ ...options, procedures: { ...bank, register } });
    const { world } = cluster;
    const db = cluster.connect();
    await world.until(
      db.exec(`
        CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL CHECK (balance >= 0));
        PARTITION TABLE account ON (id);
        CREATE TABLE note (id INTEGER PRIMARY KEY, text TEXT);
        CREATE TABLE login (id INTEGER PRIMARY KEY, name TEXT UNIQUE);
        PARTITION TABLE login ON (id);
        INSERT INTO account VALUES (0, 100), (1, 100), (2, 100), (3, 100)`),
    );
    const seen = [];
    for (const list of calls)
      seen.push(await world.until(db.callAll(list).catch(({ code, message }) => [code, message])));
    for (const table of ['account', 'note', 'login'])
      seen.push((await world.until(db.query(`SELECT * FROM ${table} ORDER BY id`))).rows);
    cluster.close();
    return { seen, ordered: world.counts.ordered_calls, fallbacks: world.counts.ordered_fallbacks };
  };
  assert.deepEqual(await run({ multicast }), { seen: (await run({})).seen, ordered: 11, fallbacks: 8 });
});

test('a call waits for its turn behind a live client, until its deadline or its cancellation', () =>
  play(async (scene) => {
    const [slow, other] = [await scene.client(), await scene.client()];
    const gained = counting(scene);
    const { call, late } = await halfRun(scene, slow);
    const cancelling = new AbortController();
    const cancelled = appendTo(scene, other, [1, 2], { signal: cancelling.signal });
    const overdue = appendTo(scene, other, [2, 1], { timeoutMs: 300 });
    const patient = appendTo(scene, other, [1, 2]);
    const { error } = await scene.world.until(overdue);
    assert.match(`${error.code}: ${error.message}`, /^TIMEOUT: The deadline passed behind earlier calls/);
    cancelling.abort();
    assert.equal((await scene.world.until(cancelled)).error.code, 'CANCELLED');
    await scene.world.run(3000);
    late.release();
    await committed(scene, call, 100);
    await committed(scene, patient, 100);
    assert.equal(gained('ordered_aborts') + gained('ordered_fallbacks'), 0);
  }));

for (const silent of [false, true]) {
  test(`a client that dies ${silent ? 'silently' : 'with a closed connection'} in mid-call soon loses its places`, () =>
    play(async (scene) => {
      const [dying, other] = [await scene.client(), await scene.client()];
      await halfRun(scene, dying);
      scene.world.crash(scene.nameOf(dying), { silent });
      const gained = counting(scene);
      await committed(scene, appendTo(scene, other, [1, 0]), 1200);
      assert.equal(gained('ordered_aborts'), 0);
    }));
}

test('a client that comes back after it has lost its places runs its call once', () =>
  play(async (scene) => {
    const [paused, other] = [await scene.client(), await scene.client()];
    const { call, late } = await halfRun(scene, paused);
    scene.world.pause(scene.nameOf(paused));
    await committed(scene, appendTo(scene, other, [1, 0]), 1200);
    late.release();
    scene.world.resume(scene.nameOf(paused));
    await committed(scene, call, 200);
  }));

test('a client that cannot reach one of its shards soon loses its places on the others', () =>
  play(async (scene) => {
    const [cutOff, other] = [await scene.client(), await scene.client()];
    const mend = scene.world.network.cut(scene.nameOf(cutOff), scene.hostOf(1));
    const call = appendTo(scene, cutOff, [0, 1]);
    await scene.world.run(20);
    await committed(scene, appendTo(scene, other, [0, 3]), 2000);
    mend();
    await committed(scene, call, 1000);
  }));

test('a client that is busy for long keeps its places while nobody needs them', () =>
  play(async (scene) => {
    const gained = counting(scene);
    const busy = await scene.client();
    const { call, late } = await halfRun(scene, busy);
    scene.world.pause(scene.nameOf(busy));
    await scene.world.run(2000);
    late.release();
    scene.world.resume(scene.nameOf(busy));
    await committed(scene, call, 100);
    assert.equal(gained('aborts'), 0);
  }));

for (const shard of [0, 1]) {
  test(`when shard ${shard} fails over in mid-call, that call and those behind it are ordered again`, () =>
    play(async (scene) => {
      const [first, second] = [await scene.client(), await scene.client()];
      const { call, late } = await halfRun(scene, first);
      const behind = appendTo(scene, second, [1, 0]);
      await scene.world.run(20);
      const gained = counting(scene);
      await scene.failOver(shard);
      late.release();
      await committed(scene, call, 500);
      await committed(scene, behind, 500);
      assert.deepEqual([gained('ordered_calls'), gained('ordered_fallbacks')], [2, 0]);
    }));
}

test('a call that the multicast does not deliver falls back in time for its deadline, and the next ones at once', () =>
  play(async (scene) => {
    const db = await scene.client();
    const gained = counting(scene);
    const name = scene.nameOf(db);
    const late = scene.world.network.hold(({ from, service }) => from === name && service.startsWith('multicast'));
    await committed(scene, appendTo(scene, db, [0, 1], { timeoutMs: 300 }));
    await scene.world.run(2000);
    await committed(scene, appendTo(scene, db, [0, 1]), 1200);
    // The next call does not wait again.
    await committed(scene, appendTo(scene, db, [0, 1]), 100);
    assert.deepEqual([gained('ordered_calls'), gained('ordered_fallbacks')], [0, 3]);
    late.release();
    await scene.world.run(6000);
    await committed(scene, appendTo(scene, db, [0, 1]), 100);
    assert.equal(gained('ordered_fallbacks'), 3);
  }));

/** Runs other kinds of work against a stream of ordered calls, and gives the code of each that failed. */
async function againstAStream() {
  const codes = [];
  await play(async (scene) => {
    const { db, world } = scene;
    const options = { timeoutMs: 600 };
    let isOver = false;
    const lanes = await startLanes(scene, () => !isOver);
    await world.run(30);
    const note = (error) => error && codes.push(error.code);
    note((await world.until(scene.call(db, [scene.append(0), scene.append(2)], options))).error);
    note((await world.until(scene.call(db, [scene.append(0), scene.append(1), scene.scan()], options))).error);
    await world.until(db.exec('CREATE INDEX by_items ON entry (items)', options).catch(note));
    isOver = true;
    await world.until(lanes.ended);
  });
  return codes;
}

test('a stream of ordered calls starves no batch, transaction or DDL, as it would without seniors', async () => {
  assert.deepEqual(await againstAStream(), []);
  assert.ok((await withBug('promote-nobody', againstAStream)).includes('TIMEOUT'));
});

/** A senior holds list 1, and then needs list 0 from an ordered call that waits for list 1. */
const closeACycle = () =>
  play(async (scene) => {
    const senior = scene.begin(await scene.client({ skewMs: 60_000 }));
    await scene.world.until(senior.run(scene.append(1)));
    await scene.world.run(200);
    const call = appendTo(scene, scene.db, [0, 1]);
    await scene.world.run(50);
    senior.run(scene.append(0));
    await scene.world.until(senior.commit(), 500);
    assert.equal(senior.attempt.error, undefined);
    await committed(scene, call, 500);
  });

test('a senior wounds an ordered call that has run on one shard and waits on another, whatever its clock', async () => {
  await closeACycle();
  await assert.rejects(withBug('never-wound-an-ordered-call', closeACycle), /No progress in 500 ms/);
});

test('queued calls whose deliveries are missing on their last shard wait for them together', () =>
  play(async (scene) => {
    const db = await scene.client();
    const gained = counting(scene);
    scene.world.network.hold(({ service, message }) => service.startsWith('multicast') && message.shard === 1);
    const calls = Array.from({ length: 12 }, () => appendTo(scene, db, [0, 1]));
    const results = await scene.world.until(Promise.all(calls), 2500);
    assert.deepEqual(
      results.flatMap(({ error }) => error ?? []),
      [],
    );
    assert.ok(gained('ordered_calls') >= 12, 'they were delivered on their first shard');
    assert.equal(gained('ordered_fallbacks'), 12);
  }));

test('a stream of seniors does not starve an ordered call', () =>
  play(async (scene) => {
    const { db, world } = scene;
    let isOver = false;
    const lane = async () => {
      while (!isOver) {
        const senior = scene.begin(db);
        await senior.run(scene.append(0));
        await world.sleep(50);
        await senior.commit();
      }
    };
    const lanes = Promise.all(Array.from({ length: 5 }, lane));
    await world.run(500);
    const gained = counting(scene);
    await committed(scene, appendTo(scene, await scene.client(), [0, 1]), 2000);
    assert.equal(gained('ordered_fallbacks'), 1);
    isOver = true;
    await world.until(lanes);
  }));
