// Fits the Byzantine engine to a node's roles. No configuration can name it: only a private cluster passes it in.

import { ByzantineLog, type ByzantineOptions } from '../../consensus/byzantine/byzantine-log.js';
import { ByzantineSubmitter } from '../../consensus/byzantine/byzantine-submitter.js';
import type { NodeId } from '../../runtime/network.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Topology } from '../topology.js';
import type { ConsensusEngine } from './roles.js';

/** What one node must be told beyond the topology. */
export type ByzantineSettings = Pick<ByzantineOptions, 'mode' | 'keys' | 'isNew'>;

export function byzantineEngine(topology: Topology, self: NodeId, settings: ByzantineSettings): ConsensusEngine {
  const { acceptors, coordinators, dataNodes: submitters, maxProposalBytes: maxInstanceBytes } = topology;
  const options = { ...settings, acceptors, submitters, maxInstanceBytes };
  let log: ByzantineLog | undefined;
  const open = (runtime: Runtime): ByzantineLog => {
    log ??= new ByzantineLog(runtime, options);
    return log;
  };
  return {
    name: settings.mode,
    submitter: (runtime) => new ByzantineSubmitter(runtime, options),
    ...(coordinators.includes(self) && { open, follower: open }),
  };
}
