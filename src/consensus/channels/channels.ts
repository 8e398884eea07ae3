// The replicated half of the channels between log groups. A group's state machine holds one `Channels`, and changes it
// only while it applies decided records, so every replica has the same. An entry that one group sends reaches the other
// once and in order, whoever leads: the receiver logs it, and counts it only directly after its predecessor.
// The keys of the schemas below are part of the stored format.

import * as v from 'valibot';
import { count } from '../../runtime/shapes.js';

/** Consecutive entries from the group `from`, numbered from `first`. It is both a message and a record of the log. */
export interface Packet<Entry> {
  readonly from: number;
  readonly first: number;
  readonly entries: Entry[];
  /** How many entries of the opposite direction the sender has received. */
  readonly received: number;
}

/** Both directions between this group and one other. */
export interface Channel<Entry> {
  /** How many entries the peer has acknowledged. `outbox` holds the later ones. */
  acknowledged: number;
  outbox: Entry[];
  received: number;
}

export function packetSchema<Entry>(entry: v.GenericSchema<Entry>) {
  return v.object({ from: count, first: count, entries: v.array(entry), received: count });
}

/** The schema of what `Channels.snapshot` returns. */
export function channelsSchema<Entry>(entry: v.GenericSchema<Entry>) {
  return v.array(v.object({ acknowledged: count, outbox: v.array(entry), received: count }));
}

export class Channels<Entry> {
  /** By the number of the peer. The owner bounds the outboxes, by refusing new work while they are long. */
  readonly #channels: Channel<Entry>[];

  constructor(groups: number, snapshot: readonly Channel<Entry>[] = []) {
    this.#channels = Array.from({ length: groups }, (_, peer) =>
      copy(snapshot[peer] ?? { acknowledged: 0, outbox: [], received: 0 }),
    );
  }

  with(peer: number): Readonly<Channel<Entry>> {
    return this.#channel(peer);
  }

  /** The entry must not be modified afterwards. */
  send(to: number, entry: Entry): void {
    this.#channel(to).outbox.push(entry);
  }

  /** Applies a decided packet, and returns those of its entries that are next in order. */
  accept({ from, first, entries, received }: Packet<Entry>): readonly Entry[] {
    const channel = this.#channel(from);
    if (received > channel.acknowledged) {
      channel.acknowledged += channel.outbox.splice(0, received - channel.acknowledged).length;
    }
    if (first > channel.received) return [];
    const fresh = entries.slice(channel.received - first);
    channel.received += fresh.length;
    return fresh;
  }

  snapshot(): Channel<Entry>[] {
    return this.#channels.map(copy);
  }

  #channel(peer: number): Channel<Entry> {
    const channel = this.#channels[peer];
    if (channel === undefined) throw new RangeError(`There is no log group ${peer}.`);
    return channel;
  }
}

function copy<Entry>(channel: Channel<Entry>): Channel<Entry> {
  return { ...channel, outbox: [...channel.outbox] };
}
