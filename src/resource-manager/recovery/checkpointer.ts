// Keeps the log bounded. When it has grown enough, every shard in turn is followed into a file, the files
// go to the archive, and only then is the log truncated. It runs on the leading coordinator node, touches
// no shard's thread and keeps nothing: two may overlap, and one may stop at any point.

import type { Archive, ArchiveEntry } from '../../consensus/archive/archive.js';
import type { LogService } from '../../log-service/log-service.js';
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
/** Writers can outrun a replay. It is stored after this long even so, which is ample beside the time that storing takes. */
const LONGEST_REPLAY_MS = 5 * 60_000;
/**
 * A log that has stood still this long is checkpointed at a fraction of its usual size: it costs nobody then.
 * A shorter time would rewrite all the data in every pause of a bursty load.
 */
export const LULL_MS = 30_000;
const LULL_SHARE = 1 / 8;
/**
 * A checkpoint rewrites all the data, so the log may first grow to this share of it. A larger share would
 * lengthen recovery: a byte of small updates takes about ten times as long to replay as a byte of data to load.
 */
const DATA_SHARE = 1 / 4;

type Reached = Pick<AppliedPage, 'position' | 'caughtUp'>;

export class Checkpointer {
  readonly #runtime: Runtime;
  readonly #options: CheckpointerOptions;
  /** Of each shard's latest checkpoint, as far as this checkpointer has looked. */
  readonly #sizesBytes: number[] = [];
  readonly #cancelGauge: Cancel;
  readonly #startedAtMs: number;
  #logBytes = 0;
  #logChangedAtMs = 0;
  #roundStartedAtMs = 0;
  /** The size of the log after a truncation that did not shrink it. */
  #pinnedBytes = 0;
  /** The one timer or request under way, besides the follower's. */
  #cancelStep: Cancel | undefined;
  #closeFollower: Cancel | undefined;

  constructor(runtime: Runtime, options: CheckpointerOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.#cancelGauge = runtime.meter.gauge('log_bytes', () => this.#logBytes);
    this.#startedAtMs = runtime.clock.nowMs();
    this.#poll();
  }

  close(): void {
    this.#cancelGauge();
    this.#cancelStep?.();
    this.#closeFollower?.();
  }

  get #isDue(): boolean {
    const dataBytes = this.#sizesBytes.reduce((sum, bytes) => sum + bytes, 0);
    const usualBytes = Math.max(this.#options.checkpointBytes, dataBytes * DATA_SHARE);
    const isLull = this.#stillMs >= LULL_MS;
    const allowedBytes = usualBytes * (isLull ? LULL_SHARE : 1);
    // Writes during a round can make the log look pinned. Only a round with none beside it settles that.
    if (isLull && this.#logChangedAtMs > this.#roundStartedAtMs) return this.#logBytes > allowedBytes;
    // Undecided transactions can pin the log. Trying again before it has grown would change nothing.
    return this.#logBytes > Math.max(allowedBytes, this.#pinnedBytes + allowedBytes / 4);
  }

  get #stillMs(): number {
    return this.#runtime.clock.nowMs() - this.#logChangedAtMs;
  }

  #poll(bytesBeforeTruncation = Number.POSITIVE_INFINITY): void {
    this.#cancelStep = this.#options.logService.retainedBytes((bytes) => {
      // The log also stands still while a shard recovers, and that is no lull.
      if (bytes !== this.#logBytes || !this.#options.isServed()) this.#logChangedAtMs = this.#runtime.clock.nowMs();
      this.#logBytes = bytes;
      if (bytes >= bytesBeforeTruncation) this.#pinnedBytes = bytes;
      else if (bytes < this.#pinnedBytes) this.#pinnedBytes = 0;
      this.#startIfDue();
    });
  }

  #startIfDue(): void {
    const shard = this.#sizesBytes.length;
    if (!this.#isDue) {
      const pollMs = this.#stillMs >= 2 * IDLE_POLL_MS ? IDLE_POLL_MS : POLL_MS;
      this.#cancelStep = this.#runtime.clock.after(pollMs, () => this.#poll());
    } else if (shard < this.#options.shards) {
      this.#cancelStep = this.#options.archive.latest(checkpointName(shard), (entry) => {
        this.#sizesBytes.push(entry?.sizeBytes ?? 0);
        this.#startIfDue();
      });
    } else {
      this.#roundStartedAtMs = this.#runtime.clock.nowMs();
      // If leaders change faster than a round ends, a fixed order would never reach the later shards.
      this.#checkpointFrom(Math.floor(this.#runtime.random.next() * this.#options.shards), []);
    }
  }

  /** Goes round the shards until `stored` tells how far each one's checkpoint reaches. */
  #checkpointFrom(shard: number, stored: Reached[]): void {
    if (stored[shard] !== undefined) {
      this.#cancelStep = this.#runtime.clock.after(TRUNCATION_DELAY_MS, () => this.#truncate(stored));
      return;
    }
    this.#checkpoint(shard, ({ position, caughtUp }) => {
      stored[shard] = { position, caughtUp };
      this.#checkpointFrom((shard + 1) % this.#options.shards, stored);
    });
  }

  /**
   * Stores the shard as of the log's end, or as of an earlier page once the replay has taken as long as this
   * checkpointer had lived before it, or `LONGEST_REPLAY_MS`. So leaders that do not last still leave less to
   * replay than they found.
   */
  #checkpoint(shard: number, done: (page: AppliedPage) => void): void {
    const { shards, archive, logService } = this.#options;
    const source = { shard, shards, archive, logService };
    const failed = (cause: Error): void => this.#onFailure(shard, cause);
    const copy = new FileCopy(this.#runtime, source, failed);
    const follower = new Follower(this.#runtime, source, copy, failed);
    this.#closeFollower = () => {
      follower.close();
      copy.discard();
    };
    let storeAtAgeMs: number | undefined;
    const onApplied = (page: AppliedPage): void => {
      const ageMs = this.#runtime.clock.nowMs() - this.#startedAtMs;
      storeAtAgeMs ??= ageMs + Math.min(ageMs, LONGEST_REPLAY_MS);
      if (!page.caughtUp && ageMs <= storeAtAgeMs) {
        follower.advance(onApplied);
        return;
      }
      follower.close();
      this.store(shard, copy, page, (entry) => {
        this.#sizesBytes[shard] = entry.sizeBytes;
        copy.discard();
        done(page);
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

  #truncate(stored: readonly Reached[]): void {
    const positions = stored.map(({ position }) => position);
    this.#cancelStep = this.#options.logService.truncate(positions, () => {
      this.#runtime.meter.count('checkpoints');
      // A round that stopped short of the log's end does not show that the log is pinned.
      this.#poll(stored.every(({ caughtUp }) => caughtUp) ? this.#logBytes : undefined);
    });
  }

  #onFailure(shard: number, cause: Error): void {
    this.#closeFollower?.();
    // The round that was to tell whether the log is pinned has told nothing.
    this.#pinnedBytes = 0;
    this.#runtime.meter.count('checkpoint_failures');
    this.#runtime.logger.error(
      { shard, cause: cause.message },
      'a checkpoint failed; the log grows until one succeeds',
    );
    this.#cancelStep = this.#runtime.clock.after(RETRY_MS, () => this.#poll());
  }
}
