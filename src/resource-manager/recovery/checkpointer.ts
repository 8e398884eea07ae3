// Keeps the log bounded. When it has grown enough, every shard in turn is followed into a file, the files
// go to the archive, and only then is the log truncated. It runs on the leading coordinator node, touches
// no shard's thread and keeps nothing: two may overlap, and one may stop at any point.

import type { Archive, ArchiveEntry } from '../../consensus/archive/archive.js';
import type { LogService, Position } from '../../log-service/log-service.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { checkpointName, labelAt } from './checkpoint-label.js';
import { FileCopy } from './file-copy.js';
import { type AppliedPage, Follower } from './follower.js';

export interface CheckpointerOptions {
  readonly shards: number;
  readonly checkpointBytes: number;
  readonly archive: Archive;
  readonly logService: LogService;
  /** Whether every shard has a server. */
  readonly isServed: () => boolean;
}

const POLL_MS = 250;
const IDLE_POLL_MS = 1000;
/** Standbys trail the log a little, and one that truncation overtakes must load its shard again. */
const TRUNCATION_DELAY_MS = 300;
const RETRY_MS = 5000;
/**
 * A log that has stood still this long is checkpointed at a fraction of its usual size: it costs nobody then.
 * A shorter time would rewrite all the data in every pause of a bursty load.
 */
export const LULL_MS = 30_000;
const LULL_SHARE = 1 / 8;
/** A checkpoint competes with a recovery for the archive and the log. It waits, but the log must not grow for ever. */
const RECOVERY_WAIT_MS = 60_000;
/** Each new leader starts that wait again, so it also ends when the log is this many times its usual size. */
const RECOVERY_WAIT_GROWTH = 4;

export class Checkpointer {
  readonly #runtime: Runtime;
  readonly #options: CheckpointerOptions;
  /** Of each shard's latest checkpoint, as far as this checkpointer has looked. */
  readonly #sizesBytes: number[] = [];
  readonly #cancelGauge: Cancel;
  #logBytes = 0;
  #logChangedAtMs = 0;
  /** Since when some shard has had no server. */
  #unservedSinceMs: number | undefined;
  /** The size of the log after a truncation that did not shrink it. */
  #pinnedBytes = 0;
  /** The one timer or request under way, besides the follower's. */
  #cancelStep: Cancel | undefined;
  #closeFollower: Cancel | undefined;

  constructor(runtime: Runtime, options: CheckpointerOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.#cancelGauge = runtime.meter.gauge('log_bytes', () => this.#logBytes);
    this.#poll();
  }

  close(): void {
    this.#cancelGauge();
    this.#cancelStep?.();
    this.#closeFollower?.();
  }

  /** A checkpoint rewrites all the data, so it waits for as much log: then it at most doubles what is written. */
  get #usualBytes(): number {
    const dataBytes = this.#sizesBytes.reduce((sum, bytes) => sum + bytes, 0);
    return Math.max(this.#options.checkpointBytes, dataBytes);
  }

  get #isDue(): boolean {
    const allowedBytes = this.#usualBytes * (this.#stillMs >= LULL_MS ? LULL_SHARE : 1);
    // Undecided transactions can pin the log. Trying again before it has grown would change nothing.
    return this.#logBytes > Math.max(allowedBytes, this.#pinnedBytes + allowedBytes / 4);
  }

  get #stillMs(): number {
    return this.#runtime.clock.nowMs() - this.#logChangedAtMs;
  }

  get #awaitsRecovery(): boolean {
    const sinceMs = this.#unservedSinceMs;
    if (sinceMs === undefined || this.#logBytes > RECOVERY_WAIT_GROWTH * this.#usualBytes) return false;
    return this.#runtime.clock.nowMs() - sinceMs < RECOVERY_WAIT_MS;
  }

  #poll(bytesBeforeTruncation = Number.POSITIVE_INFINITY): void {
    this.#cancelStep = this.#options.logService.retainedBytes((bytes) => {
      const nowMs = this.#runtime.clock.nowMs();
      this.#unservedSinceMs = this.#options.isServed() ? undefined : (this.#unservedSinceMs ?? nowMs);
      // The log also stands still while a shard recovers, and that is no lull.
      if (bytes !== this.#logBytes || this.#unservedSinceMs !== undefined) this.#logChangedAtMs = nowMs;
      this.#logBytes = bytes;
      if (bytes >= bytesBeforeTruncation) this.#pinnedBytes = bytes;
      else if (bytes < this.#pinnedBytes) this.#pinnedBytes = 0;
      this.#startIfDue();
    });
  }

  #startIfDue(): void {
    const shard = this.#sizesBytes.length;
    if (!this.#isDue || this.#awaitsRecovery) {
      const pollMs = this.#stillMs >= 2 * IDLE_POLL_MS ? IDLE_POLL_MS : POLL_MS;
      this.#cancelStep = this.#runtime.clock.after(pollMs, () => this.#poll());
    } else if (shard < this.#options.shards) {
      this.#cancelStep = this.#options.archive.latest(checkpointName(shard), (entry) => {
        this.#sizesBytes.push(entry?.sizeBytes ?? 0);
        this.#startIfDue();
      });
    } else {
      // If leaders change faster than a round ends, a fixed order would never reach the later shards.
      this.#checkpointFrom(Math.floor(this.#runtime.random.next() * this.#options.shards), []);
    }
  }

  /** Goes round the shards until `positions` holds that of each. */
  #checkpointFrom(shard: number, positions: Position[]): void {
    const { shards, archive, logService } = this.#options;
    if (positions[shard] !== undefined) {
      this.#cancelStep = this.#runtime.clock.after(TRUNCATION_DELAY_MS, () => this.#truncate(positions));
      return;
    }
    const source = { shard, shards, archive, logService };
    const failed = (cause: Error): void => this.#onFailure(shard, cause);
    const copy = new FileCopy(this.#runtime, source, failed);
    const follower = new Follower(this.#runtime, source, copy, failed);
    this.#closeFollower = () => {
      follower.close();
      copy.discard();
    };
    const onApplied = (page: AppliedPage): void => {
      if (!page.caughtUp) {
        follower.advance(onApplied);
        return;
      }
      follower.close();
      this.store(shard, copy, page, (entry) => {
        this.#sizesBytes[shard] = entry.sizeBytes;
        positions[shard] = page.position;
        copy.discard();
        this.#checkpointFrom((shard + 1) % shards, positions);
      });
    };
    follower.advance(onApplied);
  }

  /** `done` runs once a quorum holds the shard as of `page`. Until then, the log before it is the only copy. */
  store(shard: number, copy: FileCopy, page: AppliedPage, done: (entry: ArchiveEntry) => void): void {
    const { archive } = this.#options;
    const label = labelAt(page);
    const put = (): void => {
      copy.finish((file) => {
        this.#runtime.meter.count('checkpoint_bytes', file.sizeBytes);
        this.#cancelStep = archive.put(checkpointName(shard), label, file, done);
      });
    };
    if (!copy.unchangedFrom) put();
    else this.#cancelStep = archive.relabel(copy.unchangedFrom, label, (entry) => (entry ? done(entry) : put()));
  }

  #truncate(positions: readonly Position[]): void {
    this.#cancelStep = this.#options.logService.truncate(positions, () => {
      this.#runtime.meter.count('checkpoints');
      this.#poll(this.#logBytes);
    });
  }

  #onFailure(shard: number, cause: Error): void {
    this.#closeFollower?.();
    this.#runtime.meter.count('checkpoint_failures');
    this.#runtime.logger.error(
      { shard, cause: cause.message },
      'a checkpoint failed; the log grows until one succeeds',
    );
    this.#cancelStep = this.#runtime.clock.after(RETRY_MS, () => this.#poll());
  }
}
