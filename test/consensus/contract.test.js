// What every engine behind the Consensus seam must do.

import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { eventually } from '../support/eventually.js';
import { bytesOf, lead, textOf } from '../support/log-cluster.js';
import { Rig, startEtcd, withoutEtcd } from './engines.js';

const numbered = (count, size = 0) => Array.from({ length: count }, (_, index) => `${index} é\0`.padEnd(size, '.'));
const truncate = (consensus, floor) =>
  new Promise((done) => consensus.truncate('log', floor, bytesOf(`floor ${floor}`), done));
const read = (consensus, from) => new Promise((done) => consensus.read('log', from, done));
const retained = (consensus) => new Promise((done) => consensus.retainedBytes(done));

function contract(makeRig) {
  test('an empty log begins at instance 0 and has nothing to read', async (t) => {
    const rig = makeRig(t);
    const consensus = rig.open();
    assert.deepEqual(await read(consensus, 0), { type: 'decided', values: [], more: false });
    assert.equal((await rig.leader(consensus)).next, 0);
    assert.equal(consensus.trouble, undefined);
  });

  test('many values in flight are each decided, and another node reads them in order', async (t) => {
    const rig = makeRig(t);
    const leader = await rig.leader();
    const values = ['', ...numbered(700)];
    await rig.decide(leader, ...values);
    assert.deepEqual(leader.decided, new Map(values.entries()));
    assert.deepEqual(await rig.read(values.length), values);
    assert.equal((await rig.leader()).next, values.length);
  });

  test('the largest values are decided, and are read in pages of about a megabyte', async (t) => {
    const rig = makeRig(t);
    const consensus = rig.open();
    const values = [...numbered(10), ...Array.from('abcdefgh', (letter) => letter.repeat(consensus.maxValueBytes))];
    await rig.decide(await rig.leader(consensus), ...values);
    const pages = [];
    assert.deepEqual(await rig.read(values.length, { onPage: (page) => pages.push(page) }), values);
    assert.ok(pages.every((page) => Buffer.concat(page.values).length < 1.3 * 2 ** 20));
    assert.equal((await read(consensus, 10)).more, true);
    assert.equal((await read(consensus, values.length)).more, false);
  });

  test('logs of any name are independent', async (t) => {
    const rig = makeRig(t);
    const consensus = rig.open();
    const names = ['log', 'log/values', 'log0', 'ø'];
    for (const name of names) await rig.decide(await rig.leader(consensus, name), `in ${name}`);
    for (const log of names) assert.deepEqual(await rig.read(1, { log }), [`in ${log}`]);
  });

  test('a reader stops at a gap, and a successor fills it with no value', async (t) => {
    const rig = makeRig(t);
    const old = await rig.leader();
    for (const instance of [3, 0]) old.leadership.propose(instance, bytesOf(`at ${instance}`));
    await eventually(() => old.decided.size === 2);
    assert.deepEqual(await rig.read(1), ['at 0']);
    assert.equal((await rig.leader()).next, 4);
    assert.deepEqual(await rig.read(4), ['at 0', '', '', 'at 3']);
  });

  test('a deposed leader decides nothing and passes no barrier', async (t) => {
    const rig = makeRig(t);
    const old = await rig.leader();
    await new Promise((done) => old.leadership.barrier(done));
    const successor = await rig.leader();
    old.leadership.barrier(() => assert.fail('the barrier passed'));
    old.propose('stale');
    await eventually(() => old.deposed);
    await rig.decide(successor, 'fresh');
    assert.deepEqual([old.decided.size, await rig.read(1)], [0, ['fresh']]);
  });

  test('an idle leader finds out that it was deposed', async (t) => {
    const rig = makeRig(t);
    const old = await rig.leader();
    const successor = await rig.leader();
    await eventually(() => old.deposed);
    assert.equal(successor.deposed, false);
  });

  test('leaders that keep deposing each other never disagree', async (t) => {
    const rig = makeRig(t);
    const nodes = [rig.open(), rig.open()];
    const leaders = [];
    for (let term = 0; term < 12; term++) {
      const [previous, leader] = [leaders.at(-1), lead(nodes[term % 2], 'log')];
      leaders.push(leader);
      await eventually(() => {
        if (previous && !previous.deposed) previous.propose(`term ${term - 1} at ${previous.next}`);
        return leader.next !== undefined;
      });
      await rig.decide(leader, `term ${term}`);
    }
    const log = await rig.read((await rig.leader()).next);
    for (const { decided } of leaders) for (const [instance, text] of decided) assert.equal(log[instance], text);
  });

  test('truncation forgets a prefix, keeps its snapshot, frees the space, and never goes back', async (t) => {
    const rig = makeRig(t);
    const consensus = rig.open();
    const values = numbered(40, 50_000);
    await rig.decide(await rig.leader(consensus), ...values);
    assert.ok(Math.abs((await retained(consensus)) - 2_000_000) < 300_000);
    await truncate(consensus, 38);
    await truncate(consensus, 5);
    const { floor, snapshot } = await eventually(async () => {
      const page = await read(rig.open(), 37);
      return page.type === 'truncated' && page;
    });
    assert.deepEqual([floor, textOf(snapshot)], [38, 'floor 38']);
    assert.deepEqual(await rig.read(2, { from: 38 }), values.slice(38));
    await eventually(async () => (await retained(consensus)) < 1_100_000);
    await truncate(consensus, 40);
    await eventually(async () => (await retained(consensus)) === 0);
    assert.equal((await rig.leader()).next, 40);
  });

  test('a slow, deposed leader cannot decide a truncated instance again', async (t) => {
    const rig = makeRig(t);
    const old = await rig.leader();
    const consensus = rig.open();
    await rig.decide(await rig.leader(consensus), 'first', 'second');
    await truncate(consensus, 1);
    old.propose('again');
    await eventually(() => old.deposed);
    assert.notEqual(old.decided.get(0), 'again');
    await eventually(async () => (await read(consensus, 0)).type === 'truncated');
  });

  test('nothing is heard of a cancelled request, or after resigning', async (t) => {
    const rig = makeRig(t);
    const consensus = rig.open();
    const leader = await rig.leader(consensus);
    consensus.read('log', 0, () => assert.fail('the read answered'))();
    consensus.retainedBytes(() => assert.fail('the measurement answered'))();
    leader.propose('unheard');
    leader.leadership.resign();
    await rig.decide(await rig.leader(consensus), 'heard');
    assert.deepEqual([leader.decided.size, leader.deposed], [0, false]);
  });
}

describe('Paxos', () => contract((t) => new Rig(t)));

describe('etcd', { skip: withoutEtcd }, () => {
  let etcd;
  before(async () => {
    etcd = await startEtcd();
  });
  after(() => etcd.stop());
  contract((t) => new Rig(t, { endpoints: etcd.endpoints }));
});
