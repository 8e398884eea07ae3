// A coordinator node's end of the sidelines. It passes clients' inquiries to busy data nodes and the replies back, and
// tells those nodes which clients have gone. Every client connects to every coordinator node.

import { INSPECTION_REPLIES, RELAYS } from '../../protocol/inspection-messages.js';
import type { NodeId } from '../../runtime/network.js';
import type { Clock } from '../../runtime/runtime.js';
import { isClient } from '../../runtime/sockets/handshake.js';
import type { SocketNetwork } from '../../runtime/sockets/socket-network.js';
import { FROM_SIDELINE, sidelineOf, TO_SIDELINE } from './messages.js';

const MAX_GONE = 10_000;
/** A client that is cut off only from the coordinator nodes is still alive, so it does not count as gone for ever. */
const GONE_MS = 60_000;

/** The relay runs until the network closes. */
export function startRelay(network: SocketNetwork, clock: Clock): void {
  const goneAtMs = new Map<NodeId, number>();
  const hasGone = (client: NodeId): boolean =>
    clock.nowMs() - (goneAtMs.get(client) ?? Number.NEGATIVE_INFINITY) < GONE_MS &&
    !network.connectedPeers().includes(client);

  network.onDisconnect((peer) => {
    if (!isClient(peer)) return;
    goneAtMs.delete(peer);
    const [oldest] = goneAtMs.set(peer, clock.nowMs()).keys();
    if (goneAtMs.size > MAX_GONE && oldest !== undefined) goneAtMs.delete(oldest);
  });
  network.listen(RELAYS, (client, { node, inquiry }) => {
    network.send(sidelineOf(node), TO_SIDELINE, { type: 'inquiry', client, inquiry });
  });
  network.listen(FROM_SIDELINE, (sideline, message) => {
    const { client } = message;
    if (message.type === 'reply') network.send(client, INSPECTION_REPLIES, message.reply);
    else if (hasGone(client)) network.send(sideline, TO_SIDELINE, { type: 'gone', client, coordinator: network.self });
  });
}
