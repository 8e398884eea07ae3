// Reads tokens and certificates from the environment, and from the files that the configuration names. No error message
// here may contain a secret.

import { existsSync, readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import type { NodeId } from '../../runtime/network.js';
import { isLoopback, splitAddress } from '../../runtime/sockets/address.js';
import type { Credentials } from '../../runtime/sockets/dial.js';
import type { ServerSettings } from '../../runtime/sockets/node-server.js';
import type { DialSettings } from '../../runtime/sockets/socket-network.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { addressesOf, type Config, type NodeConfig } from './config.js';
import type { EtcdConfig } from './consensus.js';
import { describeGroups } from './groups.js';

export function readSetting(key: string, path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    throw new SprintError('CONFIG', `"${key}" must name a file that can be read: ${(error as Error).message}`);
  }
}

export function checkToken(source: string, text: unknown): string {
  const token = typeof text === 'string' ? text.trim() : '';
  if (/^\P{Cc}{1,1024}$/u.test(token)) return token;
  throw new SprintError('CONFIG', `${source} must be one line of 1 to 1024 characters. Try "openssl rand -hex 32".`);
}

export function readToken(variable: string, key: string, file: string | undefined): string | undefined {
  const fromEnvironment = process.env[variable];
  if (fromEnvironment) return checkToken(variable, fromEnvironment);
  return file && checkToken(`The token in ${file}`, readSetting(key, file));
}

function clusterToken(config: Config): string | undefined {
  return readToken('SPRINTDB_TOKEN', 'tokenFile', config.tokenFile);
}

function trustedAuthority({ tls }: Config): Credentials['tls'] {
  return tls && { ca: tls.caFile && readSetting('tls.ca', tls.caFile) };
}

/**
 * A client's machine usually has only one of the two tokens. If it has both, it uses the less privileged client token.
 */
export function clientCredentials(config: Config, given?: string): Credentials {
  const file =
    config.clientTokenFile !== undefined && existsSync(config.clientTokenFile) && !process.env.SPRINTDB_TOKEN;
  const token = given
    ? checkToken('The token', given)
    : (readToken('SPRINTDB_CLIENT_TOKEN', 'clientTokenFile', file ? config.clientTokenFile : undefined) ??
      clusterToken(config));
  return { token, tls: trustedAuthority(config) };
}

export function nodeCredentials(config: Config): Credentials {
  return { token: clusterToken(config), tls: trustedAuthority(config) };
}

export function etcdCredentials({ user, passwordFile, caFile, certFile, keyFile }: EtcdConfig) {
  const password = user && readToken('SPRINTDB_ETCD_PASSWORD', 'consensus.passwordFile', passwordFile);
  if (user && !password) {
    throw new SprintError(
      'CONFIG',
      `The etcd user ${user} has no password. Set SPRINTDB_ETCD_PASSWORD, or "consensus.passwordFile".`,
    );
  }
  const ca = caFile && readSetting('consensus.tls.ca', caFile);
  const pair = certFile && keyFile ? readPair(['consensus.tls.cert', 'consensus.tls.key'], certFile, keyFile) : {};
  return { login: user && password ? { name: user, password } : undefined, tls: { ca, ...pair } };
}

export function dialSettings(config: Config, self: NodeId, credentials: Credentials): DialSettings {
  const { shards, termination, acceptors, groups, multicast = 'none' } = config.topology;
  // A node that took a coordinator for one of another group would read and truncate the wrong log.
  const terms = {
    name: config.name,
    shards,
    termination,
    acceptors: groups ? describeGroups(groups) : acceptors.join(', '),
    multicast,
  };
  return { self, addresses: addressesOf(config), terms, ...credentials };
}

/** Nodes must also agree on the mode of rounds, which clients need not know. */
export function nodeDialSettings(config: Config, self: NodeId, credentials: Credentials): DialSettings {
  const settings = dialSettings(config, self, credentials);
  const { rounds = 'classic', termination } = config.topology;
  const terms = {
    'consensus.rounds': rounds,
    ...settings.terms,
    // A release that knows only classic rounds ignores the term above, and would accept this node.
    ...(rounds !== 'classic' && { termination: `${termination}, in ${rounds} rounds` }),
  };
  return { ...settings, terms, clientTerms: settings.terms };
}

/**
 * The settings of a node's listening port. Throws if they would expose the cluster beyond loopback without protection.
 */
export function serverSettings(config: Config, node: NodeConfig): ServerSettings {
  const token = clusterToken(config);
  const clientToken = readToken('SPRINTDB_CLIENT_TOKEN', 'clientTokenFile', config.clientTokenFile);
  const needToken = 'Set SPRINTDB_TOKEN, or "tokenFile", to the same secret on every node.';
  if (token === undefined && clientToken !== undefined) {
    throw new SprintError('CONFIG', `There is a token for clients, but none for the nodes. ${needToken}`);
  }
  if (!isLoopback(splitAddress(node.listen).host)) {
    const refusal = `${node.name} will not listen on ${node.listen}, beyond loopback,`;
    if (token === undefined) throw new SprintError('CONFIG', `${refusal} without a token. ${needToken}`);
    if (!config.tls && !config.trustedNetwork) {
      throw new SprintError(
        'CONFIG',
        `${refusal} without TLS. Add a "tls" section, or "trustedNetwork": true if nobody else can read or reach this network.`,
      );
    }
  }
  return { listen: node.listen, address: node.address, token, clientToken, tls: config.tls && readCertificate(node) };
}

function readCertificate({ name, certFile, keyFile }: NodeConfig): ServerSettings['tls'] {
  if (certFile === undefined || keyFile === undefined) {
    throw new SprintError(
      'CONFIG',
      `${name} has no certificate. Set "cert" and "key" in "tls" or "nodes.${name}.tls".`,
    );
  }
  return readPair(['tls.cert', 'tls.key'], certFile, keyFile);
}

/** `keys` names the two settings, for error messages. */
export function readPair(
  keys: readonly [string, string],
  certFile: string,
  keyFile: string,
): { cert: string; key: string } {
  const pair = { cert: readSetting(keys[0], certFile), key: readSetting(keys[1], keyFile) };
  try {
    createSecureContext(pair);
  } catch (error) {
    throw new SprintError(
      'CONFIG',
      `${certFile} and ${keyFile} must be a certificate and its unencrypted key, both PEM: ${(error as Error).message}`,
    );
  }
  return pair;
}
