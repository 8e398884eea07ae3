// Serves a read-only page about the cluster, on loopback. This process polls the nodes, and the page only draws the
// result.

import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Config } from '../../cluster/config/config.js';
import { clientCredentials } from '../../cluster/config/credentials.js';
import { isSameSecret, provesToken } from '../../runtime/sockets/handshake.js';
import { isFromAnotherSite, isOwnHost } from '../../runtime/sockets/node-server.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { performance, sleep } from '../../runtime/timers.js';
import { HealthChecker } from '../monitor/health.js';
import { History } from '../monitor/history.js';
import { type Work, WorkReader } from '../monitor/work.js';
import { buildPage } from './build-page.js';

const HOST = '127.0.0.1';
const PERIOD_MS = 500;
const WORK_PERIOD_MS = 1000;
const CHECK_TIMEOUT_MS = 500;
const RECHECK_TIMEOUT_MS = 1500;
const MAX_CONNECTIONS = 256;
/** Reading the system tables costs the data nodes some time, so it stops when no page has asked for this long. */
const WATCHED_MS = 5000;

export interface Dashboard {
  /** If the cluster has a token, the URL holds a random key in its place, so that the token is never printed. */
  readonly url: string;
  close(): Promise<void>;
}

/** Port 0 stands for any free port. */
export async function startDashboard(config: Config, { port = 0 } = {}): Promise<Dashboard> {
  const { token } = clientCredentials(config);
  const key = randomBytes(16).toString('hex');
  const page = buildPage();
  const history = new History();
  let state = 'null';
  let askedMs = Number.NEGATIVE_INFINITY;

  function respond({ method, headers, url = '' }: IncomingMessage, response: ServerResponse): void {
    const reply = (status: number, type: string, body: string): void => {
      response.writeHead(status, {
        'content-type': `${type}; charset=utf-8`,
        'content-security-policy': page.policy,
        'cache-control': 'no-store',
        'referrer-policy': 'no-referrer',
        'x-content-type-options': 'nosniff',
      });
      response.end(body);
    };
    const [path, query] = url.split('?');
    const hasKey = isSameSecret(new URLSearchParams(query).get('key') ?? '', key);
    if (headers.origin !== undefined || isFromAnotherSite(headers) || !isOwnHost(headers.host, HOST)) {
      reply(403, 'text/plain', 'Other web pages get nothing here. Type or paste the address.\n');
    } else if (token !== undefined && !hasKey && !provesToken(headers.authorization, token)) {
      reply(401, 'text/plain', 'Open the whole address that the command printed, with its key.\n');
    } else if (method !== 'GET' && method !== 'HEAD') reply(405, 'text/plain', 'This page changes nothing.\n');
    else if (path === '/') reply(200, 'text/html', page.html);
    else if (path === '/state') {
      askedMs = performance.now();
      reply(200, 'application/json', state);
    } else reply(404, 'text/plain', 'Not found.\n');
  }

  const server = createServer(respond).setTimeout(10_000);
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen(port, HOST), 'listening').catch((error: NodeJS.ErrnoException) => {
    throw new SprintError('CONFIG', `The dashboard cannot listen on port ${port} (${error.code}). Choose another.`);
  });

  // A silent data node delays this loop by seconds, so it is apart from the checks of health.
  const reader = new WorkReader(config);
  let work: Work | undefined;
  const reading = (async () => {
    for (; server.listening; await sleep(work ? WORK_PERIOD_MS : PERIOD_MS)) {
      work = performance.now() - askedMs < WATCHED_MS ? await reader.read() : undefined;
      if (work === undefined) await reader.disconnect();
    }
    await reader.disconnect();
  })();

  const checker = new HealthChecker(config);
  let hadLeader = false;
  // On a loaded machine a short check may find no leader. A longer one follows, so that no false outage is recorded.
  // During an outage the short one is left out, or the page would wait so long that it called its figures stale.
  const check = async (): ReturnType<HealthChecker['check']> => {
    const first = hadLeader ? await checker.check(CHECK_TIMEOUT_MS) : undefined;
    return first?.health.leader ? first : checker.check(RECHECK_TIMEOUT_MS);
  };
  const watching = (async () => {
    while (server.listening) {
      const [{ health, reports }] = await Promise.all([check(), sleep(PERIOD_MS)]);
      const timeMs = Date.now();
      hadLeader = health.leader !== null;
      history.record(timeMs, health, reports);
      const { samples, events, usage } = history;
      state = JSON.stringify({ name: config.name, timeMs, ...health, samples, events, usage, work });
    }
    checker.close();
  })();

  return {
    url: `http://${HOST}:${(server.address() as AddressInfo).port}/${token === undefined ? '' : `?key=${key}`}`,
    close: async () => {
      server.close().closeAllConnections();
      reader.interrupt();
      await Promise.all([watching, reading]);
    },
  };
}
