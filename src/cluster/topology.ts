import type { LogGroup } from '../consensus/log-groups.js';
import type { RoundsMode } from '../consensus/rounds/mode-names.js';
import type { TerminationMode } from '../log-service/log-service.js';
import type { MulticastOptions } from '../multicast/messages.js';
import type { MulticastProtocol } from '../multicast/multicast.js';
import type { NodeId } from '../runtime/network.js';

/** A cluster as its roles see it. It has no addresses or paths, so it describes embedded and simulated clusters too. */
export interface Topology {
  readonly termination: TerminationMode;
  /** The number of shards that the database was created with. The catalog has the present number. */
  readonly shards: number;
  /** How many warm copies of each shard follow the log on other data nodes. */
  readonly standbys: number;
  /** These two are those of log group 0, which also runs the supervisor, the directory and the cut maker. */
  readonly acceptors: readonly NodeId[];
  readonly coordinators: readonly NodeId[];
  /** Every log group, group 0 included. It is absent if there is only one. */
  readonly groups?: readonly LogGroup[];
  readonly dataNodes: readonly NodeId[];
  /** How the coordinated log agrees. The default is `classic`. */
  readonly rounds?: RoundsMode;
  /** The site of each node that names one. The other nodes share one site. */
  readonly sites?: Readonly<Record<NodeId, string>>;
  /** The largest value of one consensus instance. */
  readonly maxProposalBytes: number;
  /** The log may grow by this much, or by a quarter of the data's size if that is more, between checkpoints. */
  readonly checkpointBytes: number;
  /** The protocol that orders `callAll`. Absent if calls are not ordered. */
  readonly multicast?: MulticastProtocol | undefined;
}

export function groupsOf(topology: Pick<Topology, 'acceptors' | 'coordinators' | 'groups'>): readonly LogGroup[] {
  return topology.groups ?? [{ acceptors: topology.acceptors, coordinators: topology.coordinators }];
}

/** Undefined if calls are not ordered. */
export function multicastOf(topology: Topology): MulticastOptions | undefined {
  return topology.multicast && { protocol: topology.multicast, groups: groupsOf(topology) };
}

export function allCoordinators(topology: Pick<Topology, 'acceptors' | 'coordinators' | 'groups'>): NodeId[] {
  return groupsOf(topology).flatMap(({ coordinators }) => coordinators);
}

export function allAcceptors(topology: Pick<Topology, 'acceptors' | 'coordinators' | 'groups'>): NodeId[] {
  return groupsOf(topology).flatMap(({ acceptors }) => acceptors);
}
