// A client's connection to a cluster of processes.

import { realRandom } from '../../runtime/process/real-random.js';
import { dialRuntime } from '../../runtime/sockets/dial-runtime.js';
import { clientName } from '../../runtime/sockets/handshake.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Config } from '../config/config.js';
import { clientCredentials, dialSettings } from '../config/credentials.js';
import { type Connection, FailureSignal } from './connection.js';

/** After one node's refusal, how long the others have to let the client in. */
const SECOND_OPINION_MS = 300;

/** Starts dialling, and does not wait: the cluster may still be starting. */
export async function dialCluster(config: Config, options: { token?: string | undefined } = {}): Promise<Connection> {
  const failure = new FailureSignal();
  const settings = dialSettings(config, clientName(realRandom.token()), clientCredentials(config, options.token));
  const runtime = dialRuntime(settings, (node, { code, reason }) => {
    // One node that is set up wrongly must not fail a client that the rest of the cluster serves.
    runtime.clock.after(SECOND_OPINION_MS, () => {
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
