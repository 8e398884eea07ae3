// Connects a client to a cluster whose nodes are other processes.

import { realRandom } from '../../runtime/process/real-random.js';
import { dialRuntime } from '../../runtime/sockets/dial-runtime.js';
import { clientName } from '../../runtime/sockets/handshake.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Config } from '../config/config.js';
import { clientCredentials, dialSettings } from '../config/credentials.js';
import { type ClusterConnection, FailureSignal } from './connection.js';

/** After one node has refused the client, the others have this long to accept it before the connection fails. */
const REFUSAL_GRACE_MS = 300;

/** Starts connecting and returns at once, because the cluster may still be starting. */
export async function dialCluster(
  config: Config,
  options: { token?: string | undefined; clientName?: string } = {},
): Promise<ClusterConnection> {
  const failure = new FailureSignal();
  const settings = dialSettings(
    config,
    clientName(realRandom.token(), options.clientName),
    clientCredentials(config, options.token),
  );
  const runtime = dialRuntime(settings, (node, { code, reason }) => {
    // One misconfigured node must not fail a client that the rest of the cluster serves.
    runtime.clock.after(REFUSAL_GRACE_MS, () => {
      if (runtime.network.connectedPeers().length > 0) return;
      const address = settings.addresses[node] ?? 'the address that the cluster gave';
      failure.raise(new SprintError(code, `Cannot connect to ${node} at ${address}: ${reason}`));
    });
  });
  for (const coordinator of config.topology.coordinators) runtime.network.connect(coordinator);
  return {
    runtime,
    topology: config.topology,
    onFailure: (listener) => failure.listen(listener),
    close: async () => runtime.close(),
  };
}
