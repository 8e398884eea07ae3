// A transaction as one shard knows it, from its first request to its last answer.

import type { NodeId } from '../runtime/network.js';
import type { Gathered } from './gathered.js';
import type { Answer, BodyOf, Output } from './messages.js';
import type { Work } from './sqlite/work.js';

/** A turn of an open transaction that has not run to its end. */
export interface Turn extends Gathered {
  readonly body: BodyOf<'execute'>;
  readonly outputs: Output[];
}

export interface Open {
  readonly kind: 'open';
  readonly work: Work;
  /** The number of the latest turn, and either that turn or its answer. */
  turn: number;
  progress: Turn | Answer;
  /** The transaction manager planned with the catalog that this shard has. */
  catalogChecked: boolean;
  /** Ticks since it was wounded. */
  woundedTicks: number | undefined;
}

export type State =
  /** Not started: the log is congested, or the shard is about to move. */
  | { readonly kind: 'held'; readonly body: BodyOf<'run' | 'execute'> }
  /** On the fast path, waiting for others' locks. */
  | { readonly kind: 'instant'; readonly body: BodyOf<'run'> }
  | Open
  /** Has voted commit among several participants, and holds its locks until the outcome. */
  | { readonly kind: 'voted'; quietTicks: number }
  /** Over for the shard. Only its answer waits, for its vote or for the fence. */
  | { readonly kind: 'answering' };

export interface ShardTransaction {
  readonly name: string;
  readonly client: string;
  readonly sequence: number;
  stampMs: number;
  readonly ageMs: number;
  readonly startedMs: number;
  readonly deadlineMs: number;
  readonly instant: boolean;
  /** It cannot write, so running it twice is harmless and its id is not recorded. */
  readonly readOnly: boolean;
  state: State;
  /** Who asked last, and gets the answer. */
  from: NodeId;
  request: number | undefined;
}
