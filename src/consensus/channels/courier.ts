// The leader's half of the channels between log groups. A courier lasts for one term of leadership. It sends what the
// outboxes hold until the peers acknowledge it, and collects what the peers send until its owner proposes that to the
// log. Nothing here is needed for safety: it sends only decided state, and `Channels` drops repeats.

import * as v from 'valibot';
import type { NodeId, Service } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { type Channels, type Packet, packetSchema } from './channels.js';

const TICK_MS = 100;
/** How many entries of one channel may be sent and not acknowledged, and so how many wait for the receiver's log. */
export const CHANNEL_WINDOW = 4096;
/** An upper bound on the stored size of a packet without its entries. */
export const PACKET_OVERHEAD_BYTES = 48;

export interface ChannelMessage<Entry> {
  readonly packet: Packet<Entry>;
  /** The sender has seen no progress for a while. The packet starts at the first entry that is not acknowledged. */
  readonly isRepeat: boolean;
  readonly seal?: string | undefined;
}

export function channelService<Entry>(name: string, entry: v.GenericSchema<Entry>): Service<ChannelMessage<Entry>> {
  const schema = v.object({ packet: packetSchema(entry), isRepeat: v.boolean(), seal: v.optional(v.string()) });
  return { name, senders: 'nodes', schema };
}

export interface CourierOptions<Entry> {
  readonly service: Service<ChannelMessage<Entry>>;
  readonly group: number;
  readonly groups: readonly { readonly coordinators: readonly NodeId[] }[];
  /** The state after the decided records. */
  readonly channels: Channels<Entry>;
  /** An upper bound on the stored size of an entry. */
  sizeOf(entry: Entry): number;
  /** Called when `hasInput` may have become true. */
  onInput(): void;
  /** If given, only couriers with the same seal hear each other. */
  readonly seal?: string | undefined;
}

interface Peer<Entry> {
  readonly group: number;
  readonly coordinators: readonly NodeId[];
  /** The node that last spoke for the group. While it is unknown, messages go to all coordinators. */
  leader: NodeId | undefined;
  /** How many of our entries we have sent, and how many the peer says it has. Our log learns the latter later. */
  sent: number;
  heard: number;
  /** `heard` at the last tick, if entries were waiting then. */
  heardAtTick: number | undefined;
  /** How many of the peer's entries we have told it that we have. */
  told: number;
  /** The peer's entries that wait to be proposed. They are numbered from `inboxFirst`. */
  inbox: Entry[];
  inboxFirst: number;
  /** The acknowledgement has waited long enough for an instance that is proposed anyway. */
  isAcknowledgementDue: boolean;
}

export class Courier<Entry> {
  readonly #runtime: Pick<Runtime, 'clock' | 'network'>;
  readonly #options: CourierOptions<Entry>;
  readonly #peers: Peer<Entry>[];
  readonly #stops: Cancel[];

  constructor(runtime: Pick<Runtime, 'clock' | 'network'>, options: CourierOptions<Entry>) {
    this.#runtime = runtime;
    this.#options = options;
    this.#peers = options.groups.flatMap(({ coordinators }, group) => {
      if (group === options.group) return [];
      const { acknowledged, received } = options.channels.with(group);
      const sending = { leader: undefined, sent: acknowledged, heard: acknowledged, heardAtTick: undefined };
      const receiving = { told: received, inbox: [], inboxFirst: received, isAcknowledgementDue: false };
      return [{ group, coordinators, ...sending, ...receiving }];
    });
    this.#stops = [
      runtime.network.listen(options.service, (from, message) => this.#receive(from, message)),
      runtime.clock.every(TICK_MS, () => this.#tick()),
    ];
  }

  /** Whether `take` has something that is worth an instance of its own. */
  get hasInput(): boolean {
    return this.#peers.some((peer) => peer.inbox.length > 0 || peer.isAcknowledgementDue);
  }

  /** Removes and returns packets that take at most `roomBytes` together. Propose them, and `accept` them once decided. */
  take(roomBytes: number): Packet<Entry>[] {
    const packets: Packet<Entry>[] = [];
    let leftBytes = roomBytes;
    for (const peer of this.#peers) {
      if (peer.inbox.length === 0 && !peer.isAcknowledgementDue) continue;
      let sizeBytes = PACKET_OVERHEAD_BYTES;
      let length = 0;
      for (const entry of peer.inbox) {
        const entryBytes = this.#options.sizeOf(entry);
        if (sizeBytes + entryBytes > leftBytes) break;
        sizeBytes += entryBytes;
        length++;
      }
      if (sizeBytes > leftBytes || (length === 0 && !peer.isAcknowledgementDue)) continue;
      const entries = peer.inbox.splice(0, length);
      packets.push({ from: peer.group, first: peer.inboxFirst, entries, received: peer.heard });
      peer.inboxFirst += length;
      peer.isAcknowledgementDue = false;
      leftBytes -= sizeBytes;
    }
    // The peers take turns at being first, so that a busy one cannot fill every instance.
    this.#peers.push(...this.#peers.splice(0, 1));
    return packets;
  }

  /** Sends new entries and acknowledgements. Call it after applying decided records, and once at the start. */
  flush(): void {
    for (const peer of this.#peers) this.#send(peer, false);
  }

  close(): void {
    for (const stop of this.#stops) stop();
  }

  #receive(from: NodeId, { packet, isRepeat, seal }: ChannelMessage<Entry>): void {
    const peer = this.#peers.find(({ group }) => group === packet.from);
    if (peer === undefined || !peer.coordinators.includes(from) || seal !== this.#options.seal) return;
    peer.leader = from;
    peer.heard = Math.max(peer.heard, packet.received);
    const { received } = this.#options.channels.with(peer.group);
    // What was taken may have been lost with its instance, so a repeat starts again from what is decided.
    if (isRepeat || peer.inboxFirst < received) {
      peer.inbox = isRepeat ? [] : peer.inbox.slice(received - peer.inboxFirst);
      peer.inboxFirst = received;
    }
    const known = peer.inboxFirst + peer.inbox.length - packet.first;
    if (known >= 0) peer.inbox.push(...packet.entries.slice(known, known + CHANNEL_WINDOW - peer.inbox.length));
    if (packet.entries.length > 0 && packet.first < received) peer.told = packet.first;
    this.#send(peer, false);
    if (peer.inbox.length > 0) this.#options.onInput();
  }

  #tick(): void {
    for (const peer of this.#peers) {
      const { acknowledged, outbox } = this.#options.channels.with(peer.group);
      const isWaiting = peer.heard < acknowledged + outbox.length;
      if (isWaiting && peer.heardAtTick === peer.heard) this.#send(peer, true);
      peer.heardAtTick = isWaiting ? peer.heard : undefined;
      peer.isAcknowledgementDue = peer.heard > acknowledged && outbox.length > 0;
    }
    if (this.hasInput) this.#options.onInput();
  }

  #send(peer: Peer<Entry>, isRepeat: boolean): void {
    const { service, group, channels, seal } = this.#options;
    const { acknowledged, outbox, received } = channels.with(peer.group);
    peer.heard = Math.max(peer.heard, acknowledged);
    if (isRepeat) peer.leader = undefined;
    const first = isRepeat ? peer.heard : Math.max(peer.sent, peer.heard);
    const entries = outbox.slice(first - acknowledged, peer.heard + CHANNEL_WINDOW - acknowledged);
    if (entries.length === 0 && peer.told === received) return;
    peer.sent = first + entries.length;
    peer.told = received;
    const message = { packet: { from: group, first, entries, received }, isRepeat, seal };
    for (const node of peer.leader === undefined ? peer.coordinators : [peer.leader]) {
      this.#runtime.network.send(node, service, message);
    }
  }
}
