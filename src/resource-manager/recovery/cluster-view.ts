import type { NodeId } from '../../runtime/network.js';

/** What the checkpointer knows of the data nodes, from their heartbeats. */
export interface ClusterView {
  /** Those that are up. */
  readonly hosts: readonly NodeId[];
  /** Every shard has a server. */
  readonly isServed: boolean;
  /** A number that changes whenever a shard gets a new server. */
  readonly incarnations: number;
  /** Whether a node is loading the shard, and may still need the log before `progress`. */
  isLoadingBelow(shard: number, progress: number): boolean;
}
