// Lays the results out as sections, each with a titled table and perhaps a plot. The terminal output and the HTML
// report show the same sections.

import { counted, figure, table, withSpread } from '../../src/tools/harness/figures.js';
import { NOT_DURABLE, PROFILES } from '../profiles.js';
import { winnersIn } from './advice.js';
import { type Cell, type Comparison, MODES, type Plan, type ProfileResults } from './comparison.js';
import { costPlot, delayPlot, type Plot, ratioPlot, tpccPlot } from './plots.js';

export interface Section {
  readonly id: string;
  readonly title: string;
  readonly caption: string;
  /** The first row holds the column headings. */
  readonly rows: readonly (readonly string[])[];
  readonly textColumns: number;
  readonly plot?: Plot;
}

/** A comparison that is one list of sections. */
export interface Report {
  readonly title: string;
  readonly setting: string;
  readonly warnings: readonly string[];
  readonly sections: readonly Section[];
}

export function describeReport({ title, setting, warnings, sections }: Report): string {
  return [
    `## ${title}`,
    setting,
    ...warnings.map((warning) => `Warning: ${warning}`),
    ...sections.map(describeSection),
  ].join('\n\n');
}

export function sectionsOf(results: ProfileResults, plan: Plan): Section[] {
  const all = [throughput(results, plan), counters(results), tpcc(results, plan), costs(results), delays(results)];
  return all
    .filter(({ rows }) => rows.length > 1)
    .map((section) => ({
      ...section,
      id: `${section.id}-${results.profile}`,
      title: `${section.title}, profile ${results.profile}`,
    }));
}

export function settingOf({ machine, plan, consensus }: Comparison): string {
  const engine =
    consensus === 'paxos'
      ? ''
      : ` The coordinated log is in ${consensus}, whose own traffic is neither delayed nor counted.`;
  return `${machine}. Medians of ${counted(plan.repeats, 'run')} of ${plan.seconds} s, with the least and the most.${engine}`;
}

export function describeSection({ title, caption, rows, textColumns }: Section): string {
  return [`### ${title}`, caption, table(rows, textColumns)].join('\n\n');
}

export function describeComparison(comparison: Comparison): string {
  const profiles = comparison.profiles.flatMap((results) => [
    `## Profile ${results.profile}: ${PROFILES[results.profile].description}`,
    ...sectionsOf(results, comparison.plan).map(describeSection),
  ]);
  const advice = comparison.advice.map((sentence) => `- ${sentence}`).join('\n');
  const warnings = comparison.warnings.map((warning) => `Warning: ${warning}`);
  return [settingOf(comparison), ...profiles, '## Which to choose', ...warnings, advice].join('\n\n');
}

function throughput(results: ProfileResults, { boundMs }: Plan): Section {
  const rate = ({ withinBound, tps, latencyMs }: Cell['coordinated']): string =>
    withinBound ? withSpread(tps) : `not met: one client takes ${figure(latencyMs.median)} ms`;
  const durability = results.throughput.some(({ disk }) => disk === 'off') ? ` ${NOT_DURABLE}` : '';
  return {
    id: 'throughput',
    title: 'Table 2: throughput at a latency bound',
    caption: `Single-shard writes a second, at the best number of clients whose mean latency is within ${boundMs} ms.${durability} ${winnersIn(results.throughput)}`,
    rows: [
      ['Disk', 'Bytes', 'Coordinated', 'Uncoordinated', 'Ratio', "Paper's ratio"],
      ...results.throughput.map((cell) => [
        cell.disk,
        figure(cell.bytes),
        ...MODES.map((mode) => rate(cell[mode])),
        ...[cell.ratio, cell.paperRatio].map((ratio) => ratio?.toFixed(2) ?? '–'),
      ]),
    ],
    textColumns: 1,
    plot: ratioPlot(results),
  };
}

function counters(results: ProfileResults): Section {
  return {
    id: 'counters',
    title: 'The counters behind Table 2',
    caption:
      'For each transaction, coordinated / uncoordinated. Syncs are those of one acceptor, and CPU time that of all nodes.',
    rows: [
      ['Disk', 'Bytes', 'Clients', 'Mean ms', 'Instances', 'Syncs', 'Messages', 'CPU µs'],
      ...results.throughput.map((cell) => {
        const both = (read: (point: Cell['coordinated']) => number): string =>
          MODES.map((mode) => figure(read(cell[mode]))).join(' / ');
        const keys = ['instances', 'syncs', 'messages', 'cpuMicroseconds'] as const;
        return [
          cell.disk,
          figure(cell.bytes),
          both((point) => point.clients),
          both((point) => point.latencyMs.median),
          ...keys.map((key) => both((point) => point.perTransaction[key])),
        ];
      }),
    ],
    textColumns: 1,
  };
}

function tpcc(results: ProfileResults, { scale }: Plan): Section {
  const size = `${counted(scale.warehouses, 'warehouse')}, ${figure(scale.items)} items, ${figure(scale.customers)} customers to a district`;
  return {
    id: 'tpcc',
    title: 'Figure 1: TPC-C as clients grow',
    caption: `${size}, disk on. By Little's law, clients = throughput × response time.`,
    rows: [
      ['Clients', 'Coordinated, a second', 'Mean ms', 'Uncoordinated, a second', 'Mean ms'],
      ...results.tpcc.map((points) => [
        String(points.coordinated.clients),
        ...MODES.flatMap((mode) => [withSpread(points[mode].tps), figure(points[mode].latencyMs.median)]),
      ]),
    ],
    textColumns: 0,
    plot: tpccPlot(results),
  };
}

function costs(results: ProfileResults): Section {
  return {
    id: 'costs',
    title: 'Table 1: the cost of one transaction',
    caption:
      'Counted from real traffic, with one client and three acceptors. Steps are those of the commit, found by delaying ' +
      'the links; a dash means that two measurements of them disagreed. The rest covers the whole transaction. ' +
      'Syncs and log bytes are those of one acceptor.',
    rows: [
      ['Termination', 'Participants', 'Steps', 'Messages', 'Instances', 'Syncs', 'Bytes sent by nodes', 'Log bytes'],
      ...MODES.flatMap((mode) =>
        results.costs.map(({ participants, [mode]: cost }) => [
          mode,
          String(participants),
          ...[cost.steps, cost.messages, cost.instances, cost.syncs].map((count) => count?.toFixed(1) ?? '–'),
          ...[cost.networkBytes, cost.logBytes].map(figure),
        ]),
      ),
    ],
    textColumns: 1,
    plot: costPlot(results),
  };
}

function delays(results: ProfileResults): Section {
  return {
    id: 'delays',
    title: 'Latency at light load',
    caption: 'One client writes to two shards, while every link is delayed, one way, by the same time.',
    rows: [
      ['Link delay ms', 'Coordinated ms', 'Uncoordinated ms'],
      ...results.delays.map((delay) => [
        String(delay.linkDelayMs),
        ...MODES.map((mode) => withSpread(delay[mode].latencyMs)),
      ]),
    ],
    textColumns: 0,
    plot: delayPlot(results),
  };
}
