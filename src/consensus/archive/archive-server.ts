// A log node's share of the archive: the highest version that it has obtained of each name. It pulls what
// writers offer, and compares notes with its peers to get what it missed or has lost to damage.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { Calls } from '../calls.js';
import type { Head } from '../journal/record.js';
import type { LogNodeContext, ReplicatedRole } from '../log-node/context.js';
import type { ArchiveEntry } from './archive.js';
import { CheckpointStore } from './checkpoint-store.js';
import { type ChunkSource, FileTransfer } from './file-transfer.js';
import {
  type ArchiveReply,
  type ArchiveRequest,
  archivePeerService,
  clientService,
  type ListedEntry,
  storeService,
} from './messages.js';

const MAINTENANCE_MS = 2000;
const MAX_DOWNLOADS = 16;
/** So that a stalled writer holds up no other. A third waits its turn, or a slow node would never finish one. */
const MAX_DOWNLOADS_OF_A_NAME = 2;
const MAX_NAMES = 4096;

interface PendingDownload {
  readonly name: string;
  /** By who asked, since an offer is repeated while its file is on the way. */
  readonly waiters: Map<string, (kept: boolean) => void>;
}

export class ArchiveServer implements ReplicatedRole {
  readonly #context: LogNodeContext;
  readonly #store: CheckpointStore;
  readonly #transfer: FileTransfer;
  readonly #calls: Calls<ArchiveReply<'listing'>>;
  /** By content. */
  readonly #downloads = new Map<string, PendingDownload>();
  #maintenanceRuns = 0;
  #stopComparing: Cancel | undefined;

  constructor(context: LogNodeContext) {
    const { runtime, retrier, logNodes } = context;
    this.#context = context;
    this.#store = new CheckpointStore(context);
    this.#transfer = new FileTransfer(runtime, retrier, 'store', (content, chunk) =>
      this.#store.readChunk(content, chunk),
    );
    this.#calls = new Calls(retrier, runtime.random);
    context.answer(storeService, (from, message) => this.#receive(from, message));
    context.onClose(this.#calls.listen(runtime.network, archivePeerService, logNodes));
    context.every(MAINTENANCE_MS, () => this.#maintain());
    context.onClose(runtime.meter.gauge('archive_size_bytes', () => this.#store.sizeBytes));
    context.onClose(() => this.#transfer.close());
    context.onClose(() => this.#store.close());
  }

  /** In words that follow "waiting for". */
  get waitingFor(): string | undefined {
    const damaged = this.#store.names.filter((name) => this.#store.holding(name)?.damaged);
    if (damaged.length > 0) return `a sound copy of its damaged checkpoint of ${damaged.join(', ')}`;
    return this.#store.isChecking ? 'its checkpoints to be checked for damage' : undefined;
  }

  /** After `open`. */
  checkAll(): void {
    this.#store.checkAll();
  }

  replay(head: Head): void {
    this.#store.replay(head);
  }

  copyForward(): void {
    this.#store.copyForward();
  }

  open(): void {
    this.#store.open();
  }

  copyFrom(source: NodeId, done: () => void): Cancel {
    let cancelled = false;
    let endCall: Cancel;
    const compare = (after: string | undefined): void => {
      if (cancelled) return;
      endCall = this.#calls.start(
        (id) =>
          this.#context.runtime.network.send(source, storeService, {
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

  #receive(from: NodeId, message: ArchiveRequest): void {
    const { id } = message;
    if (message.type === 'offer') this.#onOffer(from, message);
    else if (message.type === 'describe') {
      this.#context.persistThenSend(from, clientService, {
        type: 'listing',
        id,
        holding: this.#store.holding(message.name),
      });
    } else
      this.#context.persistThenSend(from, archivePeerService, {
        type: 'listing',
        id,
        holding: this.#firstNewer(message),
      });
  }

  #onOffer(from: NodeId, { id, entry, served }: ArchiveRequest<'offer'>): void {
    const sources: ChunkSource[] = served ? [{ node: from, side: 'client' }, ...this.#peersFrom()] : this.#peersFrom();
    this.#obtain(entry, sources, `offer ${from}`, (kept) => {
      this.#context.persistThenSend(from, clientService, { type: kept ? 'stored' : 'unobtainable', id });
    });
  }

  #firstNewer({ after, versions }: ArchiveRequest<'compare'>): ListedEntry | undefined {
    const theirs = new Map(versions);
    return this.#store.names
      .filter((name) => after === undefined || name > after)
      .flatMap((name) => this.#store.holding(name) ?? [])
      .find(({ entry }) => entry.version > (theirs.get(entry.name) ?? -1));
  }

  /** Of the sound copies alone, so that a peer offers a replacement for a damaged one. */
  #versions(): [string, number][] {
    return this.#store.names
      .flatMap((name) => this.#store.holding(name) ?? [])
      .flatMap(({ entry, damaged }): [string, number][] => (damaged ? [] : [[entry.name, entry.version]]));
  }

  /** `done` runs once this store knows of a version as high as the peer's. If it cannot, the peer is asked again. */
  #adopt(peer: NodeId, { entry, damaged }: ListedEntry, done: () => void): void {
    const own = this.#store.holding(entry.name);
    if (own && own.entry.version >= entry.version + (own.damaged && !damaged ? 1 : 0)) done();
    else if (damaged) {
      // A sound older copy is worth more to readers, who count it only beside the damaged one's listing.
      if (!this.#context.serving) this.#store.record(entry);
      done();
    } else this.#obtain(entry, this.#peersFrom(peer), `peer ${peer}`, (kept) => kept && done());
  }

  /** `done` tells whether a sound copy of this version or a higher one is here. It does not run if the store is busy. */
  #obtain(entry: ArchiveEntry, sources: readonly ChunkSource[], asker: string, done: (kept: boolean) => void): void {
    const own = this.#store.holding(entry.name);
    if (own && own.entry.version >= entry.version && !own.damaged) done(true);
    else if (own ? own.entry.version > entry.version : this.#store.names.length >= MAX_NAMES) done(false);
    else if (this.#store.has(entry.content)) {
      this.#store.record(entry);
      done(true);
    } else {
      const pending = this.#downloads.get(entry.content) ?? this.#download(entry, sources);
      pending?.waiters.set(asker, (kept) => (kept ? this.#obtain(entry, sources, asker, done) : done(false)));
    }
  }

  #download(entry: ArchiveEntry, sources: readonly ChunkSource[]): PendingDownload | undefined {
    const sameName = [...this.#downloads.values()].filter(({ name }) => name === entry.name);
    if (this.#downloads.size >= MAX_DOWNLOADS || sameName.length >= MAX_DOWNLOADS_OF_A_NAME) return undefined;
    const pending: PendingDownload = { name: entry.name, waiters: new Map() };
    const sink = this.#store.receive(entry, (kept) => {
      this.#downloads.delete(entry.content);
      for (const done of pending.waiters.values()) done(kept);
    });
    this.#downloads.set(entry.content, pending);
    this.#transfer.download(entry, sources, sink);
    return pending;
  }

  #peersFrom(first?: NodeId): ChunkSource[] {
    const { peers } = this.#context;
    return peers.toSorted((a, b) => Number(b === first) - Number(a === first)).map((node) => ({ node, side: 'store' }));
  }

  #maintain(): void {
    const { peers } = this.#context;
    this.#store.sweep();
    this.#store.scrub();
    const peer = peers[this.#maintenanceRuns++ % peers.length];
    // A download outlives the comparison that began it, so giving up on a peer loses nothing.
    this.#stopComparing?.();
    if (peer !== undefined) this.#stopComparing = this.copyFrom(peer, () => {});
  }
}
