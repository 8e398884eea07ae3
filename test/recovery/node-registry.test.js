// Which request a coordinator node blames when a data node goes down.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { NodeRegistry } from '#src/cluster/supervisor/node-registry.js';

const MARK = [1, 2];
const busy = (mark) => ({ type: 'busy', node: 'data1', busyMs: 250, mark });

function culpritsAfter(...heartbeats) {
  const on = {};
  const keep =
    (event) =>
    (...args) => {
      on[event] = args.at(-1);
    };
  const network = { listen: keep('heartbeat'), onDisconnect: keep('disconnect') };
  const runtime = { network, clock: { every: keep('tick') }, logger: { warn() {} } };
  const topology = { shards: 1, standbys: 0, acceptors: [], coordinators: [], dataNodes: ['data1'] };
  const registry = new NodeRegistry(runtime, topology, () => {});
  on.heartbeat('data1', { type: 'report', life: 'a', version: 1, hosting: 'open', shards: [] });
  for (const heartbeat of heartbeats) on.heartbeat('data1', heartbeat);
  on.disconnect('data1');
  return registry.culprits;
}

test('a request is blamed only while the heartbeat thread still marks it', () => {
  assert.deepEqual(culpritsAfter(busy(MARK)), [MARK]);
  assert.deepEqual(culpritsAfter(busy(MARK), busy(undefined)), []);
});

test('a heartbeat with no mark does not clear a request that the node itself has named', () => {
  assert.deepEqual(culpritsAfter({ type: 'running', mark: MARK }, busy(undefined)), [MARK]);
});
