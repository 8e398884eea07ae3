// Judges how far the figures of a comparison can be trusted: whether the runs were long enough, whether they agree, and
// whether other programs were using the machine.

import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { counted, type Spread, spreadOf, sum } from '../../src/tools/harness/figures.js';
import { FULL_PLAN, type Plan } from './comparison.js';

/** Runs disagree if the highest figure is more than this many times the lowest. */
const MAX_SPREAD = 1.3;
/** The machine is busy if other programs use more than this share of its processors. */
const MAX_BUSY_SHARE = 0.25;
const BUSY_SAMPLE_MS = 500;

type Runs = Pick<Plan, 'repeats' | 'seconds'>;

export function isNoisy({ least, most }: Spread): boolean {
  return most > MAX_SPREAD * least;
}

/** Returns null unless the estimates agree to within a step, and all are possible: a commit takes at least one. */
export function agreedSteps(estimates: readonly number[]): number | null {
  const { median, least, most } = spreadOf(estimates);
  return estimates.every((steps) => steps >= 1) && most - least <= 1 ? median : null;
}

/** The share of the processors that is in use. Call it while none of the comparison's clusters is running. */
export async function sampleBusyShare(): Promise<number> {
  const read = (): { idle: number; all: number } => {
    const times = cpus().map((cpu) => cpu.times);
    return { idle: sum(times.map(({ idle }) => idle)), all: sum(times.flatMap((each) => Object.values(each))) };
  };
  const before = read();
  await sleep(BUSY_SAMPLE_MS);
  const after = read();
  // Some sandboxes report no times at all.
  return after.all > before.all ? 1 - (after.idle - before.idle) / (after.all - before.all) : 0;
}

export function warningsOn({ repeats, seconds }: Runs, busyShare: number, full: Runs = FULL_PLAN): string[] {
  const warnings = [];
  if (repeats < full.repeats || seconds < full.seconds) {
    warnings.push(
      `This is a quick comparison, with ${counted(repeats, 'run')} of ${seconds} s for each figure. ` +
        'Its figures are rough, so run it without --quick before you choose.',
    );
  }
  if (busyShare > MAX_BUSY_SHARE) {
    warnings.push(
      `The machine was busy: other programs used up to ${Math.round(100 * busyShare)}% of its processors. ` +
        'Run the comparison on an idle one before you choose.',
    );
  }
  return warnings;
}
