// Validates and resolves the "consensus" section of the configuration, which chooses between Paxos and etcd.

import { resolve } from 'node:path';
import { isLoopback } from '../../runtime/sockets/address.js';
import type { CheckedSettings } from './schema.js';

export const ETCD_IS_COORDINATED =
  'Uncoordinated termination needs acceptors, which etcd does not offer: shards send their votes straight to them, ' +
  "and hear of each other's from them. Use coordinated termination, or the paxos engine";

export interface EtcdConfig {
  /** Origins, with no slash at the end. */
  readonly endpoints: readonly string[];
  readonly prefix: string;
  readonly user: string | undefined;
  readonly passwordFile: string | undefined;
  readonly caFile: string | undefined;
  readonly certFile: string | undefined;
  readonly keyFile: string | undefined;
}

/** Describes the first way in which "consensus" contradicts itself or the other settings, if there is one. */
export function findEngineConflict({ consensus, termination, trustedNetwork }: CheckedSettings): string | undefined {
  const { engine, rounds: _, ...etcd } = consensus;
  if (engine === 'paxos') {
    const [key] = Object.keys(etcd);
    return key && `"consensus.${key}" is a setting of "engine": "etcd", and the engine is "paxos"`;
  }
  if (termination === 'uncoordinated') return ETCD_IS_COORDINATED;
  for (const key of ['endpoints', 'prefix'] as const) if (!etcd[key]) return `"consensus.${key}" is missing`;
  if ((etcd.tls?.cert === undefined) !== (etcd.tls?.key === undefined)) {
    return '"consensus.tls" must have both "cert" and "key", or neither';
  }
  if (etcd.passwordFile !== undefined && etcd.user === undefined) return '"consensus.user" is missing';
  for (const { protocol, hostname, origin } of (etcd.endpoints ?? []).map((endpoint) => new URL(endpoint))) {
    if (protocol === 'https:') continue;
    if (etcd.tls) return `"consensus.tls" needs endpoints that begin with https://, not ${origin}`;
    if (!trustedNetwork && !isLoopback(hostname.replace(/^\[|\]$/g, ''))) {
      return `the log holds rows, and will not be sent to ${origin} without TLS. Use https://, or set "trustedNetwork": true if nobody else can read or reach this network`;
    }
  }
  return undefined;
}

export function etcdConfigOf({ consensus }: CheckedSettings, base: string): EtcdConfig | undefined {
  const { engine, endpoints = [], prefix = '', user, passwordFile, tls } = consensus;
  if (engine !== 'etcd') return undefined;
  const [password, caFile, certFile, keyFile] = [passwordFile, tls?.ca, tls?.cert, tls?.key].map(
    (file) => file && resolve(base, file),
  );
  return {
    endpoints: endpoints.map((endpoint) => new URL(endpoint).origin),
    prefix: prefix.replace(/\/+$/, ''),
    user,
    passwordFile: password,
    caFile,
    certFile,
    keyFile,
  };
}
