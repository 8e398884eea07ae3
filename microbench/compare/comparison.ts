// The plan of what `sprintdb compare` measures, and the shape of the JSON document that it writes. Tables and figures
// are numbered as in the paper that docs/termination.md describes.

import type { TerminationMode } from '../../src/log-service/log-service.js';
import type { Spread } from '../../src/tools/harness/figures.js';
import { fullScale, type Scale } from '../../tpcc/schema.js';
import type { Traffic } from '../instrumented-cluster.js';
import type { DiskMode, Profile } from '../profiles.js';

export const MODES = ['coordinated', 'uncoordinated'] as const;

export type Pair<Value> = Record<TerminationMode, Value>;

export function pairOf<Value>(value: (mode: TerminationMode) => Value): Pair<Value> {
  return { coordinated: value('coordinated'), uncoordinated: value('uncoordinated') };
}

/** The ratio of coordinated to uncoordinated throughput in the paper's Table 2, by the size of a write in bytes. */
export const PAPER_RATIOS: Record<DiskMode, Record<number, number>> = {
  on: { 0: 8.36, 1000: 4.08, 7000: 0.99 },
  off: { 0: 2.35, 1000: 1.32, 7000: 1.04 },
};

export interface Plan {
  readonly profiles: readonly Profile[];
  readonly disks: readonly DiskMode[];
  readonly sizes: readonly number[];
  /** The bound on mean latency, within which throughput is maximized. */
  readonly boundMs: number;
  readonly repeats: number;
  /** The length of each run. A probe in the search for the best number of clients takes half as long. */
  readonly seconds: number;
  readonly warmup: number;
  /** The most probes that one such search may make. */
  readonly probes: number;
  readonly scale: Scale;
  readonly tpccClients: readonly number[];
  readonly participants: readonly number[];
  readonly delaysMs: readonly number[];
}

export const FULL_PLAN: Plan = {
  profiles: ['today', '2006'],
  disks: ['on', 'off'],
  sizes: [0, 1000, 7000],
  boundMs: 10,
  repeats: 3,
  seconds: 1.5,
  warmup: 6,
  probes: 8,
  scale: fullScale(4),
  tpccClients: [1, 2, 4, 8, 16, 32, 64],
  participants: [1, 2, 3, 4],
  delaysMs: [0, 1, 2, 5, 10],
};

export const QUICK_PLAN: Plan = {
  ...FULL_PLAN,
  repeats: 2,
  seconds: 0.3,
  warmup: 3,
  probes: 6,
  scale: { warehouses: 2, items: 10_000, customers: 300 },
  tpccClients: [2, 8, 32],
  delaysMs: [0, 2, 10],
};

/** One load, measured several times. */
export interface Point {
  readonly clients: number;
  readonly tps: Spread;
  /** The mean of each run. */
  readonly latencyMs: Spread;
  /** The median of each counter over the runs. */
  readonly perTransaction: Traffic;
  readonly runs: readonly {
    readonly tps: number;
    readonly meanMs: number;
    readonly p50Ms: number;
    readonly p99Ms: number;
  }[];
}

/** A cell of Table 2. For a mode that is not `withinBound`, it has the figures of a single client. */
export interface Cell extends Pair<Point & { readonly withinBound: boolean }> {
  readonly disk: DiskMode;
  readonly bytes: number;
  /** Coordinated throughput divided by uncoordinated, if both are within the bound. */
  readonly ratio: number | null;
  readonly paperRatio: number | null;
}

/** A row of Table 1, with one client. `steps` is null if noise hid it. */
export interface Cost extends Pair<Traffic & { readonly steps: number | null }> {
  readonly participants: number;
}

export interface Delay extends Pair<Point> {
  readonly linkDelayMs: number;
}

export interface ProfileResults {
  readonly profile: Profile;
  readonly throughput: readonly Cell[];
  /** Ordered by the number of clients. */
  readonly tpcc: readonly Pair<Point>[];
  readonly costs: readonly Cost[];
  readonly delays: readonly Delay[];
}

export interface Comparison {
  readonly machine: string;
  /** Where the coordinated mode keeps its log. The uncoordinated one always has acceptors. */
  readonly consensus: string;
  readonly plan: Plan;
  readonly profiles: readonly ProfileResults[];
  /** Reasons to distrust all the figures. With any, the advice is only tentative. */
  readonly warnings: readonly string[];
  readonly advice: readonly string[];
}
