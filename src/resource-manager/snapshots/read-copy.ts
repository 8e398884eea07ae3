// A read copy is a shard's copy on the read thread, as the node's main thread sees it. A `CutFollower` feeds it.

import type { Fetched } from '../../consensus/archive/archive.js';
import type { StandbyRead } from '../../protocol/standby-messages.js';
import { isError } from '../../runtime/realm.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { ShardCopy, ShardSource } from '../recovery/follower.js';
import { CutFollower, type CutFollowerEvents } from './cut-follower.js';
import type { ReadCommand, ReadThread } from './read-replicas.js';

export class ReadCopy implements ShardCopy {
  readonly source: ShardSource;
  readonly follower: CutFollower;
  usedMs: number;
  readonly #thread: ReadThread;
  readonly #id: number;
  readonly #events: CutFollowerEvents;
  #checkpoint: Fetched | undefined;
  #cancelWork: Cancel | undefined;

  /** No other copy on the thread has had this `id`. */
  constructor(runtime: Runtime, source: ShardSource, thread: ReadThread, id: number, events: CutFollowerEvents) {
    this.source = source;
    this.usedMs = runtime.clock.nowMs();
    this.#thread = thread;
    this.#id = id;
    this.#events = events;
    this.follower = new CutFollower(runtime, source, this, events, true);
  }

  load(checkpoint: Fetched | undefined, done: () => void): void {
    const identity = { shard: this.source.shard, shards: this.source.shards };
    this.#checkpoint = checkpoint;
    this.#cancelWork = this.#run({ type: 'load', copy: this.#id, identity, path: checkpoint?.file.path }, () => {
      this.#removeCheckpoint();
      done();
    });
  }

  apply(updates: readonly Uint8Array[], done: () => void): void {
    this.#cancelWork = this.#run({ type: 'apply', copy: this.#id, updates }, done);
  }

  /** The copy must be held for the reader. The thread keeps the order, so no later update can overtake the read. */
  read(reader: string, read: StandbyRead, done: (outcome: Uint8Array) => void): Cancel {
    return this.#run({ type: 'read', copy: this.#id, reader, read }, (outcome) => outcome && done(outcome));
  }

  release(reader: string): void {
    if (this.follower.cutOf(reader) !== undefined) this.#thread.run({ type: 'end', copy: this.#id, reader }, () => {});
    this.follower.release(reader);
  }

  discard(): void {
    this.follower.close();
    this.#cancelWork?.();
    this.#thread.run({ type: 'drop', copy: this.#id }, () => this.#removeCheckpoint());
  }

  #run(command: ReadCommand, done: (result: Uint8Array | undefined) => void): Cancel {
    return this.#thread.run(command, (result) => (isError(result) ? this.#events.failed(result) : done(result)));
  }

  #removeCheckpoint(): void {
    this.#checkpoint?.file.remove();
    this.#checkpoint = undefined;
  }
}
