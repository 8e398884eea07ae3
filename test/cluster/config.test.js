import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { loadConfig } from '#src/cluster/config/config.js';
import { clientCredentials, serverSettings } from '#src/cluster/config/credentials.js';
import { ROUNDS_MODES } from '#src/consensus/rounds/mode-names.js';
import { temporaryFolder } from '../support/temporary-folder.js';

delete process.env.SPRINTDB_TOKEN;
delete process.env.SPRINTDB_CLIENT_TOKEN;

const solo = { address: '127.0.0.1:7101', roles: ['acceptor', 'coordinator', 'data'] };

function fileWith(text, folder = temporaryFolder(), name = 'cluster.config.json') {
  writeFileSync(join(folder, name), typeof text === 'string' ? text : JSON.stringify(text));
  return join(folder, name);
}

test("the repository's configuration loads, with the TPC-C procedures", async () => {
  const config = loadConfig(new URL('../../cluster.config.json', import.meta.url));
  assert.deepEqual(config.topology.acceptors, ['log1', 'log2', 'log3']);
  assert.deepEqual(config.procedures, [import.meta.resolve('#tpcc/procedures.js')]);
});

test('a mistake names its key and what was expected', () => {
  const withNode = (changes, name = 'a') => ({ nodes: { [name]: { ...solo, ...changes } } });
  const mistakes = [
    [{ shards: 0 }, /"shards" must be a whole number from 1 to 1024, not 0/],
    [{ shards: '4' }, /"shards" must be a whole number .*, not "4"/],
    [{ termination: 'fast' }, /"termination" must be one of "coordinated", "uncoordinated", not "fast"/],
    [{ shard: 4 }, /"shard" is not a setting; expected one of .*shards/],
    [{ procedures: 5 }, /"procedures" must be a path, a package specifier or a list/],
    [{ procedures: 'no-such-package' }, /"procedures" must name a file or an installed package/],
    [{ nodes: undefined }, /"nodes" (is missing|must be an object)/],
    [{ nodes: [solo] }, /"nodes" must be an object with an entry for each node/],
    [withNode({ address: 'localhost' }), /"nodes.a.address" must be "host:port"/],
    [withNode({ address: '::1:7101' }), /"nodes.a.address" must be "host:port"/],
    [withNode({ address: 'host:70000' }), /"nodes.a.address" must be "host:port"/],
    [withNode({ address: '0.0.0.0:7101' }), /put 0.0.0.0:7101 in "listen"/],
    [withNode({ roles: ['acceptor', 'leader'] }), /"nodes.a.roles.1" must be one of "acceptor"/],
    [withNode({ roles: ['acceptor', 'data'] }), /must include one with the role "coordinator"/],
    [withNode({ tls: { cert: 'a.pem' } }), /"nodes.a.tls.key" is missing/],
    [withNode({}, '../escape'), /must be a name .* no slash/],
    ...['__proto__', 'constructor', 'prototype'].map((name) => [withNode({}, name), /must be named other than/]),
    [{ nodes: null }, /"nodes" must be an object/],
    [{ nodes: { a: solo, b: solo } }, /"nodes.b.address" must be its own, but a has/],
    [{ token: 'hunter2' }, /^(?!.*hunter2).*"token" must not be here: set SPRINTDB_TOKEN/],
  ];
  for (const [changes, message] of mistakes) {
    assert.throws(() => loadConfig({ nodes: { a: solo }, ...changes }), { code: 'CONFIG', message });
  }
  assert.throws(() => loadConfig(null), { code: 'CONFIG', message: /must be an object/ });
  assert.throws(() => loadConfig(fileWith('{ "shards": 4, }')), { code: 'CONFIG', message: /is not valid JSON/ });
  assert.throws(() => loadConfig(join(temporaryFolder(), 'absent.json')), /sprintdb init/);
});

test('a mode of rounds that does not fit the cluster is refused, with the reason and a remedy', () => {
  const logNodes = (count) =>
    Object.fromEntries(Array.from({ length: count }, (_, i) => [`n${i}`, { ...solo, address: `127.0.0.1:${i + 1}` }]));
  const load = (rounds, { consensus, ...changes } = {}) =>
    loadConfig({ consensus: { rounds, ...consensus }, nodes: logNodes(3), ...changes }).topology;
  const etcd = { engine: 'etcd', endpoints: ['http://127.0.0.1:9'], prefix: '/a' };
  const lone = { address: '127.0.0.1:9', roles: ['acceptor'] };
  const misfits = [
    [{ termination: 'uncoordinated' }, /need coordinated termination, because .* Use "classic" rounds/],
    [{ consensus: etcd }, /need the paxos engine, because .* Use "classic" rounds/],
    [{ nodes: logNodes(2) }, /at least 3 acceptors, and there are 2/],
    [{ nodes: { ...logNodes(3), lone } }, /add "coordinator" to "nodes.lone.roles"/],
  ];
  for (const [changes] of misfits) assert.equal(load(undefined, changes).rounds, 'classic');
  for (const rounds of ROUNDS_MODES.filter((mode) => mode !== 'classic')) {
    assert.equal(load(rounds, { nodes: { ...logNodes(3), more: { ...lone, roles: ['coordinator'] } } }).rounds, rounds);
    for (const [changes, message] of misfits) assert.throws(() => load(rounds, changes), { code: 'CONFIG', message });
  }
  for (const misspelt of ['Fast', 'rstar', '', null, ['fast']]) {
    assert.throws(() => load(misspelt), /"consensus.rounds" must be one of "classic", "fast", "r-star"/);
  }
  assert.throws(() => load('byzantine'), /shards and checkpoints stay trusted\. .*simulator.*microbench/);
  assert.throws(() => load('byzantine-usig'), /the trusted counter is only software/);
});

test('the topology has the site of each node that names one', () => {
  const sitesOf = (site) =>
    loadConfig({ nodes: { a: { ...solo, site }, b: { ...solo, address: 'b:1' } } }).topology.sites;
  assert.deepEqual([sitesOf('Zürich'), sitesOf(undefined)], [{ a: 'Zürich' }, {}]);
  for (const site of ['', 1, 'a\n']) assert.throws(() => sitesOf(site), /"nodes.a.site" must be a name/);
});

test('a key that is given twice is refused, at any depth and however it is spelled', () => {
  const node = (name, port) => `"${name}": ${JSON.stringify({ ...solo, address: `127.0.0.1:${port}` })}`;
  const load = (settings, ...nodes) => loadConfig(fileWith(`{ ${settings}, "nodes": { ${nodes} } }`));
  assert.throws(() => load('"shards": 2, "shards" : 4', node('a', 1)), {
    code: 'CONFIG',
    message: /"shards" is given/,
  });
  assert.throws(() => load('"shards": 2', node('a', 1), node('b', 2), node('a', 3)), /"a" is given twice/);
  assert.throws(() => load('"shards": 2', node('a', 1), node('\\u0061', 2)), /is given twice/);
  assert.equal(load('"name": "}\\"name\\":", "dataDir": "name"', node('name', 1), node('roles', 2)).nodes.length, 2);
});

test('paths and packages are found from the file, and sprintdb itself from anywhere', () => {
  const folder = temporaryFolder();
  const library = join(folder, 'node_modules', 'bank');
  mkdirSync(library, { recursive: true });
  const modules = [fileWith('', folder, 'mine.js'), fileWith('', library, 'index.js')];
  const settings = { dataDir: 'state', procedures: ['mine.js', 'bank', 'sprintdb/tpcc'], nodes: { a: solo } };
  const config = loadConfig(fileWith(`\uFEFF${JSON.stringify(settings)}`, folder));
  assert.equal(config.nodes[0].folder, join(folder, 'state', 'a'));
  assert.deepEqual(config.procedures, [
    ...modules.map((path) => pathToFileURL(path).href),
    import.meta.resolve('#tpcc/procedures.js'),
  ]);
});

test('a node listens beyond loopback only with a token, and with TLS or a trusted network', () => {
  const tokenFile = fileWith('secret\n');
  const listening = (listen, settings) => {
    const config = loadConfig({ ...settings, nodes: { a: { ...solo, listen } } });
    return serverSettings(config, config.nodes[0]);
  };
  for (const listen of ['127.0.0.2:1', '[::1]:1', 'localhost:1']) assert.equal(listening(listen).listen, listen);
  for (const listen of ['0.0.0.0:1', '[::]:1', '10.0.0.1:1', '127.0.0.1.example.com:1']) {
    assert.throws(() => listening(listen, { trustedNetwork: true }), /without a token/);
    assert.throws(() => listening(listen, { tokenFile }), /without TLS/);
    assert.equal(listening(listen, { tokenFile, trustedNetwork: true }).token, 'secret');
  }
  assert.throws(() => listening('127.0.0.1:1', { clientTokenFile: tokenFile }), /none for the nodes/);
  assert.throws(() => listening('127.0.0.1:1', { tokenFile: fileWith('\n') }), /must be one line/);
  assert.throws(() => listening('127.0.0.1:1', { tls: {} }), /has no certificate/);
  assert.throws(() => listening('127.0.0.1:1', { tls: { cert: tokenFile, key: tokenFile } }), /both PEM/);
});

test("a client prefers the clients' token, and needs no other", () => {
  const [tokenFile, clientTokenFile] = [fileWith('strong'), fileWith('weak')];
  const tokenWith = (settings, given) =>
    clientCredentials(loadConfig({ ...settings, nodes: { a: solo } }), given).token;
  assert.equal(tokenWith({ tokenFile: 'absent', clientTokenFile }), 'weak');
  assert.equal(tokenWith({ tokenFile, clientTokenFile: 'absent' }), 'strong');
  assert.equal(tokenWith({ tokenFile: 'absent' }, 'given'), 'given');
});
