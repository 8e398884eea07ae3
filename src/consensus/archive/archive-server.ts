// The archive's server on one log node. It keeps the highest version that it has obtained of each name. It downloads
// the files that writers offer, and regularly compares its entries with another log node's, to fetch the files that it
// missed or that were damaged.

import { type ChunkSource, FileTransfer } from '../../runtime/file-transfer.js';
import type { NodeId } from '../../runtime/network.js';
import { Requests } from '../../runtime/requests.js';
import type { Cancel } from '../../runtime/runtime.js';
import type { Head } from '../journal/record.js';
import type { LogNodeContext, ReplicatedRole } from '../log-node/context.js';
import type { Voter } from '../quorum.js';
import type { ArchiveEntry } from './archive.js';
import { CheckpointStore } from './checkpoint-store.js';
import {
  type ArchiveReply,
  type ArchiveRequest,
  archivePeerService,
  archiveTransfers,
  clientService,
  type ListedEntry,
  storeService,
} from './messages.js';

const MAINTENANCE_MS = 2000;
const MAX_DOWNLOADS = 16;
/**
 * Two are allowed, so that a stalled writer blocks no other. A third has to wait, or a slow node would never finish
 * any.
 */
const MAX_DOWNLOADS_OF_A_NAME = 2;
const MAX_NAMES = 4096;

interface PendingDownload {
  readonly name: string;
  /** One callback for each requester, because a requester repeats its offer while the file is on its way. */
  readonly waiters: Map<string, (kept: boolean) => void>;
}

export class ArchiveServer implements ReplicatedRole {
  readonly #context: LogNodeContext;
  readonly #store: CheckpointStore;
  readonly #transfer: FileTransfer;
  readonly #requests: Requests<Voter, ArchiveReply<'listing'>>;
  /** The downloads in progress, by content id. */
  readonly #downloads = new Map<string, PendingDownload>();
  #maintenanceRuns = 0;
  #stopComparing: Cancel | undefined;

  constructor(context: LogNodeContext) {
    const { runtime, retrier, logNodes } = context;
    this.#context = context;
    this.#store = new CheckpointStore(context);
    this.#transfer = new FileTransfer(runtime, retrier, archiveTransfers, 'store', (content, chunk) =>
      this.#store.readChunk(content, chunk),
    );
    this.#requests = new Requests(retrier, runtime.random);
    context.answer(storeService, (from, message) => this.#receive(from, message));
    context.onClose(
      logNodes.listen(archivePeerService, (voter, reply) => this.#requests.deliver(reply.id, voter, reply)),
    );
    context.every(MAINTENANCE_MS, () => this.#maintain());
    context.onClose(runtime.meter.gauge('archive_size_bytes', () => this.#store.sizeBytes));
    context.onClose(() => this.#transfer.close());
    context.onClose(() => this.#store.close());
  }

  /** Why this node's files are not known to be intact, in words that follow "waiting for". */
  get waitingFor(): string | undefined {
    const damaged = this.#store.names.filter((name) => this.#store.holding(name)?.damaged);
    if (damaged.length > 0) return `a sound copy of its damaged checkpoint of ${damaged.join(', ')}`;
    return this.#store.isChecking ? 'its checkpoints to be checked for damage' : undefined;
  }

  /** Verifies every file. Call it after `open`. */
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
    let endRequest: Cancel;
    const compare = (after: string | undefined): void => {
      if (cancelled) return;
      endRequest = this.#requests.start(
        (id) =>
          this.#context.runtime.network.send(source, storeService, {
            type: 'compare',
            id,
            after,
            versions: this.#versions(),
          }),
        (_, { holding }) => {
          if (!holding) {
            endRequest();
            done();
            return;
          }
          const asking = endRequest;
          this.#adopt(source, holding, () => {
            if (endRequest !== asking) return;
            asking();
            compare(holding.entry.name);
          });
        },
      );
    };
    compare(undefined);
    return () => {
      cancelled = true;
      endRequest();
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

  /** The version of each intact file. Damaged ones are left out, so that the peer offers a replacement. */
  #versions(): [string, number][] {
    return this.#store.names
      .flatMap((name) => this.#store.holding(name) ?? [])
      .flatMap(({ entry, damaged }): [string, number][] => (damaged ? [] : [[entry.name, entry.version]]));
  }

  /**
   * Takes over a peer's entry. `done` runs once this server knows a version at least as high as the peer's. If the
   * download fails, `done` does not run, and the caller's repeated request tries again.
   */
  #adopt(peer: NodeId, { entry, damaged }: ListedEntry, done: () => void): void {
    const own = this.#store.holding(entry.name);
    if (own && own.entry.version >= entry.version + (own.damaged && !damaged ? 1 : 0)) done();
    else if (damaged) {
      // A serving node keeps its intact older copy, which is of more use to readers; they trust it only after they have
      // seen a quorum's entries. A rejoining node records the damaged entry, so that the version is not forgotten.
      if (!this.#context.serving) this.#store.record(entry);
      done();
    } else this.#obtain(entry, this.#peersFrom(peer), `peer ${peer}`, (kept) => kept && done());
  }

  /**
   * Downloads the entry's file if that is needed. `done` is told whether this node now has an intact copy of that
   * version or a higher one. It does not run if too many downloads are in progress.
   */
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
    // A download continues after the comparison that started it is cancelled, so moving to another peer loses nothing.
    this.#stopComparing?.();
    if (peer !== undefined) this.#stopComparing = this.copyFrom(peer, () => {});
  }
}
