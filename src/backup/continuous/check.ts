// Checks every byte of a continuous backup against its checksums.

import { SprintError } from '../../runtime/sprint-error.js';
import { yieldTurn } from '../../runtime/timers.js';
import type { Job } from '../job.js';
import { readLog } from './log-file.js';
import {
  Damage,
  filesOfBase,
  type Period,
  periodsOf,
  readIndex,
  restorableIn,
  type Segment,
  segmentFolder,
  timeText,
  verifyBase,
} from './segments.js';

/** Resolves to the periods that the backup holds, or throws an error that lists every damaged file. */
export async function checkFolder(folder: string, job: Job): Promise<Period[]> {
  const found: { readonly number: number; readonly line: string }[] = [];
  const segments = restorableIn(readIndex(folder));
  for (const segment of segments) {
    job.progress(`Checking ${segmentFolder(folder, segment)}`);
    for (const check of [checkBase, checkLog]) {
      await check(folder, segment).catch((error: NodeJS.ErrnoException) => {
        if (!(error instanceof Damage) && error.syscall === undefined) throw error;
        const period = `${timeText(segment.first.timeMs)} to ${timeText(segment.last.timeMs)}`;
        found.push({ number: segment.number, line: `${error.message} Its segment holds ${period}.` });
      });
    }
  }
  // The writer may have removed an expired segment meanwhile.
  const listed = new Set(readIndex(folder).map(({ number }) => number));
  const damage = found.filter(({ number }) => listed.has(number));
  if (damage.length > 0) throw new SprintError('MISUSE', damage.map(({ line }) => line).join('\n'));
  const periods = periodsOf(segments.filter(({ number }) => listed.has(number)));
  if (periods.length === 0) throw new SprintError('MISUSE', `${folder} holds no complete base yet.`);
  return periods;
}

async function checkBase(folder: string, segment: Segment): Promise<void> {
  if (segment.base === undefined) return;
  filesOfBase(folder, segment);
  await verifyBase(folder, segment, segmentFolder(folder, segment));
}

async function checkLog(folder: string, segment: Segment): Promise<void> {
  for (const _ of readLog(folder, segment)) await yieldTurn();
}
