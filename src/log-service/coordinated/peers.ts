// A ledger's side of the channels to the other log groups' ledgers. Like the ledger, it is a pure function of the log.
//
// The groups first introduce themselves (rule 9). Each logs a random identity and sends it to every peer, which answers
// with a welcome that repeats it. A channel delivers its first entry only once, so a peer welcomes only one identity. A
// group that has lost all its disks is therefore never welcomed again, and serves no empty shard in place of a full one.

import * as v from 'valibot';
import { Channels, channelsSchema, type Packet } from '../../consensus/channels/channels.js';
import type { GroupPlace } from '../../consensus/log-groups.js';
import { count } from '../../runtime/shapes.js';
import { type Entry, entrySchema, type TerminationEntry } from './records.js';

/** A channel with this many entries takes no new vote. Changing the number would change the outcomes of stored logs. */
const MAX_OUTBOX_ENTRIES = 8192;

export const peersSchema = v.object({
  group: count,
  groups: count,
  /** It is empty until the group's first leader has logged one. */
  identity: v.string(),
  welcomedBy: v.array(count),
  /** A peer that remembers an earlier group of this number, or null. */
  refusedBy: v.nullable(count),
  /** The latest incarnation that is known of each shard of another group that has been replaced. */
  incarnations: v.array(v.tuple([count, count])),
  channels: channelsSchema(entrySchema),
});

export type StoredPeers = v.InferOutput<typeof peersSchema>;

export function emptyPeers({ group, groups }: GroupPlace): StoredPeers {
  return { group, groups, identity: '', welcomedBy: [], refusedBy: null, incarnations: [], channels: [] };
}

export class Peers implements GroupPlace {
  readonly group: number;
  readonly groups: number;
  readonly channels: Channels<Entry>;
  readonly incarnations: Map<number, number>;
  #identity: string;
  readonly #welcomedBy: number[];
  #refusedBy: number | null;

  constructor({ group, groups, identity, welcomedBy, refusedBy, incarnations, channels }: StoredPeers) {
    this.group = group;
    this.groups = groups;
    this.channels = new Channels(groups, channels);
    this.incarnations = new Map(incarnations);
    this.#identity = identity;
    this.#welcomedBy = [...welcomedBy];
    this.#refusedBy = refusedBy;
  }

  get hasIdentity(): boolean {
    return this.#identity !== '';
  }

  /** Whether every peer has recorded this group's identity. Until then the group serves no shard. */
  get isWelcome(): boolean {
    return this.#welcomedBy.length === this.groups - 1;
  }

  /** What keeps the group from serving, in words that follow "waiting for". */
  get waitingFor(): string | undefined {
    if (this.isWelcome) return undefined;
    if (this.#refusedBy !== null) {
      return (
        `the data of log group ${this.group}: its log is new, but group ${this.#refusedBy} remembers an earlier one. ` +
        'Put the folders of its log nodes back, or restore a backup into an empty cluster'
      );
    }
    const silent = this.#others.filter((peer) => !this.#welcomedBy.includes(peer));
    return `log group ${silent.join(' and ')} to start, since a new cluster needs all its groups`;
  }

  hasRoomFor(peer: number): boolean {
    return this.channels.with(peer).outbox.length < MAX_OUTBOX_ENTRIES;
  }

  /** Tells every peer whose channel has room. */
  announce(entry: Entry): void {
    for (const peer of this.#others) if (this.hasRoomFor(peer)) this.channels.send(peer, entry);
  }

  identify(identity: string): void {
    if (this.hasIdentity) return;
    this.#identity = identity;
    this.announce(['hello', identity]);
  }

  /** Applies a decided packet, and returns the entries that are for the ledger. */
  accept(packet: Packet<Entry>): TerminationEntry[] {
    const { from } = packet;
    const { acknowledged, outbox } = this.channels.with(from);
    if (packet.received > acknowledged + outbox.length) this.#refusedBy = from;
    const entries: TerminationEntry[] = [];
    for (const entry of this.channels.accept(packet)) {
      if (entry[0] === 'hello') this.channels.send(from, ['welcome', entry[1]]);
      else if (entry[0] !== 'welcome') entries.push(entry);
      else if (entry[1] === this.#identity) this.#welcomedBy.push(from);
      else this.#refusedBy = from;
    }
    // Only a group that has served takes part in transactions, so it can do without these entries.
    return this.isWelcome ? entries : [];
  }

  snapshot(): StoredPeers {
    const { group, groups } = this;
    const introduction = { identity: this.#identity, welcomedBy: [...this.#welcomedBy], refusedBy: this.#refusedBy };
    return { group, groups, ...introduction, incarnations: [...this.incarnations], channels: this.channels.snapshot() };
  }

  get #others(): number[] {
    return Array.from({ length: this.groups }, (_, peer) => peer).filter((peer) => peer !== this.group);
  }
}
