// `sprintdb backup --follow`. Twice a second it has a cut made, and stores every shard's updates up to that cut. Now and
// then it takes a base at one of those cuts. It holds nothing in the cluster that the cluster cannot drop: if the log is
// truncated past it, it goes on from a new base, and the index shows the gap.

import { allCoordinators } from '../../cluster/topology.js';
import type { ClusterStatus } from '../../protocol/directory-messages.js';
import { BACKUP_REPORTS } from '../../protocol/feed-messages.js';
import { explainFullDisk, isFullDisk } from '../../runtime/full-disk.js';
import type { NodeId } from '../../runtime/network.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { sleep } from '../../runtime/timers.js';
import type { Job } from '../job.js';
import type { Source } from '../source.js';
import { BaseCopy } from './base-copy.js';
import { Feed } from './feed.js';
import { type Cut, Damage, type Period, periodsOf, timeText } from './segments.js';
import { Store } from './store.js';

const STATUS_TIMEOUT_MS = 2000;
const RETRY_MS = 100;
const REPORT_MS = 1000;
const MAX_BASE_RETRY_MS = 5 * 60_000;
/** The last cut, which is made after the request to stop, may take this long. */
const STOP_TIMEOUT_MS = 5000;
/** A restore replays at most as much log as its base is large, or else this much. */
const LEAST_LOG_BYTES = 64 * 2 ** 20;
/** Whole segments expire, so the folder holds up to this share more than it has to. */
const BASE_AGE_SHARE = 1 / 4;

export interface FollowOptions {
  /** For how long each moment stays restorable. */
  readonly keepMs: number;
  /** Ends the backup, after a last cut. */
  readonly stop: AbortSignal;
  /** The time between two cuts. */
  readonly periodMs?: number;
}

/** Resolves, once it has been stopped, to the periods that the folder holds. */
export async function follow(
  open: () => Promise<Source>,
  folder: string,
  job: Job,
  options: FollowOptions,
): Promise<Period[]> {
  const store = new Store(folder);
  try {
    await new BackupFollower(await open(), store, job, options).run();
    return periodsOf(store.segments);
  } catch (error) {
    throw explainFullDisk(error, folder) ?? error;
  } finally {
    store.close();
  }
}

class BackupFollower {
  readonly #source: Source;
  readonly #store: Store;
  readonly #job: Job;
  readonly #options: FollowOptions;
  readonly #giveUp = new AbortController();
  /** The cut up to which the log is stored. It is undefined while no log can be added without a new base. */
  #tip: Cut | undefined;
  /** The number of shards that the markers have told of. The status may know of fewer. */
  #knownShards = 0;
  #attempt = 0;
  #storedAttempt = 0;
  #feed: Feed | undefined;
  #base: BaseCopy | undefined;
  #baseRetry = { atMs: 0, waitMs: RETRY_MS };
  #trouble: string | undefined;

  constructor(source: Source, store: Store, job: Job, options: FollowOptions) {
    this.#source = source;
    this.#store = store;
    this.#job = { ...job, signal: this.#giveUp.signal };
    this.#options = options;
    try {
      store.checkSizes();
      this.#tip = store.segments.at(-1)?.last;
    } catch (error) {
      if (!(error instanceof Damage)) throw error;
      job.note(`${error.message} The backup goes on from a new base.`);
    }
  }

  async run(): Promise<void> {
    const { stop, periodMs = 500 } = this.#options;
    const { clock } = this.#source.runtime;
    let cancelLimit: (() => void) | undefined;
    const limitStop = (): void => {
      cancelLimit = clock.after(STOP_TIMEOUT_MS, () => this.#giveUp.abort());
    };
    if (stop.aborted) limitStop();
    else stop.addEventListener('abort', limitStop);
    const stopReporting = clock.every(REPORT_MS, () => this.#tellCoordinators());
    try {
      while (!this.#giveUp.signal.aborted) {
        const [isLast, startedMs] = [stop.aborted, clock.nowMs()];
        const hasAdvanced = await this.#attemptStep();
        if (isLast && hasAdvanced && this.#store.chain.length > 0) break;
        const isSteady = hasAdvanced && this.#store.chain.length > 0;
        const restMs = isSteady ? startedMs + periodMs - clock.nowMs() : RETRY_MS;
        await sleep(Math.max(0, restMs), undefined, stop.aborted ? {} : { signal: stop }).catch(() => {});
      }
    } finally {
      stop.removeEventListener('abort', limitStop);
      cancelLimit?.();
      stopReporting();
      this.#dropFeed();
      await this.#base?.close();
    }
    if (this.#base?.stage.type === 'done') this.#store.addBase(this.#base.stage.segment, this.#base.stage.base);
    this.#store.dropUnfinishedBases();
  }

  /** Returns whether the backup has got further. Whatever is wrong with the cluster may pass, so it is only reported. */
  async #attemptStep(): Promise<boolean> {
    const { client } = this.#source;
    try {
      await this.#reviewBase();
      const status = await client.directory.status(STATUS_TIMEOUT_MS, undefined, this.#job.signal);
      if (status.leader === null) throw new SprintError('UNAVAILABLE', 'No coordinator node is the leader.');
      return await this.#step(status, status.leader);
    } catch (error) {
      if (client.failure) throw client.failure;
      if (!isPassing(error)) throw error;
      this.#dropFeed();
      if (error.code !== 'CANCELLED') this.#noteTrouble(error.message);
      return false;
    }
  }

  async #step(status: ClusterStatus, leader: NodeId): Promise<boolean> {
    const { runtime } = this.#source;
    const shards = Math.max(this.#knownShards, status.shards.length + (status.retired?.length ?? 0));
    if (this.#base?.stage.type === 'ready' && this.#base.shards !== shards) await this.#dropBase();
    if (this.#base === undefined && this.#wantsBase) {
      this.#base = new BaseCopy(this.#source, status, shards, { ...this.#job, progress: () => {} });
    }
    const base = this.#base;
    const baseReader = base?.stage.type === 'ready' ? base.stage.reader : undefined;
    const tip = this.#tip;
    if (tip === undefined && baseReader === undefined) return false;
    this.#attempt++;
    this.#tellCoordinators();
    if (tip === undefined || this.#feed?.node !== leader) this.#dropFeed();
    this.#feed ??= new Feed(runtime, leader, tip?.shards ?? shards, this.#job);
    await this.#feed.open();
    const cut = await this.#readToNewCut(this.#feed, baseReader ?? runtime.random.token(), shards).catch((error) => {
      if (baseReader !== undefined) base?.prepare();
      throw error;
    });
    if (cut === undefined) {
      if (baseReader !== undefined) base?.prepare();
      return false;
    }
    if (tip) this.#store.commit(cut);
    if (baseReader !== undefined) base?.fetch(this.#store.folder, this.#store.startSegment(cut, tip !== undefined));
    this.#tip = cut;
    this.#storedAttempt = this.#attempt;
    this.#tellCoordinators();
    this.#store.forgetBefore(cut.timeMs - this.#options.keepMs);
    this.#noteTrouble(undefined);
    return true;
  }

  /** Returns the cut if the updates before it, which are now in the store, are one state of the whole database. */
  async #readToNewCut(feed: Feed, reader: string, shards: number): Promise<Cut | undefined> {
    const name = await this.#source.client.cuts.cut(feed.node, reader, shards);
    if (name === undefined) {
      this.#noteTrouble('Not every shard is being served.');
      return undefined;
    }
    const range = { after: this.#tip?.name ?? name, cut: name, shards };
    const end = await feed.read(range, (shard, updates) => this.#store.append(shard, updates));
    if (end === undefined) {
      this.#leaveGap();
      return undefined;
    }
    // A reshard has opened shards that the cut leaves out. The next cut covers them, from the start of their logs.
    this.#knownShards = end.shards;
    return end.shards > shards ? undefined : { name, timeMs: end.timeMs, shards };
  }

  /** Checkpoints wait a little for a backup that reports. One that is waiting for a base has nothing to lose. */
  #tellCoordinators(): void {
    if (this.#tip === undefined && this.#base?.stage.type !== 'ready') return;
    const { runtime, topology } = this.#source;
    const report = { attempt: this.#attempt, stored: this.#storedAttempt };
    for (const node of allCoordinators(topology)) runtime.network.send(node, BACKUP_REPORTS, report);
  }

  #leaveGap(): void {
    if (this.#tip) {
      const since = timeText(this.#tip.timeMs);
      this.#job.note(`The cluster's log no longer reaches back to ${since}. A gap runs from then until a new base.`);
    }
    this.#tip = undefined;
    this.#dropFeed();
  }

  get #wantsBase(): boolean {
    if (this.#source.runtime.clock.nowMs() < this.#baseRetry.atMs) return false;
    const { chain } = this.#store;
    const [start] = chain;
    if (this.#tip === undefined || start?.base === undefined) return true;
    const logBytes = chain.reduce((bytes, segment) => bytes + segment.logBytes, 0);
    const isOld = this.#tip.timeMs - start.first.timeMs > BASE_AGE_SHARE * this.#options.keepMs;
    return !this.#options.stop.aborted && (isOld || logBytes > Math.max(start.base.bytes, LEAST_LOG_BYTES));
  }

  async #reviewBase(): Promise<void> {
    const stage = this.#base?.stage;
    if (stage?.type === 'done') {
      const { segment, base } = stage;
      await this.#dropBase();
      this.#store.addBase(segment, base);
      this.#baseRetry = { atMs: 0, waitMs: RETRY_MS };
      this.#job.note(`Took a base of ${(base.bytes / 1e6).toFixed(1)} MB as of ${timeText(segment.first.timeMs)}.`);
    } else if (stage?.type === 'failed') {
      await this.#dropBase();
      if (!isPassing(stage.error)) throw stage.error;
      const { waitMs } = this.#baseRetry;
      const atMs = this.#source.runtime.clock.nowMs() + waitMs;
      this.#baseRetry = { atMs, waitMs: Math.min(2 * waitMs, MAX_BASE_RETRY_MS) };
      this.#job.note(`A base could not be taken, and will be tried again. ${stage.error.message}`);
      // The log since a gap is of no use without that base.
      if (this.#store.chain.length === 0) this.#tip = undefined;
      this.#store.dropUnfinishedBases();
    }
  }

  async #dropBase(): Promise<void> {
    await this.#base?.close();
    this.#base = undefined;
  }

  /** The next feed begins at the tip again. */
  #dropFeed(): void {
    this.#feed?.close();
    this.#feed = undefined;
    this.#store.rewind();
  }

  #noteTrouble(trouble: string | undefined): void {
    if (trouble === this.#trouble) return;
    this.#trouble = trouble;
    this.#job.note(trouble === undefined ? 'Following the log again.' : `Waiting for the cluster. ${trouble}`);
  }
}

function isPassing(error: unknown): error is SprintError {
  const codes: readonly string[] = ['CONFLICT', 'UNAVAILABLE', 'TIMEOUT', 'LIMIT', 'CANCELLED'];
  return error instanceof SprintError && codes.includes(error.code) && !isFullDisk(error.cause);
}
