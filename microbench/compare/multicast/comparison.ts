// The plan of what `sprintdb compare --what multicast` measures, and the shape of the JSON document that it writes.

import type { MulticastSetting } from '../../../src/cluster/config/multicast.js';
import { MULTICAST_PROTOCOLS, type MulticastProtocol } from '../../../src/multicast/multicast.js';
import { counted, percent, type Spread } from '../../../src/tools/harness/figures.js';
import type { MessageLoad, MessageResult } from '../../multicast/messages.js';

type Conditions = Omit<MessageLoad, 'protocol' | 'seconds' | 'warmup'>;

/** An experiment varies one condition, and takes one figure at each of its points. */
export interface Experiment {
  readonly title: string;
  readonly caption: string;
  readonly unit: string;
  readonly points: readonly { readonly label: string; readonly conditions: Conditions }[];
  figureOf(result: MessageResult): number | undefined;
}

const USUAL: Conditions = {
  groups: 4,
  crossShare: 0.5,
  participants: 2,
  keys: 16,
  clients: 16,
  linkDelayMs: 1,
  groupDelayMs: 20,
  windowMs: 5,
};
const SLOW_LINK_MS = 25;

const varying = (values: number[], pointOf: (value: number) => [string, Partial<Conditions>]): Experiment['points'] =>
  values.map(pointOf).map(([label, changes]) => ({ label, conditions: { ...USUAL, ...changes } }));
const localMs = ({ byType }: MessageResult): number | undefined => byType.local?.latencyMs.mean;

export const EXPERIMENTS = {
  steps: {
    title: 'Steps on wide-area links',
    caption:
      `Every link takes ${SLOW_LINK_MS} ms, as when a group's acceptors are in different regions. One client sends. A figure is the ` +
      'median latency in links, less the one from the leader to the shard. Timers add a little to it.',
    unit: 'Steps',
    points: varying([1, 2, 4], (participants) => [
      `To ${participants} of 4 groups`,
      { participants, crossShare: 1, clients: 1, linkDelayMs: SLOW_LINK_MS, groupDelayMs: 0 },
    ]),
    figureOf: ({ latencyMs }) => latencyMs.p50 / SLOW_LINK_MS - 1,
  },
  groups: {
    title: 'The number of groups',
    caption:
      'A tenth of the messages cross groups, which are not delayed. A figure is what the busiest acceptor journals for ' +
      'each message of the whole cluster. A protocol scales if it falls as groups are added.',
    unit: 'Bytes for each message',
    points: varying([1, 2, 4, 8], (groups) => [
      counted(groups, 'group'),
      { groups, participants: Math.min(groups, 2), crossShare: 0.1, clients: 8 * groups, groupDelayMs: 0 },
    ]),
    figureOf: ({ busiestLogBytes }) => busiestLogBytes,
  },
  cross: {
    title: 'The share of cross-group messages',
    caption: 'A figure is the mean latency of the messages to one group, which may wait behind the others.',
    unit: 'Latency, ms',
    points: varying([0, 0.1, 0.5], (crossShare) => [percent(crossShare), { crossShare }]),
    figureOf: localMs,
  },
  contention: {
    title: 'Contention',
    caption: 'Each message has one of so many keys. A figure is the mean latency of the messages to one group.',
    unit: 'Latency, ms',
    points: varying([1, 16, 10_000], (keys) => [counted(keys, 'key'), { keys }]),
    figureOf: localMs,
  },
  delay: {
    title: 'The delay between groups',
    caption: 'Every message crosses groups. A figure is the mean latency.',
    unit: 'Latency, ms',
    points: varying([0, 20, 50], (groupDelayMs) => [`${groupDelayMs} ms`, { groupDelayMs, crossShare: 1 }]),
    figureOf: ({ latencyMs }) => latencyMs.mean,
  },
} as const satisfies Record<string, Experiment>;

export type ExperimentName = keyof typeof EXPERIMENTS;

export const USUAL_SETTING =
  `Unless a section says otherwise, there are ${USUAL.groups} groups of three acceptors, with ${USUAL.clients} clients spread among ` +
  `them, and ${USUAL.keys} keys. Links take ${USUAL.linkDelayMs} ms, and ${USUAL.groupDelayMs} ms more between groups. ` +
  `${percent(USUAL.crossShare)} of the messages go to a second group.`;

/** The cluster of real processes on which `db.callAll` is measured. */
export const CALLS = { groups: 2, shards: 4, clients: 32 } as const;

export interface MulticastPlan {
  readonly protocols: readonly MulticastProtocol[];
  readonly experiments: readonly ExperimentName[];
  /** The numbers of keys among which `db.callAll` is measured. */
  readonly callKeys: readonly number[];
  readonly repeats: number;
  /** The length of each run. */
  readonly seconds: number;
  /** How long real processes run before they are measured. */
  readonly warmup: number;
}

export const FULL_MULTICAST_PLAN: MulticastPlan = {
  protocols: MULTICAST_PROTOCOLS,
  experiments: Object.keys(EXPERIMENTS) as ExperimentName[],
  callKeys: [4, 16, 10_000],
  repeats: 3,
  seconds: 0.7,
  warmup: 4,
};

export const QUICK_MULTICAST_PLAN: MulticastPlan = { ...FULL_MULTICAST_PLAN, repeats: 1, seconds: 0.4, warmup: 1 };

/** One protocol in one experiment: a figure for each point, or null where no run had one. */
export interface Series {
  readonly experiment: ExperimentName;
  readonly protocol: MulticastProtocol;
  readonly figures: readonly (Spread | null)[];
}

export interface CallsResult {
  readonly multicast: MulticastSetting;
  readonly keys: number;
  readonly tps: Spread;
  readonly p50Ms: number;
  readonly p99Ms: number;
  /** These two are means for each call. */
  readonly aborts: number;
  readonly fallbacks: number;
}

export interface MulticastComparison {
  readonly machine: string;
  readonly plan: MulticastPlan;
  readonly series: readonly Series[];
  readonly calls: readonly CallsResult[];
  /** Reasons to distrust all the figures. */
  readonly warnings: readonly string[];
}
