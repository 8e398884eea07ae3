// Rules 6 to 10: what a successor must know, what may be forgotten, and what stays bounded.

import assert from 'node:assert/strict';
import { RETENTION_MS } from '#src/protocol/shard-messages.js';

const answersTo = (scene, db) => ({ to: scene.nameOf(db), type: 'answer' });
const logBytes = (scene) =>
  [...scene.world.process('log1').gauges].find(({ name }) => name === 'log_retained_bytes').read();

export const RECOVERY_SCENARIOS = [
  {
    rule: 6,
    name: 'a successor serves only once it has all that its predecessor voted on',
    bugs: ['serve-before-settling'],
    options: { standbys: 1 },
    async play(scene) {
      const { world } = scene;
      // The standby gets a page of the log from before the vote, and gets it late.
      const stalePages = world.network.hold(
        ({ to, message }) =>
          to === scene.hostOf(1) && (message.answer?.type === 'records' || message.body?.type === 'values'),
      );
      await world.until(() => stalePages.held.length > 0);
      await scene.commit(scene.db, [scene.append(0), scene.append(1)]);
      world.crash(scene.hostOf(0));
      await world.run(40);
      stalePages.release();
    },
  },
  {
    rule: 6,
    name: 'a vote before a reincarnation and the last vote after it end the same way on both shards',
    bugs: ['replay-only-up-to-the-claim'],
    async play(scene) {
      const { client, late } = await scene.halfCommit(await scene.client(), [scene.append(0), scene.append(1)]);
      scene.world.crash(client, { silent: true });
      await scene.failOver(0);
      late.release();
      await scene.world.run(100);
    },
  },
  {
    rule: 7,
    name: 'a request whose answer died with its shard runs once',
    bugs: ['run-a-retry-twice'],
    async play(scene) {
      const { world, db } = scene;
      const answers = world.network.hold(answersTo(scene, db));
      const call = scene.call(db, [scene.append(0), scene.read(0)]);
      await world.until(() => answers.held.length > 0);
      answers.discard();
      world.crash(scene.hostOf(0));
      assert.equal((await world.until(call)).status, 'committed');
    },
  },
  {
    rule: 7,
    name: 'a request that was reported as not committed never runs, however late it arrives',
    bugs: ['run-a-retry-twice'],
    async play(scene) {
      const { world, db } = scene;
      const late = scene.holdRequests(0, 'run');
      const { error } = await world.until(scene.call(db, [scene.append(0)], { timeoutMs: 100 }));
      assert.equal(error.code, 'TIMEOUT');
      late.release();
      await world.run(20);
    },
  },
  {
    rule: 7,
    name: 'a request whose result has been forgotten does not run again',
    bugs: ['run-a-forgotten-request'],
    async play(scene) {
      const { world } = scene;
      const db = await scene.client();
      const host = world.process(scene.hostOf(0));
      const requests = scene.holdRequests(0, 'run');
      const call = scene.call(db, [scene.append(0)]);
      await world.until(() => requests.held.length > 0);
      const [copy] = requests.held;
      requests.release();
      await world.until(call);
      host.skewMs += 2 * RETENTION_MS;
      await scene.commit(scene.connect(), [scene.append(2)]);
      await world.run(200);
      host.deliver(copy);
      await world.run(20);
      scene.db = scene.connect();
    },
  },
  {
    rule: 8,
    name: 'the log is not truncated while its checkpoint is still on the way',
    bugs: ['truncate-early'],
    options: { checkpointBytes: 10_000 },
    async play(scene) {
      const { world } = scene;
      const uploads = world.network.hold(({ service, sizeBytes }) => service.startsWith('archive') && sizeBytes > 4096);
      await scene.commit(scene.db, [scene.append(0, 'x'.repeat(20_000)), scene.append(1)]);
      await world.run(2000);
      assert.ok(uploads.held.length > 0);
      const leader = await scene.leader();
      scene.restartAll();
      world.crash(leader);
      uploads.discard();
      await scene.commit(scene.db, [scene.read(0)], 3000);
    },
  },
  {
    rule: 8,
    name: 'an outcome that its client never heard outlasts the log that held it',
    bugs: ['checkpoint-no-outcomes'],
    options: { checkpointBytes: 10_000 },
    async play(scene) {
      const { world } = scene;
      const db = await scene.client();
      const answers = world.network.hold(answersTo(scene, db));
      const { error } = await world.until(scene.call(db, [scene.append(0)], { timeoutMs: 100 }));
      answers.discard();
      await scene.commit(scene.db, [scene.append(0, 'x'.repeat(20_000))]);
      await world.until(() => world.counts.checkpoints > 0);
      scene.restartAll();
      assert.equal(await world.until(db.outcome(error.transactionId)), 'committed');
    },
  },
  {
    rule: 9,
    name: 'a wiped acceptor does not help one that missed a commit to forget it',
    bugs: ['vote-without-copying'],
    async play(scene) {
      const { world } = scene;
      let mended = false;
      // Log3 hears of no decision. Log2 is one of the two that do, and loses its disk.
      world.network.hold(({ to, service }) => to === 'log3' && service.startsWith('acceptor') && !mended);
      world.network.hold(({ to, message }) => to === 'log1' && message.type === 'fetch' && !message.all);
      await scene.commit(scene.db, [scene.append(0)]);
      // Proposals may leave late for an acceptor that their quorum did without.
      await world.run(100);
      world.crash('log2');
      world.disk('log2').wipe();
      mended = true;
      world.restart('log2');
      await world.until(() => scene.isReady('log2'));
      scene.restartAll();
      world.crash('log1');
    },
  },
  {
    rule: 9,
    name: 'a vote stops counting toward its quorum when its acceptor is wiped',
    bugs: ['count-an-outdated-generation'],
    async play(scene) {
      const { world, db } = scene;
      const leader = await scene.leader();
      const [wiped, witness] = scene.topology.acceptors.filter((node) => node !== leader);
      // After a quiet moment, a proposal goes to every acceptor at once.
      await world.run(100);
      const proposalsTo = (to) => world.network.hold({ to, type: 'phase2a' });
      const [toLeader, toWitness] = [leader, witness].map(proposalsTo);
      const call = scene.call(db, [scene.append(0)]);
      await world.run(10);
      const toWiped = proposalsTo(wiped);
      world.crash(wiped);
      world.disk(wiped).wipe();
      world.restart(wiped);
      await world.until(() => scene.isReady(wiped));
      toWitness.release();
      await world.run(8);
      for (const hold of [toLeader, toWiped]) hold.discard();
      scene.restartAll();
      world.crash(witness);
      await world.until(call);
    },
  },
  {
    rule: 10,
    name: 'a shard whose log has stalled stops taking writes, and loses none',
    bugs: ['no-back-pressure'],
    options: { validate: false, window: 512 },
    async play(scene) {
      const { world, db } = scene;
      const votesBefore = world.counts.log_votes;
      const megabyte = 'x'.repeat(2 ** 20);
      const stall = world.network.hold({ type: 'phase2a' });
      const calls = Array.from({ length: 32 }, () => scene.call(db, [scene.append(0, megabyte)]));
      await world.run(50);
      assert.ok(world.counts.log_votes - votesBefore < calls.length);
      stall.release();
      for (const { status } of await world.until(Promise.all(calls))) assert.equal(status, 'committed');
    },
  },
  {
    rule: 10,
    name: 'the log stays small under endless updates, though one shard is idle',
    bugs: ['never-truncate'],
    options: { checkpointBytes: 100_000 },
    async play(scene) {
      const { world, db } = scene;
      await scene.commit(db, [scene.append(0), scene.append(1)]);
      for (let round = 0; round < 100; round++) {
        await world.until(db.query('UPDATE entry SET padding = ? WHERE id = 0', [String(round % 10).repeat(10_000)]));
        await world.run(50);
        assert.ok(logBytes(scene) < 400_000);
      }
    },
  },
];
