// The server on a node's one port. It authenticates each caller before it reads anything beyond the headers. It then
// passes WebSocket connections to the network, and plain HTTP requests to the HTTP endpoints.

import { once } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import { createServer, type Socket } from 'node:net';
import { WebSocketServer } from 'ws';
import type { Meter } from '../runtime.js';
import { clearTimeout, setTimeout } from '../timers.js';
import { isLoopback, splitAddress } from './address.js';
import { Connection, SOCKET_OPTIONS } from './connection.js';
import {
  HELLO_HEADER,
  type Hello,
  isClient,
  provesToken,
  REFUSAL_HEADER,
  Refusal,
  readHello,
  toHeader,
} from './handshake.js';
import type { SocketNetwork } from './socket-network.js';

const MAX_CONNECTIONS = 10_000;
const MAX_PENDING_CONNECTIONS = 256;
const PENDING_CONNECTION_MS = 5000;
const MAX_HEADER_BYTES = 8192;
const TLS_HANDSHAKE_RECORD = 0x16;

export interface ServerSettings {
  readonly listen: string;
  readonly address: string;
  readonly token: string | undefined;
  readonly clientToken: string | undefined;
  readonly tls: { readonly cert: string; readonly key: string } | undefined;
}

export class NodeServer {
  readonly #settings: ServerSettings;
  readonly #network: SocketNetwork;
  readonly #meter: Meter;
  readonly #port = createServer({ noDelay: true }, (socket) => this.#onConnection(socket));
  readonly #server: http.Server | https.Server;
  readonly #webSockets = new WebSocketServer({ ...SOCKET_OPTIONS, noServer: true, clientTracking: false });
  /**
   * The sockets that have not completed the WebSocket handshake, oldest first. They are keyed by their addresses,
   * because TLS wraps the socket in another object.
   */
  readonly #pending = new Map<string, Socket>();

  constructor(settings: ServerSettings, network: SocketNetwork, meter: Meter, serve: http.RequestListener) {
    this.#settings = settings;
    this.#network = network;
    this.#meter = meter;
    const options = { maxHeaderSize: MAX_HEADER_BYTES };
    this.#server = settings.tls ? https.createServer({ ...options, ...settings.tls }) : http.createServer(options);
    this.#port.maxConnections = MAX_CONNECTIONS;
    this.#server.on('upgrade', (request, socket: Socket, head) => this.#onUpgrade(request, socket, head));
    this.#server.on('request', (request, response) => {
      response.setHeader('connection', 'close');
      const refusal = this.#checkCaller(request);
      if (refusal) response.writeHead(this.#refuse(refusal), headersOf(refusal)).end(`Refused: ${refusal.reason}\n`);
      else serve(request, response);
    });
  }

  async open(): Promise<void> {
    await once(this.#port.listen({ ...splitAddress(this.#settings.listen), backlog: 2048 }), 'listening');
    // Running out of descriptors fails one accept, and is no reason to stop the node.
    this.#port.on('error', () => this.#meter.count('connections_refused', 1, 'system'));
  }

  /** Connections made from now on get this certificate. */
  renewCertificate(tls: NonNullable<ServerSettings['tls']>): void {
    if (this.#server instanceof https.Server) this.#server.setSecureContext(tls);
  }

  close(): void {
    this.#port.close();
    for (const socket of this.#pending.values()) socket.destroy();
  }

  #onConnection(socket: Socket): void {
    // Close the oldest pending socket. Refusing the newest instead would let idle sockets keep every caller out.
    const [oldest] = this.#pending;
    if (oldest && this.#pending.size >= MAX_PENDING_CONNECTIONS) {
      this.#pending.delete(oldest[0]);
      oldest[1].destroy();
      this.#meter.count('connections_refused', 1, 'crowded');
    }
    const key = keyOf(socket);
    const isPending = (): boolean => this.#pending.get(key) === socket;
    this.#pending.get(key)?.destroy();
    this.#pending.set(key, socket);
    const timer = setTimeout(() => isPending() && socket.destroy(), PENDING_CONNECTION_MS).unref();
    socket.once('close', () => {
      clearTimeout(timer);
      if (isPending()) this.#pending.delete(key);
    });
    socket.on('error', () => socket.destroy());
    if (this.#settings.tls) socket.once('readable', () => this.#startTls(socket));
    else this.#server.emit('connection', socket);
  }

  /**
   * Starts TLS, or tells a caller that speaks plain HTTP why it is refused. It would otherwise see only a broken
   * connection, and keep trying.
   */
  #startTls(socket: Socket): void {
    const first: Buffer | null = socket.read();
    if (first?.[0] === TLS_HANDSHAKE_RECORD) {
      socket.unshift(first);
      this.#server.emit('connection', socket);
    } else if (first) {
      this.#reject(socket, new Refusal('CONFIG', 'it requires TLS. Give both ends the same "tls" setting.'));
    }
  }

  #onUpgrade(request: http.IncomingMessage, socket: Socket, head: Buffer): void {
    socket.on('error', () => socket.destroy());
    const hello = this.#admit(request);
    if (hello instanceof Refusal) {
      this.#reject(socket, hello);
      return;
    }
    this.#webSockets.handleUpgrade(request, socket, head, (webSocket) => {
      this.#pending.delete(keyOf(socket));
      this.#network.accept(hello, new Connection(webSocket, socket));
    });
  }

  #admit(request: http.IncomingMessage): Hello | Refusal {
    const hello = this.#checkCaller(request) ?? readHello(request.headers[HELLO_HEADER]);
    if (hello instanceof Refusal) return hello;
    return this.#checkRole(request, hello.from) ?? this.#network.checkHello(hello) ?? hello;
  }

  #reject(socket: Socket, refusal: Refusal): void {
    const status = this.#refuse(refusal);
    const headers = Object.entries(headersOf(refusal)).map(([name, value]) => `${name}: ${value}\r\n`);
    socket.end(`HTTP/1.1 ${status} ${http.STATUS_CODES[status]}\r\n${headers.join('')}\r\n`, () => socket.destroy());
  }

  /** The checks for every request: it must not come from a web page, and must carry a token if one is configured. */
  #checkCaller({ headers }: http.IncomingMessage): Refusal | undefined {
    const { token, clientToken, address } = this.#settings;
    const fromPage = new Refusal('CONFIG', 'it does not answer web pages.');
    if (isFromAnotherSite(headers) || headers.origin !== undefined) return fromPage;
    if (token === undefined) return isOwnHost(headers.host, splitAddress(address).host) ? undefined : fromPage;
    if (provesToken(headers.authorization, token) || provesToken(headers.authorization, clientToken)) return undefined;
    const problem = headers.authorization === undefined ? 'it requires a token' : 'the token is wrong';
    return new Refusal('AUTH', `${problem}. Set SPRINTDB_TOKEN to the cluster's token, or pass { token } to connect.`);
  }

  /** A caller that names itself as a node needs the cluster's token. The clients' token is not enough. */
  #checkRole({ headers }: http.IncomingMessage, caller: string): Refusal | undefined {
    const { token } = this.#settings;
    if (token === undefined || isClient(caller) || provesToken(headers.authorization, token)) return undefined;
    return new Refusal('AUTH', "the clients' token cannot be used by a node. Give the node the cluster's token.");
  }

  /** Counts the refusal, and returns its HTTP status. */
  #refuse({ code }: Refusal): number {
    this.#meter.count('connections_refused', 1, code === 'AUTH' ? 'token' : 'mismatch');
    return code === 'AUTH' ? 401 : 403;
  }
}

function keyOf(socket: Socket): string {
  return `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
}

function headersOf({ reason }: Refusal): Record<string, string> {
  return { 'content-type': 'text/plain; charset=utf-8', [REFUSAL_HEADER]: toHeader(reason) };
}

/**
 * Whether a browser marked the request as coming from another site. It does so even where it sends no Origin, as for an
 * image.
 */
export function isFromAnotherSite(headers: http.IncomingHttpHeaders): boolean {
  return headers['sec-fetch-site'] === 'cross-site' || headers['sec-fetch-site'] === 'same-site';
}

/**
 * Guards against DNS rebinding. A page can point its own host name at this machine, and its requests then have no
 * Origin, but their Host header carries that name.
 */
export function isOwnHost(header: string | undefined, ownHost: string): boolean {
  const { host } = splitAddress(/:\d+$/.test(header ?? '') ? String(header) : `${header}:80`);
  return isLoopback(host) || host.toLowerCase() === ownHost.toLowerCase();
}
