// Each anomaly's classic script, with either transaction as the older one. A step that blocks is left
// waiting while the script goes on. The same script must show an anomaly once the locks are taken away,
// or it would prove nothing.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LockManager } from '#src/resource-manager/locks/lock-manager.js';
import { Scene } from './scene.js';

/** The lists x and y have rows from the start, and p and q have none. A scan is a read by predicate. */
const SCRIPTS = {
  'G0, write cycles': 'A writes x, B writes x, B writes y, A writes y, A commits, B commits',
  'G1a, aborted reads': 'A writes x, A writes y, B reads y, A aborts, B reads x, B commits',
  'G1b, intermediate reads': 'A writes x, A writes y, B reads y, A writes y, A commits, B commits',
  'G1c, circular information flow': 'A writes x, B writes y, A reads y, B reads x, A commits, B commits',
  'OTV, an observed transaction vanishes':
    'A writes x, A writes y, A commits, B writes x, C reads x, C reads y, B writes y, B commits, C commits',
  'PMP, predicate-many-preceders': 'A scans, B writes q, B commits, A scans, A commits',
  'P4, lost updates': 'A reads x, A reads y, B reads y, A writes y, B writes y, A commits, B commits',
  'G-single, read skew': 'A reads x, B writes x, B writes y, B commits, A reads y, A commits',
  'G2-item, write skew': 'A reads x, A reads y, B reads x, B reads y, A writes x, B writes y, A commits, B commits',
  'G2, anti-dependency cycles': 'A scans, B scans, A writes p, B writes q, A commits, B commits',
};

const PLACES = {
  'within a shard': { shards: 1, ids: { x: 0, y: 2, p: 4, q: 6 } },
  'across shards': { shards: 2, ids: { x: 0, y: 1, p: 2, q: 3 } },
};

/** An append to `entry` is an insert that locks its key, and one to `cell` an update that locks one column. */
const SETTINGS = [
  { termination: 'coordinated', table: 'entry', ageOrder: 'ABC' },
  { termination: 'uncoordinated', table: 'entry', ageOrder: 'CBA' },
  { termination: 'coordinated', table: 'cell', ageOrder: 'CBA' },
  { termination: 'uncoordinated', table: 'cell', ageOrder: 'ABC' },
];

async function perform(scene, script, ids, ageOrder) {
  const { world, db } = scene;
  await scene.commit(db, [scene.append(ids.x), scene.append(ids.y)]);
  const transactions = Object.fromEntries([...ageOrder].map((name) => [name, scene.begin(db)]));
  const calls = [];
  for (const [name, verb, list] of script.split(', ').map((step) => step.split(' '))) {
    const { run, commit, rollback } = transactions[name];
    const acts = {
      reads: () => run(scene.read(ids[list])),
      writes: () => run(scene.append(ids[list])),
      scans: () => run(scene.scan()),
      commits: commit,
      aborts: rollback,
    };
    calls.push(acts[verb]());
    await world.run(30);
  }
  // Well within every deadline: nothing may end by timeout.
  await world.until(Promise.all(calls), 1000);
  const attempts = Object.values(transactions).map(({ attempt }) => attempt);
  for (const { error } of attempts) if (error && error.code !== 'CONFLICT') throw error;
  assert.ok(attempts.some(({ status }) => status === 'committed') || script.includes('aborts'));
}

for (const [anomaly, script] of Object.entries(SCRIPTS)) {
  for (const [place, { shards, ids }] of Object.entries(PLACES)) {
    test(`${anomaly}: impossible ${place}`, async (t) => {
      const play = ({ ageOrder, ...options }) =>
        Scene.play({ ...options, shards, logNodes: 1 }, (scene) => perform(scene, script, ids, ageOrder));
      for (const setting of SETTINGS) await play(setting);

      t.mock.method(LockManager.prototype, 'acquire', () => true);
      t.mock.method(LockManager.prototype, 'writes', () => true);
      await assert.rejects(play(SETTINGS[0]), { name: 'Violation' });
    });
  }
}
