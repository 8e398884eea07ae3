// Rules 1 to 5: when a transaction may commit, and when a client may be told anything.

import assert from 'node:assert/strict';

export const COMMIT_SCENARIOS = [
  {
    rule: 1,
    name: 'a commit survives a power cut at the instant that it is acknowledged',
    bugs: ['reply-before-sync'],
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
    bugs: ['reply-before-sync'],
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
    rule: 1,
    name: 'a proposal that arrives after a successor has run phase 1 is not acknowledged',
    bugs: ['ignore-a-promise'],
    async play(scene) {
      const { world, db } = scene;
      const [leader, host] = [await scene.leader(), scene.hostOf(0)];
      const deposed = [leader, host];
      const late = scene.holdProposals('too late');
      const call = scene.call(db, [scene.append(0, 'too late')]);
      await world.until(() => late.held.length > 0);
      const { log } = late.held[0].message;
      world.network.hold(({ from, to, service }) => service === 'coordinator' && (from === host || to === leader));
      world.network.hold(({ from, message }) => deposed.includes(from) && ['news', 'confirm'].includes(message.type));
      const successor = world.network.hold(
        ({ from, message }) => !deposed.includes(from) && message.type === 'phase2a' && message.log === log,
      );
      for (const node of deposed) scene.suspect(node);
      await world.until(() => successor.held.length > 0);
      late.release();
      await world.run(10);
      for (const node of deposed) world.crash(node);
      successor.release();
      await world.until(call);
    },
  },
  {
    rule: 2,
    name: 'a commit vote that comes after an abort vote on its behalf does not count',
    bugs: ['ignore-an-abort-vote', 'take-back-a-vote'],
    async play(scene) {
      const { client, late } = await scene.halfCommit(await scene.client(), [scene.append(0), scene.append(1)]);
      // Shard 0 alone loses the client, and so suspects shard 1.
      scene.world.network.hint(scene.hostOf(0), client);
      scene.world.crash(client, { silent: true });
      await scene.commit(scene.db, [scene.read(0)], 1000);
      late.release();
      await scene.world.run(100);
      await scene.check();
      scene.restartAll();
    },
  },
  {
    rule: 3,
    name: 'a replaced incarnation commits nothing',
    bugs: ['outlive-a-successor'],
    async play(scene) {
      const db = await scene.loyalClient();
      await scene.replace(0);
      await scene.commit(scene.connect(), [scene.append(0)]);
      scene.world.network.heal();
      await scene.world.until(scene.call(db, [scene.append(0)]));
    },
  },
  {
    rule: 3,
    name: "a write that meets a replaced incarnation's old copy of a replicated table ends in a conflict",
    bugs: [],
    options: { table: 'shared' },
    async play(scene) {
      const { attempt, run, commit } = scene.begin(await scene.loyalClient());
      await scene.replace(1);
      await scene.commit(scene.connect(), [scene.append(0)]);
      run(scene.append(0));
      await scene.world.until(commit());
      assert.equal(attempt.error?.code, 'CONFLICT');
    },
  },
  {
    rule: 3,
    name: "a vote that enters the log just behind its successor's claim does not count",
    bugs: ['count-a-replaced-vote'],
    async play(scene) {
      const { world, db } = scene;
      const proposals = world.network.hold({ type: 'phase2a' });
      const trust = scene.suspect(scene.hostOf(0));
      await world.until(() => proposals.held.length > 0);
      const call = scene.call(db, [scene.append(0)]);
      await world.run(10);
      // The successor reads the log only once the late vote can be read too.
      const reads = world.network.hold({ service: 'coordinator', type: 'query' });
      proposals.release();
      await world.run(100);
      reads.release();
      await world.until(call);
      await scene.commit(db, [scene.append(0)]);
      trust();
      scene.restartAll();
    },
  },
  {
    rule: 3,
    name: "an abort vote for a predecessor's transaction costs the successor nothing",
    bugs: ['leave-the-window-open'],
    async play(scene) {
      const { world, db } = scene;
      const doomed = await scene.client();
      // These take the next places in shard 0's pool, and never use them.
      const idle = [2, 4].map((id) => scene.begin(db).run(scene.append(id)));
      await world.until(Promise.all(idle));
      const { client } = await scene.halfCommit(doomed, [scene.append(0), scene.append(1)], 0);
      world.crash(client, { silent: true });
      await scene.failOver(0);
      const successor = scene.serverOf(0);
      world.network.hint(scene.hostOf(1), client);
      for (const id of [1, 0, 0, 0, 0]) await scene.commit(db, [scene.append(id)]);
      assert.deepEqual(scene.serverOf(0), successor);
    },
  },
  {
    rule: 3,
    name: 'a transaction cannot commit once a shard that it only read has been replaced',
    bugs: ['commit-without-the-others'],
    async play(scene) {
      const { world } = scene;
      const { run, commit, attempt } = scene.begin(await scene.loyalClient(), { timeoutMs: 5000 });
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
    bugs: ['replay-in-instance-order'],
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
    name: 'a vote does not count if an earlier one, whose effects it saw, was lost',
    bugs: ['count-a-vote-after-a-lost-one'],
    async play(scene) {
      const { world, db } = scene;
      const [first, leader] = [await scene.client(), await scene.leader()];
      scene.holdProposals('lost on the way');
      scene.call(first, [scene.append(0, 'lost on the way')]);
      await world.run(10);
      const second = scene.call(db, [scene.read(0), scene.append(2)]);
      await world.run(10);
      for (const name of [scene.nameOf(first), scene.hostOf(0), leader]) world.crash(name);
      await world.until(second);
    },
  },
  {
    rule: 4,
    name: 'a transaction keeps its locks on one shard while it waits for those on another',
    bugs: ['release-locks-early'],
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
    bugs: ['skip-the-read-fence'],
    async play(scene) {
      const db = await scene.loyalClient();
      await scene.replace(0);
      await scene.commit(scene.connect(), [scene.append(0)]);
      await scene.world.until(scene.call(db, [scene.read(0)]));
    },
  },
  {
    rule: 5,
    name: 'nor does it let a callback throw on the strength of one',
    bugs: ['skip-the-read-fence'],
    async play(scene) {
      const db = await scene.loyalClient();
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
    bugs: ['show-uncommitted-rows'],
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
];
