// Decides who may use a server. With a token, the token decides. Without one, the server listens on loopback only, and
// has to keep out the web pages that a browser on the same machine shows.

import type { IncomingHttpHeaders } from 'node:http';
import { isSameSecret } from '../../runtime/sockets/handshake.js';
import { isFromAnotherSite, isOwnHost } from '../../runtime/sockets/node-server.js';
import { SprintError } from '../../runtime/sprint-error.js';

export interface Tokens {
  readonly token: string | undefined;
  readonly readToken: string | undefined;
}

export interface Access {
  readonly readOnly: boolean;
}

export class WebPageRefused extends SprintError {
  constructor() {
    super(
      'AUTH',
      'A server without a token answers no web page, and only to the name localhost or a loopback address.',
    );
  }
}

export function refuseWebPages({ token }: Tokens, headers: IncomingHttpHeaders): void {
  if (token !== undefined) return;
  // Some WebSocket libraries give the server's own address as the origin. The server has no page that could do so.
  const isOwnOrigin = headers.origin === undefined || headers.origin.replace(/^https?:\/\//, '') === headers.host;
  if (!isOwnOrigin || isFromAnotherSite(headers) || !isOwnHost(headers.host, 'localhost')) throw new WebPageRefused();
}

export function accessWith({ token, readToken }: Tokens, offered: Uint8Array | string | undefined): Access {
  if (token === undefined) return { readOnly: false };
  if (offered === undefined) throw new SprintError('AUTH', 'The server requires a token.');
  const writes = isSameSecret(offered, token);
  const reads = readToken !== undefined && isSameSecret(offered, readToken);
  if (writes || reads) return { readOnly: !writes };
  throw new SprintError('AUTH', 'The token is wrong.');
}
