// Serves a Database over Hrana, the protocol of libSQL. The server is a client of the cluster like any other, and keeps
// nothing durable, so several can run side by side.

import { once } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import { WebSocketServer } from 'ws';
import { Database } from '../client/database.js';
import type { ProcessReport } from '../cluster/node/node-report.js';
import { CountingMeter } from '../runtime/process/counting-meter.js';
import type { Logger } from '../runtime/runtime.js';
import { splitAddress } from '../runtime/sockets/address.js';
import { SprintError } from '../runtime/sprint-error.js';
import { clearInterval, performance, setInterval, sleep } from '../runtime/timers.js';
import { MAX_CONNECTIONS, MAX_REQUEST_BYTES, MemoryBudget, SILENCE_MS } from './limits.js';
import type { Readers } from './readers/readers.js';
import type { ServeSettings } from './settings.js';
import { Streams } from './streams/stream.js';
import { refuseWebPages } from './transport/access.js';
import { Batons } from './transport/batons.js';
import { ClientSocket, SUBPROTOCOLS } from './transport/client-socket.js';
import { Endpoints } from './transport/endpoints.js';
import { Pipelines } from './transport/pipelines.js';

const POLL_MS = 10;
/** How long a stopping server waits beyond a transaction's timeout, and then for its sockets to close. */
const GRACE_MS = 2000;

export class Server {
  readonly #settings: ServeSettings;
  readonly #meter = new CountingMeter();
  readonly #streams: Streams;
  readonly #batons: Batons;
  readonly #endpoints: Endpoints;
  readonly #http: http.Server | https.Server;
  readonly #sockets = new Set<ClientSocket>();
  readonly #webSockets = new WebSocketServer({
    noServer: true,
    maxPayload: MAX_REQUEST_BYTES,
    perMessageDeflate: false,
    handleProtocols: (offered) => SUBPROTOCOLS.find((name) => offered.has(name)) ?? false,
  });
  #ticker: NodeJS.Timeout | undefined;

  constructor(database: Database, settings: ServeSettings, logger: Logger, readers?: Readers) {
    const { timeoutMs, idleMs, tls } = settings;
    const budget = new MemoryBudget();
    const manager = Database.managerOf(database);
    this.#settings = settings;
    this.#streams = new Streams({ manager, readers, budget, meter: this.#meter, logger, timeoutMs, idleMs });
    this.#batons = new Batons(this.#streams);
    const pipelines = new Pipelines(this.#streams, this.#batons, settings.baseUrl);
    this.#endpoints = new Endpoints(this.#streams, pipelines, settings, () => this.#report());
    this.#meter.gauge('websockets', () => this.#sockets.size);
    this.#meter.gauge('held_bytes', () => budget.bytes);
    const options = { keepAliveTimeout: SILENCE_MS, headersTimeout: SILENCE_MS, requestTimeout: 2 * SILENCE_MS };
    this.#http = tls ? https.createServer({ ...options, ...tls }) : http.createServer(options);
    this.#http.maxConnections = MAX_CONNECTIONS;
    this.#http.on('request', (request, response) => void this.#endpoints.serve(request, response));
    this.#http.on('upgrade', (request, socket: Socket, head) => this.#onUpgrade(request, socket, head));
  }

  /** Resolves to the server's URL. */
  async listen(): Promise<string> {
    const { listen, tls } = this.#settings;
    try {
      await once(this.#http.listen({ ...splitAddress(listen), backlog: 2048 }), 'listening');
    } catch (error) {
      throw new SprintError('CONFIG', `Cannot listen on ${listen}: ${(error as Error).message}. Try another --listen.`);
    }
    // Running out of descriptors fails one accept, and is no reason to stop.
    this.#http.on('error', () => this.#meter.count('connections_refused', 1, 'system'));
    this.#ticker = setInterval(() => {
      this.#batons.expire();
      for (const socket of this.#sockets) socket.ping();
    }, SILENCE_MS / 2);
    return `http${tls ? 's' : ''}://${listen.replace(/\d+$/, String((this.#http.address() as AddressInfo).port))}`;
  }

  /** Connections made from now on get this certificate. */
  renewCertificate(tls: ServeSettings['tls']): void {
    if (tls && this.#http instanceof https.Server) this.#http.setSecureContext(tls);
  }

  /**
   * Refuses new work, and waits for the requests and transactions that are under way. The port stays open until then,
   * because an HTTP client may need a new connection to send its COMMIT.
   */
  async stop(waitMs = this.#settings.timeoutMs + GRACE_MS): Promise<void> {
    this.#streams.isDraining = true;
    const isQuiet = (): boolean =>
      this.#streams.areIdle && this.#endpoints.inProgress === 0 && [...this.#sockets].every(({ isQuiet }) => isQuiet);
    await until(isQuiet, waitMs);
    clearInterval(this.#ticker);
    this.#http.close();
    this.#http.closeAllConnections();
    for (const socket of this.#sockets) socket.goAway();
    await until(() => this.#sockets.size === 0, GRACE_MS);
    for (const webSocket of this.#webSockets.clients) webSocket.terminate();
    this.#streams.close();
  }

  #onUpgrade(request: http.IncomingMessage, socket: Socket, head: Buffer): void {
    socket.on('error', () => socket.destroy());
    try {
      refuseWebPages(this.#settings, request.headers);
    } catch (error) {
      const { message } = this.#streams.report(error);
      socket.end(`HTTP/1.1 403 Forbidden\r\ncontent-type: text/plain\r\n\r\n${message}\n`, () => socket.destroy());
      return;
    }
    this.#webSockets.handleUpgrade(request, socket, head, (webSocket) => {
      const parts = { streams: this.#streams, batons: this.#batons, tokens: this.#settings };
      const client = new ClientSocket(webSocket, socket, parts);
      this.#sockets.add(client);
      webSocket.once('close', () => this.#sockets.delete(client));
    });
  }

  #report(): ProcessReport {
    const { user, system } = process.cpuUsage();
    return {
      waitingFor: this.#streams.isDraining ? 'its last requests, before it stops' : null,
      cpuMs: (user + system) / 1000,
      rssBytes: process.memoryUsage.rss(),
      meter: this.#meter.read(),
    };
  }
}

async function until(isDone: () => boolean, withinMs: number): Promise<void> {
  const deadlineMs = performance.now() + withinMs;
  while (!isDone() && performance.now() < deadlineMs) await sleep(POLL_MS);
}
