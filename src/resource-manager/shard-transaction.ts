// A transaction as one shard knows it, from its first request to its last answer.

import type { Participant } from '../log-service/log-service.js';
import type { Answer, BodyOf, Commit, GroupOutput } from '../protocol/shard-messages.js';
import type { NodeId } from '../runtime/network.js';
import type { BudgetUser } from './memory-budget.js';
import type { ResultBuffer } from './result-buffer.js';
import type { Dependent } from './speculation.js';
import type { LocalTransaction } from './storage/local-transaction.js';

/** A turn of an interactive transaction that has not run to its end. */
export interface RoundTrip extends ResultBuffer {
  readonly body: BodyOf<'execute'>;
  readonly outputs: GroupOutput[];
}

export function newRoundTrip(body: BodyOf<'execute'>): RoundTrip {
  return { body, outputs: [], results: [], resultBytes: 0 };
}

export interface Interactive {
  readonly kind: 'interactive';
  readonly local: LocalTransaction;
  /** The number of the latest turn, and either that turn or its answer. */
  roundTrip: number;
  progress: RoundTrip | Answer;
  /** The transaction manager planned with the catalog that this shard has. */
  catalogChecked: boolean;
  /** Ticks since it was wounded. */
  woundedTicks: number | undefined;
}

/** Has voted commit among several participants, and waits for the outcome. */
export interface Voted {
  readonly kind: 'voted';
  readonly participants: Participant[];
  /** It voted with its last turn, so the others vote at its word. */
  readonly first: boolean;
  /** The local, while its locks protect it. A released vote has handed it to `Speculation`. */
  readonly locked: LocalTransaction | undefined;
  ticks: number;
  /** Ticks since its client was last heard. */
  quietTicks: number;
}

export type State =
  /** Not started: the log is congested, too much output waits, or the shard is about to move. */
  | { readonly kind: 'held'; readonly body: BodyOf<'run' | 'execute'> }
  /** On the fast path, waiting for others' locks. */
  | { readonly kind: 'one-shot'; readonly body: BodyOf<'run'> }
  /** Its first turn here is its last. It waits for others' locks, and holds only the shard, shared. */
  | { readonly kind: 'single-round-trip'; readonly body: BodyOf<'execute'>; readonly commit: Commit }
  | Interactive
  | Voted
  /** Over for the shard. Only its answer waits, for the log and for its dependency. */
  | { readonly kind: 'answering' };

export interface ShardTransaction extends Dependent<ShardTransaction>, BudgetUser {
  readonly name: string;
  readonly client: string;
  readonly sequence: number;
  stampMs: number;
  readonly ageMs: number;
  /** It may have been under way on the predecessor. */
  readonly orphan: boolean;
  readonly startedMs: number;
  readonly deadlineMs: number;
  /** The request of a transaction on the fast path, which the shard can run again by itself. */
  readonly run: BodyOf<'run'> | undefined;
  oneShot: boolean;
  /** It cannot write, so running it twice is harmless and its id is not recorded. */
  readonly readOnly: boolean;
  state: State;
  /** Who asked last, and gets the answer. */
  from: NodeId;
  request: number | undefined;
}
