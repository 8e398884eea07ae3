// Formats what commands print.

import type { Period } from '../backup/continuous/segments.js';

/** Escapes control characters, so that stored text cannot send commands to the terminal. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

/** Prints `document` if --json was given, and `lines` otherwise. */
export function report(json: boolean, document: unknown, lines: readonly string[]): void {
  console.log(json ? JSON.stringify(document, null, 2) : lines.map(printable).join('\n'));
}

/** Formats rows as lines of text with aligned columns. */
export function aligned(rows: readonly (readonly string[])[]): string[] {
  const width = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(width(column)))
      .join('  ')
      .trimEnd(),
  );
}

type Span = { readonly from: string; readonly to: string };

/** The periods that a continuous backup holds and the gaps between them, as data and as lines. */
export function describePeriods(held: readonly Period[]): { periods: Span[]; gaps: Span[]; lines: string[] } {
  const textOf = (timeMs: number): string => new Date(timeMs).toISOString();
  const periods = held.map(({ fromMs, toMs }) => ({ from: textOf(fromMs), to: textOf(toMs) }));
  const gaps = periods.slice(1).map(({ from }, index) => ({ from: periods[index]?.to ?? from, to: from }));
  const lines = periods.flatMap(({ from, to }, index) => [
    `The backup holds every moment from ${from} to ${to}.`,
    ...gaps.slice(index, index + 1).map((gap) => `It has a gap from ${gap.from} to ${gap.to}.`),
  ]);
  return { periods, gaps, lines: lines.length > 0 ? lines : ['The backup holds no moment yet.'] };
}
