// Turns the figures into sentences that say which termination mode to choose. A mode is recommended only if its worst
// run beats the other mode's best.

import type { TerminationMode } from '../../src/log-service/log-service.js';
import { figure, type Spread } from '../../src/tools/harness/figures.js';
import { type Cell, MODES, type Pair, type Plan, type Point, type ProfileResults, pairOf } from './comparison.js';

/** One median must also be this many times the other before a mode is recommended. */
const MARGIN = 1.1;

export function adviceOn(profiles: readonly ProfileResults[], plan: Pick<Plan, 'boundMs'>): string[] {
  return profiles.flatMap((results) =>
    [...onSize(results, plan.boundMs), ...onTpcc(results), ...onDelay(results)].map(
      (sentence) => `Profile ${results.profile}: ${sentence}`,
    ),
  );
}

function higher(spreads: Pair<Spread>): TerminationMode | undefined {
  return MODES.find((mode) => {
    const [own, others] = [spreads[mode], spreads[otherThan(mode)]];
    return own.least > others.most && own.median >= MARGIN * others.median;
  });
}

function otherThan(mode: TerminationMode): TerminationMode {
  return mode === 'coordinated' ? 'uncoordinated' : 'coordinated';
}

function onSize({ throughput }: ProfileResults, boundMs: number): string[] {
  const outcome = (cell: Cell): string => {
    const able = MODES.filter((mode) => cell[mode].withinBound);
    if (able.length < 2) return `${able[0] ? `only ${able[0]}` : 'neither'} meets the bound`;
    if (MODES.every((mode) => cell[mode].clients === 1)) return 'only one client fits (try a larger --bound)';
    const winner = higher(pairOf((mode) => cell[mode].tps));
    if (!winner) return 'neither is clearly ahead';
    return `choose ${winner} (${figure(cell[winner].tps.median / cell[otherThan(winner)].tps.median)} times the rate)`;
  };
  const clauses = throughput
    .filter(({ disk }) => disk === 'on')
    .map((cell) => `at ${figure(cell.bytes)} bytes ${outcome(cell)}`);
  return clauses.length > 0 ? [`for the most durable writes within ${boundMs} ms, ${clauses.join('; ')}.`] : [];
}

function onTpcc({ tpcc }: ProfileResults): string[] {
  if (tpcc.length === 0) return [];
  const faster = (first: Point, second: Point): Point => (second.tps.median > first.tps.median ? second : first);
  const peaks = pairOf((mode) => tpcc.map((points) => points[mode]).reduce(faster).tps);
  const winner = higher(peaks);
  const rates = MODES.map((mode) => `${figure(peaks[mode].median)} ${mode}`).join(' and ');
  return [
    `TPC-C peaks at ${rates} transactions a second, so ${winner ? `choose ${winner}` : 'either will do'} for such a load.`,
  ];
}

function onDelay({ delays }: ProfileResults): string[] {
  const longest = delays.at(-1);
  if (!longest) return [];
  const slower = delays.map((delay) => higher(pairOf((mode) => delay[mode].latencyMs)));
  const from = delays[slower.findLastIndex((mode) => mode !== 'coordinated') + 1];
  const times = MODES.map((mode) => `${figure(longest[mode].latencyMs.median)} ms ${mode}`).join(' and ');
  const verdict = from
    ? `choose uncoordinated ${from.linkDelayMs === 0 ? 'even with no added delay' : `once links take ${from.linkDelayMs} ms`}`
    : 'uncoordinated shows no clear gain';
  return [
    `at light load ${verdict}; over links of ${longest.linkDelayMs} ms a cross-shard transaction takes ${times}.`,
  ];
}
