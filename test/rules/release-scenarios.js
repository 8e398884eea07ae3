// Rules 4 and 5 when the last participant votes with its last call. In the coordinated log it releases its locks then,
// and what runs behind it is speculative. The uncoordinated log keeps the locks, and must give the same results.

import assert from 'node:assert/strict';

/** The ways in which shard 0 fails to vote after shard 1 has. The transaction's client never runs it again. */
const FAILURES = {
  async 'is wounded'(scene, { older }) {
    await scene.world.until(older.run(scene.append(0)));
  },
  async 'times out'(scene) {
    await scene.world.run(350);
  },
  async 'is replaced'(scene) {
    await scene.failOver(0);
  },
};

/** Leaves a released vote on shard 1 that will abort, starts `behind` after it, and waits for what that returns. */
async function abortBehind(scene, failure, behind) {
  const { world, db } = scene;
  const [client, other] = [await scene.client(), await scene.client()];
  const older = scene.begin(other);
  await world.run(5);
  const { incarnation } = scene.serverOf(1);
  const { late } = await scene.voteFirst(client, failure === 'times out' ? { timeoutMs: 150 } : {});
  world.crash(scene.nameOf(client), { silent: true });
  const calls = await behind(db);
  await world.run(20);
  await FAILURES[failure](scene, { older });
  late.release();
  await world.until(older.commit());
  const attempts = await world.until(Promise.all(calls));
  assert.equal(scene.serverOf(1).incarnation, incarnation, 'the healthy shard has not reloaded');
  for (const { error } of attempts) assert.equal(error, undefined);
  await scene.check();
  scene.restartAll();
}

export const RELEASE_SCENARIOS = [
  {
    rule: 4,
    name: 'an earlier part keeps its locks while the last call waits for its own',
    bugs: ['release-before-the-last-lock'],
    async play(scene) {
      const { world, db } = scene;
      await world.until(scene.callAll(db, [[scene.read(0)], [scene.read(1)]]));
      const other = scene.begin(await scene.client());
      await world.until(other.run(scene.append(1)));
      const call = scene.callAll(db, [[scene.read(0)], [scene.read(1), scene.append(1)]]);
      await world.run(20);
      other.run(scene.append(0));
      await world.until(Promise.all([other.commit(), call]));
    },
  },
  ...Object.keys(FAILURES).flatMap((failure) => [
    {
      rule: 4,
      name: `what wrote behind a released vote runs again when the earlier participant ${failure}`,
      bugs: [],
      play: (scene) =>
        abortBehind(scene, failure, (db) => [
          scene.call(db, [scene.append(1)]),
          scene.call(db, [scene.append(1), scene.append(3)]),
          scene.call(db, [scene.append(1), scene.append(2)]),
          scene.callAll(db, [[scene.append(4)], [scene.append(5)]]),
        ]),
    },
    {
      rule: 5,
      name: `a reader is not shown a released vote whose earlier participant ${failure}`,
      bugs: ['read-an-undecided-vote'],
      play: (scene) =>
        abortBehind(scene, failure, (db) => [
          scene.call(db, [scene.read(1)]),
          scene.call(db, [scene.read(1), scene.read(2)]),
        ]),
    },
  ]),
  {
    rule: 4,
    name: 'what ran behind a released vote shares its outcome when their shard dies first',
    bugs: ['log-no-dependency', 'commit-a-dependent-at-once'],
    // A list in one column: the later image holds the aborted element too.
    options: { table: 'cell' },
    async play(scene) {
      const { world, db } = scene;
      const client = await scene.client();
      const { late } = await scene.voteFirst(client);
      world.crash(scene.nameOf(client), { silent: true });
      const behind = scene.call(db, [scene.append(1)]);
      await world.run(20);
      await scene.failOver(1);
      late.release();
      assert.equal((await world.until(behind)).error, undefined);
    },
  },
  {
    rule: 2,
    name: 'a participant that has lost the transaction says so at once, and the last one does not wait for it',
    bugs: [],
    async play(scene) {
      const { world, db } = scene;
      const client = await scene.client();
      const { late } = await scene.voteFirst(client);
      world.crash(scene.nameOf(client), { silent: true });
      world.network.hint(scene.hostOf(0), scene.nameOf(client));
      await world.run(5);
      late.release();
      await scene.commit(db, [scene.append(1)], 50);
    },
  },
  ...['last turn', 'request to vote'].map((slow) => ({
    rule: 4,
    name: `nothing is undone when a ${slow} waits a second in a busy node's queue, though an earlier part is wounded`,
    bugs: [],
    async play(scene) {
      const { world, db } = scene;
      await world.until(scene.callAll(db, [[scene.read(0)], [scene.read(1)]]));
      const older = scene.begin(await scene.client());
      await world.run(5);
      const isSlow = (service, message) =>
        slow === 'last turn' ? service === 'shard-1' : service === 'shard-0' && message.body?.type === 'commit';
      const queue = world.network.hold(({ service, message }) => isSlow(service, message));
      const call = scene.callAll(db, [[scene.append(0)], [scene.append(1)]]);
      await world.run(20);
      older.run(scene.read(0));
      await world.run(1000);
      queue.release();
      await world.until(Promise.all([call, older.commit()]));
      assert.equal(world.counts.undone_transactions, undefined);
    },
  })),
  {
    rule: 7,
    name: 'the values of a last call outlive the shard that ran it',
    bugs: [],
    async play(scene) {
      const { world } = scene;
      const client = await scene.client();
      const { call, late } = await scene.voteFirst(client);
      world.network.cut(scene.hostOf(1), scene.nameOf(client));
      late.release();
      await world.run(50);
      await scene.failOver(1);
      assert.equal((await world.until(call)).status, 'committed');
    },
  },
  {
    rule: 2,
    name: 'the client asks for the votes when the last participant cannot reach the others',
    bugs: [],
    async play(scene) {
      const { world, db } = scene;
      await world.until(scene.callAll(db, [[scene.read(0)], [scene.read(1)]]));
      const lost = world.network.hold(({ service, message }) => service === 'shard-0' && message.type === 'vote');
      const attempt = await world.until(scene.callAll(db, [[scene.append(0)], [scene.append(1)]]));
      assert.equal(attempt.status, 'committed');
      assert.equal(lost.held.length, 1, 'it was not run again');
    },
  },
];
