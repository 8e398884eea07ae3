// Reads and checks a cluster's configuration. It opens no other file, so a client needs none of the nodes' secrets.

import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import * as v from 'valibot';
import type { NodeId } from '../../runtime/network.js';
import { isUrl } from '../../runtime/realm.js';
import type { Addresses } from '../../runtime/sockets/address-book.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Topology } from '../topology.js';
import { type EtcdConfig, etcdConfigOf, findEngineConflict } from './engine.js';
import { readJson } from './json-file.js';
import { type CheckedSettings, type ClusterSettings, configSchema, describeIssue } from './schema.js';

export type { ClusterSettings };

export type Role = CheckedSettings['nodes'][string]['roles'][number];

export interface NodeConfig {
  readonly name: NodeId;
  readonly address: string;
  readonly listen: string;
  readonly roles: readonly Role[];
  /** The only place where the node writes. */
  readonly folder: string;
  readonly certFile: string | undefined;
  readonly keyFile: string | undefined;
}

/** Every path in it is absolute. */
export interface Config {
  /** The file that it came from, if it did. */
  readonly path: string | undefined;
  readonly name: string;
  readonly topology: Topology;
  /** Absent with the built-in engine. */
  readonly etcd: EtcdConfig | undefined;
  readonly nodes: readonly NodeConfig[];
  /** URLs of modules. */
  readonly procedures: readonly string[];
  readonly logLevel: CheckedSettings['logLevel'];
  readonly tokenFile: string | undefined;
  readonly clientTokenFile: string | undefined;
  readonly tls: { readonly caFile: string | undefined } | undefined;
  readonly trustedNetwork: boolean;
}

/** Paths in a file are relative to that file, and those in an object to the working directory. */
export function loadConfig(source: string | URL | object): Config {
  const given = isUrl(source) ? fileURLToPath(source) : source;
  const path = typeof given === 'string' ? resolve(given) : undefined;
  const mistake = (text: string): SprintError => new SprintError('CONFIG', `${path ?? 'The configuration'}: ${text}.`);
  const parsed = v.safeParse(configSchema, path === undefined ? given : readJson(path), { abortPipeEarly: true });
  if (!parsed.success) throw mistake(parsed.issues.map(describeIssue).join('; '));

  const settings = parsed.output;
  const base = path === undefined ? process.cwd() : dirname(path);
  const locate = (file: string | undefined): string | undefined => file && resolve(base, file);
  const etcd = etcdConfigOf(settings, base);
  // With etcd an acceptor only holds checkpoints. If none is named, the coordinators do that.
  const implied = etcd && !Object.values(settings.nodes).some(({ roles }) => roles.includes('acceptor'));
  const nodes = Object.entries(settings.nodes).map(([name, node]) => ({
    name,
    address: node.address,
    listen: node.listen ?? node.address,
    roles: implied && node.roles.includes('coordinator') ? [...node.roles, 'acceptor' as const] : node.roles,
    folder: resolve(base, settings.dataDir, name),
    certFile: locate((node.tls ?? settings.tls)?.cert),
    keyFile: locate((node.tls ?? settings.tls)?.key),
  }));
  const conflict = findEngineConflict(settings) ?? findConflict(settings, nodes);
  if (conflict) throw mistake(conflict);

  const withRole = (role: Role): NodeId[] => nodes.filter((node) => node.roles.includes(role)).map(({ name }) => name);
  const { termination, shards, standbys, maxProposalBytes, checkpointBytes } = settings;
  return {
    path,
    name: settings.name,
    topology: {
      termination,
      shards,
      standbys,
      // Sorted, so that files which list the nodes in different orders still describe one cluster.
      acceptors: withRole('acceptor').sort(),
      coordinators: withRole('coordinator').sort(),
      dataNodes: withRole('data'),
      maxProposalBytes,
      checkpointBytes,
    },
    etcd,
    nodes,
    procedures: [settings.procedures].flat().map((specifier) => {
      const url = resolveModule(specifier, base);
      if (url === undefined) throw mistake(`"procedures" must name a file or an installed package, not "${specifier}"`);
      return url;
    }),
    logLevel: settings.logLevel,
    tokenFile: locate(settings.tokenFile),
    clientTokenFile: locate(settings.clientTokenFile),
    tls: settings.tls && { caFile: locate(settings.tls.ca) },
    trustedNetwork: settings.trustedNetwork,
  };
}

export function nodeOf(config: Config, name: string): NodeConfig {
  const node = config.nodes.find((candidate) => candidate.name === name);
  if (node) return node;
  const names = config.nodes.map((known) => known.name).join(', ');
  throw new SprintError('CONFIG', `The configuration has no node named "${name}". Its nodes are ${names}.`);
}

export function addressesOf(config: Config): Addresses {
  return Object.fromEntries(config.nodes.map(({ name, address }) => [name, address]));
}

function findConflict(settings: CheckedSettings, nodes: readonly NodeConfig[]): string | undefined {
  for (const role of ['acceptor', 'coordinator', 'data'] as const) {
    if (!nodes.some(({ roles }) => roles.includes(role))) return `"nodes" must include one with the role "${role}"`;
  }
  for (const node of nodes) {
    const first = nodes.find(({ address }) => address === node.address);
    if (first !== node) return `"nodes.${node.name}.address" must be its own, but ${first?.name} has ${node.address}`;
    if (/^(0\.0\.0\.0|\[::\]):/.test(node.address)) {
      return `"nodes.${node.name}.address" must be one that others can dial; put ${node.address} in "listen"`;
    }
    if (node.certFile !== undefined && !settings.tls) {
      return `"nodes.${node.name}.tls" needs a "tls" section for the whole cluster, such as { "ca": "ca.pem" }`;
    }
  }
  return undefined;
}

function resolveModule(specifier: string, base: string): string | undefined {
  if (specifier.startsWith('file:')) return specifier;
  const file = resolve(base, specifier);
  // Our own modules come from the copy that is running, wherever the configuration lies.
  if (specifier.startsWith('sprintdb/') && !existsSync(file)) return attempt(() => import.meta.resolve(specifier));
  const required = (name: string): string | undefined =>
    attempt(() => pathToFileURL(createRequire(join(base, 'config')).resolve(name)).href);
  const found = required(file) ?? required(specifier);
  // A missing file is reported by whoever loads it. Stopping a cluster must not depend on it.
  if (found !== undefined || /^[./]|\.[cm]?[jt]s$/.test(specifier)) return found ?? pathToFileURL(file).href;
  return attempt(() => import.meta.resolve(specifier));
}

function attempt(find: () => string): string | undefined {
  try {
    return find();
  } catch {
    return undefined;
  }
}
