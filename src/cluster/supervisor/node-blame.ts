// How a data node tells the coordinator nodes which request it is running, at no cost to an ordinary one. The mark of
// that request lies in shared memory, and is sent only in three cases:
//
// 1. The request loops or eats memory. The sideline thread sends it.
// 2. The process exits during the request, by a bug of ours or a procedure's wish.
// 3. The request is an orphan. A crash that gives no warning thus takes two nodes, and no more.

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
    // There may be no end to this turn.
    this.#network.flush();
  };
}

export function markIn([ageMs = 0, digest = 0]: Float64Array): Mark | undefined {
  return ageMs === 0 ? undefined : [ageMs, digest];
}

/** A Database's lanes begin with its random name. */
function digestOf(client: string): number {
  return (
    (client.charCodeAt(0) << 21) ^ (client.charCodeAt(1) << 14) ^ (client.charCodeAt(2) << 7) ^ client.charCodeAt(3)
  );
}
