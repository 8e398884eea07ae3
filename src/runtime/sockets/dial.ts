// Makes one attempt to open a connection to a node.

import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { WebSocket } from 'ws';
import type { Cancel } from '../runtime.js';
import { clearTimeout, setTimeout } from '../timers.js';
import { Connection, SOCKET_OPTIONS } from './connection.js';
import { bearerHeaders, fromHeader, HELLO_HEADER, type Hello, REFUSAL_HEADER, Refusal, toHeader } from './handshake.js';

const HANDSHAKE_MS = 3000;

export interface Credentials {
  readonly token?: string | undefined;
  /** Present if the cluster uses TLS. Without `ca`, certificates are checked against Node's own list. */
  readonly tls?: { readonly ca?: string | undefined } | undefined;
}

/**
 * `silent` means that nothing came back in time, as from a busy node. `failed` means that the connection was refused or
 * cut.
 */
export type DialResult = Connection | Refusal | 'silent' | 'failed';

export function dial(
  address: string,
  hello: Hello,
  credentials: Credentials,
  done: (result: DialResult) => void,
): Cancel {
  const webSocket = new WebSocket(`${credentials.tls ? 'wss' : 'ws'}://${address}/`, {
    ...SOCKET_OPTIONS,
    ca: credentials.tls?.ca,
    // This is explicit, so that NODE_TLS_REJECT_UNAUTHORIZED cannot cause the token to be sent to an unverified server.
    rejectUnauthorized: true,
    headers: { ...bearerHeaders(credentials.token), [HELLO_HEADER]: toHeader(hello) },
    // WebSocket masks protect proxies from scripts in browsers. With a zero mask, neither end has to transform the
    // bytes.
    generateMask: (mask) => mask.fill(0),
  });
  let finished = false;
  const timer = setTimeout(() => finish('silent'), HANDSHAKE_MS);

  function finish(result: DialResult | undefined): void {
    if (finished) return;
    finished = true;
    clearTimeout(timer);
    if (!(result instanceof Connection)) webSocket.terminate();
    if (result !== undefined) done(result);
  }

  webSocket.on('upgrade', ({ socket }) =>
    webSocket.on('open', () => finish(new Connection(webSocket, socket as Socket))),
  );
  webSocket.on('unexpected-response', (_, response) => finish(refusalIn(response) ?? 'failed'));
  webSocket.on('error', (error) => finish(tlsRefusal(error) ?? 'failed'));
  return () => finish(undefined);
}

function refusalIn(response: IncomingMessage): Refusal | undefined {
  const reason = fromHeader(response.headers[REFUSAL_HEADER]);
  if (typeof reason !== 'string') return undefined;
  return new Refusal(response.statusCode === 401 ? 'AUTH' : 'CONFIG', reason.replace(/\p{Cc}/gu, ' '));
}

/**
 * Returns a refusal for a TLS failure that another attempt will not mend, and undefined for a connection that merely
 * broke.
 */
export function tlsRefusal({ code = '', message }: NodeJS.ErrnoException): Refusal | undefined {
  if (/CERT|SIGNATURE|INVALID_CA|INVALID_PURPOSE/.test(code)) {
    return new Refusal('AUTH', `its certificate is not trusted (${message}). Check "tls.ca" and the names in it.`);
  }
  if (/wrong version number/.test(message)) {
    return new Refusal('CONFIG', 'it does not use TLS. Give both ends the same "tls" setting.');
  }
  return undefined;
}
