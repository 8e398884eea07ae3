// Snapshot reads in scripted orders of events, and in random ones.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { StandbyReads } from '#src/resource-manager/snapshots/standby-reads.js';
import { TERMINATIONS } from '../support/simulated-cluster.js';
import { SNAPSHOTS_MOSTLY } from './mix.js';
import { withBug } from './planted-bugs.js';
import { Scene } from './scene.js';
import { simulate } from './simulation.js';

/** Starts a snapshot that scans the lists, waits for `resume`, and scans them again. `done` never rejects. */
function startSnapshot(scene, db, options) {
  const attempt = scene.history.begin('a snapshot');
  const step = scene.scan();
  const snapshot = { runs: 0, isWaiting: false };
  const resumed = new Promise((resolve) => {
    snapshot.resume = resolve;
  });
  const read = async (view) => {
    snapshot.runs++;
    const first = await view.query(step.sql);
    snapshot.isWaiting = true;
    await resumed;
    return [first, await view.query(step.sql)];
  };
  snapshot.done = db.snapshot(read, options).then(
    (results) => attempt.observe([step, step], results).end('committed'),
    (error) => Object.assign(attempt.end('aborted'), { error }),
  );
  return snapshot;
}

async function heldSnapshot(scene, db, options) {
  const snapshot = startSnapshot(scene, db, options);
  await scene.world.until(() => snapshot.isWaiting);
  return snapshot;
}

function finish(scene, snapshot) {
  snapshot.resume();
  return scene.world.until(snapshot.done);
}

const valuesIn = (attempt) => attempt.steps.slice(0, 8).flatMap(({ list }) => list);
const holdMark = ({ world }, shard) =>
  world.network.hold(({ service, message }) => service === `cut-step-${shard}` && message.type === 'mark');

/** Each of these scripts must fail the checker once its bug is planted. */
const SCRIPTS = {
  'a snapshot that begins while another is held has the commits between them': {
    bug: 'choose-a-cut-before-the-fence',
    async play(scene) {
      const first = await heldSnapshot(scene, scene.db);
      await scene.commit(scene.db, [scene.append(0), scene.append(1)]);
      const second = startSnapshot(scene, scene.db);
      second.resume();
      await scene.world.run(200);
      await finish(scene, first);
      await finish(scene, second);
    },
  },
  'a snapshot never has a commit on one shard without an earlier one on another': {
    bug: 'hold-shards-at-different-cuts',
    async play(scene) {
      const late = holdMark(scene, 1);
      const snapshot = startSnapshot(scene, scene.db);
      await scene.world.until(() => late.held.length > 0);
      await scene.commit(scene.db, [scene.append(0)]);
      const later = scene.call(scene.db, [scene.append(1)]);
      await scene.world.run(20);
      late.release();
      await finish(scene, snapshot);
      await scene.world.until(later);
    },
  },
  'a transaction that has one of its votes before the cut is in the snapshot whole': {
    bug: 'cut-through-a-transaction',
    async play(scene) {
      const { late } = await scene.halfCommit(await scene.client(), [scene.append(0), scene.append(1)]);
      const snapshot = startSnapshot(scene, scene.db);
      await scene.world.run(200);
      late.release();
      await finish(scene, snapshot);
    },
  },
};

for (const termination of TERMINATIONS) {
  const play = (script, options) =>
    Scene.play({ termination, standbys: 1, dataNodes: 3, ...options }, async (scene) => {
      await scene.world.run(1000);
      await script(scene);
    });

  for (const [name, script] of Object.entries(SCRIPTS)) {
    test(`${termination}: ${name}, unless we ${script.bug}`, async () => {
      await play(script.play);
      await assert.rejects(
        withBug(script.bug, () => play(script.play)),
        /^Violation/,
      );
    });
  }

  test(`${termination}: a snapshot waits for no lock, holds up no writer, and keeps its state`, () =>
    play(async (scene) => {
      const open = scene.begin(await scene.client());
      await scene.world.until(open.run(scene.append(0)));
      const snapshot = await heldSnapshot(scene, scene.db);
      await scene.world.until(open.commit());
      await scene.commit(scene.db, [scene.append(0), scene.append(1)], 50);
      assert.deepEqual(valuesIn(await finish(scene, snapshot)), []);
      assert.deepEqual([snapshot.runs, open.attempt.status], [1, 'committed']);
    }));

  test(`${termination}: a held snapshot delays no failover, and runs again after it`, async () => {
    const tookMs = [];
    for (const isHeld of [false, true]) {
      await play(async (scene) => {
        const snapshot = isHeld && (await heldSnapshot(scene, scene.db));
        await scene.commit(scene.db, [scene.append(0)]);
        const startMs = scene.world.nowMs;
        await scene.failOver(0);
        tookMs.push(scene.world.nowMs - startMs);
        if (!snapshot) return;
        await scene.world.run(200);
        assert.deepEqual([valuesIn(await finish(scene, snapshot)), snapshot.runs], [[1], 2]);
      });
    }
    assert.ok(tookMs[1] < tookMs[0] + 20, `the failovers took ${tookMs} ms of simulated time`);
  });

  test(`${termination}: a snapshot fails with TIMEOUT or LIMIT, and the next one succeeds`, (t) =>
    play(async (scene) => {
      const slow = await heldSnapshot(scene, scene.db, { timeoutMs: 1000 });
      assert.equal((await scene.world.until(slow.done)).error.code, 'TIMEOUT');

      t.mock.method(StandbyReads.prototype, 'isOverfull', (heldBytes) => heldBytes > 1000);
      const large = await heldSnapshot(scene, scene.db);
      await scene.commit(scene.db, [scene.append(0, 'x'.repeat(2000))]);
      await scene.world.run(300);
      assert.equal((await finish(scene, large)).error.code, 'LIMIT');
      assert.deepEqual(valuesIn(await finish(scene, startSnapshot(scene, scene.db))), [1]);
    }));

  test(`${termination}: a lone read takes locks if its snapshot overflows, or the copies stay held`, (t) =>
    play(async (scene) => {
      const { world, db } = scene;
      const { sql } = scene.scan();
      t.mock.method(StandbyReads.prototype, 'isOverfull', (heldBytes) => heldBytes > 1000);
      const reads = world.network.hold(({ message }) => ['read', 'probe'].includes(message.question?.type));
      const overflowing = db.query(sql);
      await world.until(() => reads.held.length > 0);
      await scene.commit(db, [scene.append(0, 'x'.repeat(2000))]);
      await world.run(300);
      reads.release();
      assert.equal((await world.until(overflowing)).rows.length, 1);

      const snapshot = await heldSnapshot(scene, db);
      await scene.commit(db, [scene.append(1)]);
      assert.equal((await world.until(db.query(sql), 2500)).rows.length, 2);
      assert.deepEqual(valuesIn(await finish(scene, snapshot)), [1]);
    }));

  test(`${termination}: reads that arrive together share a cut`, () =>
    play(async ({ world, db }) => {
      await world.until(Promise.all(Array.from({ length: 20 }, () => db.query('SELECT count(*) FROM entry'))));
      assert.deepEqual([world.counts.cuts, world.counts.snapshot_reads], [1, 40]);
    }));

  test(`${termination}: snapshots are strictly serializable under crashes and partitions`, async () => {
    let reads = 0;
    for (let seed = 1; seed <= 3; seed++) {
      const overrides = { ...SNAPSHOTS_MOSTLY, faults: { crash: 2, partition: 2, zombie: 1 }, episodes: 2 };
      const { error, counts } = await simulate({ seed, termination, overrides });
      if (error) assert.fail(error);
      reads += counts.snapshot_reads ?? 0;
    }
    assert.ok(reads > 0);
  });
}
