// Waits until a system has finished the background work that a run caused, such as a checkpoint or a vacuum, so that
// this work does not slow the next run.

import { sleep } from '../../runtime/timers.js';

/** A system counts as quiet when it uses less than this share of one core. */
const QUIET_SHARE = 0.15;
const POLL_MS = 300;

/** `cpuMs` reads the CPU time that the system has used so far. */
export async function untilQuiet(cpuMs: () => Promise<number>, longestSeconds = 120): Promise<void> {
  let usedMs = await cpuMs();
  for (let waitedMs = 0; waitedMs < 1000 * longestSeconds; waitedMs += POLL_MS) {
    const earlierMs = usedMs;
    await sleep(POLL_MS);
    usedMs = await cpuMs();
    if (!(usedMs - earlierMs > QUIET_SHARE * POLL_MS)) return;
  }
}
