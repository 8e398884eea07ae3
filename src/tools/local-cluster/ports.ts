// Reserves loopback ports, so that a node keeps its port while it is down, however many clusters start at once. The
// ports lie below the range that the system uses for outgoing connections. To reserve a TCP port against other users of
// this module, a process holds the UDP port of the same number.

import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { SprintError } from '../../runtime/sprint-error.js';

const HOST = '127.0.0.1';
const FIRST_PORT = 20_000;
const LAST_PORT = 32_000;
const ATTEMPTS = 200;

export interface ReservedPort {
  readonly port: number;
  readonly address: string;
  release(): void;
}

export async function reservePort(): Promise<ReservedPort> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const port = randomInt(FIRST_PORT, LAST_PORT);
    const reservation = createSocket('udp4').unref();
    try {
      await once(reservation.bind(port, HOST), 'listening');
      const trial = createServer().listen(port, HOST);
      await once(trial, 'listening');
      await once(trial.close(), 'close');
      return { port, address: `${HOST}:${port}`, release: () => void reservation.close() };
    } catch {
      reservation.close();
    }
  }
  throw new SprintError('UNAVAILABLE', `No port from ${FIRST_PORT} to ${LAST_PORT} could be opened on ${HOST}.`);
}
