// Reads and validates a cluster's configuration. It opens no other file, so a client can load the configuration without
// having the nodes' secrets.

import { existsSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import * as v from 'valibot';
import type { NodeId } from '../../runtime/network.js';
import { isUrl } from '../../runtime/realm.js';
import type { Addresses } from '../../runtime/sockets/address-book.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Topology } from '../topology.js';
import { type EtcdConfig, etcdConfigOf, findEngineConflict } from './consensus.js';
import { findGroupsConflict, groupsIn } from './groups.js';
import { readJson } from './json-file.js';
import { findMulticastConflict } from './multicast.js';
import { findRoundsConflict } from './rounds.js';
import { type CheckedSettings, type ClusterSettings, configSchema, describeIssue } from './schema.js';

export type { ClusterSettings };

export type Role = CheckedSettings['nodes'][string]['roles'][number];

export interface NodeConfig {
  readonly name: NodeId;
  readonly address: string;
  readonly listen: string;
  readonly roles: readonly Role[];
  /** The log group of an acceptor or a coordinator. It is 0 for any other node. */
  readonly group: number;
  /** The only place where the node writes. */
  readonly folder: string;
  readonly certFile: string | undefined;
  readonly keyFile: string | undefined;
}

/** A validated configuration. Every path in it is absolute. */
export interface Config {
  /** The file that it was read from. Undefined if it was given as an object. */
  readonly path: string | undefined;
  readonly name: string;
  readonly topology: Topology;
  /** Undefined when the built-in Paxos keeps the log. */
  readonly etcd: EtcdConfig | undefined;
  readonly nodes: readonly NodeConfig[];
  /** The URLs of the modules that export procedures. */
  readonly procedures: readonly string[];
  readonly logLevel: CheckedSettings['logLevel'];
  readonly slowStatementMs: number;
  readonly tokenFile: string | undefined;
  readonly clientTokenFile: string | undefined;
  readonly tls: Readonly<Record<'caFile' | 'certFile' | 'keyFile', string | undefined>> | undefined;
  readonly trustedNetwork: boolean;
}

/** Paths in a file are relative to that file, and those in an object to the working directory. */
export function loadConfig(source: string | URL | object): Config {
  const given = isUrl(source) ? fileURLToPath(source) : source;
  const path = typeof given === 'string' ? resolve(given) : undefined;
  const invalid = (text: string): SprintError => new SprintError('CONFIG', `${path ?? 'The configuration'}: ${text}.`);
  const parsed = v.safeParse(configSchema, path === undefined ? given : readJson(path), { abortPipeEarly: true });
  if (!parsed.success) throw invalid(parsed.issues.map(describeIssue).join('; '));

  const settings = parsed.output;
  const base = path === undefined ? process.cwd() : dirname(path);
  const locate = (file: string | undefined): string | undefined => file && resolve(base, file);
  const etcd = etcdConfigOf(settings, base);
  // With etcd, an acceptor only stores checkpoints. If no node has that role, the coordinators take it.
  const implied = etcd && !Object.values(settings.nodes).some(({ roles }) => roles.includes('acceptor'));
  const nodes = Object.entries(settings.nodes).map(([name, node]) => ({
    name,
    address: node.address,
    listen: node.listen ?? node.address,
    roles: implied && node.roles.includes('coordinator') ? [...node.roles, 'acceptor' as const] : node.roles,
    group: node.group,
    folder: resolve(base, settings.dataDir, name),
    certFile: locate((node.tls ?? settings.tls)?.cert),
    keyFile: locate((node.tls ?? settings.tls)?.key),
  }));
  const groups = groupsIn(nodes);
  const { termination, shards, standbys, maxProposalBytes, checkpointBytes } = settings;
  const { engine, rounds } = settings.consensus;
  const topology: Topology = {
    termination,
    shards,
    standbys,
    acceptors: groups[0]?.acceptors ?? [],
    coordinators: groups[0]?.coordinators ?? [],
    ...(groups.length > 1 && { groups }),
    dataNodes: nodes.filter(({ roles }) => roles.includes('data')).map(({ name }) => name),
    rounds,
    sites: Object.fromEntries(
      Object.entries(settings.nodes).flatMap(([name, { site }]) => (site ? [[name, site]] : [])),
    ),
    maxProposalBytes,
    checkpointBytes,
    ...(settings.multicast !== 'none' && { multicast: settings.multicast }),
  };
  const conflict =
    findEngineConflict(settings) ??
    findConflict(settings, nodes) ??
    findGroupsConflict(nodes, engine, topology) ??
    findRoundsConflict(rounds, engine, topology) ??
    findMulticastConflict(engine, topology);
  if (conflict) throw invalid(conflict);

  return {
    path,
    name: settings.name,
    topology,
    etcd,
    nodes,
    procedures: [settings.procedures].flat().map((specifier) => {
      const url = resolveModule(specifier, base);
      if (url === undefined) throw invalid(`"procedures" must name a file or an installed package, not "${specifier}"`);
      return url;
    }),
    logLevel: settings.logLevel,
    slowStatementMs: settings.slowStatementMs,
    tokenFile: locate(settings.tokenFile),
    clientTokenFile: locate(settings.clientTokenFile),
    tls: settings.tls && {
      caFile: locate(settings.tls.ca),
      certFile: locate(settings.tls.cert),
      keyFile: locate(settings.tls.key),
    },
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
  // A `sprintdb/` module comes from the running copy of SprintDB, wherever the configuration file is.
  if (specifier.startsWith('sprintdb/') && !existsSync(file)) return tryResolve(() => import.meta.resolve(specifier));
  // The path keeps its symbolic links, so that a deploy finds the file to which they lead by then.
  if (existsSync(file) && statSync(file).isFile()) return pathToFileURL(file).href;
  const required = (name: string): string | undefined =>
    tryResolve(() => pathToFileURL(createRequire(join(base, 'config')).resolve(name)).href);
  const found = required(file) ?? required(specifier);
  // A missing file is reported only when it is loaded, so that a cluster can still be stopped without it.
  if (found !== undefined || /^[./]|\.[cm]?[jt]s$/.test(specifier)) return found ?? pathToFileURL(file).href;
  return tryResolve(() => import.meta.resolve(specifier));
}

function tryResolve(find: () => string): string | undefined {
  try {
    return find();
  } catch {
    return undefined;
  }
}
