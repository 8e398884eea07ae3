// Writes a snapshot to files, for an export or a backup. It touches neither a serving shard nor a standby.
//
// A temporary follower replays each shard into a file. Once all have caught up, the client has a cut made, and each
// file ends there.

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
import { FileCopy } from '../recovery/file-copy.js';
import type { ShardSource } from '../recovery/follower.js';
import { CutFollower } from './cut-follower.js';

/** Each snapshot takes as much scratch space as the database is large. */
const MAX_SNAPSHOTS = 2;
/** A snapshot is discarded once its client has not asked about it for a whole period of this length. */
const ABANDONED_MS = 30_000;

type Failed = Extract<SnapshotAnswer, { type: 'failed' }>;
type Sources = Omit<ShardSource, 'shard'>;

const WAITING: SnapshotAnswer = { type: 'waiting' };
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
        for (const [name, { client }] of this.#snapshots) if (client === peer) this.#discard(name);
      }),
    ];
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    for (const name of this.#snapshots.keys()) this.#discard(name);
  }

  #answer(from: NodeId, { snapshot: name, question }: SnapshotRequest): SnapshotAnswer {
    if (question.type === 'discard') {
      this.#discard(name);
      return { type: 'discarded' };
    }
    let snapshot = this.#snapshots.get(name);
    if (question.type === 'describe') return snapshot?.describe(question.shard, question.cut) ?? LOST;
    if (snapshot === undefined) {
      if (this.#snapshots.size >= MAX_SNAPSHOTS) return BUSY;
      const sources = Array.from({ length: question.shards }, (_, shard) => ({ ...this.#sources, shard }));
      snapshot = new Snapshot(this.#runtime, sources, from, () => this.#discard(name));
      this.#snapshots.set(name, snapshot);
    }
    return snapshot.follow(question.reader);
  }

  #discard(name: string): void {
    this.#snapshots.get(name)?.close();
    this.#snapshots.delete(name);
  }
}

interface ShardFile {
  readonly copy: FileCopy;
  readonly follower: CutFollower;
  /** It is set once the file is complete. */
  file?: ScratchFile;
}

class Snapshot {
  readonly client: NodeId;
  readonly #runtime: Runtime;
  readonly #shards: ShardFile[];
  /** The manifests computed so far, in the order of the shards. */
  readonly #manifests: Manifest[] = [];
  #cancelManifest: Cancel | undefined;
  readonly #stopWatching: Cancel;
  #asked = true;
  #reader = '';
  /** The cut at which the files end, once all followers have reached it. */
  #cut: string | undefined;
  #failure: Failed | undefined;

  constructor(runtime: Runtime, sources: readonly ShardSource[], client: NodeId, abandoned: () => void) {
    this.client = client;
    this.#runtime = runtime;
    const failed = (cause: Error): void => this.#fail(cause);
    this.#shards = sources.map((source) => {
      const copy = new FileCopy(runtime, source, failed);
      return { copy, follower: new CutFollower(runtime, source, copy, { changed: () => {}, failed }, false) };
    });
    this.#stopWatching = runtime.clock.every(ABANDONED_MS, () => {
      if (!this.#asked) abandoned();
      this.#asked = false;
    });
  }

  follow(reader: string): SnapshotAnswer {
    this.#asked = true;
    if (this.#failure !== undefined) return this.#failure;
    if (reader === this.#reader || this.#cut !== undefined) return { type: 'following' };
    for (const { follower } of this.#shards) follower.release(this.#reader);
    if (this.#shards.some(({ follower }) => follower.isLoading)) return WAITING;
    this.#reader = reader;
    for (const { follower } of this.#shards) follower.expect(reader);
    return { type: 'following' };
  }

  describe(shard: number, cut: string): SnapshotAnswer {
    this.#asked = true;
    if (this.#cut === undefined && this.#failure === undefined) this.#finishAt(cut);
    const manifest = cut === this.#cut ? this.#manifests[shard] : undefined;
    return this.#failure ?? (manifest === undefined ? WAITING : { type: 'file', manifest });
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
    for (const { copy, follower } of this.#shards) {
      follower.close();
      copy.discard();
    }
  }

  #finishAt(cut: string): void {
    const behind = this.#shards.filter(({ follower }) => follower.cutOf(this.#reader) !== cut);
    if (behind.some(({ follower }) => !follower.expects(this.#reader))) this.#failure = OVERTAKEN;
    for (const { follower } of behind) follower.hurry();
    if (behind.length > 0) return;
    this.#cut = cut;
    for (const shard of this.#shards) {
      shard.follower.close();
      shard.copy.finish((file) => {
        shard.file = file;
        this.#computeNextManifest();
      });
    }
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
