// What the checkpointer knows of the data nodes. The supervisor supplies it, from their heartbeats.

import type { NodeId } from '../../runtime/network.js';

export interface ClusterView {
  /** The data nodes that are up. */
  readonly hosts: readonly NodeId[];
  /** Whether every shard is being served. */
  readonly isServed: boolean;
  /** A number that changes whenever a shard gets a new server. */
  readonly incarnations: number;
  /** Whether a node is loading the shard, and may still need the log before `progress`. */
  isLoadingBelow(shard: number, progress: number): boolean;
}
