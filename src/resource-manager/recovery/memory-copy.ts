// A follower's copy of a shard in memory, which can go on to serve. It loads and replays in short steps, so that the
// node's other shards keep answering meanwhile.

import type { Fetched } from '../../consensus/archive/archive.js';
import type { ScratchFile } from '../../runtime/disk.js';
import { invariant } from '../../runtime/invariant.js';
import type { Clock } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog, Deployment } from '../../sql/catalog/catalog.js';
import { Replica } from '../replica.js';
import type { ShardCopy, ShardSource } from './follower.js';

/** Some tens of milliseconds of replay, if the updates are small. */
const STEP_BYTES = 256 * 1024;

type Steps = Generator<void, void>;

export class MemoryCopy implements ShardCopy {
  readonly #clock: Clock;
  readonly #identity: { shard: number; shards: number };
  readonly #failed: (cause: Error) => void;
  #replica: Replica | undefined;
  #checkpointFile: ScratchFile | undefined;
  #steps: Steps | undefined;

  /** `failed` is called for a checkpoint or an update that this release cannot read. */
  constructor(clock: Clock, { shard, shards }: ShardSource, failed: (cause: Error) => void) {
    this.#failed = failed;
    this.#clock = clock;
    this.#identity = { shard, shards };
  }

  get replica(): Replica {
    invariant(this.#replica, 'a copy is loaded before it is used');
    return this.#replica;
  }

  get catalog(): Catalog | undefined {
    return this.#replica?.database.catalog;
  }

  /** A shard that has yet to join, or is retired, hears of no deploy and runs no procedure. */
  get deployment(): Deployment | undefined {
    const { catalog } = this;
    return catalog && this.#identity.shard < catalog.shards ? catalog.deployment : undefined;
  }

  get sizeBytes(): number {
    return this.#replica?.sizeBytes ?? 0;
  }

  load(checkpoint: Fetched | undefined, done: () => void): void {
    this.discard();
    this.#checkpointFile = checkpoint?.file;
    this.#run(this.#loading(), done);
  }

  apply(updates: readonly Uint8Array[], done: () => void): void {
    this.#run(this.#applying(updates), done);
  }

  discard(): void {
    this.#steps?.return();
    this.#steps = undefined;
    this.#replica?.close();
    this.#replica = undefined;
    this.#removeCheckpointFile();
  }

  *#loading(): Steps {
    this.#replica = this.#checkpointFile
      ? yield* Replica.load(this.#checkpointFile.path, this.#identity, this.#clock)
      : Replica.create(this.#identity, this.#clock);
    this.#removeCheckpointFile();
  }

  *#applying(updates: readonly Uint8Array[]): Steps {
    let step: Uint8Array[] = [];
    let stepBytes = 0;
    for (const update of updates) {
      if (stepBytes >= STEP_BYTES) {
        this.replica.apply(step);
        step = [];
        stepBytes = 0;
        yield;
      }
      step.push(update);
      stepBytes += update.length;
    }
    if (step.length > 0) this.replica.apply(step);
  }

  #run(steps: Steps, done: () => void): void {
    this.#steps = steps;
    const step = (): void => {
      if (this.#steps !== steps) return;
      let isLast: boolean | undefined;
      try {
        isLast = steps.next().done;
      } catch (error) {
        if (!(error instanceof SprintError)) throw error;
        return this.#failed(error);
      }
      if (isLast) done();
      else this.#clock.defer(step);
    };
    this.#clock.defer(step);
  }

  #removeCheckpointFile(): void {
    this.#checkpointFile?.remove();
    this.#checkpointFile = undefined;
  }
}
