// The state machine of one group's multicast log: the protocol, with the channels, the table of senders and the
// mailboxes that every protocol needs. Its state depends on the decided instances alone.

import { type Channel, Channels } from '../../consensus/channels/channels.js';
import { unreachable } from '../../runtime/invariant.js';
import type { Meter } from '../../runtime/runtime.js';
import { delivererOf, type Group, type Protocol, type ProtocolRules } from '../protocols/protocol.js';
import type { Entry, MulticastRecord } from '../records.js';
import { Mailboxes, type MailboxesState } from './mailboxes.js';
import { Senders, type SendersState } from './senders.js';

export interface ReplicaState {
  readonly next: number;
  readonly channels: readonly Channel<Entry>[];
  readonly senders: SendersState;
  readonly mailboxes: MailboxesState;
  readonly protocol: unknown;
}

export class Replica {
  readonly channels: Channels<Entry>;
  readonly senders: Senders;
  readonly mailboxes: Mailboxes;
  readonly protocol: Protocol;
  #next: number;

  constructor(
    rules: ProtocolRules,
    { self, count }: Pick<Group, 'self' | 'count'>,
    meter: Meter,
    saved?: ReplicaState,
  ) {
    this.#next = saved?.next ?? 0;
    this.channels = new Channels(count, saved?.channels);
    this.senders = new Senders(saved?.senders);
    this.mailboxes = new Mailboxes((shard) => delivererOf(rules, shard, count) === self, saved?.mailboxes);
    const group: Group = {
      self,
      count,
      send: (to, entry) => this.channels.send(to, entry),
      backlog: (to) => this.channels.with(to).outbox.length,
      deliver: ({ message }) => this.mailboxes.add(message),
      witness: (envelope) => this.senders.add(envelope),
      note: (name) => meter.count(name),
    };
    this.protocol = rules.start(group, saved?.protocol);
  }

  /** The first instance that has not been applied. */
  get next(): number {
    return this.#next;
  }

  applyInstance(records: readonly MulticastRecord[]): void {
    for (const record of records) this.#apply(record);
    this.protocol.settle?.();
    this.#next++;
  }

  /** It shares objects with the live state, so encode it at once. */
  snapshot(): ReplicaState {
    return {
      next: this.#next,
      channels: this.channels.snapshot(),
      senders: this.senders.snapshot(),
      mailboxes: this.mailboxes.snapshot(),
      protocol: this.protocol.snapshot?.(),
    };
  }

  #apply(record: MulticastRecord): void {
    switch (record.type) {
      case 'submit':
        if (!this.senders.isNew(record.envelope)) return;
        this.senders.add(record.envelope, record.floor);
        return this.protocol.submit(record.envelope);
      case 'packet':
        for (const entry of this.channels.accept(record.packet)) this.protocol.receive?.(record.packet.from, entry);
        return;
      case 'guess':
        return this.protocol.guess?.(record);
      case 'tick':
        return this.protocol.tick?.(record.wallMs);
      case 'receipt':
        return this.mailboxes.acknowledge(record.receipt);
      default:
        return unreachable(record);
    }
  }
}
