// Makes a snapshot for a client: one consistent copy of all shards. It never touches a serving shard.
//
// A follower replays each shard into a file. Once all have caught up, the client commits a transaction that locks every
// shard exclusively, and leaves a marker, a text never seen before, in each shard's updates. Any other transaction
// comes before that one on all shards or after it on all, so each file ends at the marker.

import type { Fetched } from '../../consensus/archive/archive.js';
import {
  SNAPSHOT_REPLIES,
  SNAPSHOT_TRANSFERS,
  SNAPSHOTS,
  type SnapshotAnswer,
  type SnapshotRequest,
} from '../../protocol/snapshot-messages.js';
import type { ScratchFile } from '../../runtime/disk.js';
import { chunkOf, computeManifest, FileTransfer, type Manifest } from '../../runtime/file-transfer.js';
import type { NodeId } from '../../runtime/network.js';
import { Retrier } from '../../runtime/retrier.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { FileCopy } from './file-copy.js';
import { Follower, type ShardCopy, type ShardSource } from './follower.js';

/** Each snapshot takes as much scratch space as the database is large. */
const MAX_SNAPSHOTS = 2;
const POLL_MS = 20;
/** A snapshot is discarded once its client has not asked about it for a whole period of this length. */
const ABANDONED_MS = 30_000;

type Failed = Extract<SnapshotAnswer, { type: 'failed' }>;
type Sources = Omit<ShardSource, 'shard'>;

const OVERTAKEN: Failed = {
  type: 'failed',
  code: 'CONFLICT',
  message: 'A checkpoint overtook the copy. Try again when less is being written.',
};
const LOST: Failed = { type: 'failed', code: 'CONFLICT', message: 'The node that was making the copy has lost it.' };
const BUSY: Failed = {
  type: 'failed',
  code: 'LIMIT',
  message: `${MAX_SNAPSHOTS} exports or backups are already under way. Wait for one to end.`,
};

export class SnapshotServer {
  readonly #runtime: Runtime;
  readonly #sources: Sources;
  readonly #snapshots = new Map<string, Snapshot>();
  readonly #subscriptions: Cancel[];

  constructor(runtime: Runtime, sources: Sources) {
    this.#runtime = runtime;
    this.#sources = sources;
    const transfer = new FileTransfer(
      runtime,
      new Retrier(runtime.clock),
      SNAPSHOT_TRANSFERS,
      'store',
      (content, chunk) =>
        [...this.#snapshots.values()].find((snapshot) => snapshot.serves(content))?.readChunk(content, chunk),
    );
    this.#subscriptions = [
      () => transfer.close(),
      runtime.network.listen(SNAPSHOTS, (from, message) => {
        runtime.network.send(from, SNAPSHOT_REPLIES, { request: message.request, answer: this.#answer(from, message) });
      }),
      runtime.network.onDisconnect((peer) => {
        for (const [marker, { client }] of this.#snapshots) if (client === peer) this.#discard(marker);
      }),
    ];
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    for (const marker of this.#snapshots.keys()) this.#discard(marker);
  }

  #answer(from: NodeId, { marker, question }: SnapshotRequest): SnapshotAnswer {
    if (question.type === 'discard') {
      this.#discard(marker);
      return { type: 'discarded' };
    }
    let snapshot = this.#snapshots.get(marker);
    if (question.type === 'describe') return snapshot?.describe(question.shard) ?? LOST;
    if (snapshot === undefined) {
      if (this.#snapshots.size >= MAX_SNAPSHOTS) return BUSY;
      snapshot = new Snapshot(this.#runtime, this.#sources, from, marker, () => this.#discard(marker));
      this.#snapshots.set(marker, snapshot);
    }
    return snapshot.follow();
  }

  #discard(marker: string): void {
    this.#snapshots.get(marker)?.close();
    this.#snapshots.delete(marker);
  }
}

class Snapshot {
  readonly client: NodeId;
  readonly #runtime: Runtime;
  readonly #shards: MarkedCopy[];
  /** The manifests computed so far, in the order of the shards. */
  readonly #manifests: Manifest[] = [];
  #cancelManifest: Cancel | undefined;
  readonly #stopWatching: Cancel;
  #asked = true;
  #announced = false;
  #failure: Failed | undefined;

  constructor(runtime: Runtime, sources: Sources, client: NodeId, marker: string, abandoned: () => void) {
    this.client = client;
    this.#runtime = runtime;
    const events = {
      // Once the client may have committed the marker, a checkpoint that is fetched may lie past it.
      loading: () => {
        if (this.#announced) this.#failure ??= OVERTAKEN;
      },
      finished: () => this.#computeNextManifest(),
      failed: (cause: Error) => this.#fail(cause),
    };
    this.#shards = Array.from(
      { length: sources.shards },
      (_, shard) => new MarkedCopy(runtime, { ...sources, shard }, Buffer.from(marker), events),
    );
    this.#stopWatching = runtime.clock.every(ABANDONED_MS, () => {
      if (!this.#asked) abandoned();
      this.#asked = false;
    });
  }

  follow(): SnapshotAnswer {
    this.#asked = true;
    this.#announced ||= this.#shards.every(({ caughtUp }) => caughtUp);
    return this.#failure ?? { type: this.#announced ? 'following' : 'waiting' };
  }

  describe(shard: number): SnapshotAnswer {
    this.#asked = true;
    const manifest = this.#manifests[shard];
    return this.#failure ?? (manifest === undefined ? { type: 'waiting' } : { type: 'file', manifest });
  }

  serves(content: string): boolean {
    return this.#shardOf(content) >= 0;
  }

  /** Returns undefined after a failure. The client then learns the reason from `describe`. */
  readChunk(content: string, chunk: number): Uint8Array | undefined {
    this.#asked = true;
    return this.#withFile(this.#shardOf(content), (file) => chunkOf(file, chunk));
  }

  close(): void {
    this.#stopWatching();
    this.#cancelManifest?.();
    for (const shard of this.#shards) shard.discard();
  }

  #shardOf(content: string): number {
    return this.#manifests.findIndex((manifest) => manifest.content === content);
  }

  /** Works on one file at a time, so that the checksums of many shards do not hold up the node's other work. */
  #computeNextManifest(): void {
    if (this.#cancelManifest !== undefined) return;
    const { clock, random } = this.#runtime;
    const shard = this.#manifests.length;
    const sizeBytes = this.#withFile(shard, (file) => file.sizeBytes);
    if (sizeBytes === undefined) return;
    const read = (chunk: number): Uint8Array | undefined => this.#withFile(shard, (file) => chunkOf(file, chunk));
    this.#cancelManifest = computeManifest(clock, { content: random.token(), sizeBytes }, read, (manifest) => {
      this.#manifests.push(manifest);
      this.#cancelManifest = undefined;
      this.#computeNextManifest();
    });
  }

  /** Returns undefined if the shard's file is not complete, or the snapshot has failed. A disk error fails it. */
  #withFile<Result>(shard: number, use: (file: ScratchFile) => Result): Result | undefined {
    const file = this.#shards[shard]?.file;
    if (this.#failure !== undefined || file === undefined) return undefined;
    try {
      return use(file);
    } catch (cause) {
      this.#fail(cause as Error);
      return undefined;
    }
  }

  #fail(cause: Error): void {
    const message = `The node that makes the copy could not use its scratch folder: ${cause.message}`;
    this.#failure ??= { type: 'failed', code: 'UNAVAILABLE', message };
  }
}

interface CopyEvents {
  loading(): void;
  /** Called when the copy's `file` is complete. */
  finished(): void;
  failed(cause: Error): void;
}

/** One shard's file, up to and including the update that holds the marker. */
class MarkedCopy implements ShardCopy {
  caughtUp = false;
  /** It is set once the file is complete. */
  file: ScratchFile | undefined;
  readonly #runtime: Runtime;
  readonly #marker: Buffer;
  readonly #events: CopyEvents;
  readonly #copy: FileCopy;
  readonly #follower: Follower;
  #marked = false;
  #cancelPoll: Cancel | undefined;

  constructor(runtime: Runtime, source: ShardSource, marker: Buffer, events: CopyEvents) {
    this.#runtime = runtime;
    this.#marker = marker;
    this.#events = events;
    this.#copy = new FileCopy(runtime, source, events.failed);
    this.#follower = new Follower(runtime, source, this, events.failed);
    this.#advance();
  }

  load(checkpoint: Fetched | undefined, done: () => void): void {
    this.caughtUp = false;
    this.#events.loading();
    this.#copy.load(checkpoint, done);
  }

  apply(updates: readonly Uint8Array[], done: () => void): void {
    const at = updates.findIndex(({ buffer, byteOffset, length }) =>
      Buffer.from(buffer, byteOffset, length).includes(this.#marker),
    );
    this.#marked = at >= 0;
    this.#copy.apply(this.#marked ? updates.slice(0, at + 1) : updates, done);
  }

  discard(): void {
    this.#cancelPoll?.();
    this.#follower.close();
    this.#copy.discard();
  }

  #advance(): void {
    this.#follower.advance(({ caughtUp }) => {
      this.caughtUp ||= caughtUp;
      if (!this.#marked) {
        this.#cancelPoll = this.#runtime.clock.after(caughtUp ? POLL_MS : 0, () => this.#advance());
        return;
      }
      this.#follower.close();
      this.#copy.finish((file) => {
        this.file = file;
        this.#events.finished();
      });
    });
  }
}
