// Engines page differently: etcd gives a few values at a time, however small they are.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Paxos } from '#src/consensus/paxos/paxos.js';
import { LogCluster, numbered, TERMINATIONS } from './log-cluster.js';

const PAGE_VALUES = 4;

for (const termination of TERMINATIONS) {
  test(`${termination}: a follower is not caught up after a short page that has more behind it`, async (t) => {
    const { read } = Paxos.prototype;
    t.mock.method(Paxos.prototype, 'read', function (log, from, done) {
      return read.call(this, log, from, (page) =>
        done(
          page.values?.length > PAGE_VALUES ? { ...page, values: page.values.slice(0, PAGE_VALUES), more: true } : page,
        ),
      );
    });
    const cluster = new LogCluster(termination);
    const [life] = await cluster.incarnateAll();
    const names = numbered('t', 3 * PAGE_VALUES);
    for (const name of names) await life.commitSingleShard(name);
    await cluster.world.run(50);
    const follower = cluster.follow(0, 'data3');
    await follower.readUntil((page) => page.caughtUp);
    assert.deepEqual(follower.names, names);
  });
}
