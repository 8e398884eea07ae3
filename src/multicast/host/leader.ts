// A host's work from the moment that it leads the multicast log and has applied all of it, until it is deposed. It admits
// clients' messages, packs records into instances, applies the decided ones, and sends what comes of them.

import { Courier } from '../../consensus/channels/courier.js';
import type { Leadership } from '../../consensus/consensus.js';
import { store } from '../../log-service/stored-format.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { destinationsOf, type Envelope, fits, nameOf, RECORD_BYTES, sizeOf } from '../envelope.js';
import { entryService, hostService, type MulticastOptions, senderService, type ToHost } from '../messages.js';
import type { ProtocolRules } from '../protocols/protocol.js';
import { PROTOCOLS } from '../protocols/protocols.js';
import type { Entry, MulticastRecord, Submission } from '../records.js';
import type { Listeners } from './listeners.js';
import type { Replica } from './replica.js';

/** While this many instances are undecided, records wait, so instances grow with the load. */
const MAX_INSTANCES = 8;
/** A group is full when this many messages wait in its protocol, or twice as many in one channel. */
export const MAX_HELD = 4096;
const MAX_QUEUED = 4096;
const FULL_NOTICE_MS = 100;
/** How long another group counts as full after it has said so. */
const FULL_FOR_MS = 5 * FULL_NOTICE_MS;

export interface HostOptions extends MulticastOptions {
  readonly group: number;
  readonly maxValueBytes: number;
  /** How far the ticks of `optimistic` lag behind the clock: its waiting window. */
  readonly windowMs?: number | undefined;
}

export interface Term {
  readonly leadership: Leadership;
  readonly replica: Replica;
  readonly listeners: Listeners;
}

interface Queued {
  readonly record: MulticastRecord;
  /** The client that is told when the record is decided. */
  readonly client?: NodeId;
}

interface Proposal {
  readonly items: readonly Queued[];
  readonly value: Uint8Array;
  isDecided: boolean;
}

export class MulticastLeader {
  readonly #runtime: Runtime;
  readonly #options: HostOptions;
  readonly #rules: ProtocolRules;
  readonly #term: Term;
  readonly #courier: Courier<Entry>;
  /** A record replaces a waiting one with the same key, which it repeats or supersedes. */
  readonly #queue = new Map<string, Queued>();
  /** In the order of their instances. The first is for `replica.next`. */
  readonly #proposals: Proposal[] = [];
  readonly #fullUntilMs: number[] = [];
  readonly #stops: Cancel[];
  #isPacking = false;
  #isClosed = false;

  constructor(runtime: Runtime, options: HostOptions, term: Term) {
    const { clock, meter } = runtime;
    const { protocol, group, groups, windowMs = 0 } = options;
    this.#runtime = runtime;
    this.#options = options;
    this.#rules = PROTOCOLS[protocol];
    this.#term = term;
    this.#courier = new Courier(runtime, {
      service: entryService,
      group,
      groups,
      channels: term.replica.channels,
      sizeOf: ({ envelope }) => bytesWith(envelope),
      onInput: () => this.#packSoon(),
    });
    this.#stops = [
      clock.every(FULL_NOTICE_MS, () => this.#warnIfFull()),
      meter.gauge('multicast_pending', () => term.replica.protocol.held),
    ];
    const tick = (): void =>
      this.#enqueue('tick', { record: { type: 'tick', wallMs: Math.floor(clock.wallMs() - windowMs) } });
    if (this.#rules.tickMs) this.#stops.push(clock.every(this.#rules.tickMs, tick));
    this.#courier.flush();
    this.#deliver(term.listeners.shards);
  }

  submit(client: NodeId, submission: Submission): void {
    const { envelope } = submission;
    const { group, groups, maxValueBytes } = this.#options;
    const destinations = destinationsOf(envelope.message, groups.length);
    if (!fits(envelope.message, maxValueBytes) || !this.#rules.entrances(destinations).includes(group)) return;
    if (!this.#term.replica.senders.isNew(envelope)) this.#acknowledge([{ record: submission, client }]);
    else if (this.#hasRoomFor(submission, destinations))
      this.#enqueue(nameOf(envelope), { record: submission, client });
    else this.#runtime.meter.count('multicast_refusals');
  }

  receive(message: ToHost): void {
    if (message.type === 'guess') {
      this.#enqueue(`guess ${message.from}`, { record: message });
    } else if (message.type === 'full') {
      if (message.from < this.#options.groups.length)
        this.#fullUntilMs[message.from] = this.#runtime.clock.nowMs() + FULL_FOR_MS;
    } else {
      for (const receipt of message.receipts) {
        if (!this.#term.replica.mailboxes.wouldShrink(receipt)) continue;
        this.#enqueue(`receipt ${receipt.shard}`, { record: { type: 'receipt', receipt } });
      }
      this.#deliver(message.receipts.map(({ shard }) => shard));
    }
  }

  /** Returns false if the instance decided another proposer's value. This leader must then step down. */
  decided(instance: number, value: Uint8Array): boolean {
    const { replica } = this.#term;
    const proposal = this.#proposals[instance - replica.next];
    if (proposal === undefined || (value !== proposal.value && Buffer.compare(value, proposal.value) !== 0))
      return false;
    proposal.isDecided = true;
    for (let first = this.#proposals[0]; first?.isDecided; first = this.#proposals[0]) {
      this.#proposals.shift();
      replica.applyInstance(recordsOf(first));
      this.#acknowledge(first.items);
    }
    this.#courier.flush();
    this.#deliver(replica.mailboxes.takeChanged());
    this.#packSoon();
    return true;
  }

  close(): void {
    this.#isClosed = true;
    this.#courier.close();
    for (const stop of this.#stops) stop();
  }

  get #isFull(): boolean {
    const { protocol, channels } = this.#term.replica;
    const isLong = (_: unknown, peer: number): boolean => channels.with(peer).outbox.length >= 2 * MAX_HELD;
    return protocol.held >= MAX_HELD || this.#options.groups.some(isLong);
  }

  #hasRoomFor(submission: Submission, destinations: readonly number[]): boolean {
    const { senders, mailboxes } = this.#term.replica;
    const nowMs = this.#runtime.clock.nowMs();
    if (this.#queue.size >= MAX_QUEUED || this.#isFull || !senders.hasRoomFor(submission)) return false;
    if (destinations.some((group) => (this.#fullUntilMs[group] ?? 0) > nowMs)) return false;
    return !submission.envelope.message.parts.some((part) => mailboxes.isFull(part));
  }

  /** A group must take whatever the others admit, or they could wait for each other for ever. So it asks them to stop. */
  #warnIfFull(): void {
    const { group, groups } = this.#options;
    if (!this.#isFull) return;
    for (const peer of groups.keys()) if (peer !== group) this.#tell(peer, { type: 'full', from: group });
  }

  #tell(group: number, message: ToHost): void {
    for (const node of this.#options.groups[group]?.coordinators ?? []) {
      this.#runtime.network.send(node, hostService, message);
    }
  }

  #enqueue(key: string, item: Queued): void {
    this.#queue.set(key, item);
    this.#packSoon();
  }

  get #mayPropose(): boolean {
    return (
      !this.#isClosed && this.#proposals.length < MAX_INSTANCES && (this.#queue.size > 0 || this.#courier.hasInput)
    );
  }

  #packSoon(): void {
    if (this.#isPacking || !this.#mayPropose) return;
    this.#isPacking = true;
    this.#runtime.clock.defer(() => {
      this.#isPacking = false;
      while (this.#mayPropose && this.#propose(this.#takeItems()));
      if (!this.#isClosed) this.#deliver([]);
    });
  }

  /** Packets come first, since they finish messages, and clients only start new ones. */
  #takeItems(): Queued[] {
    const items: Queued[] = [];
    let roomBytes = this.#options.maxValueBytes - 16;
    for (const packet of this.#courier.take(roomBytes - 16 * this.#options.groups.length)) {
      items.push({ record: { type: 'packet', packet } });
      roomBytes -= packet.entries.reduce((sizeBytes, { envelope }) => sizeBytes + bytesWith(envelope), RECORD_BYTES);
    }
    for (const [key, item] of this.#queue) {
      roomBytes -= bytesWith(item.record.type === 'submit' ? item.record.envelope : undefined);
      if (roomBytes < 0) break;
      items.push(item);
      this.#queue.delete(key);
    }
    return items;
  }

  #propose(items: readonly Queued[]): boolean {
    if (items.length === 0) return false;
    const { leadership, replica } = this.#term;
    const records = recordsOf({ items });
    const value = store(records);
    leadership.propose(replica.next + this.#proposals.length, value);
    this.#proposals.push({ items, value, isDecided: false });
    for (const [group, guess] of replica.protocol.forecast?.(records) ?? []) this.#tell(group, guess);
    this.#runtime.meter.count('multicast_instances');
    return true;
  }

  #acknowledge(items: readonly Queued[]): void {
    const { forgottenMs } = this.#term.replica.senders;
    const bySender = new Map<string, { client: NodeId; sequences: number[] }>();
    for (const { record, client } of items) {
      if (record.type !== 'submit' || client === undefined) continue;
      const { sender, sequence } = record.envelope;
      if (!bySender.has(sender)) bySender.set(sender, { client, sequences: [] });
      bySender.get(sender)?.sequences.push(sequence);
    }
    for (const [sender, { client, sequences }] of bySender) {
      this.#runtime.network.send(client, senderService, { group: this.#options.group, sender, sequences, forgottenMs });
    }
  }

  /** Sends these shards their letters, and any shard those that the protocol foresees. */
  #deliver(shards: Iterable<number>): void {
    const { replica, listeners } = this.#term;
    const foreseen = replica.protocol.foresee?.(this.#proposals.flatMap(recordsOf)) ?? [];
    const early = replica.mailboxes.preview(foreseen.map(({ message }) => message));
    for (const shard of new Set([...shards, ...early.keys()])) {
      const letters = replica.mailboxes.lettersFor(shard);
      const more = early.get(shard);
      listeners.send(shard, more ? [...letters, ...more] : letters);
    }
  }
}

function recordsOf({ items }: Pick<Proposal, 'items'>): MulticastRecord[] {
  return items.map(({ record }) => record);
}

function bytesWith(envelope: Envelope | undefined): number {
  return RECORD_BYTES + (envelope ? sizeOf(envelope.message) : 0);
}
