import type { TerminationMode } from '../log-service/log-service.js';
import type { NodeId } from '../runtime/network.js';

/** A cluster as its roles see it. It has no addresses or paths, so it describes embedded and simulated clusters too. */
export interface Topology {
  readonly termination: TerminationMode;
  /** The number of shards that the database was created with. The catalog has the present number. */
  readonly shards: number;
  /** How many warm copies of each shard follow the log on other data nodes. */
  readonly standbys: number;
  readonly acceptors: readonly NodeId[];
  readonly coordinators: readonly NodeId[];
  readonly dataNodes: readonly NodeId[];
  /** The largest value of one consensus instance. */
  readonly maxProposalBytes: number;
  /** The log may grow by this much, or by a quarter of the data's size if that is more, between checkpoints. */
  readonly checkpointBytes: number;
}
