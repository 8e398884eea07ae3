// Counts the ways in which the log's decisions came about during a benchmark. A mode that mostly falls back to classic
// rounds would otherwise be credited with their figures.

import type { NodeReport } from '../../cluster/node/node-report.js';
import { counted, percent, sum } from './figures.js';

const KINDS = ['planned', 'recovered', 'fallback', 'collisions'] as const;

/** docs/rounds.md describes the counters `rounds_planned`, `rounds_recovered` and so on. */
export type RoundCounts = Record<(typeof KINDS)[number], number>;

export interface Decisions extends RoundCounts {
  /** Shares of all decisions. They are null if nothing was counted, as in classic rounds. */
  readonly recoveredShare: number | null;
  readonly fallbackShare: number | null;
}

export function countsOf(value: (kind: keyof RoundCounts) => number): RoundCounts {
  return Object.fromEntries(KINDS.map((kind) => [kind, value(kind)])) as RoundCounts;
}

export function withShares(counts: RoundCounts): Decisions {
  const all = counts.planned + counts.recovered + counts.fallback;
  const share = (count: number): number | null => (all > 0 ? count / all : null);
  return { ...counts, recoveredShare: share(counts.recovered), fallbackShare: share(counts.fallback) };
}

/** Adds up what happened between readings of the nodes' reports, while nodes come and go. */
export class DecisionCounter {
  #previous: Map<number, RoundCounts>;
  #counts = countsOf(() => 0);

  constructor(reports: readonly NodeReport[]) {
    this.#previous = countsByProcess(reports);
  }

  get decisions(): Decisions {
    return withShares(this.#counts);
  }

  /** Every coordinator counts what it learns, so the highest count stands for all. */
  add(reports: readonly NodeReport[]): this {
    const current = countsByProcess(reports);
    // A process that was missing from the last reading is catching up on decisions that others have counted.
    const grown = [...current].flatMap(([pid, counts]) => {
      const before = this.#previous.get(pid);
      return before ? [countsOf((kind) => counts[kind] - before[kind])] : [];
    });
    this.#counts = countsOf((kind) => this.#counts[kind] + Math.max(0, ...grown.map((counts) => counts[kind])));
    this.#previous = current;
    return this;
  }
}

function countsByProcess(reports: readonly NodeReport[]): Map<number, RoundCounts> {
  return new Map(
    reports.map(({ pid, meter }) => [
      pid,
      countsOf((kind) => sum(Object.values(meter.counters[`rounds_${kind}`] ?? {}))),
    ]),
  );
}

/** Returns no line for classic rounds, which have nothing to fall back to. */
export function describeDecisions(rounds: string, { recoveredShare, fallbackShare, collisions }: Decisions): string[] {
  if (rounds === 'classic') return [];
  if (recoveredShare === null || fallbackShare === null) return [`No decision of ${rounds} rounds was counted.`];
  return [
    `In ${rounds} rounds: ${counted(collisions, 'collision')}, ${percent(recoveredShare)} decided by recovery, ` +
      `${percent(fallbackShare)} by fallback to classic rounds`,
  ];
}
