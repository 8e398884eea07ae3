// Calls that contend for a few lists, for the tests of ordered calls.

import { Scene } from './scene.js';

/** A procedure for each list. With two shards, the even lists are on one and the odd lists on the other. */
export const appendTo = (scene, db, ids, options) =>
  scene.callAll(
    db,
    ids.map((id) => [scene.append(id)]),
    options,
  );

/** Gives what the counters have gained since this call. */
export function counting({ world }) {
  const before = { ...world.counts };
  return (name) => (world.counts[name] ?? 0) - (before[name] ?? 0);
}

/** Twelve lanes on three clients append to two or three of four lists, for as long as `goesOn`. */
export async function startLanes(scene, goesOn) {
  const { random } = scene.world;
  const clients = [await scene.client(), await scene.client(), await scene.client()];
  const lane = async (db) => {
    for (let calls = 0; goesOn(calls); calls++) {
      const { error } = await appendTo(scene, db, random.sample([0, 1, 2, 3], random.integer(2, 3)));
      if (error) throw error;
    }
  };
  return { ended: Promise.all(clients.flatMap((db) => [db, db, db, db].map(lane))) };
}

/** Makes 96 calls on hot keys, and gives what the shards counted. */
export async function contend(options) {
  let counts;
  await Scene.play({ delayMs: [0.1, 3], ...options }, async (scene) => {
    const gained = counting(scene);
    await scene.world.until((await startLanes(scene, (calls) => calls < 8)).ended);
    counts = Object.fromEntries(['aborts', 'ordered_calls', 'ordered_fallbacks'].map((name) => [name, gained(name)]));
  });
  return counts;
}
