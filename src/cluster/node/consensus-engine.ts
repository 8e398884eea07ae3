// Loads the consensus engine, if the configuration names one other than the built-in Paxos. Only the nodes that talk to
// the engine load its code and read its secrets.

import type { Config, NodeConfig } from '../config/config.js';
import { etcdCredentials } from '../config/credentials.js';
import type { ConsensusEngine } from './roles.js';

export async function loadEngine({ etcd, topology }: Config, node: NodeConfig): Promise<ConsensusEngine | undefined> {
  if (!etcd) return undefined;
  if (!node.roles.includes('coordinator')) return { name: 'etcd' };
  const { Etcd } = await import('../../consensus/etcd/etcd.js');
  const { endpoints, prefix } = etcd;
  const settings = { endpoints, prefix, maxValueBytes: topology.maxProposalBytes, ...etcdCredentials(etcd) };
  return { name: 'etcd', open: (runtime, archive) => new Etcd(runtime, archive, settings) };
}
