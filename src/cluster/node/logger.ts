// The log of a node or a server: a line of JSON for each event, on standard output.

import { type Logger, pino } from 'pino';
import type { Config } from '../config/config.js';

export function processLogger(name: string, level: Config['logLevel']): Logger {
  // A log that cannot be written, as on a full disk, is no reason to stop.
  const destination = pino.destination({ sync: true, maxLength: 2 ** 20 }).on('error', () => {});
  return pino({ level, base: { node: name, pid: process.pid }, timestamp: pino.stdTimeFunctions.isoTime }, destination);
}
