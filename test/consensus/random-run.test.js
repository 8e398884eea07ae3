import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LogNodeContext } from '#src/consensus/log-node/context.js';
import { Acceptor } from '#src/consensus/paxos/acceptor.js';
import { AcceptorLog } from '#src/consensus/paxos/acceptor-log.js';
import { randomRun } from './random-run.js';

test('decisions agree and last through crashes, torn writes, lost disks and duels', async () => {
  const totals = { decisions: 0, consensus_settlements: 0, log_node_rejoins: 0, journal_damage: 0 };
  for (let seed = 1; seed <= 16; seed++) {
    const counts = await randomRun(seed);
    for (const name of Object.keys(totals)) totals[name] += counts[name] ?? 0;
  }
  for (const [name, total] of Object.entries(totals)) assert.ok(total > 10, `the runs had ${name}`);
});

const BUGS = {
  'a reply before its sync': (mock) => {
    const { persistThenSend } = LogNodeContext.prototype;
    mock.method(LogNodeContext.prototype, 'persistThenSend', function (...reply) {
      this.send(...reply);
      persistThenSend.apply(this, reply);
    });
  },
  'a forgotten promise': (mock) => mock.method(AcceptorLog.prototype, 'promise', () => {}),
  'a new generation that copies nothing': (mock) =>
    mock.method(Acceptor.prototype, 'copyFrom', (_, done) => {
      done();
      return () => {};
    }),
};

for (const [bug, plant] of Object.entries(BUGS)) {
  test(`the runs catch ${bug}`, async (t) => {
    plant(t.mock);
    const runs = async () => {
      for (let seed = 1; seed <= 300; seed++) await randomRun(seed);
    };
    await assert.rejects(runs, { name: 'AssertionError' });
  });
}
