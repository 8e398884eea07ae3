// The two ways to get a Database: `open` starts an embedded one, and `connect` dials a cluster. Each loads only the
// code that it needs, and resolves once every shard is served.

import { hostname } from 'node:os';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { loadConfig } from '../cluster/config/config.js';
import type { ClusterConnection } from '../cluster/connect/connection.js';
import type { ProcedureCode } from '../procedures/versions.js';
import { loadProcedures, unloadedProcedures } from '../protocol/procedure.js';
import { isUrl } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { loadSqlite } from '../runtime/sqlite-binary.js';
import { Database } from './database.js';
import { CALL_OPTIONS, checkOptions, DEFAULT_TIMEOUT_MS, signalOf, type TimeoutOptions, timeoutOf } from './options.js';
import type { InferredDatabase, OnlyWith, TypedDatabase } from './typed-calls.js';

const MAX_CLIENT_NAME_CHARACTERS = 64;

/** `timeoutMs` is the default for the database's calls. `signal` cancels only the opening. */
interface ClientOptions extends TimeoutOptions {
  /** The client's name in the system tables and in the log. By default, its host's name and its process id. */
  readonly clientName?: string | undefined;
}

export interface OpenOptions extends ClientOptions {
  /** The number of shards of a new database, one by default. It stays as it is after `db.reshard`, or is left out. */
  readonly shards?: number | undefined;
  /** With 1, a worker thread keeps a copy of every shard, and serves snapshots and whole-table reads. 0 by default. */
  readonly standbys?: number | undefined;
  /** The module whose named exports are the procedures and SQL functions: its path, its URL, or the module itself. */
  readonly procedures?: string | URL | object | undefined;
}

export interface ConnectOptions extends ClientOptions {
  /** By default, the client token or else the cluster's token, from the environment or the file that it names. */
  readonly token?: string | undefined;
}

/** Given the procedures module itself, the database's calls have its result types. */
export function open<Folder extends string, Module extends object>(
  folder: Folder,
  options: OpenOptions & { readonly procedures: Module },
): Promise<InferredDatabase<Module>>;
/** With the type of the procedures module, as in `open<typeof procedures>(…)`, every call is checked against it. */
export function open<Module = never>(
  folder: OnlyWith<Module, string>,
  options?: OpenOptions,
): Promise<TypedDatabase<NoInfer<Module>>>;
/** Opens a database inside this process, stored in a folder. The folder ':memory:' stores nothing. */
export function open(folder: string, options?: OpenOptions): Promise<Database>;
export async function open(folder: string, options: OpenOptions = {}): Promise<Database> {
  checkOptions(options, ['shards', 'standbys', 'procedures', 'clientName', ...CALL_OPTIONS], 'open');
  if (typeof folder !== 'string' || folder === '') {
    throw new SprintError('MISUSE', "open takes the path of a folder, or ':memory:'.");
  }
  const timeoutMs = timeoutOf(options, DEFAULT_TIMEOUT_MS);
  const [clientName, signal] = [clientNameOf(options), signalOf(options)];
  loadSqlite();
  const procedures = await loadProcedures(options.procedures === undefined ? [] : [sourceOf(options.procedures)]);
  const { startEmbedded } = await import('../cluster/connect/embedded.js');
  const { shards, standbys } = options;
  const connection = await startEmbedded(folder, { shards, standbys, procedures, clientName });
  // There is no timeout, because loading takes longer the more data there is. A node that cannot load reports a
  // failure.
  return whenServed(connection, { procedures }, timeoutMs, Number.POSITIVE_INFINITY, signal);
}

/** With the type of the procedures module, as in `connect<typeof procedures>(…)`, every call is checked against it. */
export function connect<Module = never>(
  configuration: OnlyWith<Module, string | object>,
  options?: ConnectOptions,
): Promise<TypedDatabase<NoInfer<Module>>>;
/**
 * Connects to the cluster that a configuration file or object describes. If the cluster is still starting, it waits.
 */
export function connect(configuration: string | object, options?: ConnectOptions): Promise<Database>;
export async function connect(configuration: string | object, options: ConnectOptions = {}): Promise<Database> {
  checkOptions(options, ['token', 'clientName', ...CALL_OPTIONS], 'connect');
  const timeoutMs = timeoutOf(options, DEFAULT_TIMEOUT_MS);
  const [clientName, signal] = [clientNameOf(options), signalOf(options)];
  const config = loadConfig(configuration);
  // A client can do without the modules. The shards then redirect its calls, and it refuses only those statements for
  // which it needs a SQL function itself.
  const procedures = await loadProcedures(config.procedures).catch(unloadedProcedures);
  const { dialCluster } = await import('../cluster/connect/dial.js');
  const { fileLoader } = await import('../procedures/loader/file-loader.js');
  const code = { procedures, loader: fileLoader(() => config.procedures) };
  return whenServed(
    await dialCluster(config, { token: options.token, clientName }),
    code,
    timeoutMs,
    timeoutMs,
    signal,
  );
}

async function whenServed(
  connection: ClusterConnection,
  code: ProcedureCode,
  timeoutMs: number,
  waitMs: number,
  signal: AbortSignal | undefined,
): Promise<Database> {
  const database = new Database(connection, { ...code, timeoutMs });
  try {
    await Database.waitUntilServed(database, waitMs, signal);
    return database;
  } catch (error) {
    await database.close();
    throw error;
  }
}

function clientNameOf({ clientName }: ClientOptions): string {
  if (clientName === undefined) return `${hostname().slice(0, MAX_CLIENT_NAME_CHARACTERS - 11)}:${process.pid}`;
  if (typeof clientName === 'string' && clientName.length <= MAX_CLIENT_NAME_CHARACTERS)
    return clientName.replace(/\p{Surrogate}/gu, '\ufffd');
  throw new SprintError('MISUSE', `clientName must be a text of at most ${MAX_CLIENT_NAME_CHARACTERS} characters.`);
}

function sourceOf(procedures: string | URL | object): string | object {
  if (isUrl(procedures)) return procedures.href;
  if (typeof procedures === 'string')
    return procedures.startsWith('file:') ? procedures : pathToFileURL(resolve(procedures)).href;
  if (typeof procedures === 'object' && procedures !== null) return procedures;
  throw new SprintError('CONFIG', 'procedures must be the path or URL of a module, or the module itself.');
}
