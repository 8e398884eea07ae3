// Runs a scenario in a process of its own, and watches the memory of that process and of those it starts.
// The watcher stands outside because a process that is busy filling its memory answers no questions.

import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { atExit } from '../../src/runtime/process/at-exit.js';
import { figure } from '../../src/tools/harness/figures.js';
import { scoped, temporaryFolder } from '../../src/tools/harness/scoped.js';
import { MEGABYTE, type Notice } from './trial.js';

/** How far above its data a process may go. */
const ALLOWANCE_BYTES = 1024 * MEGABYTE;
/** A scenario is stopped here, before it takes the machine down. */
const RUNAWAY_BYTES = 4096 * MEGABYTE;
const SAMPLE_MS = 50;

export interface Peak {
  readonly name: string;
  peakBytes: number;
  dataBytes: number;
}

export interface Verdict {
  readonly misses: readonly string[];
  readonly note: string;
  readonly seconds: number;
  readonly peaks: readonly Peak[];
}

export function watchScenario(scenario: string, scale: number, timeoutSeconds: number): Promise<Verdict> {
  return scoped(async (defer) => {
    const application = fork(new URL('./application.js', import.meta.url), [scenario, String(scale)], {
      // Its own process group and temporary folder, so that nothing of it is left however it ends.
      detached: true,
      env: { ...process.env, TMPDIR: temporaryFolder(defer) },
    });
    const stop = atExit(() => killGroup(application.pid));
    defer(stop);
    const peaks = new Map<string, Peak>();
    const peakOf = (name: string): Peak => {
      const peak = peaks.get(name) ?? { name, peakBytes: 0, dataBytes: 0 };
      peaks.set(name, peak);
      return peak;
    };
    const watched = new Map<number, Peak>();
    const misses: string[] = [];
    let result: { note: string; seconds: number } | undefined;
    const giveUp = (miss: string): void => {
      if (misses.length === 0) misses.push(miss);
      stop();
    };
    const sample = (): void => {
      for (const [pid, peak] of watched) {
        const bytes = peakBytesOf(pid);
        if (bytes === undefined) watched.delete(pid);
        peak.peakBytes = Math.max(peak.peakBytes, bytes ?? 0);
        if (peak.peakBytes > RUNAWAY_BYTES) giveUp(`Stopped, since the memory of ${peak.name} ran away.`);
      }
    };

    application.on('message', (notice: Notice) => {
      if (notice.type === 'started') watched.set(notice.pid, peakOf(notice.name));
      if (notice.type === 'holds') peakOf(notice.name).dataBytes = notice.dataBytes;
      sample();
      if (notice.type === 'failed') giveUp(notice.reason);
      if (notice.type === 'passed') {
        result = notice;
        stop();
      }
    });
    const sampler = setInterval(sample, SAMPLE_MS);
    const timer = setTimeout(() => giveUp(`Stopped after ${figure(timeoutSeconds)} s.`), timeoutSeconds * 1000);
    const [code, signal] = await once(application, 'exit');
    clearInterval(sampler);
    clearTimeout(timer);
    if (result === undefined) giveUp(`The application died (${signal ?? `code ${code}`}).`);

    // Only a scenario that ran to its end has told how much data its processes hold.
    for (const { name, peakBytes, dataBytes } of result === undefined ? [] : peaks.values()) {
      const aboveBytes = peakBytes - dataBytes;
      if (aboveBytes > ALLOWANCE_BYTES) misses.push(`${name} went ${figure(aboveBytes / MEGABYTE)} MB above its data.`);
    }
    return { misses, note: result?.note ?? '', seconds: result?.seconds ?? Number.NaN, peaks: [...peaks.values()] };
  });
}

/** The most that a process has ever had resident, or nothing once it has ended. */
function peakBytesOf(pid: number): number | undefined {
  try {
    const kilobytes = /^VmHWM:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1];
    return kilobytes === undefined ? undefined : Number(kilobytes) * 1024;
  } catch {
    return undefined;
  }
}

function killGroup(leader: number | undefined): void {
  try {
    if (leader !== undefined) process.kill(-leader, 'SIGKILL');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
  }
}
