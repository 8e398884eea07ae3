// Finds the updates that make the database as of a moment.
//
// At a cut, they are all those before it. Between two cuts, the log has every vote of each transaction that it has at
// all, with the time at which its shard cast it. So the votes up to a moment are one state too, provided that no transaction
// has votes on both sides of that moment. Wrong clocks can make that state older than it need be, but never inconsistent.

import Sqlite from 'better-sqlite3';
import { voteIn } from '../../resource-manager/replica.js';
import { decode } from '../../runtime/codec.js';
import type { Job } from '../job.js';
import { readLog } from './log-file.js';
import { Damage, type Segment } from './segments.js';

/** The part of a segment's log from one cut to the next. It is empty after the last cut. */
export interface Interval {
  readonly from: number;
  to: number;
  /** The time of the cut at `from`. */
  readonly timeMs: number;
}

export interface Vote {
  readonly shard: number;
  readonly update: Uint8Array;
  readonly transaction: string;
  /** It never falls within a shard, even if the clock does, so that the votes up to any moment are a prefix. */
  readonly timeMs: number;
}

/** Finds the interval that begins with the last cut at or before the moment. */
export function intervalAt(folder: string, segment: Segment, atMs: number, job: Job): Interval {
  let found: Interval = { from: 0, to: 0, timeMs: segment.first.timeMs };
  try {
    for (const record of readLog(folder, segment)) {
      if (record.type !== 'cut') continue;
      if (record.timeMs <= atMs) found = { from: record.end, to: record.end, timeMs: record.timeMs };
      else if (found.to === found.from) found.to = record.end;
    }
  } catch (error) {
    if (!(error instanceof Damage) || found.to === found.from) throw error;
    job.note(`${error.message} That lies after the moment to restore.`);
  }
  return found;
}

export function* votesIn(folder: string, segment: Segment, { from, to }: Interval): Generator<Vote, void> {
  const latestMs = new Map<number, number>();
  for (const record of readLog(folder, segment, from, to)) {
    if (record.type !== 'updates') continue;
    const { shard } = record;
    for (const update of decode(record.updates) as Uint8Array[]) {
      const { transaction, endedMs } = voteIn(update);
      const timeMs = Math.max(Math.floor(endedMs), latestMs.get(shard) ?? Number.NEGATIVE_INFINITY);
      latestMs.set(shard, timeMs);
      yield { shard, update, transaction, timeMs };
    }
  }
}

/** The latest millisecond up to `atMs` that no transaction's votes straddle. */
export function quietMoment(votes: Iterable<Pick<Vote, 'transaction' | 'timeMs'>>, atMs: number): number {
  // An interval that spans an outage can have more votes than would fit in memory. This database spills to a file.
  const sqlite = new Sqlite('');
  try {
    sqlite.exec('CREATE TABLE vote (name, time); BEGIN');
    const insert = sqlite.prepare('INSERT INTO vote VALUES (?, ?)');
    for (const { transaction, timeMs } of votes) insert.run(transaction, timeMs);
    const spans = sqlite.prepare<[], { first: number; last: number }>(
      'SELECT min(time) AS first, max(time) AS last FROM vote GROUP BY name HAVING first < last ORDER BY last DESC',
    );
    let momentMs = atMs;
    for (const { first, last } of spans.iterate()) {
      if (last <= momentMs) break;
      momentMs = Math.min(momentMs, first - 1);
    }
    return momentMs;
  } finally {
    sqlite.close();
  }
}
