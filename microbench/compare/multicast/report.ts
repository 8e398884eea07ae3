// Lays out the comparison of multicast protocols: `db.callAll` beside `none`, and a table for each experiment.

import { counted, figure, withSpread } from '../../../src/tools/harness/figures.js';
import { IN_ONE_PROCESS } from '../../multicast/messages.js';
import { barPlot } from '../plots.js';
import type { Report, Section } from '../sections.js';
import { CALLS, EXPERIMENTS, type ExperimentName, type MulticastComparison, USUAL_SETTING } from './comparison.js';

export function reportOnMulticast(comparison: MulticastComparison): Report {
  const { machine, plan, warnings } = comparison;
  const sections = [calls(comparison), ...plan.experiments.map((name) => experiment(comparison, name))];
  return {
    title: 'Multicast protocols',
    setting:
      `${machine}. Medians of ${counted(plan.repeats, 'run')} of ${plan.seconds} s, with the least and the most. ` +
      `Every section but that of callAll measures the multicast by itself. ${IN_ONE_PROCESS} ${USUAL_SETTING}`,
    warnings,
    sections: sections.filter(({ rows }) => rows.length > 1),
  };
}

function calls({ plan, calls: results }: MulticastComparison): Section {
  const withKeys = (keys: number): typeof results => results.filter((result) => result.keys === keys);
  const rates = plan.callKeys.map((keys) => [counted(keys, 'key'), withKeys(keys).map(({ tps }) => tps.median)]);
  return {
    id: 'calls',
    title: 'callAll, with and without an order',
    caption:
      `${CALLS.clients} clients transfer between two random keys, on ${CALLS.shards} shards in ${CALLS.groups} groups of real processes, ` +
      'with the disk on and no delay. These runs are twice as long. An abort counts on each shard that it happens on. ' +
      'A fallback is a call that ran without an order.',
    rows: [
      ['Multicast', 'Keys', 'Calls a second', 'p50 ms', 'p99 ms', 'Aborts per 100', 'Fallbacks per 100'],
      ...plan.callKeys
        .flatMap(withKeys)
        .map(({ multicast, keys, tps, p50Ms, p99Ms, aborts, fallbacks }) => [
          multicast,
          keys.toLocaleString('en-US'),
          withSpread(tps),
          ...[p50Ms, p99Ms, 100 * aborts, 100 * fallbacks].map(figure),
        ]),
    ],
    textColumns: 1,
    plot: barPlot([...new Set(results.map(({ multicast }) => multicast))], 'Calls a second', Object.fromEntries(rates)),
  };
}

function experiment({ series }: MulticastComparison, name: ExperimentName): Section {
  const { title, caption, unit, points } = EXPERIMENTS[name];
  const measured = series.filter((each) => each.experiment === name);
  const bars = points.map(({ label }, point) => [label, measured.map(({ figures }) => figures[point]?.median ?? null)]);
  return {
    id: name,
    title,
    caption,
    rows: [
      ['Protocol', ...points.map(({ label }) => label)],
      ...measured.map(({ protocol, figures }) => [protocol, ...figures.map((each) => (each ? withSpread(each) : '–'))]),
    ],
    textColumns: 1,
    plot: barPlot(
      measured.map(({ protocol }) => protocol),
      unit,
      Object.fromEntries(bars),
    ),
  };
}
