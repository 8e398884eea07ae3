// The pick rule: given what a majority of the acceptors report of one instance, it finds what a higher round must
// propose there. Elections, instance recovery, collision recovery and rejoining all use it.

import { NO_VALUE } from '../consensus.js';
import { majorityOf } from '../quorum.js';
import { cellKey } from './acceptor-records.js';
import type { Cell, InstanceState } from './messages.js';
import { compareRounds, higherRound, NO_ROUND } from './round.js';

/** Colliding values are proposed together only up to this size, so that repeated collisions cannot inflate a value. */
const MAX_JOINED_BYTES = 256 * 1024;

/** One acceptor's report of an instance. It is undefined if the acceptor holds nothing there. */
export type Report = InstanceState | undefined;

/** One acceptor's reports of many instances. */
export type ReportedLog = Map<number, InstanceState>;

/**
 * The quorum of a round whose acceptors may vote for different values. It is the smallest for which any two such
 * quorums and any majority have an acceptor in common.
 */
export function fastQuorumOf(acceptors: number): number {
  return Math.floor(acceptors - majorityOf(acceptors) / 2) + 1;
}

/**
 * Returns a decision, or a vote that includes whatever a quorum may have decided, or undefined if nobody has voted.
 * There must be one report for each of a majority of the `acceptors`, or more.
 */
export function pick(reports: readonly Report[], acceptors: number): Report {
  const votes = reports.filter((report): report is InstanceState => (report?.value ?? report?.cells) !== undefined);
  const decision = votes.find(({ round }) => round === undefined);
  if (decision) return decision;
  const highest = highestVotes(votes);
  const [first] = highest;
  if (first?.cells) return { ...first, cells: mergeCells(highest) };
  if (first?.quorum === undefined) return first;
  // A quorum that decided this round lacks at most those acceptors that did not report.
  return { ...first, value: pickInFastRound(highest, first.quorum - (acceptors - reports.length)) };
}

/** Picks in every instance in which any of the acceptors has voted. */
export function pickEach(reported: readonly ReportedLog[], acceptors: number): InstanceState[] {
  const instances = new Set(reported.flatMap((log) => [...log.keys()]));
  const reportsOf = (instance: number): Report[] => reported.map((log) => log.get(instance));
  return [...instances].flatMap((instance) => pick(reportsOf(instance), acceptors) ?? []);
}

/**
 * Turns what was picked into a value to propose. `offer` gives records of the proposer's own. They are used if the
 * instance is free, and may follow a history. A lane map may have been decided as it stands, so nothing follows it.
 */
export function close(picked: Report, offer: () => Uint8Array = () => NO_VALUE): Uint8Array {
  if (!picked?.cells) return picked?.value ?? offer();
  const values = picked.cells.map(({ value }) => value);
  return Buffer.concat(picked.shape === 'history' ? [...values, offer()] : values);
}

/** Joins the distinct values in an order that depends on their bytes alone. Those that do not fit are left out. */
export function joinDistinct(values: readonly Uint8Array[]): Uint8Array {
  const sorted = values.toSorted(Buffer.compare);
  const joined: Uint8Array[] = [];
  let sizeBytes = 0;
  for (const value of sorted) {
    const last = joined.at(-1);
    if (last && (isSame(last, value) || sizeBytes + value.length > MAX_JOINED_BYTES)) continue;
    if (value.length > 0) joined.push(value);
    sizeBytes += value.length;
  }
  return Buffer.concat(joined);
}

export function isSame(a: Uint8Array, b: Uint8Array): boolean {
  return a === b || (a.length === b.length && Buffer.compare(a, b) === 0);
}

function highestVotes(votes: readonly InstanceState[]): InstanceState[] {
  const highest = votes.reduce((round, vote) => higherRound(round, vote.round ?? NO_ROUND), NO_ROUND);
  return votes.filter(({ round }) => round && compareRounds(round, highest) === 0);
}

/** In one round, all votes in a cell are for the same value. One vote is enough to show that it may be decided. */
function mergeCells(votes: readonly InstanceState[]): Cell[] {
  const merged = new Map<string, Cell>();
  for (const { cells = [] } of votes) for (const cell of cells) merged.set(cellKey(cell), cell);
  return [...merged.values()].sort((a, b) => a.lane - b.lane || a.position - b.position);
}

/**
 * At most one value can have the `needed` votes. If none has, this round decided nothing. An earlier one may have, but
 * then all these votes are for that value, and joining them gives it. Votes that differ leave the choice free.
 */
function pickInFastRound(votes: readonly InstanceState[], needed: number): Uint8Array {
  const values = votes.map(({ value }) => value ?? NO_VALUE);
  return (
    values.find((value) => values.filter((other) => isSame(value, other)).length >= needed) ?? joinDistinct(values)
  );
}
