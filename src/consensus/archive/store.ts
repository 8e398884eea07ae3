// A log node's share of the archive: the highest version that it has obtained of each name. It pulls what
// writers offer, and compares notes with its peers to get what it missed or has lost to damage.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { Calls } from '../calls.js';
import type { Head } from '../journal/record.js';
import type { Keeper, Seat } from '../log-node/context.js';
import type { ArchiveEntry } from './archive.js';
import { Shelf } from './checkpoint-store.js';
import { Courier, type Source } from './file-transfer.js';
import { clientService, type Holding, peerService, type Reply, type Request, storeService } from './messages.js';

const UPKEEP_MS = 2000;
const MAX_DOWNLOADS = 16;
/** So that a stalled writer holds up no other. A third waits its turn, or a slow node would never finish one. */
const MAX_DOWNLOADS_OF_A_NAME = 2;
const MAX_NAMES = 4096;

interface Arrival {
  readonly name: string;
  /** By who asked, since an offer is repeated while its file is on the way. */
  readonly waiters: Map<string, (kept: boolean) => void>;
}

export class Store implements Keeper {
  readonly #seat: Seat;
  readonly #shelf: Shelf;
  readonly #courier: Courier;
  readonly #calls: Calls<Reply<'listing'>>;
  /** By content. */
  readonly #arrivals = new Map<string, Arrival>();
  #upkeeps = 0;
  #stopComparing: Cancel | undefined;

  constructor(seat: Seat) {
    const { runtime, retrier, roster } = seat;
    this.#seat = seat;
    this.#shelf = new Shelf(seat);
    this.#courier = new Courier(runtime, retrier, 'store', (content, chunk) => this.#shelf.readChunk(content, chunk));
    this.#calls = new Calls(retrier, runtime.random);
    seat.answer(storeService, (from, message) => this.#receive(from, message));
    seat.own(this.#calls.listen(runtime.network, peerService, roster));
    seat.every(UPKEEP_MS, () => this.#keepUp());
    seat.own(runtime.meter.gauge('archive_size_bytes', () => this.#shelf.sizeBytes));
    seat.own(() => this.#courier.close());
    seat.own(() => this.#shelf.close());
  }

  /** In words that follow "waiting for". */
  get waitingFor(): string | undefined {
    const damaged = this.#shelf.names.filter((name) => this.#shelf.holding(name)?.damaged);
    if (damaged.length > 0) return `a sound copy of its damaged checkpoint of ${damaged.join(', ')}`;
    return this.#shelf.isChecking ? 'its checkpoints to be checked for damage' : undefined;
  }

  /** After `open`. */
  checkAll(): void {
    this.#shelf.checkAll();
  }

  replay(head: Head): void {
    this.#shelf.replay(head);
  }

  restate(): void {
    this.#shelf.restate();
  }

  open(): void {
    this.#shelf.open();
  }

  copyFrom(source: NodeId, done: () => void): Cancel {
    let cancelled = false;
    let endCall: Cancel;
    const compare = (after: string | undefined): void => {
      if (cancelled) return;
      endCall = this.#calls.start(
        (id) =>
          this.#seat.runtime.network.send(source, storeService, {
            type: 'compare',
            id,
            after,
            versions: this.#versions(),
          }),
        (_, { holding }) => {
          if (!holding) {
            endCall();
            done();
            return;
          }
          const asking = endCall;
          this.#adopt(source, holding, () => {
            if (endCall !== asking) return;
            asking();
            compare(holding.entry.name);
          });
        },
      );
    };
    compare(undefined);
    return () => {
      cancelled = true;
      endCall();
    };
  }

  #receive(from: NodeId, message: Request): void {
    const { id } = message;
    if (message.type === 'offer') this.#onOffer(from, message);
    else if (message.type === 'describe') {
      this.#seat.persistThenSend(from, clientService, {
        type: 'listing',
        id,
        holding: this.#shelf.holding(message.name),
      });
    } else this.#seat.persistThenSend(from, peerService, { type: 'listing', id, holding: this.#firstNewer(message) });
  }

  #onOffer(from: NodeId, { id, entry, served }: Request<'offer'>): void {
    const sources: Source[] = served ? [{ node: from, side: 'client' }, ...this.#peersFrom()] : this.#peersFrom();
    this.#obtain(entry, sources, `offer ${from}`, (kept) => {
      this.#seat.persistThenSend(from, clientService, { type: kept ? 'stored' : 'unobtainable', id });
    });
  }

  #firstNewer({ after, versions }: Request<'compare'>): Holding | undefined {
    const theirs = new Map(versions);
    return this.#shelf.names
      .filter((name) => after === undefined || name > after)
      .flatMap((name) => this.#shelf.holding(name) ?? [])
      .find(({ entry }) => entry.version > (theirs.get(entry.name) ?? -1));
  }

  /** Of the sound copies alone, so that a peer offers a replacement for a damaged one. */
  #versions(): [string, number][] {
    return this.#shelf.names
      .flatMap((name) => this.#shelf.holding(name) ?? [])
      .flatMap(({ entry, damaged }): [string, number][] => (damaged ? [] : [[entry.name, entry.version]]));
  }

  /** `done` runs once this store knows of a version as high as the peer's. If it cannot, the peer is asked again. */
  #adopt(peer: NodeId, { entry, damaged }: Holding, done: () => void): void {
    const own = this.#shelf.holding(entry.name);
    if (own && own.entry.version >= entry.version + (own.damaged && !damaged ? 1 : 0)) done();
    else if (damaged) {
      // A sound older copy is worth more to readers, who count it only beside the damaged one's listing.
      if (!this.#seat.serving) this.#shelf.record(entry);
      done();
    } else this.#obtain(entry, this.#peersFrom(peer), `peer ${peer}`, (kept) => kept && done());
  }

  /** `done` tells whether a sound copy of this version or a higher one is here. It does not run if the store is busy. */
  #obtain(entry: ArchiveEntry, sources: readonly Source[], asker: string, done: (kept: boolean) => void): void {
    const own = this.#shelf.holding(entry.name);
    if (own && own.entry.version >= entry.version && !own.damaged) done(true);
    else if (own ? own.entry.version > entry.version : this.#shelf.names.length >= MAX_NAMES) done(false);
    else if (this.#shelf.has(entry.content)) {
      this.#shelf.record(entry);
      done(true);
    } else {
      const arrival = this.#arrivals.get(entry.content) ?? this.#download(entry, sources);
      arrival?.waiters.set(asker, (kept) => (kept ? this.#obtain(entry, sources, asker, done) : done(false)));
    }
  }

  #download(entry: ArchiveEntry, sources: readonly Source[]): Arrival | undefined {
    const rivals = [...this.#arrivals.values()].filter(({ name }) => name === entry.name);
    if (this.#arrivals.size >= MAX_DOWNLOADS || rivals.length >= MAX_DOWNLOADS_OF_A_NAME) return undefined;
    const arrival: Arrival = { name: entry.name, waiters: new Map() };
    const sink = this.#shelf.receive(entry, (kept) => {
      this.#arrivals.delete(entry.content);
      for (const done of arrival.waiters.values()) done(kept);
    });
    this.#arrivals.set(entry.content, arrival);
    this.#courier.download(entry, sources, sink);
    return arrival;
  }

  #peersFrom(first?: NodeId): Source[] {
    const { peers } = this.#seat;
    return peers.toSorted((a, b) => Number(b === first) - Number(a === first)).map((node) => ({ node, side: 'store' }));
  }

  #keepUp(): void {
    const { peers } = this.#seat;
    this.#shelf.sweep();
    this.#shelf.scrub();
    const peer = peers[this.#upkeeps++ % peers.length];
    // A download outlives the comparison that began it, so giving up on a peer loses nothing.
    this.#stopComparing?.();
    if (peer !== undefined) this.#stopComparing = this.copyFrom(peer, () => {});
  }
}
