// Callers that do not go through the product's own client, to see what a node does with them.

import * as http from 'node:http';
import * as https from 'node:https';
import { text } from 'node:stream/consumers';
import { WebSocket } from 'ws';
import {
  fromHeader,
  HELLO_HEADER,
  PROTOCOL_VERSION,
  REFUSAL_HEADER,
  toHeader,
} from '#src/runtime/sockets/handshake.js';

/** Gives `{ socket, closed }`, or `{ status, reason }` if the node refuses. */
export function rawSocket(address, hello, { headers, ca } = {}) {
  const socket = new WebSocket(`${ca ? 'wss' : 'ws'}://${address}`, {
    ca,
    headers: { [HELLO_HEADER]: toHeader({ version: PROTOCOL_VERSION, from: 'client/raw', ...hello }), ...headers },
  });
  const closed = new Promise((resolve) => socket.on('close', resolve));
  return new Promise((resolve, reject) => {
    socket.on('error', reject);
    socket.on('open', () => resolve({ socket, closed }));
    socket.on('unexpected-response', (_, response) => {
      resolve({ status: response.statusCode, reason: fromHeader(response.headers[REFUSAL_HEADER]) });
      socket.terminate();
    });
  });
}

export async function rawRequest(url, options = {}) {
  const response = await new Promise((resolve, reject) => {
    (url.startsWith('https') ? https : http).get(url, { agent: false, ...options }, resolve).on('error', reject);
  });
  return { status: response.statusCode, body: await text(response) };
}
