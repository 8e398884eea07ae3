// Asks a node for its report over HTTP.

import * as http from 'node:http';
import * as https from 'node:https';
import { text } from 'node:stream/consumers';
import type { NodeConfig } from '../../cluster/config/config.js';
import type { NodeReport } from '../../cluster/node/node-report.js';
import { splitAddress } from '../../runtime/sockets/address.js';
import { type Credentials, tlsRefusal } from '../../runtime/sockets/dial.js';
import { bearerHeaders } from '../../runtime/sockets/handshake.js';

export const NO_ANSWER = 'no answer';
export const WRONG_TOKEN = 'it wants a token, or another one';

export type Probe =
  | { readonly report: NodeReport; readonly problem?: undefined }
  | { readonly report?: undefined; readonly problem: string };

export async function probeNode(
  node: Pick<NodeConfig, 'name' | 'address'>,
  credentials: Credentials,
  timeoutMs = 2000,
): Promise<Probe> {
  const options = {
    ...splitAddress(node.address),
    path: '/report',
    headers: bearerHeaders(credentials.token),
    ca: credentials.tls?.ca,
    rejectUnauthorized: true,
    agent: false,
    signal: AbortSignal.timeout(timeoutMs),
  };
  try {
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      (credentials.tls ? https : http).get(options, resolve).on('error', reject);
    });
    const body = await text(response);
    if (response.statusCode === 401) return { problem: WRONG_TOKEN };
    const report: NodeReport | undefined = response.statusCode === 200 ? JSON.parse(body) : undefined;
    if (report?.name === node.name) return { report };
    return { problem: 'something else answers at its address' };
  } catch (thrown) {
    const error = thrown as NodeJS.ErrnoException;
    const refusal = tlsRefusal(error);
    if (refusal) return { problem: refusal.reason };
    if (error.code === 'ECONNREFUSED') return { problem: 'not running' };
    return { problem: error.name === 'AbortError' ? NO_ANSWER : (error.code ?? 'no report') };
  }
}
