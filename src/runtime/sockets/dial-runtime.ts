// The runtime of a process or thread that opens connections and accepts none: a client, or a node's second thread.

import type { NodeId } from '../network.js';
import { RealClock } from '../process/real-clock.js';
import { realRandom } from '../process/real-random.js';
import { silentLogger, silentMeter } from '../process/silence.js';
import { WorkQueue } from '../process/work-queue.js';
import type { ClientRuntime } from '../runtime.js';
import type { Refusal } from './handshake.js';
import { type DialSettings, SocketNetwork } from './socket-network.js';

export interface DialRuntime extends ClientRuntime {
  readonly network: SocketNetwork;
  close(): void;
}

/**
 * A node's thread is named "<node>/<thread>". It is a separate peer, whose connection closes independently of the
 * node's.
 */
export function dialRuntime(
  settings: DialSettings,
  onRefusal: (peer: NodeId, refusal: Refusal) => void = () => {},
): DialRuntime {
  const queue = new WorkQueue();
  const clock = new RealClock(queue);
  let identity: string | undefined;
  const network = new SocketNetwork(settings, {
    queue,
    clock,
    logger: silentLogger,
    meter: silentMeter,
    identity: () => identity,
    onIdentity: (learned) => {
      identity = learned;
    },
    onRefusal,
  });
  return {
    clock,
    random: realRandom,
    network,
    close: () => {
      network.close();
      clock.stop();
    },
  };
}
