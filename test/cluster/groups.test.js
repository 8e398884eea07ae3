import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { loadConfig } from '#src/cluster/config/config.js';
import { dialSettings } from '#src/cluster/config/credentials.js';
import { checkFolder, NodeFolder } from '#src/cluster/node/node-folder.js';
import { sprintdb } from '../support/command-line.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const LOG = ['acceptor', 'coordinator'];

/** Takes the roles and the group of each node beyond a log node of group 0 and a data node. */
function configWith(more, settings = {}) {
  const nodes = [[LOG], [['data']], ...more].map(([roles, group], index) => [
    `n${index}`,
    { address: `127.0.0.1:${7101 + index}`, roles, group },
  ]);
  return loadConfig({ ...settings, nodes: Object.fromEntries(nodes) });
}

test('one group is the default, and "init --groups" writes several', async () => {
  assert.equal(configWith([[LOG, 0]]).topology.groups, undefined);
  const cwd = temporaryFolder();
  assert.equal((await sprintdb(['init', '--groups', '2'], { cwd })).status, 0);
  const { topology } = loadConfig(join(cwd, 'cluster.config.json'));
  const [first, second] = [
    ['log1', 'log2', 'log3'],
    ['log4', 'log5', 'log6'],
  ];
  assert.deepEqual(topology.acceptors, first);
  assert.deepEqual(
    topology.groups,
    [first, second].map((nodes) => ({ acceptors: nodes, coordinators: nodes })),
  );
});

test('groups that cannot work are refused with the reason', () => {
  const etcd = { engine: 'etcd', endpoints: ['http://127.0.0.1:2379'], prefix: '/a' };
  for (const [more, settings, message] of [
    [[[['coordinator'], 1]], {}, /log group 1 must include a node with the role "acceptor"/],
    [[[['acceptor'], 1]], {}, /log group 1 must include a node with the role "coordinator"/],
    [[[LOG, 2]], {}, /no node is in log group 1, but one is in group 2/],
    [[[['data'], 1]], {}, /"nodes.n2.group" is only for acceptors and coordinators/],
    [[[LOG, 16]], {}, /"nodes.n2.group" must be a whole number from 0 to 15/],
    [[[LOG, '1']], {}, /"nodes.n2.group" must be a whole number/],
    [[[LOG, 1]], { shards: 1 }, /2 log groups need at least as many shards/],
    [[[LOG, 1]], { termination: 'uncoordinated' }, /need coordinated termination/],
    [[[LOG, 1]], { consensus: { rounds: 'fast' } }, /need "classic" rounds/],
    [[[LOG, 1]], { consensus: etcd }, /need the paxos engine/],
  ]) {
    assert.throws(() => configWith(more, settings), { code: 'CONFIG', message });
  }
});

test('a folder, and a peer, refuse any other assignment of nodes to groups', () => {
  const layouts = [
    [],
    [[LOG, 1]],
    [
      [LOG, 1],
      [LOG, 1],
    ],
    [
      [LOG, 1],
      [LOG, 2],
    ],
  ].map((more) => configWith(more));
  for (const written of layouts) {
    const folder = new NodeFolder(temporaryFolder());
    folder.initializeOrCheck('n0', written.topology);
    folder.release();
    for (const config of layouts) {
      const check = () => checkFolder(folder.path, 'n0', config.topology);
      if (config === written) check();
      else assert.throws(check, { code: 'CONFIG', message: /The log groups are fixed once there is data/ });
    }
  }
  const coordinators = [0, 1].map((group) =>
    configWith([
      [LOG, 1],
      [['coordinator'], group],
    ]),
  );
  const terms = [...layouts, ...coordinators].map((config) => JSON.stringify(dialSettings(config, 'n0', {}).terms));
  assert.equal(new Set(terms).size, terms.length);
});
