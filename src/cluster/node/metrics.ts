// Renders a node's counters, gauges and histograms in Prometheus's format. This happens only when they are scraped, so
// the hot path pays for nothing but the counting.

import { AggregatorRegistry } from 'prom-client';
import { BUCKET_BOUNDS, type Distribution } from '../../runtime/process/counting-meter.js';
import type { ProcessReport } from './node-report.js';

interface Sample {
  readonly metricName?: string;
  readonly labels: Record<string, string | number>;
  readonly value: number;
}

/** The name of a series' label, for the series that are not labelled by shard. */
const LABELS: Record<string, string> = {
  log_group_leader: 'group',
  log_group_outbox: 'group',
  aborts: 'cause',
  connections_refused: 'cause',
  messages_sent: 'service',
};

/** These counters are exposed from the start, so that an alert on their rate has a series to read. */
const ZEROES = { transactions: { '': 0 }, commits: { '': 0 }, lock_waits: { '': 0 } };

/** Prometheus counts time in seconds. */
function exposed(name: string): { metric: string; divisor: number } {
  const metric = `sprintdb_${name.replace(/_ms$/, '_seconds').replace(/\W/g, '_')}`;
  return { metric, divisor: name.endsWith('_ms') ? 1000 : 1 };
}

function family(type: string, name: string, values: readonly Sample[]): object {
  const help = name.replace(/^sprintdb_/, '').replaceAll('_', ' ');
  return { name, help, type, values, aggregator: 'sum' };
}

function series(type: 'counter' | 'gauge', name: string, byLabel: Record<string, number>): object {
  const { metric, divisor } = exposed(name);
  const values = Object.entries(byLabel).map(([label, value]) => ({
    labels: label === '' ? {} : { [LABELS[name] ?? (/^\d+$/.test(label) ? 'shard' : 'kind')]: label },
    value: value / divisor,
  }));
  return family(type, type === 'counter' ? `${metric}_total` : metric, values);
}

function histogram(name: string, { count, sum, buckets }: Distribution): object {
  const { metric, divisor } = exposed(name);
  let below = 0;
  return family('histogram', metric, [
    ...BUCKET_BOUNDS.map((bound, index) => {
      below += buckets[index] ?? 0;
      const le = Number((bound / divisor).toPrecision(1));
      return { metricName: `${metric}_bucket`, labels: { le }, value: below };
    }),
    { metricName: `${metric}_bucket`, labels: { le: '+Inf' }, value: count },
    { metricName: `${metric}_sum`, labels: {}, value: sum / divisor },
    { metricName: `${metric}_count`, labels: {}, value: count },
  ]);
}

export function renderMetrics({ meter, waitingFor, cpuMs, rssBytes }: ProcessReport): Promise<string> {
  const single = (type: string, name: string, value: number): object => family(type, name, [{ labels: {}, value }]);
  const families = [
    single('gauge', 'sprintdb_ready', waitingFor === null ? 1 : 0),
    single('counter', 'process_cpu_seconds_total', cpuMs / 1000),
    single('gauge', 'process_resident_memory_bytes', rssBytes),
    ...Object.entries({ ...ZEROES, ...meter.counters }).map(([name, values]) => series('counter', name, values)),
    ...Object.entries(meter.gauges).map(([name, values]) => series('gauge', name, values)),
    ...Object.entries(meter.distributions).map(([name, distribution]) => histogram(name, distribution)),
  ];
  return AggregatorRegistry.aggregate([families]).metrics();
}
