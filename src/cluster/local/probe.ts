// Asks a node for its report over HTTP.

import * as http from 'node:http';
import * as https from 'node:https';
import { text } from 'node:stream/consumers';
import { splitAddress } from '../../runtime/sockets/address.js';
import { type Credentials, tlsRefusal } from '../../runtime/sockets/dial-link.js';
import { bearerHeaders } from '../../runtime/sockets/handshake.js';
import type { NodeConfig } from '../config.js';
import type { NodeReport } from '../hosting/endpoints.js';

const TIMEOUT_MS = 2000;

export type Probe =
  | { readonly report: NodeReport; readonly problem?: undefined; readonly refused?: undefined }
  /** `refused`: something is there, and asking again will not help. */
  | { readonly report?: undefined; readonly problem: string; readonly refused: boolean };

export async function probeNode(node: Pick<NodeConfig, 'name' | 'address'>, credentials: Credentials): Promise<Probe> {
  const options = {
    ...splitAddress(node.address),
    path: '/report',
    headers: bearerHeaders(credentials.token),
    ca: credentials.tls?.ca,
    rejectUnauthorized: true,
    agent: false,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  };
  try {
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      (credentials.tls ? https : http).get(options, resolve).on('error', reject);
    });
    const body = await text(response);
    if (response.statusCode === 401) return { problem: 'it wants a token, or another one', refused: true };
    const report: NodeReport | undefined = response.statusCode === 200 ? JSON.parse(body) : undefined;
    if (report?.name === node.name) return { report };
    return { problem: 'something else answers at its address', refused: true };
  } catch (thrown) {
    const error = thrown as NodeJS.ErrnoException;
    const refusal = tlsRefusal(error);
    if (refusal) return { problem: refusal.reason, refused: true };
    if (error.code === 'ECONNREFUSED') return { problem: 'not running', refused: false };
    return { problem: error.name === 'AbortError' ? 'no answer' : (error.code ?? 'no report'), refused: false };
  }
}
