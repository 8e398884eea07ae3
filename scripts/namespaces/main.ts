// `npm run partitions`: builds five hosts from network namespaces, starts a node on each behind TLS, and
// runs trial.ts from the hub. It needs root, iproute2, nftables and openssl, and removes what it made.

import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { atExit, exitOnSignals } from '../../src/runtime/process/at-exit.js';
import { makeCertificates } from '../certificates.js';
import { HOSTS, Hosts, HUB, ipOf } from './hosts.js';

const { values } = parseArgs({ options: { termination: { type: 'string', default: 'coordinated' } } });
const prefix = `sprintdb-${process.pid}`;
const hosts = new Hosts(prefix);
const folder = mkdtempSync(join(tmpdir(), 'sprintdb-'));
exitOnSignals();
atExit(() => {
  hosts.remove();
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
});

try {
  hosts.build();
} catch (error) {
  console.error('Network namespaces cannot be set up here. This needs Linux, root, iproute2 and nftables.');
  console.error((error as Error).message.trim());
  process.exit(2);
}

const configPath = join(folder, 'cluster.config.json');
const nodes = HOSTS.map((host) => {
  const roles = host.startsWith('log') ? ['acceptor', 'coordinator'] : ['data'];
  return [host, { address: `${ipOf(host)}:7101`, listen: '0.0.0.0:7101', roles }];
});
const tls = makeCertificates(folder, HOSTS.map(ipOf));
const settings = { ...values, shards: 2, standbys: 1, procedures: 'sprintdb/tpcc', logLevel: 'error', tls };
writeFileSync(configPath, JSON.stringify({ ...settings, nodes: Object.fromEntries(nodes) }));
process.env.SPRINTDB_TOKEN = randomBytes(32).toString('hex');

const run = (host: string, program: string, ...args: string[]): Promise<unknown[]> =>
  once(spawn('ip', hosts.nodeOn(host, join(import.meta.dirname, program), ...args), { stdio: 'inherit' }), 'exit');

for (const host of HOSTS) {
  void run(host, '../../src/cli/main.js', 'node', host, '--config', configPath).then(() => {
    console.error(`${host} has exited.`);
    process.exit(1);
  });
}
const [status] = await run(HUB, 'trial.js', prefix, configPath);
process.exit(status === 0 ? 0 : 1);
