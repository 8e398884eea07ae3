import assert from 'node:assert/strict';
import { test } from 'node:test';
import { loadConfig } from '#src/cluster/config/config.js';
import { dialSettings, nodeDialSettings } from '#src/cluster/config/credentials.js';
import { CLUSTER_PROTOCOLS, COMPARISON_PROTOCOLS } from '#src/multicast/multicast.js';
import { differentSettings } from '#src/runtime/sockets/handshake.js';

const nodes = { solo: { address: '127.0.0.1:7101', roles: ['acceptor', 'coordinator', 'data'] } };
const configWith = (settings) => loadConfig({ nodes, ...settings });

test('a cluster orders nothing by default, and takes five protocols', () => {
  for (const multicast of [undefined, 'none']) assert.equal(configWith({ multicast }).topology.multicast, undefined);
  for (const multicast of CLUSTER_PROTOCOLS) assert.equal(configWith({ multicast }).topology.multicast, multicast);
});

test('a multicast that cannot work, or would gain nothing, is refused with the reason', () => {
  const etcd = { engine: 'etcd', endpoints: ['http://127.0.0.1:2379'], prefix: '/sprintdb' };
  const mistakes = [
    ...COMPARISON_PROTOCOLS.map((multicast) => [
      { multicast },
      /cannot use the multicast "\w+"\. It .* only in the simulator/,
    ]),
    [{ multicast: 'toString' }, /"multicast" must be one of "none", "sequencer"/],
    [{ multicast: true }, /"multicast" must be one of/],
    [{ multicast: 'generic', termination: 'uncoordinated' }, /"generic" needs coordinated termination/],
    [{ multicast: 'generic', consensus: etcd }, /"generic" needs the paxos engine/],
    [{ multicast: 'generic', maxProposalBytes: 7000 }, /raise "maxProposalBytes" to 65536/],
  ];
  for (const [settings, message] of mistakes) assert.throws(() => configWith(settings), { code: 'CONFIG', message });
});

test('nodes and clients must have the same multicast, and one of the last release has none', () => {
  for (const settingsOf of [dialSettings, nodeDialSettings]) {
    const termsOf = (multicast) => settingsOf(configWith({ multicast })).terms;
    const refusal = (ours, terms) => differentSettings(termsOf(ours), { from: 'other', terms })?.reason;
    const { multicast: _, ...released } = termsOf('none');
    assert.equal(refusal('fastcast', termsOf('fastcast')), undefined);
    assert.match(
      refusal('fastcast', termsOf('basecast')),
      /"multicast" is "fastcast", but that of other is "basecast"/,
    );
    assert.equal(refusal('none', released), undefined);
    assert.match(refusal('fastcast', released), /that of other is "none"/);
  }
});
