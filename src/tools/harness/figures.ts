// Formats the numbers and tables that the benchmarks and commands print, and sums up repeated runs.

import { availableParallelism, cpus, totalmem } from 'node:os';

/** Rounds to three significant digits below 100, and to a whole number from there on. */
export function figure(value: number): string {
  if (!Number.isFinite(value)) return '–';
  return value.toLocaleString(
    'en-US',
    Math.abs(value) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 },
  );
}

export function percent(share: number): string {
  return `${figure(share * 100)}%`;
}

/**
 * Returns a Markdown table that lines up in a terminal too. The first row is the heading, and the first `textColumns`
 * columns are aligned left.
 */
export function table(rows: readonly (readonly string[])[], textColumns: number = 1): string {
  const [heading = [], ...body] = rows;
  const widths = heading.map((_, column) => Math.max(3, ...rows.map((row) => row[column]?.length ?? 0)));
  const line = (cell: (width: number, column: number) => string): string => `| ${widths.map(cell).join(' | ')} |`;
  const padded = (row: readonly string[]): string =>
    line((width, column) => (row[column] ?? '')[column < textColumns ? 'padEnd' : 'padStart'](width));
  const rule = line((width, column) => '-'.repeat(width - 1) + (column < textColumns ? '-' : ':'));
  return [padded(heading), rule, ...body.map(padded)].join('\n');
}

export interface Spread {
  readonly median: number;
  readonly least: number;
  readonly most: number;
}

export function spreadOf(values: readonly number[]): Spread {
  const sorted = values.toSorted((first, second) => first - second);
  const at = (index: number): number => sorted[index] ?? Number.NaN;
  const middle = (sorted.length - 1) / 2;
  return { median: (at(Math.floor(middle)) + at(Math.ceil(middle))) / 2, least: at(0), most: at(sorted.length - 1) };
}

export function withSpread({ median, least, most }: Spread): string {
  return figure(least) === figure(most) ? figure(median) : `${figure(median)} (${figure(least)}–${figure(most)})`;
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

export function describeMachine(): string {
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  return `${counted(availableParallelism(), 'core')} (${cpus()[0]?.model.trim()}), ${memory}, Node ${process.versions.node}`;
}

/** A line for a report, unless there is only one log group. */
export function describeLogGroups(groups = 1): string[] {
  return groups > 1 ? [`The shards are spread over ${groups} log groups`] : [];
}
