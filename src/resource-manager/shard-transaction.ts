// A transaction as one shard knows it, from its first request to its last answer.

import type { Participant } from '../log-service/log-service.js';
import type { Answer, BodyOf, Commit, Output } from '../protocol/shard-messages.js';
import type { NodeId } from '../runtime/network.js';
import type { Gathered } from './gathered.js';
import type { Charged } from './load.js';
import type { Dependent } from './speculation.js';
import type { Work } from './storage/local-transaction.js';

/** A turn of an open transaction that has not run to its end. */
export interface Turn extends Gathered {
  readonly body: BodyOf<'execute'>;
  readonly outputs: Output[];
}

export function newTurn(body: BodyOf<'execute'>): Turn {
  return { body, outputs: [], results: [], resultBytes: 0 };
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

/** Has voted commit among several participants, and waits for the outcome. */
export interface Voted {
  readonly kind: 'voted';
  readonly participants: Participant[];
  /** It voted with its last turn, so the others vote at its word. */
  readonly first: boolean;
  /** The work, while its locks protect it. A released vote has handed it to `Speculation`. */
  readonly lockedWork: Work | undefined;
  ticks: number;
  /** Ticks since its client was last heard. */
  quietTicks: number;
}

export type State =
  /** Not started: the log is congested, too much output waits, or the shard is about to move. */
  | { readonly kind: 'held'; readonly body: BodyOf<'run' | 'execute'> }
  /** On the fast path, waiting for others' locks. */
  | { readonly kind: 'instant'; readonly body: BodyOf<'run'> }
  /** Its first turn here is its last. It waits for others' locks, and holds only the shard, shared. */
  | { readonly kind: 'only-turn'; readonly body: BodyOf<'execute'>; readonly commit: Commit }
  | Open
  | Voted
  /** Over for the shard. Only its answer waits, for the log and for its dependency. */
  | { readonly kind: 'answering' };

export interface ShardTransaction extends Dependent<ShardTransaction>, Charged {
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
  instant: boolean;
  /** It cannot write, so running it twice is harmless and its id is not recorded. */
  readonly readOnly: boolean;
  state: State;
  /** Who asked last, and gets the answer. */
  from: NodeId;
  request: number | undefined;
}
