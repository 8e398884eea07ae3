// Turns the figures into sentences that say which termination mode to choose. A mode is recommended only if its worst
// run beats the other mode's best. The advice is firm only if the runs also agree, and the comparison has no warning.

import type { TerminationMode } from '../../src/log-service/log-service.js';
import { figure, type Spread } from '../../src/tools/harness/figures.js';
import { type Cell, MODES, type Pair, type Point, type ProfileResults, pairOf } from './comparison.js';
import { isNoisy } from './noise.js';

/** One median must also be this many times the other before a mode is recommended. */
const MARGIN = 1.1;
const TOO_NOISY = 'the runs vary too much to tell';

export interface AdviceOptions {
  readonly boundMs: number;
  /** Whether the whole comparison is in doubt, because it was short or the machine was busy. */
  readonly isTentative: boolean;
}

export function adviceOn(profiles: readonly ProfileResults[], options: AdviceOptions): string[] {
  return profiles.flatMap((results) =>
    [onSize, onTpcc, onDelay]
      .flatMap((advise) => advise(results, options))
      .map((sentence) => `Profile ${results.profile}: ${sentence}`),
  );
}

/** Sums up the ratios of Table 2. */
export function winnersIn(cells: readonly Cell[]): string {
  const winners = cells.map((cell) => {
    const [first, second] = MODES.filter((mode) => cell[mode].withinBound);
    return second ? higher(pairOf((mode) => cell[mode].tps)) : first;
  });
  const count = (mode: TerminationMode | undefined): string =>
    String(winners.filter((winner) => winner === mode).length || 'none');
  return (
    `Above a ratio of 1 coordinated is faster, and below it uncoordinated. Here coordinated wins ${count('coordinated')} ` +
    `of ${cells.length}, uncoordinated wins ${count('uncoordinated')}, and neither is clearly ahead in ${count(undefined)}.`
  );
}

function hasNoise(spreads: Pair<Spread>): boolean {
  return MODES.some((mode) => isNoisy(spreads[mode]));
}

function recommend(mode: TerminationMode, evidence: Pair<Spread>, { isTentative }: AdviceOptions): string {
  return isTentative || hasNoise(evidence) ? `${mode} may be better` : `choose ${mode}`;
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

function onSize({ throughput }: ProfileResults, options: AdviceOptions): string[] {
  const outcome = (cell: Cell): string => {
    const able = MODES.filter((mode) => cell[mode].withinBound);
    if (able.length < 2) return `${able[0] ? `only ${able[0]}` : 'neither'} meets the bound`;
    if (MODES.every((mode) => cell[mode].clients === 1)) return 'only one client fits (try a larger --bound)';
    const rates = pairOf((mode) => cell[mode].tps);
    const winner = higher(rates);
    if (!winner) return hasNoise(rates) ? TOO_NOISY : 'neither is clearly ahead';
    const times = figure(rates[winner].median / rates[otherThan(winner)].median);
    return `${recommend(winner, rates, options)} (${times} times the rate)`;
  };
  const clauses = throughput
    .filter(({ disk }) => disk === 'on')
    .map((cell) => `at ${figure(cell.bytes)} bytes ${outcome(cell)}`);
  return clauses.length > 0 ? [`for the most durable writes within ${options.boundMs} ms, ${clauses.join('; ')}.`] : [];
}

function onTpcc({ tpcc }: ProfileResults, options: AdviceOptions): string[] {
  if (tpcc.length === 0) return [];
  const faster = (first: Point, second: Point): Point => (second.tps.median > first.tps.median ? second : first);
  const peaks = pairOf((mode) => tpcc.map((points) => points[mode]).reduce(faster).tps);
  const winner = higher(peaks);
  const rates = MODES.map((mode) => `${figure(peaks[mode].median)} ${mode}`).join(' and ');
  const tie = hasNoise(peaks) ? TOO_NOISY : 'neither is clearly ahead';
  return [
    `TPC-C peaks at ${rates} transactions a second; for such a load ${winner ? recommend(winner, peaks, options) : tie}.`,
  ];
}

function onDelay({ delays }: ProfileResults, options: AdviceOptions): string[] {
  const longest = delays.at(-1);
  if (!longest) return [];
  const latenciesOf = (delay: Pair<Point>): Pair<Spread> => pairOf((mode) => delay[mode].latencyMs);
  const slower = delays.map((delay) => higher(latenciesOf(delay)));
  const from = delays[slower.findLastIndex((mode) => mode !== 'coordinated') + 1];
  const times = MODES.map((mode) => `${figure(longest[mode].latencyMs.median)} ms ${mode}`).join(' and ');
  const tie = hasNoise(latenciesOf(longest)) ? TOO_NOISY : 'uncoordinated shows no clear gain';
  const verdict = from
    ? `${recommend('uncoordinated', latenciesOf(from), options)} ${from.linkDelayMs === 0 ? 'even with no added delay' : `once links take ${from.linkDelayMs} ms`}`
    : tie;
  return [
    `at light load ${verdict}; over links of ${longest.linkDelayMs} ms a cross-shard transaction takes ${times}.`,
  ];
}
