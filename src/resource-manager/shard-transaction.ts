// The state of a transaction on one shard, from its first request to its last answer.

import type { Participant } from '../log-service/log-service.js';
import type { Answer, BodyOf, Commit, Failure, GroupOutput, ShardRequest } from '../protocol/shard-messages.js';
import type { NodeId } from '../runtime/network.js';
import type { Usage } from './inspection/statement-usage.js';
import type { BudgetUser } from './memory-budget.js';
import type { ResultBuffer } from './result-buffer.js';
import type { Dependent } from './speculation.js';
import type { LocalTransaction } from './storage/local-transaction.js';

/** A round trip is one request of an interactive transaction with its answer. This is one that is still running. */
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
  /** The number of the latest round trip. `progress` is that round trip while it runs, and then its answer. */
  roundTrip: number;
  progress: RoundTrip | Answer;
  /** Whether the client is known to have planned with the catalog that this shard has. */
  catalogChecked: boolean;
  /** The ticks since the transaction was wounded, if it has been. */
  woundedTicks: number | undefined;
}

/** The transaction has voted commit as one of several participants, and waits for the outcome. */
export interface Voted {
  readonly kind: 'voted';
  readonly participants: Participant[];
  /** Whether this shard voted with the last round trip, and so has asked the other participants to vote. */
  readonly first: boolean;
  /** The local transaction, while its locks protect it. After a released vote, `Speculation` has it instead. */
  readonly locked: LocalTransaction | undefined;
  ticks: number;
  /** The ticks since the shard last heard from the client. */
  quietTicks: number;
}

export type State =
  /** It has not started: the log is congested, the memory budget is used up, the shard is about to move, or it awaits its turn. */
  | { readonly kind: 'held'; readonly body: BodyOf<'run' | 'execute'> }
  /** It came whole in one request, and is running or waiting for the locks of others. */
  | { readonly kind: 'one-shot'; readonly body: BodyOf<'run'> }
  /** Its first round trip here is also its last. While it waits for rows, it holds only the shared shard lock. */
  | { readonly kind: 'single-round-trip'; readonly body: BodyOf<'execute'>; readonly commit: Commit }
  | Interactive
  | Voted
  /** It has ended on this shard. Only its answer still waits, for the log and for its dependency. */
  | { readonly kind: 'answering' };

export interface ShardTransaction extends Dependent<ShardTransaction>, BudgetUser {
  readonly name: string;
  readonly client: string;
  readonly sequence: number;
  stampMs: number;
  readonly ageMs: number;
  /** Whether the transaction may have been running on the previous incarnation when that one was lost. */
  readonly orphan: boolean;
  readonly startedMs: number;
  /** A cancellation moves it into the past, which stops the statement that is running. */
  deadlineMs: number;
  /** Once this is set, the transaction does not vote commit, and ends with this error. */
  cancellation: Failure | undefined;
  /** The request of a one-shot transaction, which the shard keeps so that it can run the transaction again. */
  readonly run: BodyOf<'run'> | undefined;
  oneShot: boolean;
  /** Whether this is a one-shot read. Running one twice is harmless, so its id is not recorded. */
  readonly readOnly: boolean;
  state: State;
  /** The sender of the latest request, which gets the answer. */
  from: NodeId;
  request: number | undefined;
  /** The `source` of the latest round trip. This and the fields below serve only `ShardWatch`. */
  source: string | undefined;
  /** The counts of the latest statement or procedure. */
  usage: Usage | undefined;
  stepStartedMs: number;
  waitingSinceMs: number | undefined;
}

export type Ask = Extract<ShardRequest, { type: 'ask' }>;

export function newTransaction(
  from: NodeId,
  { request, timeoutMs, orphan = false, body }: Ask,
  name: string,
  startedMs: number,
): ShardTransaction {
  return {
    name,
    client: body.client,
    sequence: body.sequence,
    stampMs: body.stampMs,
    ageMs: 'ageMs' in body ? body.ageMs : 0,
    orphan,
    startedMs,
    deadlineMs: startedMs + timeoutMs,
    cancellation: undefined,
    run: body.type === 'run' ? body : undefined,
    oneShot: body.type === 'run',
    readOnly: body.type === 'run' && body.mode === 'read',
    state: { kind: 'answering' },
    dependency: undefined,
    outputBytes: 0,
    keptBytes: 0,
    from,
    request,
    source: undefined,
    usage: undefined,
    stepStartedMs: startedMs,
    waitingSinceMs: undefined,
  };
}
