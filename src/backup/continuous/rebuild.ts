// Rebuilds the database as of a moment from a continuous backup: it copies the nearest base, replays the log into the
// copies as a checkpoint does, and merges them into one SQLite file.

import * as fs from 'node:fs';
import { applyBatch } from '../../resource-manager/recovery/file-copy.js';
import { encode } from '../../runtime/codec.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { realTimeMs, sleep, yieldTurn } from '../../runtime/timers.js';
import type { Job } from '../job.js';
import { catalogInFile, type Merged, merge } from '../merge.js';
import { shardPath } from '../shard-files.js';
import { readLog } from './log-file.js';
import { intervalAt, quietMoment, votesIn } from './moment.js';
import {
  chainTo,
  filesOfBase,
  periodsOf,
  readIndex,
  restorableIn,
  type Segment,
  timeText,
  verifyBase,
} from './segments.js';

const BATCH_BYTES = 16 * 2 ** 20;
/** A backup that is being written gets this long to reach a moment that has only just passed. */
const CATCH_UP_MS = 5000;
const POLL_MS = 100;
const NOTED_SHORTFALL_MS = 1000;

export interface Rebuilt extends Merged {
  /** The moment whose state the file has. */
  readonly timeMs: number;
}

/** Without `atMs`, the moment is the latest that the backup holds. The file is made in the folder `work`. */
export async function rebuild(folder: string, atMs: number | undefined, work: string, job: Job): Promise<Rebuilt> {
  const chain = await chainAt(folder, atMs);
  const [start] = chain;
  try {
    const timeMs = await replay(folder, chain, atMs, work, job);
    const catalog = catalogInFile(shardPath(work, 0));
    const paths = Array.from({ length: catalog.shards }, (_, shard) => shardPath(work, shard));
    if (atMs !== undefined && atMs - timeMs > NOTED_SHORTFALL_MS) {
      job.note(`A transaction was committing at every moment since ${timeText(timeMs)}, so the state is of that one.`);
    }
    return { ...(await merge({ catalog, paths }, job)), timeMs };
  } catch (error) {
    if (readIndex(folder).some(({ number }) => number === start.number)) throw error;
    throw new SprintError('MISUSE', `That moment expired while it was being read. ${holdings(readIndex(folder))}`);
  }
}

type Chain = readonly [Segment, ...Segment[]];

async function chainAt(folder: string, atMs: number | undefined): Promise<Chain> {
  for (; ; await sleep(POLL_MS)) {
    const segments = readIndex(folder);
    const end = restorableIn(segments).findLast(
      ({ first, last }) => atMs === undefined || (first.timeMs <= atMs && atMs <= last.timeMs),
    );
    const [start, ...rest] = chainTo(segments, end);
    if (start) return [start, ...rest];
    if (atMs === undefined) throw new SprintError('MISUSE', holdings(segments));
    const periods = periodsOf(segments);
    const isPastEnd = periods.every(({ toMs }) => toMs < atMs);
    if (isPastEnd && Math.abs(realTimeMs() - atMs) < CATCH_UP_MS) continue;
    const isBeforeStart = periods.every(({ fromMs }) => atMs < fromMs);
    const place = isPastEnd ? 'after the end of' : isBeforeStart ? 'before the start of' : 'in a gap of';
    throw new SprintError('MISUSE', `${timeText(atMs)} lies ${place} the backup. ${holdings(segments)}`);
  }
}

function holdings(segments: readonly Segment[]): string {
  const periods = periodsOf(segments).map(({ fromMs, toMs }) => `from ${timeText(fromMs)} to ${timeText(toMs)}`);
  if (periods.length === 0) return 'The backup holds no moment yet, because its first base is not complete.';
  return `The backup holds every moment ${periods.join(', and ')}.`;
}

/** Leaves the shards' files in `work`, and returns their moment. */
async function replay(folder: string, chain: Chain, atMs: number | undefined, work: string, job: Job): Promise<number> {
  const [start] = chain;
  const end = chain.at(-1) ?? start;
  job.progress('Checking the base');
  for (const [shard, path] of filesOfBase(folder, start).entries()) {
    await fs.promises.copyFile(path, shardPath(work, shard));
    fs.chmodSync(shardPath(work, shard), 0o600);
  }
  await verifyBase(folder, start, work);
  const interval = intervalAt(folder, end, atMs ?? Number.POSITIVE_INFINITY, job);
  const files = new ReplayedFiles(work, start.base?.foundedShards ?? 0, job);
  for (const segment of chain) {
    for (const record of readLog(folder, segment, 0, segment === end ? interval.from : segment.logBytes)) {
      if (record.type === 'updates' && files.add(record.shard, record.updates)) await files.flush();
    }
  }
  const momentMs = quietMoment(votesIn(folder, end, interval), atMs ?? interval.timeMs);
  for (const { shard, update, timeMs } of votesIn(folder, end, interval)) {
    if (timeMs <= momentMs && files.add(shard, encode([update]))) await files.flush();
  }
  await files.flush();
  return Math.max(momentMs, interval.timeMs);
}

class ReplayedFiles {
  readonly #folder: string;
  readonly #foundedShards: number;
  readonly #job: Job;
  readonly #pages = new Map<number, Uint8Array[]>();
  #waitingBytes = 0;
  #appliedBytes = 0;

  constructor(folder: string, foundedShards: number, job: Job) {
    this.#folder = folder;
    this.#foundedShards = foundedShards;
    this.#job = job;
  }

  /** Takes an encoded list of updates, and returns whether it is time to flush. */
  add(shard: number, updates: Uint8Array): boolean {
    const pages = this.#pages.get(shard) ?? [];
    this.#pages.set(shard, pages);
    pages.push(updates);
    this.#waitingBytes += updates.length;
    return this.#waitingBytes >= BATCH_BYTES;
  }

  async flush(): Promise<void> {
    for (const [shard, pages] of this.#pages) {
      this.#job.progress(`Replaying the log: ${Math.round(this.#appliedBytes / 1e6)} MB so far`);
      applyBatch({ path: shardPath(this.#folder, shard), identity: { shard, shards: this.#foundedShards }, pages });
      await yieldTurn();
    }
    this.#pages.clear();
    this.#appliedBytes += this.#waitingBytes;
    this.#waitingBytes = 0;
  }
}
