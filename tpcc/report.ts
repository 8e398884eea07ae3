// Formats the results of a run as text.

import type { Latency, Measurement } from '../src/tools/harness/closed-loop.js';
import { figure, percent, table } from '../src/tools/harness/figures.js';
import type { Check } from './checks/conditions.js';
import type { Run } from './workload.js';

const TITLES = {
  newOrder: 'New-Order',
  payment: 'Payment',
  orderStatus: 'Order-Status',
  delivery: 'Delivery',
  stockLevel: 'Stock-Level',
};

export function describeRun(run: Run): string {
  const errors = Object.entries(run.errors).map(([code, { count, message }]) => `${count} × ${code}: ${message}`);
  return [
    `${figure(run.tps)} transactions a second, ${figure(run.newOrdersPerMinute)} New-Orders a minute (TPC-C-derived, no think time)`,
    `${percent(run.multiShardShare)} crossed shards, ${run.retries} retries after a conflict, ` +
      `${run.rollbacks} intended rollbacks, ${errorCount(run)} errors`,
    ...errors,
    '',
    latencyTable(run, TITLES),
  ].join('\n');
}

export function errorCount(run: Run): number {
  return Object.values(run.errors).reduce((sum, { count }) => sum + count, 0);
}

function latencyTable(measurement: Measurement, titles: Record<string, string>): string {
  const row = (title: string, completed: number, { p50, p90, p99, max }: Latency): string[] => [
    title,
    completed.toLocaleString('en-US'),
    ...[p50, p90, p99, max].map(figure),
  ];
  const rows = Object.entries(titles).flatMap(([type, title]) => {
    const measured = measurement.byType[type];
    return measured ? [row(title, measured.completed, measured.latencyMs)] : [];
  });
  return table([
    ['Transaction', 'Completed', 'p50 ms', 'p90 ms', 'p99 ms', 'Max ms'],
    ...rows,
    row('All', measurement.completed, measurement.latencyMs),
  ]);
}

export function describeChecks(checks: readonly Check[]): string {
  const failed = checks.filter((check) => !check.passed).length;
  return [
    ...checks.flatMap(({ name, claim, passed, problems }) => [
      `${passed ? 'passed' : 'FAILED'}  ${name.padEnd(12)}  ${claim}`,
      ...problems.map((problem) => `          ${problem}`),
    ]),
    '',
    failed === 0
      ? `Consistent: all ${checks.length} checks passed.`
      : `INCONSISTENT: ${failed} of ${checks.length} checks failed.`,
  ].join('\n');
}

/** Throws if the run had errors, because its figures would then mislead. */
export function expectNoErrors(run: Run): Run {
  if (errorCount(run) > 0) throw new Error(`A run had errors.\n${describeRun(run)}`);
  return run;
}

export function expectConsistent(subject: string, checks: readonly Check[]): void {
  if (checks.some((check) => !check.passed))
    throw new Error(`${subject} failed its checks.\n${describeChecks(checks)}`);
}
