import assert from 'node:assert/strict';
import { test } from 'node:test';
import { loadConfig } from '#src/cluster/config/config.js';
import { dialSettings, nodeDialSettings } from '#src/cluster/config/credentials.js';
import { NodeHost } from '#src/cluster/node/node-host.js';
import { reservePort } from '#src/tools/local-cluster/ports.js';
import { eventually } from '../support/eventually.js';
import { rawSocket } from '../support/raw-socket.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const ports = [await reservePort(), await reservePort(), await reservePort()];
test.after(() => ports.forEach((port) => void port.release()));
const roles = ['acceptor', 'coordinator', 'data'];
const nodes = Object.fromEntries(ports.map(({ address }, index) => [`n${index}`, { address, roles }]));
const configIn = (rounds) =>
  loadConfig({ consensus: { rounds }, dataDir: temporaryFolder(), logLevel: 'error', nodes });
const termsOfNode = (rounds) => nodeDialSettings(configIn(rounds)).terms;
/** All that a node of the last release sends and compares. */
const RELEASED_TERMS = { name: 'sprintdb', shards: 4, termination: 'coordinated', acceptors: 'n0, n1, n2' };

async function startNode(t, rounds) {
  const host = new NodeHost(configIn(rounds), 'n0');
  t.after(() => {
    host.stop();
    return host.stopped;
  });
  await host.start();
  return host;
}

async function isAccepted(hello) {
  const { socket } = await rawSocket(nodes.n0.address, { to: 'n0', ...hello });
  socket?.terminate();
  return socket !== undefined;
}

const asNode = (terms) => ({ from: 'n1', address: nodes.n1.address, terms });

test('nodes in different modes refuse each other, and name both modes', async (t) => {
  const host = await startNode(t, 'fast');
  const other = new NodeHost(configIn('generic'), 'n1');
  t.after(() => {
    other.stop();
    return other.stopped;
  });
  await other.start();
  await eventually(() => /"consensus.rounds" is "generic", but that of n0 is "fast"/.test(host.report().waitingFor));
  await eventually(() => /"consensus.rounds" is "fast", but that of n1 is "generic"/.test(other.report().waitingFor));
});

test('a client need not know the mode', async (t) => {
  await startNode(t, 'fast');
  assert.ok(await isAccepted({ terms: dialSettings(configIn('classic')).terms }));
  assert.ok(await isAccepted({ terms: RELEASED_TERMS }));
  assert.ok(!(await isAccepted({ terms: { ...RELEASED_TERMS, shards: 5 } })));
});

for (const rounds of ['classic', 'fast']) {
  test(`a node in ${rounds} rounds and one of the last release ${rounds === 'classic' ? 'accept' : 'refuse'} each other`, async (t) => {
    await startNode(t, rounds);
    assert.ok(await isAccepted(asNode(termsOfNode(rounds))));
    assert.equal(await isAccepted(asNode(RELEASED_TERMS)), rounds === 'classic');
    const releaseAccepts = Object.entries(RELEASED_TERMS).every(([key, value]) => termsOfNode(rounds)[key] === value);
    assert.equal(releaseAccepts, rounds === 'classic');
  });
}
