// Makes one consistent copy of all shards for a client, and touches no shard's thread.
//
// Every shard is followed into a file. Once all have caught up, the client commits a transaction that holds
// every shard exclusively and leaves a marker, a text never seen before, in each one's updates. Any other
// transaction comes before it on all shards or after it on all, so the files are cut there.

import type { Fetched } from '../../consensus/archive/archive.js';
import {
  SNAPSHOT_REPLIES,
  SNAPSHOTS,
  type SnapshotAnswer,
  type SnapshotRequest,
} from '../../protocol/snapshot-messages.js';
import type { ScratchFile } from '../../runtime/disk.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { FileCopy } from './file-copy.js';
import { Follower, type ShardCopy, type ShardSource } from './follower.js';

/** Each takes as much scratch space as the database is large. */
const MAX_SNAPSHOTS = 2;
const PIECE_BYTES = 2 ** 20;
const POLL_MS = 20;
/** A snapshot goes when its client has not asked about it for one such period. */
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
    this.#subscriptions = [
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
    if (question.type === 'read') return snapshot?.read(question.shard, question.offset) ?? LOST;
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
  readonly #shards: MarkedCopy[];
  readonly #stopWatching: Cancel;
  #asked = true;
  #announced = false;
  #failure: Failed | undefined;

  constructor(runtime: Runtime, sources: Sources, client: NodeId, marker: string, abandoned: () => void) {
    this.client = client;
    const events = {
      // A checkpoint that is fetched from now on may lie past the marker.
      loading: () => {
        if (this.#announced) this.#failure ??= OVERTAKEN;
      },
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

  read(shard: number, offset: number): SnapshotAnswer {
    this.#asked = true;
    const file = this.#shards[shard]?.file;
    if (this.#failure !== undefined || file === undefined) return this.#failure ?? { type: 'waiting' };
    try {
      const bytes = file.read(offset, PIECE_BYTES);
      return { type: 'piece', bytes, last: offset + bytes.length >= file.sizeBytes };
    } catch (cause) {
      return this.#fail(cause as Error);
    }
  }

  close(): void {
    this.#stopWatching();
    for (const shard of this.#shards) shard.discard();
  }

  #fail(cause: Error): Failed {
    const message = `The node that makes the copy could not use its scratch folder: ${cause.message}`;
    this.#failure ??= { type: 'failed', code: 'UNAVAILABLE', message };
    return this.#failure;
  }
}

interface CopyEvents {
  loading(): void;
  failed(cause: Error): void;
}

/** One shard's file, up to and including the update that holds the marker. */
class MarkedCopy implements ShardCopy {
  caughtUp = false;
  /** Once it is whole. */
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
      });
    });
  }
}
