// The ten rules of docs/architecture.md, as clients would meet them. A scenario scripts one ordering in a
// whole cluster, whose history is then checked. `bug` names the planted bug that must make it fail.

import assert from 'node:assert/strict';

const toShard = (shard, type) => (envelope) =>
  envelope.service === `shard-${shard}` && envelope.message.body?.type === type;
const answersTo = (scene, db) => ({ to: scene.nameOf(db), type: 'answer' });
const logBytes = (scene) =>
  [...scene.world.process('log1').gauges].find(({ name }) => name === 'log_retained_bytes').read();

/** A client that will not hear of any change in where the shards are. */
async function loyalClient(scene) {
  const db = await scene.client({ timeoutMs: 500 });
  for (const coordinator of scene.topology.coordinators) scene.world.network.cut(coordinator, scene.nameOf(db));
  return db;
}

/** Starts to commit on both shards, and returns once shard 0's vote is in the log. Shard 1 has not been asked. */
async function halfCommit(scene, steps) {
  const db = await scene.client();
  const { run, commit, attempt } = scene.begin(db);
  await scene.world.until(Promise.all(steps.map(run)));
  const late = scene.world.network.hold(toShard(1, 'commit'));
  const ended = commit();
  await scene.world.run(20);
  assert.equal(late.held.length, 1);
  return { db, attempt, ended, late };
}

export const SCENARIOS = [
  {
    rule: 1,
    name: 'a commit survives a power cut at the instant that it is acknowledged',
    bug: 'reply-before-sync',
    options: { syncMs: 20 },
    async play(scene) {
      await scene.world.run(200);
      await scene.commit(scene.db, [scene.append(0), scene.append(1)]);
      scene.restartAll({ unsynced: 'lost' });
    },
  },
  {
    rule: 1,
    name: 'a failed sync stops its acceptor, and without a quorum nothing is acknowledged',
    bug: 'reply-before-sync',
    async play(scene) {
      const { world, db } = scene;
      world.disk('log2').failingSyncs = true;
      await scene.commit(db, [scene.append(0)]);
      world.disk('log3').failingSyncs = true;
      const { error } = await world.until(scene.call(db, [scene.append(0)], { timeoutMs: 500 }));
      assert.equal(error?.code, 'OUTCOME_UNKNOWN');
      for (const node of ['log2', 'log3']) {
        assert.match(world.process(node).halted.message, /EIO/);
        world.disk(node).repair();
        world.restart(node);
      }
    },
  },
  {
    rule: 2,
    name: 'a commit vote that comes after an abort vote on its behalf does not count',
    bug: 'ignore-an-abort-vote',
    async play(scene) {
      const { db, late } = await halfCommit(scene, [scene.append(0), scene.append(1)]);
      // Shard 0 alone loses the client, and so suspects shard 1.
      scene.world.network.hint(scene.hostOf(0), scene.nameOf(db));
      scene.world.crash(scene.nameOf(db), { silent: true });
      await scene.commit(scene.db, [scene.read(0)], 1000);
      late.release();
      await scene.world.run(100);
    },
  },
  {
    rule: 3,
    name: 'a replaced incarnation commits nothing',
    bug: { coordinated: 'count-a-replaced-vote', uncoordinated: 'outlive-a-successor' },
    async play(scene) {
      const db = await loyalClient(scene);
      await scene.replace(0);
      await scene.commit(scene.connect(), [scene.read(0)]);
      const stale = scene.call(db, [scene.append(0)]);
      await scene.world.run(5);
      scene.world.network.heal();
      await scene.world.until(stale);
    },
  },
  {
    rule: 3,
    name: 'a transaction cannot commit once a shard that it only read has been replaced',
    async play(scene) {
      const { world } = scene;
      const { run, commit, attempt } = scene.begin(await loyalClient(scene), { timeoutMs: 5000 });
      await world.until(Promise.all([run(scene.read(1)), run(scene.append(2))]));
      await scene.replace(1);
      await scene.commit(scene.connect(), [scene.append(1)]);
      await world.until(commit());
      assert.equal(attempt.error?.code, 'CONFLICT');
    },
  },
  {
    rule: 4,
    name: 'updates replay in the order of their votes, not of the starts of their transactions',
    bug: { uncoordinated: 'replay-in-instance-order' },
    async play(scene) {
      const { world, db } = scene;
      const rewrite = (tx, text) => tx.query('UPDATE entry SET padding = ? WHERE id = 0', [text]);
      await scene.commit(db, [scene.append(0)]);
      const first = await world.until(db.begin());
      await world.until(first.query('UPDATE entry SET padding = NULL WHERE id IN (1, 2)'));
      await world.until(rewrite(db, 'earlier'));
      await world.until(rewrite(first, 'later').then(() => first.commit()));
      scene.restartAll();
      const { rows } = await world.until(db.query('SELECT padding FROM entry WHERE id = 0'));
      assert.deepEqual(rows, [{ padding: 'later' }]);
    },
  },
  {
    rule: 4,
    name: 'a transaction keeps its locks on one shard while it waits for those on another',
    bug: 'release-locks-early',
    async play(scene) {
      const { world, db } = scene;
      const reader = scene.begin(db);
      await world.until(reader.run(scene.read(0)).then(() => reader.run(scene.read(2))));
      const writer = scene.call(db, [scene.append(0), scene.append(1)]);
      await world.run(100);
      reader.run(scene.read(1));
      await world.until(Promise.all([reader.commit(), writer]));
    },
  },
  {
    rule: 5,
    name: 'a replaced incarnation shows no stale row to a client that still reaches it',
    bug: 'skip-the-read-fence',
    async play(scene) {
      const db = await loyalClient(scene);
      await scene.replace(0);
      await scene.commit(scene.connect(), [scene.append(0)]);
      await scene.world.until(scene.call(db, [scene.read(0)]));
    },
  },
  {
    rule: 5,
    name: 'nor does it let a callback throw on the strength of one',
    bug: 'skip-the-read-fence',
    async play(scene) {
      const db = await loyalClient(scene);
      await scene.replace(0);
      await scene.commit(scene.connect(), [scene.append(0)]);
      const complain = async (tx) => {
        if ((await tx.query('SELECT 1 FROM entry WHERE id = 0')).rows.length === 0) throw new Error('No such row');
      };
      await assert.rejects(scene.world.until(db.transaction(complain)), { name: 'SprintError' });
    },
  },
  {
    rule: 5,
    name: 'a reader is not shown a write that a power cut can still take back',
    bug: 'show-uncommitted-rows',
    options: { syncMs: 50 },
    async play(scene) {
      const writer = await scene.client();
      scene.call(writer, [scene.append(0)]);
      await scene.world.run(5);
      await scene.commit(scene.db, [scene.read(0)]);
      scene.world.crash(scene.nameOf(writer));
      scene.restartAll({ unsynced: 'lost' });
    },
  },
  {
    rule: 6,
    name: 'a successor serves only once it has all that its predecessor voted on',
    bug: 'serve-before-settling',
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
    async play(scene) {
      const { late, ended } = await halfCommit(scene, [scene.append(0), scene.append(1)]);
      await scene.replace(0);
      late.release();
      await scene.world.until(ended);
    },
  },
  {
    rule: 7,
    name: 'a request whose answer died with its shard runs once',
    bug: 'run-a-retry-twice',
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
    bug: 'run-a-retry-twice',
    async play(scene) {
      const { world, db } = scene;
      const late = world.network.hold(toShard(0, 'run'));
      const { error } = await world.until(scene.call(db, [scene.append(0)], { timeoutMs: 100 }));
      assert.equal(error.code, 'TIMEOUT');
      late.release();
      await world.run(20);
    },
  },
  {
    rule: 8,
    name: 'the log is not truncated while its checkpoint is still on the way',
    bug: 'truncate-early',
    options: { checkpointBytes: 10_000 },
    async play(scene) {
      const { world } = scene;
      const uploads = world.network.hold(({ service, sizeBytes }) => service.startsWith('archive') && sizeBytes > 4096);
      await scene.commit(scene.db, [scene.append(0, 'x'.repeat(20_000)), scene.append(1)]);
      await world.run(2000);
      assert.ok(uploads.held.length > 0);
      const { leader } = await world.until(scene.db.status());
      scene.restartAll();
      world.crash(leader);
      uploads.discard();
      await scene.commit(scene.db, [scene.read(0)], 3000);
    },
  },
  {
    rule: 8,
    name: 'an outcome that its client never heard outlasts the log that held it',
    bug: 'checkpoint-no-outcomes',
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
    bug: 'vote-without-copying',
    async play(scene) {
      const { world } = scene;
      // Log3 hears of no decision. Log2 is one of the two that do, and loses its disk.
      world.network.hold(({ to, service }) => to === 'log3' && service.startsWith('acceptor') && !mended);
      world.network.hold(({ to, message }) => to === 'log1' && message.type === 'fetch' && !message.all);
      let mended = false;
      await scene.commit(scene.db, [scene.append(0)]);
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
    rule: 10,
    name: 'a shard whose log has stalled stops taking writes, and loses none',
    bug: 'no-back-pressure',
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
    bug: 'never-truncate',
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
