// Tells the coordinator nodes which request a data node is running, so that they can blame that request if the node
// dies. An ordinary request pays nothing: its `Mark` is written to shared memory, and is sent only in three cases.
//
// 1. The request runs for long or takes much memory. The heartbeat thread then sends the mark.
// 2. The process exits during the request, because of a bug or because a procedure calls `process.exit`.
// 3. The request is an orphan, which means that it may have been running on a node that died. Its mark is sent before
//    it runs, so a request that crashes a node without warning takes down two nodes at most.

import type { Blame, Mark, Suspect } from '../../runtime/blame.js';
import type { NodeId } from '../../runtime/network.js';
import type { SocketNetwork } from '../../runtime/sockets/socket-network.js';
import { HEARTBEATS } from './messages.js';

export class NodeBlame implements Blame {
  /** The `Mark` of the running request. Its age is 0 between requests. */
  readonly running = new Float64Array(new SharedArrayBuffer(2 * Float64Array.BYTES_PER_ELEMENT));
  readonly #network: SocketNetwork;
  readonly #coordinators: readonly NodeId[];
  #culprits: readonly Mark[] = [];
  #announced = false;

  constructor(network: SocketNetwork, coordinators: readonly NodeId[]) {
    this.#network = network;
    this.#coordinators = coordinators;
    process.on('exit', this.#announce);
  }

  begin({ client, ageMs }: Suspect, orphan: boolean): void {
    this.running[0] = ageMs;
    this.running[1] = digestOf(client);
    if (orphan) this.#announce();
  }

  end(): void {
    this.running[0] = 0;
    if (this.#announced) this.#announce();
  }

  isCulprit(suspect: Suspect): boolean {
    for (const mark of this.#culprits)
      if (mark[0] === suspect.ageMs && mark[1] === digestOf(suspect.client)) return true;
    return false;
  }

  learn(culprits: readonly Mark[]): void {
    this.#culprits = culprits;
  }

  close(): void {
    process.off('exit', this.#announce);
  }

  readonly #announce = (): void => {
    const mark = markIn(this.running);
    this.#announced = mark !== undefined;
    for (const node of this.#coordinators) this.#network.send(node, HEARTBEATS, { type: 'running', mark });
    // The request may block or kill this process before the event loop would send the message.
    this.#network.flush();
  };
}

export function markIn([ageMs = 0, digest = 0]: Float64Array): Mark | undefined {
  return ageMs === 0 ? undefined : [ageMs, digest];
}

/** Every client name of one `Database` begins with the same random characters, so a rerun has the same digest. */
function digestOf(client: string): number {
  return (
    (client.charCodeAt(0) << 21) ^ (client.charCodeAt(1) << 14) ^ (client.charCodeAt(2) << 7) ^ client.charCodeAt(3)
  );
}
