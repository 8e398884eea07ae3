// Works out a server's settings from its options, the environment and the cluster's configuration. It refuses settings
// that would expose the database beyond loopback without protection.

import type { Config } from '../cluster/config/config.js';
import { checkToken, clientCredentials, readPair, readSetting, readToken } from '../cluster/config/credentials.js';
import { isAddress, isLoopback, splitAddress } from '../runtime/sockets/address.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Tokens } from './transport/access.js';

export interface ServeOptions {
  readonly listen: string;
  /** In seconds, as is the next. */
  readonly timeout: number;
  readonly idleTimeout: number;
  readonly tokenFile?: string | undefined;
  readonly readTokenFile?: string | undefined;
  readonly tlsCert?: string | undefined;
  readonly tlsKey?: string | undefined;
  readonly trustedNetwork?: boolean | undefined;
  readonly advertise?: string | undefined;
}

export interface ServeSettings extends Tokens {
  readonly listen: string;
  readonly tls: { readonly cert: string; readonly key: string } | undefined;
  /** The URL under which HTTP clients reach this very server, for the later requests of their streams. */
  readonly baseUrl: string | undefined;
  readonly timeoutMs: number;
  readonly idleMs: number;
}

/** `config` is undefined for an embedded database. */
export function serveSettings(options: ServeOptions, config: Config | undefined): ServeSettings {
  const { listen, advertise } = options;
  if (!isAddress(listen.replace(/:0$/, ':1')))
    throw invalid(`--listen must be HOST:PORT, such as 127.0.0.1:8080, not "${listen}".`);
  if (advertise !== undefined && !(/^https?:\/\//.test(advertise) && URL.canParse(advertise)))
    throw invalid(`--advertise must be a URL, such as https://db1.example.com:8080, not "${advertise}".`);
  const tokens = tokensOf(options, config);
  const tls = certificateOf(options, config);
  if (!isLoopback(splitAddress(listen).host)) {
    const refusal = `The server will not listen on ${listen}, beyond loopback,`;
    if (tokens.token === undefined) throw invalid(`${refusal} without a token. ${NEED_TOKEN}`);
    if (!tls && !options.trustedNetwork && !config?.trustedNetwork) {
      throw invalid(
        `${refusal} without TLS. Add --tls-cert and --tls-key, or --trusted-network if nobody else can read or reach this network.`,
      );
    }
  }
  const [timeoutMs, idleMs] = [options.timeout * 1000, options.idleTimeout * 1000];
  return { listen, ...tokens, tls, baseUrl: advertise, timeoutMs, idleMs };
}

const NEED_TOKEN = 'Set SPRINTDB_CLIENT_TOKEN, or add --token-file.';

function tokensOf({ tokenFile, readTokenFile }: ServeOptions, config: Config | undefined): Tokens {
  const inFile = (option: string, file: string | undefined): string | undefined =>
    file === undefined ? undefined : checkToken(`The token in ${file}`, readSetting(option, file));
  const inVariable = (name: string): string | undefined => readToken(name, name, undefined);
  const token =
    inFile('--token-file', tokenFile) ??
    (config ? clientCredentials(config).token : (inVariable('SPRINTDB_CLIENT_TOKEN') ?? inVariable('SPRINTDB_TOKEN')));
  const readOnly = inFile('--read-token-file', readTokenFile) ?? inVariable('SPRINTDB_READ_TOKEN');
  if (readOnly !== undefined && token === undefined)
    throw invalid(`There is a read-only token, but none for the clients that write. ${NEED_TOKEN}`);
  if (readOnly !== undefined && readOnly === token) throw invalid('The read-only token must differ from the other.');
  return { token, readToken: readOnly };
}

export function certificateOf({ tlsCert, tlsKey }: ServeOptions, config: Config | undefined): ServeSettings['tls'] {
  if (tlsCert !== undefined && tlsKey !== undefined) return readPair(['--tls-cert', '--tls-key'], tlsCert, tlsKey);
  const { certFile, keyFile } = config?.tls ?? {};
  return certFile && keyFile ? readPair(['tls.cert', 'tls.key'], certFile, keyFile) : undefined;
}

function invalid(message: string): SprintError {
  return new SprintError('CONFIG', message);
}
