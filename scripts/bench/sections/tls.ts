// What it costs to run as on real hosts: with a token, TLS on every connection, and metrics scraped each second.

import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import { get } from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Defer, temporaryFolder } from '../../../src/tools/harness/scoped.js';
import { makeCertificates } from '../../certificates.js';
import { type Contestant, race, ratio, resultTable, type Settings } from '../race.js';
import { loadSprintdb, verify } from '../systems.js';

export async function tlsSection(defer: Defer, settings: Settings): Promise<string[]> {
  const folder = temporaryFolder(defer);
  const tls = makeCertificates(folder, ['127.0.0.1']);
  const token = process.env.SPRINTDB_TOKEN || randomBytes(32).toString('hex');
  const tokenFile = join(folder, 'token');
  writeFileSync(tokenFile, token, { mode: 0o600 });
  const plain = await loadSprintdb(defer, 'Plain', settings.warehouses);
  const secure = await loadSprintdb(defer, 'TLS and metrics', settings.warehouses, { settings: { tls, tokenFile } });

  const { cluster } = secure.testbed;
  const addresses = cluster.config.nodes.map(({ address }) => address);
  const request = { ca: readFileSync(tls.ca), headers: { authorization: `Bearer ${token}` } };
  const scrape = async (address: string): Promise<void> => {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      get(`https://${address}/metrics`, request, resolve).on('error', reject);
    });
    const body = await text(response);
    if (response.statusCode !== 200) throw new Error(`${address} gave no metrics: ${body}`);
  };
  const scrapeFor = async (seconds: number): Promise<void> => {
    for (let second = 0; second < Math.max(1, Math.floor(seconds)); second++)
      await Promise.all([...addresses.map(scrape), sleep(1000)]);
  };
  const unwatched = secure.contestant('procedures');
  const watched: Contestant = {
    ...unwatched,
    run: async (clients, seconds) => (await Promise.all([unwatched.run(clients, seconds), scrapeFor(seconds)]))[0],
  };

  const results = await race([plain.contestant('procedures'), watched], settings);
  for (const system of [plain, secure]) await verify(system);
  return [resultTable(results), ...ratio(results[1], results[0])];
}
