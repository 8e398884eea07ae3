// The records in which an acceptor keeps its state in the journal. docs/formats.md describes them.

import type { CellShape } from './messages.js';
import { atStep, type Round } from './round.js';

/** Journal format 1 has no steps, quorums, cells or `kept` records. */
type RoundFields = readonly [epoch: number, attempt: number, proposer: string, step?: number];

type RoundRecord =
  | readonly [kind: 'promise', log: string, instance: number | null, ...RoundFields]
  | readonly [kind: 'vote', log: string, instance: number, ...RoundFields]
  | readonly [kind: 'vote', log: string, instance: number, ...Required<RoundFields>, quorum: number]
  | readonly [kind: 'cell', log: string, instance: number, ...Required<RoundFields>, CellShape, number, number];

export type AcceptorRecord =
  | RoundRecord
  | readonly [kind: 'chosen', log: string, instance: number]
  /** The value recorded last in this instance is the decided one. */
  | readonly [kind: 'kept', log: string, instance: number]
  /** For each instance below `below`, the value recorded last is the decided one. */
  | readonly [kind: 'decided', log: string, below: number]
  | readonly [kind: 'floor', log: string, floor: number];

export const ACCEPTOR_RECORD_KINDS: ReadonlySet<string> = new Set([
  'promise',
  'vote',
  'cell',
  'chosen',
  'kept',
  'decided',
  'floor',
]);

export interface CellAddress {
  readonly lane: number;
  readonly position: number;
}

export function promiseRecord(log: string, instance: number | null, round: Round): AcceptorRecord {
  return ['promise', log, instance, ...fieldsOf(round)];
}

export function voteRecord(log: string, instance: number, round: Round, quorum: number | undefined): AcceptorRecord {
  if (quorum === undefined) return ['vote', log, instance, ...fieldsOf(round)];
  return ['vote', log, instance, round.epoch, round.attempt, round.proposer, round.step ?? 0, quorum];
}

export function cellRecord(
  log: string,
  instance: number,
  { epoch, attempt, proposer }: Round,
  shape: CellShape,
  { lane, position }: CellAddress,
): AcceptorRecord {
  return ['cell', log, instance, epoch, attempt, proposer, 0, shape, lane, position];
}

export function roundIn(record: RoundRecord): Round {
  return atStep({ epoch: record[3], attempt: record[4], proposer: record[5] }, record[6]);
}

export function cellKey({ lane, position }: CellAddress): string {
  return `${lane} ${position}`;
}

function fieldsOf({ epoch, attempt, proposer, step }: Round): RoundFields {
  return step ? [epoch, attempt, proposer, step] : [epoch, attempt, proposer];
}
