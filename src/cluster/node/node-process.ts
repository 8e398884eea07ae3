// Dedicates the current process to one node: it maps signals to the node's actions, and exits on an uncaught error.

import { setFlagsFromString } from 'node:v8';
import type { NodeHost } from './node-host.js';

/** Resolves after a requested stop. If the node stops for any other reason, rejects with that reason. */
export async function runNodeProcess(host: NodeHost): Promise<void> {
  // A node has a small heap and allocates many buffers. With V8's default, every few megabytes of buffers would cause a
  // full garbage collection.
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
