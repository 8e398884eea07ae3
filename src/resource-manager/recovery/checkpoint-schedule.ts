// Watches the size of the log. From that it decides when a round of checkpoints is due, when the round has to run at
// full priority, and how fast the shards may write meanwhile. docs/checkpoints.md has the rules. The terms are:
//
// - The log's usual size is the size at which a round starts.
// - A crowded log is so far past that size that writers are slowed.
// - A pinned log is one that a truncation did not shrink, because undecided transactions still need it.

import type { LogService } from '../../log-service/log-service.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { ClusterView } from './cluster-view.js';
import type { Pace } from './file-copy.js';

export interface ScheduleOptions {
  readonly checkpointBytes: number;
  readonly logService: Pick<LogService, 'retainedBytes'>;
  readonly cluster: ClusterView;
}

const POLL_MS = 250;
const IDLE_POLL_MS = 1000;
/**
 * A lull is this long without a write. The log is then checkpointed at a fraction of its usual size, since that slows
 * nobody. A shorter time would rewrite all the data in every pause of a bursty load.
 */
export const LULL_MS = 30_000;
const LULL_SHARE = 1 / 8;
/**
 * A checkpoint rewrites all the data, so the log may first grow to this share of it. A larger share would
 * lengthen recovery: a byte of small updates takes about ten times as long to replay as a byte of data to load.
 */
const DATA_SHARE = 1 / 4;
/** A round stops yielding to other work when the log is this many times its usual size. */
const HURRY_FACTOR = 1.5;
/**
 * After this long without a write, a round stops yielding. It would be yielding only to other programs, which could
 * keep it from ever ending.
 */
const WRITERS_GONE_MS = 3000;
/** Updates that add this much data for each of their bytes are a bulk load. A checkpoint of them frees no disk. */
const BULK_GROWTH = 0.9;
const LEAST_CROWDED_BYTES = 48 * 2 ** 20;
/** The reserve: the share by which slowed writers may still grow a crowded log. */
const RESERVE_SHARE = 1 / 3;
/**
 * Slowed writers get the rate that would use up the rest of the reserve in this time, or in as long as they have been
 * slowed if that is longer.
 */
const RESERVE_MS = 4000;
/**
 * Their rate is never lower than a whole reserve in this time. Stopping them could be permanent: the checkpoints may be
 * failing, and only a write may be able to free some space.
 */
const TRICKLE_MS = 60 * 60_000;
const PINNED_RETRY_MS = 5000;

export class CheckpointSchedule implements Pace {
  /** The size of all shards' latest checkpoints, as far as it is known. */
  dataBytes = 0;
  readonly #runtime: Runtime;
  readonly #options: ScheduleOptions;
  readonly #measured: () => void;
  readonly #cancelGauge: Cancel;
  #logBytes = 0;
  #logChangedAtMs = 0;
  /** The size of the log after a truncation that did not shrink it. */
  #pinnedBytes = 0;
  #round = { startedAtMs: 0, logBytes: 0, appliedBytes: 0, growthBytes: 0 };
  /** Whether the updates that the latest round has replayed are a bulk load. */
  #isBulkLoad = true;
  /** Whether the leader or a shard's server has changed while the log was over its usual size, as it still is. */
  #hasSeenTakeover = false;
  #incarnations: number | undefined;
  #truncatedAtMs = 0;
  /** When the log was last seen to be below its crowded size, or to shrink. */
  #relievedAtMs: number;
  #cancelPoll: Cancel | undefined;

  /** `measured` is called after each new measurement of the log. */
  constructor(runtime: Runtime, options: ScheduleOptions, measured: () => void) {
    this.#runtime = runtime;
    this.#options = options;
    this.#measured = measured;
    this.#relievedAtMs = runtime.clock.nowMs();
    this.#cancelGauge = runtime.meter.gauge('log_bytes', () => this.#logBytes);
    this.#poll();
  }

  get isDue(): boolean {
    // Slowed writers would take long to make a pinned log grow, so the next try does not wait for that.
    if (this.isCrowded && this.#runtime.clock.nowMs() - this.#truncatedAtMs > PINNED_RETRY_MS) return true;
    const isLull = this.#stillMs >= LULL_MS;
    const allowedBytes = this.#usualBytes * (isLull ? LULL_SHARE : 1);
    // Writes during a round can make the log look pinned. So in a lull it gets one more round, with no writes beside
    // it.
    if (isLull && this.#logChangedAtMs > this.#round.startedAtMs) return this.#logBytes > allowedBytes;
    // Undecided transactions can pin the log. Trying again before it has grown would change nothing.
    return this.#logBytes > Math.max(allowedBytes, this.#pinnedBytes + allowedBytes / 4);
  }

  get mayYield(): boolean {
    if (this.#stillMs >= WRITERS_GONE_MS) return false;
    // Each recovery replays the bulk load again, and each new leader starts its checkpoint again. On a busy machine, a
    // round that kept yielding might never end between two takeovers.
    const mayWaitForLoad = this.#isBulkLoad && !this.#hasSeenTakeover;
    return this.#logBytes < (mayWaitForLoad ? this.crowdedBytes : HURRY_FACTOR * this.#usualBytes);
  }

  get isCrowded(): boolean {
    return this.#logBytes > this.crowdedBytes;
  }

  /** The rate at which all shards together may write. There is a limit only while the log is crowded. */
  get allowedBytesPerSecond(): number | undefined {
    if (!this.isCrowded) return undefined;
    const reserveBytes = this.crowdedBytes * RESERVE_SHARE;
    const leftBytes = this.crowdedBytes + reserveBytes - this.#logBytes;
    const slowedMs = this.#runtime.clock.nowMs() - this.#relievedAtMs;
    return 1000 * Math.max(leftBytes / Math.max(RESERVE_MS, slowedMs), reserveBytes / TRICKLE_MS);
  }

  /** Past this size the log is crowded, and has to shrink even if it holds a bulk load. */
  get crowdedBytes(): number {
    return Math.max(LEAST_CROWDED_BYTES, 12 * this.#options.checkpointBytes, 3 * this.#usualBytes);
  }

  roundStarted(): void {
    this.#round = {
      startedAtMs: this.#runtime.clock.nowMs(),
      logBytes: this.#logBytes,
      appliedBytes: 0,
      growthBytes: 0,
    };
  }

  applied(updateBytes: number, fileGrowthBytes: number): void {
    this.#round.appliedBytes += updateBytes;
    this.#round.growthBytes += fileGrowthBytes;
    this.#isBulkLoad = this.#round.growthBytes >= BULK_GROWTH * this.#round.appliedBytes;
  }

  /** Notes a truncation. A round that stopped short of the log's end does not show that the log is pinned. */
  truncated(reachedEnd: boolean): void {
    this.#truncatedAtMs = this.#runtime.clock.nowMs();
    this.#cancelPoll?.();
    this.#poll(reachedEnd ? this.#round.logBytes : undefined);
  }

  /** A failed round shows nothing about whether the log is pinned, so the log no longer counts as pinned. */
  roundFailed(): void {
    this.#pinnedBytes = 0;
  }

  close(): void {
    this.#cancelGauge();
    this.#cancelPoll?.();
  }

  get #usualBytes(): number {
    return Math.max(this.#options.checkpointBytes, this.dataBytes * DATA_SHARE);
  }

  get #stillMs(): number {
    return this.#runtime.clock.nowMs() - this.#logChangedAtMs;
  }

  #poll(bytesBeforeTruncation = Number.POSITIVE_INFINITY): void {
    const { clock } = this.#runtime;
    this.#cancelPoll = this.#options.logService.retainedBytes((bytes) => {
      // The log also stands still while a shard recovers, which does not count as a lull.
      if (bytes !== this.#logBytes || !this.#options.cluster.isServed) this.#logChangedAtMs = clock.nowMs();
      if (bytes < this.#logBytes || bytes <= this.crowdedBytes) this.#relievedAtMs = clock.nowMs();
      this.#logBytes = bytes;
      const { incarnations } = this.#options.cluster;
      this.#hasSeenTakeover =
        bytes > this.#usualBytes && (this.#hasSeenTakeover || incarnations !== this.#incarnations);
      this.#incarnations = incarnations;
      if (bytes >= bytesBeforeTruncation) this.#pinnedBytes = bytes;
      else if (bytes < this.#pinnedBytes) this.#pinnedBytes = 0;
      this.#cancelPoll = clock.after(this.#stillMs >= 2 * IDLE_POLL_MS ? IDLE_POLL_MS : POLL_MS, () => this.#poll());
      this.#measured();
    });
  }
}
