// The plan of what `sprintdb compare --what rounds` measures, and the shape of the JSON document that it writes.

import { BYZANTINE_MODES } from '../../../src/consensus/byzantine/mode-names.js';
import { ROUNDS_MODES } from '../../../src/consensus/rounds/mode-names.js';
import type { Spread } from '../../../src/tools/harness/figures.js';
import type { Decisions } from '../../../src/tools/harness/rounds.js';
import type { Traffic } from '../../instrumented-cluster.js';

export const ALL_MODES = [...ROUNDS_MODES, ...BYZANTINE_MODES] as const;

export type Mode = (typeof ALL_MODES)[number];

/** Each shard has a data node of its own. On three sites, each site has one shard and one acceptor. */
export const SHARDS = 3;
const BUSY_CLIENTS = 16;

export interface Scenario {
  readonly title: string;
  readonly sites: 1 | 3;
  readonly busyShards: number;
  readonly clientsPerShard: number;
  /** Steps show in the latency only while nothing queues, and a gap between commits only under a steady load. */
  readonly measures: 'steps' | 'gap';
}

const light = { clientsPerShard: 1, measures: 'steps' } as const;
const busy = { clientsPerShard: BUSY_CLIENTS, measures: 'gap' } as const;

/** They run in this order. Those that can collide come last, because a mode may then fall back for a while. */
export const SCENARIOS = {
  alone: { title: 'One site, one client', sites: 1, busyShards: 1, ...light },
  busyShard: { title: `One site, ${BUSY_CLIENTS} clients at one shard`, sites: 1, busyShards: 1, ...busy },
  concurrent: { title: 'One site, one client at each shard', sites: 1, busyShards: SHARDS, ...light },
  busyShards: { title: `One site, ${BUSY_CLIENTS} clients at each shard`, sites: 1, busyShards: SHARDS, ...busy },
  sitesAlone: { title: 'Three sites, one client', sites: 3, busyShards: 1, ...light },
  sitesConcurrent: { title: 'Three sites, one client at each', sites: 3, busyShards: SHARDS, ...light },
  sitesBusy: { title: `Three sites, ${BUSY_CLIENTS} clients at each`, sites: 3, busyShards: SHARDS, ...busy },
} as const satisfies Record<string, Scenario>;

export type ScenarioName = keyof typeof SCENARIOS;

/** The Byzantine modes know no sites. What matters of them is their steps and their processor time. */
export const BYZANTINE_SCENARIOS: readonly ScenarioName[] = ['alone', 'busyShards'];

export interface RoundsPlan {
  readonly modes: readonly Mode[];
  readonly scenarios: readonly ScenarioName[];
  readonly repeats: number;
  /** The length of each run. */
  readonly seconds: number;
  readonly warmup: number;
  /** The one-way delay between sites. */
  readonly siteDelayMs: number;
  /** How long the load goes on while the leader is frozen. It must outlast the election of another. */
  readonly frozenSeconds: number;
}

export const FULL_ROUNDS_PLAN: RoundsPlan = {
  modes: ALL_MODES,
  scenarios: Object.keys(SCENARIOS) as ScenarioName[],
  repeats: 3,
  seconds: 0.4,
  warmup: 2.4,
  siteDelayMs: 20,
  frozenSeconds: 2.2,
};

export const QUICK_ROUNDS_PLAN: RoundsPlan = { ...FULL_ROUNDS_PLAN, repeats: 1, seconds: 0.3, warmup: 1 };

/** One mode in one scenario. */
export interface Result {
  readonly tps: Spread;
  /** The median of each run, at one shard. On three sites, that shard is away from the leader. */
  readonly latencyMs: Spread;
  readonly perTransaction: Traffic;
  /** Of all runs, including those that measured steps, but not the one with a frozen leader. */
  readonly decisions: Decisions;
  /** From a shard's vote until it hears the outcome; on three sites, only those between sites. Null if noise hid them. */
  readonly steps?: number | null;
  /** The longest time for which any busy shard committed nothing, after the leader was frozen. */
  readonly gapMs?: number;
}

export type ModeResults = Partial<Record<ScenarioName, Result>>;
export type Results = Partial<Record<Mode, ModeResults>>;

export interface Finding {
  readonly mode: Mode;
  readonly claim: string;
  readonly scenario: ScenarioName;
  readonly measured: number | null;
  readonly fallbackShare: number | null;
  readonly verdict: 'holds' | 'does not hold' | 'hidden by noise' | 'mostly fell back';
}

export interface RoundsComparison {
  readonly machine: string;
  readonly plan: RoundsPlan;
  readonly results: Results;
  readonly findings: readonly Finding[];
  /** Reasons to distrust all the figures. */
  readonly warnings: readonly string[];
}
