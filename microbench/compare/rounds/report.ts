// Lays out the comparison of rounds: a summary, the papers' claims, and a table for each scenario.

import { counted, figure, percent, withSpread } from '../../../src/tools/harness/figures.js';
import { barPlot } from '../plots.js';
import type { Report, Section } from '../sections.js';
import { MAX_GAP_MS } from './claims.js';
import { type Result, type RoundsComparison, SCENARIOS, type ScenarioName, SHARDS } from './comparison.js';

const NONE = '–';

const stepsIn = (result: Result | undefined): string => result?.steps?.toFixed(1) ?? NONE;
const rounded = (value: number | undefined): string => (value === undefined ? NONE : figure(value));
const share = (value: number | null | undefined): string => (typeof value === 'number' ? percent(value) : NONE);

export function reportOnRounds(comparison: RoundsComparison): Report {
  const { machine, plan, warnings } = comparison;
  const sections = [
    summary(comparison),
    claims(comparison),
    ...plan.scenarios.map((name) => scenario(comparison, name)),
  ];
  return {
    title: 'Modes of rounds',
    setting:
      `${machine}. Three acceptors (six for byzantine) and ${SHARDS} shards, each a process, with the disk on. Each transaction writes one row. ` +
      `Sites are ${plan.siteDelayMs} ms apart, one way, and each has a shard with its clients, an acceptor and a coordinator; ` +
      `groups has three coordinators at each. Medians of ${counted(plan.repeats, 'run')} of ${plan.seconds} s, with the least and the most.`,
    warnings,
    sections: sections.filter(({ rows }) => rows.length > 1),
  };
}

function summary({ plan, results }: RoundsComparison): Section {
  return {
    id: 'summary',
    title: 'Summary',
    caption:
      'Steps and latency are those of one client. Writes a second, CPU time for each, and the shares of recovery and of fallback to classic rounds are ' +
      'those of three busy shards on one site. The gap is the longest time without a commit while the leader is frozen.',
    rows: [
      [
        'Mode',
        'Steps',
        'Steps between sites',
        'ms, 1 site',
        'ms, 3 sites',
        'Writes a second',
        'CPU µs',
        'Recovery',
        'Fallback',
        'Gap ms, 1 shard',
        'Gap ms, 3 shards',
        'Gap ms, 3 sites',
      ],
      ...plan.modes.map((mode) => {
        const { alone, sitesAlone, busyShard, busyShards, sitesBusy } = results[mode] ?? {};
        return [
          mode,
          ...[alone, sitesAlone].map(stepsIn),
          ...[alone?.latencyMs.median, sitesAlone?.latencyMs.median, busyShards?.tps.median].map(rounded),
          rounded(busyShards?.perTransaction.cpuMicroseconds),
          ...[busyShards?.decisions.recoveredShare, busyShards?.decisions.fallbackShare].map(share),
          ...[busyShard, busyShards, sitesBusy].map((result) => rounded(result?.gapMs)),
        ];
      }),
    ],
    textColumns: 1,
  };
}

function claims({ findings }: RoundsComparison): Section {
  return {
    id: 'claims',
    title: "The papers' claims",
    caption:
      "Each mode in its own best case. Steps run from a shard's vote until it hears the outcome, which is one step after " +
      'a coordinator learns it. They are the slope of latency as the links are delayed.',
    rows: [
      ['Mode', 'Scenario', 'Claim', 'Verdict', 'Measured', 'Fallback'],
      ...findings.map(({ mode, scenario, claim, verdict, measured, fallbackShare }) => [
        mode,
        SCENARIOS[scenario].title,
        claim,
        verdict,
        rounded(measured ?? undefined),
        share(fallbackShare),
      ]),
    ],
    textColumns: 4,
  };
}

function scenario({ plan, results }: RoundsComparison, name: ScenarioName): Section {
  const { title, sites, measures } = SCENARIOS[name];
  const measured = plan.modes.flatMap((mode) => {
    const result = results[mode]?.[name];
    return result ? [{ mode, ...result }] : [];
  });
  const hasSteps = measures === 'steps';
  const heading = hasSteps ? `Steps${sites > 1 ? ' between sites' : ''}` : 'Gap ms';
  const meaning = hasSteps
    ? 'A dash for steps means that two measurements of them disagreed.'
    : 'The gap is the longest time for which a busy shard commits nothing after SIGSTOP to the leader, in one more run.';
  const modes = measured.map(({ mode }) => mode);
  return {
    id: name,
    title,
    caption:
      `Latency is the median at one shard${sites > 1 ? ', away from the leader' : ''}. Messages and the CPU time of all nodes ` +
      `are for each write. Recovery and fallback are shares of all decisions. ${meaning}`,
    rows: [
      ['Mode', heading, 'Latency ms', 'Writes a second', 'Messages', 'CPU µs', 'Collisions', 'Recovery', 'Fallback'],
      ...measured.map((result) => [
        result.mode,
        hasSteps ? stepsIn(result) : rounded(result.gapMs),
        ...[result.latencyMs, result.tps].map(withSpread),
        ...[result.perTransaction.messages, result.perTransaction.cpuMicroseconds, result.decisions.collisions].map(
          figure,
        ),
        ...[result.decisions.recoveredShare, result.decisions.fallbackShare].map(share),
      ]),
    ],
    textColumns: 1,
    plot: hasSteps
      ? barPlot(modes, heading, { measured: measured.map(({ steps }) => steps ?? null) })
      : {
          ...barPlot(modes, 'Longest gap, ms', {
            'with the leader frozen': measured.map(({ gapMs }) => gapMs ?? null),
          }),
          rule: { y: MAX_GAP_MS, label: `${MAX_GAP_MS}` },
        },
  };
}
