import type { Topology } from '../cluster/topology.js';
import type { ClientRuntime } from '../runtime/runtime.js';
import type { ClusterClient } from '../transaction-manager/requests/cluster-client.js';

/** The database that is being copied, as its client sees it. */
export interface Source {
  readonly runtime: ClientRuntime;
  readonly topology: Topology;
  readonly client: ClusterClient;
}
