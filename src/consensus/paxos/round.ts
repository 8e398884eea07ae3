// Paxos rounds (also called ballots), which are ordered by epoch, then attempt, then proposer, then step. A leader's
// round has attempt 0, and covers a whole log. A round with a higher attempt preempts it in a single instance, and is in
// turn preempted by the leader of the next epoch.

import * as v from 'valibot';
import { count } from '../../runtime/shapes.js';

export interface Round {
  readonly epoch: number;
  readonly attempt: number;
  /** A fresh token for each election or instance recovery, so that a restarted node cannot use a round twice. */
  readonly proposer: string;
  /**
   * Counts the retries of one instance after collisions, from 1. No other round sorts between one step and the next.
   */
  readonly step?: number | undefined;
}

export const roundSchema = v.object({ epoch: count, attempt: count, proposer: v.string(), step: v.optional(count) });

export const NO_ROUND: Round = { epoch: 0, attempt: 0, proposer: '' };

export function compareRounds(a: Round, b: Round): number {
  if (a.epoch !== b.epoch) return a.epoch - b.epoch;
  if (a.attempt !== b.attempt) return a.attempt - b.attempt;
  if (a.proposer === b.proposer) return (a.step ?? 0) - (b.step ?? 0);
  return a.proposer < b.proposer ? -1 : 1;
}

export function sameRound(a: Round, b: Round): boolean {
  return compareRounds(a, b) === 0;
}

export function higherRound(a: Round, b: Round): Round {
  return compareRounds(a, b) >= 0 ? a : b;
}

export function isLeaderRound(round: Round): boolean {
  return round.attempt === 0 && !round.step;
}

export function atStep({ epoch, attempt, proposer }: Round, step: number | undefined): Round {
  return step ? { epoch, attempt, proposer, step } : { epoch, attempt, proposer };
}
