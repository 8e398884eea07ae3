// A procedure's mistake must fail its call. If it stopped the node, the client would take it to the next one.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SimulatedCluster } from '../support/simulated-cluster.js';

const BUMP = 'UPDATE t SET n = n + 1 WHERE id = 0';

/** Like a walk up a tree whose rows form a cycle. */
function descend(shard, levels) {
  shard.run(BUMP);
  return levels === 1 ? 1 : 1 + descend(shard, levels - 1);
}

const onKeyZero = (run) => ({ key: () => 0, run });
const procedures = {
  descend: onKeyZero(descend),
  throwingParameter: onKeyZero((shard) => {
    shard.run(BUMP);
    shard.get('SELECT :total', {
      get total() {
        throw new Error('no total yet');
      },
    });
  }),
  undecodableValue: onKeyZero((shard) => {
    shard.run(BUMP);
    return { totals: new Map([[{ id: 0 }, 1]]) };
  }),
};

test('a procedure that goes wrong fails its call, changes nothing, and leaves its shard serving', async (t) => {
  const cluster = new SimulatedCluster({ procedures });
  t.after(() => cluster.close());
  const { world } = cluster;
  const db = cluster.connect();
  await world.until(db.exec('CREATE TABLE t (id INTEGER PRIMARY KEY, n); INSERT INTO t VALUES (0, 0)'));
  for (const [name, args, error] of [
    ['descend', -1, { code: 'LIMIT', message: /recurses too deeply/ }],
    ['throwingParameter', null, { code: 'MISUSE', message: /no total yet/ }],
    ['undecodableValue', null, { code: 'MISUSE', message: /plain data/ }],
  ]) {
    await assert.rejects(world.until(db.call(name, args)), error);
    await world.until(db.transaction((tx) => assert.rejects(tx.call(name, args), error)));
  }
  assert.equal(await world.until(db.call('descend', 1000)), 1000);
  assert.deepEqual((await world.until(db.query('SELECT n FROM t'))).rows, [{ n: 1000 }]);
});
