// The engine that keeps the log, if it is not the built-in one. Its code is loaded, and its secrets are
// read, only on the nodes that use it.

import type { Config, NodeConfig } from '../config/config.js';
import { etcdCredentials } from '../config/credentials.js';
import type { Engine } from './roles.js';

export async function loadEngine({ etcd, topology }: Config, node: NodeConfig): Promise<Engine | undefined> {
  if (!etcd) return undefined;
  if (!node.roles.includes('coordinator')) return { name: 'etcd' };
  const { Etcd } = await import('../../consensus/etcd/etcd.js');
  const { endpoints, prefix } = etcd;
  const settings = { endpoints, prefix, maxValueBytes: topology.maxProposalBytes, ...etcdCredentials(etcd) };
  return { name: 'etcd', open: (runtime, archive) => new Etcd(runtime, archive, settings) };
}
