import type { NodeId } from '../../runtime/network.js';

/** What the checkpointer knows of the data nodes, from their heartbeats. */
export interface ClusterView {
  /** Those that are up. */
  readonly hosts: readonly NodeId[];
  /** Every shard has a server. */
  readonly isServed: boolean;
  /** Some node's copy of a shard has yet to catch up with the log. */
  readonly isLoading: boolean;
}
