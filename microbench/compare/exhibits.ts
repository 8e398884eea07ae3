// The findings as titled tables, some with a plot. The terminal and the HTML report show the same ones.

import { counted, figure, table, withSpread } from '../../src/tools/harness/figures.js';
import { NOT_DURABLE, PROFILES } from '../profiles.js';
import { type Cell, type Comparison, type Findings, MODES, type Plan } from './comparison.js';
import { costPlot, delayPlot, type Plot, ratioPlot, tpccPlot } from './plots.js';

export interface Exhibit {
  readonly id: string;
  readonly title: string;
  readonly caption: string;
  /** The first is the heading. */
  readonly rows: readonly (readonly string[])[];
  readonly textColumns: number;
  readonly plot?: Plot;
}

export function exhibitsOf(findings: Findings, plan: Plan): Exhibit[] {
  const all = [throughput(findings, plan), counters(findings), tpcc(findings, plan), costs(findings), delays(findings)];
  return all
    .filter(({ rows }) => rows.length > 1)
    .map((exhibit) => ({
      ...exhibit,
      id: `${exhibit.id}-${findings.profile}`,
      title: `${exhibit.title}, profile ${findings.profile}`,
    }));
}

export function settingOf({ machine, plan, consensus }: Comparison): string {
  const engine =
    consensus === 'paxos'
      ? ''
      : ` The coordinated log is in ${consensus}, whose own traffic is neither delayed nor counted.`;
  return `${machine}. Medians of ${counted(plan.repeats, 'run')} of ${plan.seconds} s, with the least and the most.${engine}`;
}

export function describeComparison(comparison: Comparison): string {
  const profiles = comparison.profiles.flatMap((findings) => [
    `## Profile ${findings.profile}: ${PROFILES[findings.profile].description}`,
    ...exhibitsOf(findings, comparison.plan).flatMap(({ title, caption, rows, textColumns }) => [
      `### ${title}`,
      caption,
      table(rows, textColumns),
    ]),
  ]);
  const advice = comparison.advice.map((sentence) => `- ${sentence}`).join('\n');
  return [settingOf(comparison), ...profiles, '## Which to choose', advice].join('\n\n');
}

function throughput(findings: Findings, { boundMs }: Plan): Exhibit {
  const rate = ({ withinBound, tps, latencyMs }: Cell['coordinated']): string =>
    withinBound ? withSpread(tps) : `not met: one client takes ${figure(latencyMs.median)} ms`;
  const durability = findings.throughput.some(({ disk }) => disk === 'off') ? ` ${NOT_DURABLE}` : '';
  return {
    id: 'throughput',
    title: 'Table 2: throughput at a latency bound',
    caption: `Single-shard writes a second, at the best number of clients whose mean latency is within ${boundMs} ms.${durability}`,
    rows: [
      ['Disk', 'Bytes', 'Coordinated', 'Uncoordinated', 'Ratio', "Paper's ratio"],
      ...findings.throughput.map((cell) => [
        cell.disk,
        figure(cell.bytes),
        ...MODES.map((mode) => rate(cell[mode])),
        ...[cell.ratio, cell.paperRatio].map((ratio) => ratio?.toFixed(2) ?? '–'),
      ]),
    ],
    textColumns: 1,
    plot: ratioPlot(findings),
  };
}

function counters(findings: Findings): Exhibit {
  return {
    id: 'counters',
    title: 'The counters behind Table 2',
    caption:
      'For each transaction, coordinated / uncoordinated. Syncs are those of one acceptor, and CPU time that of all nodes.',
    rows: [
      ['Disk', 'Bytes', 'Clients', 'Mean ms', 'Instances', 'Syncs', 'Messages', 'CPU µs'],
      ...findings.throughput.map((cell) => {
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

function tpcc(findings: Findings, { scale }: Plan): Exhibit {
  const size = `${counted(scale.warehouses, 'warehouse')}, ${figure(scale.items)} items, ${figure(scale.customers)} customers to a district`;
  return {
    id: 'tpcc',
    title: 'Figure 1: TPC-C as clients grow',
    caption: `${size}, disk on. By Little's law, clients = throughput × response time.`,
    rows: [
      ['Clients', 'Coordinated, a second', 'Mean ms', 'Uncoordinated, a second', 'Mean ms'],
      ...findings.tpcc.map((points) => [
        String(points.coordinated.clients),
        ...MODES.flatMap((mode) => [withSpread(points[mode].tps), figure(points[mode].latencyMs.median)]),
      ]),
    ],
    textColumns: 0,
    plot: tpccPlot(findings),
  };
}

function costs(findings: Findings): Exhibit {
  return {
    id: 'costs',
    title: 'Table 1: the cost of one transaction',
    caption:
      'Counted from real traffic, with one client and three acceptors. Steps are those of the commit, found by delaying ' +
      'the links. The rest covers the whole transaction. Syncs and log bytes are those of one acceptor.',
    rows: [
      ['Termination', 'Participants', 'Steps', 'Messages', 'Instances', 'Syncs', 'Bytes sent by nodes', 'Log bytes'],
      ...MODES.flatMap((mode) =>
        findings.costs.map(({ participants, [mode]: cost }) => [
          mode,
          String(participants),
          ...[cost.steps, cost.messages, cost.instances, cost.syncs].map((count) => count.toFixed(1)),
          ...[cost.networkBytes, cost.logBytes].map(figure),
        ]),
      ),
    ],
    textColumns: 1,
    plot: costPlot(findings),
  };
}

function delays(findings: Findings): Exhibit {
  return {
    id: 'delays',
    title: 'Latency at light load',
    caption: 'One client writes to two shards, while every link is delayed, one way, by the same time.',
    rows: [
      ['Link delay ms', 'Coordinated ms', 'Uncoordinated ms'],
      ...findings.delays.map((delay) => [
        String(delay.linkDelayMs),
        ...MODES.map((mode) => withSpread(delay[mode].latencyMs)),
      ]),
    ],
    textColumns: 0,
    plot: delayPlot(findings),
  };
}
