// The two ways to get a Database: `open` starts an embedded one, and `connect` dials a cluster. Each loads only the
// code that it needs, and resolves once every shard is served.

import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { loadConfig } from '../cluster/config/config.js';
import type { ClusterConnection } from '../cluster/connect/connection.js';
import { loadProcedures, type Procedures, unloadedProcedures } from '../protocol/procedure.js';
import { isUrl } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { loadSqlite } from '../runtime/sqlite-binary.js';
import { Database } from './database.js';
import { checkOptions, DEFAULT_TIMEOUT_MS, type TimeoutOptions, timeoutOf } from './options.js';

export interface OpenOptions extends TimeoutOptions {
  /** Fixed when the database is created. One by default. */
  readonly shards?: number | undefined;
  /** The module whose named exports are the procedures and SQL functions: its path, its URL, or the module itself. */
  readonly procedures?: string | URL | object | undefined;
}

export interface ConnectOptions extends TimeoutOptions {
  /** By default, the environment's SPRINTDB_TOKEN. */
  readonly token?: string | undefined;
}

/** Opens a database inside this process, stored in a folder. The folder ':memory:' stores nothing. */
export async function open(folder: string, options: OpenOptions = {}): Promise<Database> {
  checkOptions(options, ['shards', 'procedures', 'timeoutMs'], 'open');
  if (typeof folder !== 'string' || folder === '') {
    throw new SprintError('MISUSE', "open takes the path of a folder, or ':memory:'.");
  }
  const timeoutMs = timeoutOf(options, DEFAULT_TIMEOUT_MS);
  loadSqlite();
  const procedures = await loadProcedures(options.procedures === undefined ? [] : [sourceOf(options.procedures)]);
  const { startEmbedded } = await import('../cluster/connect/embedded.js');
  const connection = await startEmbedded(folder, { shards: options.shards, procedures });
  // There is no timeout, because loading takes longer the more data there is. A node that cannot load reports a
  // failure.
  return whenServed(connection, procedures, timeoutMs, Number.POSITIVE_INFINITY);
}

/**
 * Connects to the cluster that a configuration file or object describes. If the cluster is still starting, it waits.
 */
export async function connect(configuration: string | object, options: ConnectOptions = {}): Promise<Database> {
  checkOptions(options, ['token', 'timeoutMs'], 'connect');
  const timeoutMs = timeoutOf(options, DEFAULT_TIMEOUT_MS);
  const config = loadConfig(configuration);
  // A client can do without the modules. The shards then redirect its calls, and it refuses only those statements for
  // which it needs a SQL function itself.
  const procedures = await loadProcedures(config.procedures).catch(unloadedProcedures);
  const { dialCluster } = await import('../cluster/connect/dial.js');
  return whenServed(await dialCluster(config, { token: options.token }), procedures, timeoutMs, timeoutMs);
}

async function whenServed(
  connection: ClusterConnection,
  procedures: Procedures,
  timeoutMs: number,
  waitMs: number,
): Promise<Database> {
  const database = new Database(connection, { procedures, timeoutMs });
  try {
    await Database.waitUntilServed(database, waitMs);
    return database;
  } catch (error) {
    await database.close();
    throw error;
  }
}

function sourceOf(procedures: string | URL | object): string | object {
  if (isUrl(procedures)) return procedures.href;
  if (typeof procedures === 'string')
    return procedures.startsWith('file:') ? procedures : pathToFileURL(resolve(procedures)).href;
  if (typeof procedures === 'object' && procedures !== null) return procedures;
  throw new SprintError('CONFIG', 'procedures must be the path or URL of a module, or the module itself.');
}
