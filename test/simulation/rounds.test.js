import assert from 'node:assert/strict';
import { test } from 'node:test';
import { PLANNED_MODES } from '../consensus/rounds-cluster.js';
import { Scene } from './scene.js';

const SITES = { log1: 'a', log2: 'b', log3: 'b', data1: 'a', data2: 'b' };
/** Each mode is left once, and classic rounds take over from each shape of instance. */
const TOUR = ['fast', 'classic', 'generic', 'classic', 'groups', 'classic', ...PLANNED_MODES.toReversed(), 'classic'];

test('a cluster changes its mode by a restart, and keeps the votes that nobody has learned of', () =>
  Scene.play({ sites: SITES, validate: false }, async (scene) => {
    const { world, topology } = scene;
    for (const [earlier, rounds] of TOUR.entries()) {
      const client = await scene.client();
      const isVote = ({ body }) => body?.type === 'cast' || body?.type === 'phase2b';
      const unheard = world.network.hold(({ message }) => isVote(message) || message.type === 'phase1a');
      scene.call(client, [scene.append(0)]);
      const voters = () => new Set(unheard.held.flatMap(({ from, message }) => (isVote(message) ? from : [])));
      await world.until(() => voters().size >= (/fast$|r-star/.test(topology.rounds) ? 3 : 2));
      world.crash(scene.nameOf(client));
      unheard.discard();
      topology.rounds = rounds;
      scene.restartAll({ unsynced: 'lost' });
      await scene.ready();
      const { steps } = await scene.commit(scene.db, [scene.read(0)]);
      assert.equal(steps[0].list.length, earlier + 1, `${rounds} rounds find the open vote`);
    }
  }));
