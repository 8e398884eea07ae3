// The Byzantine engine by itself: what it does without liars, each lie by a script, and seeded runs with random lies.

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { Learner } from '#src/consensus/byzantine/learner.js';
import { SKIP } from '#src/consensus/byzantine/messages.js';
import { BYZANTINE_MODES } from '#src/consensus/byzantine/mode-names.js';
import { UsigRules } from '#src/consensus/byzantine/usig-rules.js';
import { commitAll } from '../log-service/log-cluster.js';
import { ByzantineCluster, namesIn, SOURCES, snapshotAt } from './byzantine-cluster.js';
import { ByzantineLogCluster } from './byzantine-log-cluster.js';
import { randomRun } from './byzantine-random-run.js';

/**
 * From a shard's vote until it hears the outcome: the paper's three and two, one step before them and one after. When
 * two of three owners fill their lanes at once, the third learns from their votes and its own, which saves a step.
 */
const STEPS = { byzantine: { alone: 5, shared: 5 }, 'byzantine-usig': { alone: 4, shared: 3 } };

for (const mode of BYZANTINE_MODES) {
  describe(`the mode ${mode}`, () => {
    const start = (options) => ByzantineCluster.start(mode, options);

    test(`a vote takes ${STEPS[mode].alone} steps, and no more beside another shard's`, async () => {
      const cluster = new ByzantineLogCluster(mode, { delayMs: 10, syncMs: 0 });
      const { world } = cluster;
      const lives = await cluster.incarnateAll();
      const stepsOf = async (commit) => {
        await world.run(500);
        const startMs = world.nowMs;
        await commit();
        return Math.round(world.nowMs - startMs) / 10;
      };
      const alone = await stepsOf(() => lives[0].commitSingleShard('alone'));
      assert.deepEqual({ alone, shared: await stepsOf(() => commitAll(lives, 'shared')) }, STEPS[mode]);
    });

    test('records that are submitted together share an instance, in lane order', async () => {
      const cluster = await start({ delayMs: 10, syncMs: 0 });
      for (const source of SOURCES.toReversed()) cluster.offer(source, source);
      await cluster.world.until(() => cluster.decided.size === 3);
      await cluster.settle();
      assert.deepEqual(cluster.values.map(namesIn), [SOURCES]);
      assert.equal(cluster.world.counts.rounds_recovered, undefined);
    });

    test('a dead owner loses its lane, and gets it back when it returns', async () => {
      const cluster = await start();
      const { world } = cluster;
      const commitMany = async (prefix) => {
        for (let index = 0; index < 5; index++) await cluster.commit('data1', `${prefix}${index}`);
      };
      world.crash('log2', { silent: true });
      await commitMany('a');
      await cluster.settle(cluster.honest.filter((name) => name !== 'log2'));
      const recovered = world.counts.rounds_recovered;
      await commitMany('b');
      assert.equal(world.counts.rounds_recovered, recovered, 'no instance waits for the dead owner');
      await cluster.commit('data2', 'from a source that sent to the dead owner');
      world.restart('log2');
      await cluster.settle();
      const proposals = [];
      world.network.tap(
        ({ from, message }) => from === 'log2' && message.type === 'proposal' && proposals.push(message),
      );
      await commitMany('c');
      assert.ok(proposals.length > 0);
    });

    test('decisions and the floor survive compaction and a power cut', async () => {
      const cluster = await start({ segmentBytes: 10_000 });
      const { world } = cluster;
      for (let index = 0; index < 20; index++) await cluster.commit('data1', `r${index}`);
      const before = world.disk('log1').usedBytes;
      const truncation = cluster.truncate(18);
      await world.until(() => truncation.done === cluster.honest.length && world.disk('log1').usedBytes < before / 2);
      await cluster.commit('data1', 'last');
      for (const name of cluster.honest) world.crash(name, { unsynced: 'lost' });
      for (const name of cluster.honest) world.restart(name);
      await cluster.settle();
      assert.deepEqual(await cluster.read('log1', 17), { type: 'truncated', floor: 18, snapshot: snapshotAt(18) });
      assert.deepEqual((await cluster.read('log1', 18)).values.flatMap(namesIn), ['r18', 'r19', 'last']);
    });

    test('the floor rises only when a quorum has been asked, and a node that was down then follows from it', async () => {
      const cluster = await start();
      const [first, down, ...rest] = cluster.honest;
      cluster.world.crash(down);
      for (const name of ['a', 'b']) await cluster.commit('data1', name);
      const truncation = cluster.truncate(2, rest);
      await cluster.world.run(1000);
      assert.deepEqual([truncation.done, (await cluster.read(rest[0], 0)).type], [0, 'decided']);
      cluster.truncate(2, [first]);
      await cluster.world.until(() => truncation.done === rest.length);
      cluster.world.restart(down);
      await cluster.commit('data1', 'c');
      await cluster.settle();
      assert.equal((await cluster.read(down, 0)).floor, 2);
    });

    test('without a quorum nothing is decided, no frontier passes, and the node says why', async () => {
      const cluster = await start();
      for (const name of ['log2', 'log3']) cluster.world.crash(name);
      cluster.submit('data1', 'a');
      const frontier = cluster.frontier('log1');
      await cluster.world.run(3000);
      assert.deepEqual([cluster.values, frontier.passed], [[], false]);
      assert.match(cluster.node('log1').log.trouble, /no answer from log2, log3$/);
      cluster.world.restart('log2');
      await cluster.world.until(() => frontier.passed && cluster.decided.has('a'));
      assert.equal(cluster.node('log1').log.trouble, undefined);
    });

    test('a node that has lost or damaged its disk stops for good, and the others go on', async () => {
      const harms = {
        'is missing': (disk) => disk.wipe(),
        'is damaged': (disk) => disk.damage('byzantine-journal-0000000001', 60),
      };
      for (const [reason, harm] of Object.entries(harms)) {
        const cluster = await start();
        await cluster.commit('data1', 'before');
        cluster.world.crash('log2');
        harm(cluster.world.disk('log2'));
        cluster.world.restart('log2');
        assert.match(cluster.world.process('log2').halted.message, new RegExp(`${reason}.*among the faulty`));
        await cluster.commit('data1', 'after');
      }
    });

    test('too few acceptors are refused', () => {
      const size = mode === 'byzantine' ? 5 : 2;
      assert.throws(() => new ByzantineCluster(mode, { size }), { code: 'CONFIG', message: /tolerate one that lies/ });
    });

    test('a liar that hides how far it has voted does not hurry a frontier', async () => {
      const cluster = await start({ liars: ['log3'] });
      const liar = cluster.node('log3');
      const hold = cluster.world.network.hold(({ to, message }) => to === 'log2' && !/reach/.test(message.type));
      cluster.world.network.cut('log1', 'log2');
      playAlong(liar, (from, { type, id, nonce }) => {
        if (type === 'ask-reach') liar.send(from, { type: 'reach', id, reach: liar.sign('reach', 0, 0, [nonce]) });
      });
      await cluster.commit('data1', 'a');
      const frontier = cluster.frontier('log2');
      await cluster.world.run(500);
      assert.equal(frontier.passed, false);
      hold.discard();
      cluster.world.network.heal();
      await cluster.world.until(() => frontier.passed);
    });

    test('a start is accepted only with its proof, so a lying leader cannot undo a decision', async () => {
      const skipAll = ({ lanes }) => lanes.map(() => SKIP);
      const lies = {
        none: () => ({}),
        'it drops the decided fill': (truth) => ({ lanes: skipAll(truth) }),
        'it repeats its own promise': (truth) => ({
          lanes: skipAll(truth),
          reports: truth.reports.map(() => truth.reports[0]),
        }),
        'it shows its own promise alone': (truth) => ({ lanes: skipAll(truth), reports: truth.reports.slice(0, 1) }),
        'it uses the promises for its next turn': ({ lanes }) => ({ round: 1 + lanes.length }),
        "it puts a fill in another owner's lane": ({ lanes }) => ({ lanes: lanes.with(1, lanes[0]) }),
      };
      for (const [name, lie] of Object.entries(lies)) {
        // log2 leads round 1 of instance 0, and only log1 has learned the decision of round 0.
        const cluster = await start({ liars: ['log2'] });
        const { world } = cluster;
        const liar = cluster.node('log2');
        const isOfRoundZero = ({ vote }) => vote?.round === 0;
        world.network.hold(({ to, message }) => to !== 'log1' && to !== 'log2' && isOfRoundZero(message));
        const catchUp = world.network.hold({ type: 'decisions' });
        playAlong(liar);
        await cluster.commit('data1', 'a');
        const promised = () => new Map(liar.messages('promise').map(({ report }) => [report.promise.signer, report]));
        await world.until(() => promised().size === liar.rules.quorum - 1);
        const real = [liar.promise(0, 1).report, ...promised().values()];
        const truth = { round: 1, reports: real, lanes: liar.rules.pick(real).map((lane) => lane ?? SKIP) };
        const { round, reports, lanes } = { ...truth, ...lie(truth) };
        liar.send(liar.others, {
          type: 'start',
          instance: 0,
          start: liar.sign('start', 0, round, lanes),
          reports,
          fills: [],
        });
        await world.run(300);
        const answers = [...liar.messages('vote'), ...liar.messages('endorsement')];
        assert.equal(
          answers.some((each) => !isOfRoundZero(each)),
          name === 'none',
          `the lie: ${name}`,
        );
        catchUp.discard();
        await cluster.settle();
      }
    });

    test('a record that its source did not sign is not decided', async () => {
      const cluster = await start({ liars: ['log3'] });
      const liar = cluster.node('log3');
      const records = ['data1', 'log3'].map((source) => liar.forgedRecord(source));
      for (const record of records) liar.send(liar.others, { type: 'submit', record });
      for (const record of records) liar.send(liar.others, liar.proposal(0, [record]));
      await cluster.commit('data1', 'a');
      assert.deepEqual([...cluster.decided], ['a']);
    });

    test('an owner that drops records delays them only', async () => {
      const cluster = await start({ liars: ['log3'] });
      playAlong(cluster.node('log3'));
      await cluster.commit('data3', 'a');
      assert.equal(cluster.node('log3').messages('submit').length, 1);
    });

    test("honest nodes neither pass on nor store a liar's padding", async () => {
      const cluster = await start({ liars: ['log3'] });
      const { world } = cluster;
      const liar = cluster.node('log3');
      const padding = new Uint8Array(100_000);
      const pad = (value) => {
        if (Array.isArray(value)) return value.map(pad);
        if (value?.constructor !== Object) return value;
        return { ...Object.fromEntries(Object.entries(value).map(([key, each]) => [key, pad(each)])), padding };
      };
      const send = liar.send.bind(liar);
      liar.send = (to, message) => send(to, pad(message));
      let largest = 0;
      world.network.tap(({ from, sizeBytes }) => {
        if (from !== 'log3') largest = Math.max(largest, sizeBytes);
      });
      // With one honest node down, every quorum needs the liar's statements, and the first instance needs a leader.
      world.crash('log1');
      playAlong(liar);
      for (const name of ['a', 'b']) await cluster.commit('data2', name);
      assert.ok(world.counts.rounds_recovered > 0);
      assert.ok(largest > 0 && largest < padding.length, `an honest node sent ${largest} bytes`);
      assert.ok(world.disk('log2').usedBytes < padding.length);
    });

    test('old records that a liar sends again without end do not keep a new one out', async () => {
      const cluster = await start({ liars: ['log3'], delayMs: 1 });
      const liar = cluster.node('log3');
      // Each of these fills a lane.
      const { maxValueBytes } = cluster.node('log1').log;
      for (let index = 0; index < 20; index++) {
        cluster.offer('data3', `old${index}`.padEnd(maxValueBytes - 1, '.'));
      }
      await cluster.world.until(() => liar.messages('submit').length === 20);
      const old = liar.messages('submit');
      const flood = (to) => {
        for (const { record } of old) {
          liar.send(to, { type: 'forward', records: [record] });
          liar.send(to, { type: 'submit', record });
        }
      };
      playAlong(liar, (from, { type }) => type === 'proposal' && flood(from));
      flood(liar.others);
      await cluster.world.until(() => cluster.values.length > 0);
      cluster.offer('data1', 'new');
      await cluster.world.until(() => cluster.decided.has('new') || cluster.values.length > 5);
      assert.ok(cluster.decided.has('new'));
    });

    test('seeded runs with random lies agree and finish, and a seed replays', async () => {
      const runs = [];
      for (const seed of [1, 2, 1]) runs.push(await randomRun(mode, seed));
      assert.deepEqual(runs[2], runs[0]);
      for (const name of ['rounds_planned', 'rounds_recovered']) assert.ok(runs.some((counts) => counts[name] > 0));
    });
  });
}

/** Has the liar skip its lane, and second whatever the others wish, propose or vote for. */
function playAlong(liar, also = () => {}) {
  const skips = new Map();
  liar.react = (from, message) => {
    const { type, instance } = message;
    also(from, message);
    if (type === 'proposal') {
      if (!skips.has(instance)) skips.set(instance, liar.proposal(instance, []));
      liar.send(from, skips.get(instance));
    } else if (type === 'vote') {
      liar.send(from, liar.vote(instance, message.vote.round, message.vote.lanes));
    } else if (type === 'wishes') {
      const { round } = message.wishes.find(({ signer }) => signer === from) ?? {};
      if (round === undefined) return;
      const fills = liar.messages('proposal').map(({ proposal }) => proposal);
      liar.send(from, liar.wish(instance, round));
      liar.send(liar.others, liar.promise(instance, round, { fills, hides: liar.hides }));
    } else if (type === 'start') {
      const endorsement = liar.sign('endorsement', instance, message.start.round, message.start.lanes);
      liar.send(from, { type: 'endorsement', instance, endorsement });
    }
  };
}

/** Each scenario ends in agreement, and in a disagreement once its check is replaced with one that always passes. */
const attacks = {
  "byzantine: learners trust an owner's direct skip": [
    Learner.prototype,
    'trustsSkipsIn',
    async () => {
      const cluster = await ByzantineCluster.start('byzantine', { liars: ['log3'] });
      const liar = cluster.node('log3');
      cluster.offer('data3', 'b');
      const { record } = await cluster.world.until(() => liar.messages('submit')[0]);
      cluster.offer('data1', 'a');
      await cluster.world.until(() => liar.messages('proposal')[0]);
      const [victim, ...others] = liar.others;
      liar.send(victim, liar.proposal(0, []));
      liar.send(others, liar.proposal(0, [record]));
      const { vote } = await cluster.world.until(() =>
        liar.messages('vote').find((each) => each.vote.lanes[2] !== SKIP),
      );
      liar.send(liar.others, liar.vote(0, 0, vote.lanes));
      await cluster.world.until(() => cluster.honest.every((name) => cluster.node(name).next > 0));
      assert.deepEqual(cluster.values, ['a;b;']);
    },
  ],
  'byzantine-usig: a promise may omit a certified vote': [
    UsigRules.prototype,
    'isUnbroken',
    async () => {
      const cluster = await ByzantineCluster.start('byzantine-usig', { liars: ['log3'], delayMs: 1 });
      const liar = cluster.node('log3');
      const mend = cluster.world.network.cut('log1', 'log2');
      liar.hides = ({ kind }) => kind === 'vote';
      playAlong(liar);
      cluster.offer('data1', 'a');
      cluster.offer('data2', 'b');
      await cluster.world.until(() => cluster.node('log1').next > 0);
      await cluster.world.run(1000);
      mend();
      await cluster.settle();
      assert.deepEqual(cluster.values, ['a;b;']);
    },
  ],
};

for (const [bug, [prototype, check, scenario]] of Object.entries(attacks)) {
  test(`the planted bug is caught: ${bug}`, async (t) => {
    await scenario();
    t.mock.method(prototype, check, () => true);
    await assert.rejects(scenario(), /honest nodes disagree on instance 0/);
  });
}
