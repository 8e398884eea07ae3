// What each mode's paper promises, in the scenario that suits the mode best, and whether the measurements bear it out.

import type { Finding, Mode, Result, Results, ScenarioName } from './comparison.js';

export const MAX_GAP_MS = 100;

interface Claim {
  readonly mode: Mode;
  readonly scenario: ScenarioName;
  readonly claim: string;
  read(result: Result): number | null | undefined;
  holds(measured: number): boolean;
}

function takes(mode: Mode, scenario: ScenarioName, steps: number, remark = ''): Claim {
  return {
    mode,
    scenario,
    claim: `${steps} steps${remark}`,
    read: (result) => result.steps,
    holds: (measured) => Math.round(measured) === steps,
  };
}

function goesOn(mode: Mode, scenario: ScenarioName): Claim {
  return {
    mode,
    scenario,
    claim: `a gap under ${MAX_GAP_MS} ms`,
    read: (result) => result.gapMs,
    holds: (measured) => measured < MAX_GAP_MS,
  };
}

/** The papers count from a proposal until it is learned. A shard hears the outcome one step later. */
const CLAIMS: readonly Claim[] = [
  takes('classic', 'alone', 4),
  takes('fast', 'alone', 3),
  takes('r-star', 'alone', 3),
  takes('b-star', 'alone', 4),
  goesOn('multicoordinated', 'busyShard'),
  goesOn('generic', 'busyShards'),
  takes('classic', 'sitesAlone', 4, ' between sites'),
  ...(['collision-fast', 'groups'] as const).flatMap((mode) => [
    takes(mode, 'sitesAlone', 2, ' between sites'),
    takes(mode, 'sitesConcurrent', 2, ' between sites'),
  ]),
  goesOn('groups', 'sitesBusy'),
  takes('byzantine', 'alone', 5),
  takes('byzantine-usig', 'alone', 4),
];

export function findingsOn(results: Results): Finding[] {
  return CLAIMS.flatMap(({ mode, scenario, claim, read, holds }) => {
    const result = results[mode]?.[scenario];
    if (!result) return [];
    const measured = read(result) ?? null;
    const { fallbackShare } = result.decisions;
    const verdict = (): Finding['verdict'] => {
      if (fallbackShare !== null && fallbackShare > 0.5) return 'mostly fell back';
      if (measured === null) return 'hidden by noise';
      return holds(measured) ? 'holds' : 'does not hold';
    };
    return [{ mode, claim, scenario, measured, fallbackShare, verdict: verdict() }];
  });
}
