// Gives this whole process to one node: its signals, and its death by a bug.

import { setFlagsFromString } from 'node:v8';
import type { NodeHost } from './node-host.js';

/** Resolves after a stop that was asked for, and rejects with the cause of any other. */
export async function runNodeProcess(host: NodeHost): Promise<void> {
  // A node's heap is small and its buffers are many. By default, every few megabytes of them cost a full collection.
  setFlagsFromString('--heap-growing-percent=200');
  process.on('SIGTERM', () => host.handOver());
  process.on('SIGINT', () => host.stop());
  process.on('SIGHUP', host.reload);
  process.on('uncaughtException', (error) => {
    host.logger.fatal({ stack: error.stack }, `Stopped by an unexpected error: ${error.message}`);
    process.exit(70);
  });
  await host.start().catch((error: Error) => host.stop(error));
  const cause = await host.stopped;
  if (cause) throw cause;
}
