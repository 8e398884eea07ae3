// Non-blocking termination. A transaction on two shards commits again and again, and each time somebody
// dies one message later than the last. The others must agree, and free the locks, while it stays dead.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TERMINATIONS } from '../support/simulated-cluster.js';
import { Scene } from './scene.js';

/** Longer than a silent client's connection lasts, and far below the deadline, which must not be what frees the locks. */
const UNBLOCKED_MS = 12_000;
const BACKGROUND = /heartbeat|election|assignment|membership|peer|archive|directory/;

const VICTIMS = {
  'the client': (scene, db) => scene.nameOf(db),
  'a participant': (scene) => scene.hostOf(1),
  'the leading log node': async (scene) => (await scene.db.status()).leader,
};

/** Tells whether the commit had that many messages. */
async function dieAtMessage(scene, victimOf, messages, silent) {
  const { world } = scene;
  if (scene.hostOf(0) === scene.hostOf(1)) {
    await world.until(
      scene.db.move(
        1,
        scene.topology.dataNodes.find((node) => node !== scene.hostOf(0)),
      ),
    );
  }
  const db = await scene.client();
  const victim = await world.until(Promise.resolve(victimOf(scene, db)));
  const { attempt, run, commit } = scene.begin(db);
  run(scene.append(0));
  await world.until(run(scene.append(1)));

  let left = messages;
  const untap = world.network.tap(({ service }) => {
    if (!BACKGROUND.test(service) && --left === 0) world.crash(victim, { silent });
  });
  const committing = commit();
  await world.until(() => left <= 0 || attempt.status === 'committed');
  untap();
  if (left > 0) return false;

  await scene.commit(scene.db, [scene.append(0), scene.append(1)], UNBLOCKED_MS);
  if (scene.nodes.includes(victim)) {
    await world.until(committing, UNBLOCKED_MS);
    assert.ok(attempt.status === 'committed' || attempt.error.code === 'CONFLICT', attempt.error);
    world.restart(victim);
    await scene.ready();
  }
  return true;
}

for (const termination of TERMINATIONS) {
  for (const [victim, victimOf] of Object.entries(VICTIMS)) {
    test(`${termination}: a commit ends without ${victim}, wherever it dies`, () =>
      Scene.play({ termination }, async (scene) => {
        for (const silent of [false, true]) {
          let messages = 1;
          while (await dieAtMessage(scene, victimOf, messages, silent)) messages++;
          assert.ok(messages > 10);
        }
        scene.restartAll();
      }));
  }
}
