// Dedicates the current process to one server: it opens the database, maps signals to the server's actions, and logs as
// a node does.

import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Database } from '../client/database.js';
import { connect, open } from '../client/open.js';
import { loadConfig } from '../cluster/config/config.js';
import { processLogger } from '../cluster/node/logger.js';
import { messageOf } from '../runtime/realm.js';
import { Readers } from './readers/readers.js';
import { Server } from './server.js';
import { certificateOf, type ServeOptions, serveSettings } from './settings.js';

export type Target =
  | { readonly config: string }
  | {
      readonly data: string;
      readonly shards: number | undefined;
      readonly standbys: number;
      readonly procedures: string | undefined;
    };

/** Resolves after a requested stop. If the database fails for good, rejects with the reason. */
export async function runServerProcess(target: Target, options: ServeOptions): Promise<void> {
  const config = 'config' in target ? loadConfig(target.config) : undefined;
  const settings = serveSettings(options, config);
  const logger = processLogger('server', config?.logLevel ?? 'info');
  const procedures = 'data' in target && target.procedures ? [pathToFileURL(resolve(target.procedures)).href] : [];
  const database =
    'config' in target
      ? await connect(target.config)
      : await open(target.data, { shards: target.shards, standbys: target.standbys, procedures: procedures[0] });
  const readers = new Readers(Database.connectionOf(database), 'config' in target ? target : { procedures });
  try {
    const server = new Server(database, settings, logger, readers);
    const stopping = new Promise<Error | undefined>((stopFor) => {
      Database.connectionOf(database).onFailure(stopFor);
      // A second signal finds no listener, and so ends the process at once.
      const stop = (): void => {
        process.off('SIGTERM', stop).off('SIGINT', stop);
        stopFor(undefined);
      };
      process.on('SIGTERM', stop).on('SIGINT', stop);
    });
    process.on('SIGHUP', () => {
      try {
        server.renewCertificate(certificateOf(options, config));
      } catch (error) {
        logger.warn({}, `Kept the old certificate: ${messageOf(error)}`);
      }
    });
    const url = await server.listen();
    logger.info({ url }, `Serving the libSQL protocol at ${url}`);
    const cause = await stopping;
    logger.info({}, 'Stopping, once the requests and transactions that are under way have ended');
    await server.stop();
    if (cause) throw cause;
  } finally {
    await readers.close();
    await database.close();
  }
  logger.info({}, 'Stopped');
}
