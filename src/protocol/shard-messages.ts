// The messages between a transaction manager and a resource manager.
//
// A transaction's id is (client, sequence). A client name has one transaction in flight at a time, so a new sequence
// number acknowledges the results of all earlier ones.
//
// A request names the incarnation that it is meant for, and no other incarnation runs it. So once the log records a
// later incarnation, no copy of the request that is still on its way can commit.

import * as v from 'valibot';
import type { Participant } from '../log-service/log-service.js';
import type { Service } from '../runtime/network.js';
import { bytes, count } from '../runtime/shapes.js';
import { type ErrorCode, SprintError } from '../runtime/sprint-error.js';
import type { Catalog, Deployment } from '../sql/catalog/catalog.js';
import { statementText } from './inspection-messages.js';
import { type OperationResult, operationSchema } from './operations.js';

/** How long a shard remembers how a transaction ended, unless its client has moved on. */
export const RETENTION_MS = 10 * 60_000;

const time = v.custom<number>(Number.isFinite);

/** With `settles`, the result is that of an operation: it has the obligations, and the encoded value as its one row. */
const call = v.object({ type: v.literal('call'), name: v.string(), args: bytes, settles: v.optional(v.boolean()) });

const step = v.variant('type', [call, operationSchema]);

const id = {
  client: v.pipe(v.string(), v.maxLength(100)),
  sequence: count,
  /** When the id was first sent, by a clock that follows the shard's. It tells a new id from a forgotten one. */
  stampMs: time,
};

const transaction = {
  ...id,
  /** When the transaction's first attempt began. In a lock conflict, the older transaction wins. */
  ageMs: time,
  /** The version of the catalog with which the steps were planned. It is null if they are only procedure calls. */
  catalog: v.nullable(count),
  foreignKeys: v.boolean(),
};

const participant = v.object({ shard: count, node: v.string(), incarnation: count, ticket: count });

export const commitRequest = v.object({ type: v.literal('commit'), ...id, participants: v.array(participant) });

/** Asks the shard to vote as soon as this round trip has succeeded. Every other participant has run all its steps. */
const commit = v.object({
  /** A `ticket` is the log instance that a participant has reserved for its vote. The shard fills in its own. */
  participants: v.array(participant),
  /** Whether an earlier round trip has written, on any shard. */
  writes: v.boolean(),
});

const body = v.variant('type', [
  /**
   * A one-shot transaction. In mode `statement` a failure keeps what SQLite would keep, as under OR FAIL. In mode
   * `atomic` it undoes all the steps. In mode `read` the steps cannot write.
   */
  v.object({
    type: v.literal('run'),
    ...transaction,
    mode: v.picklist(['read', 'statement', 'atomic']),
    steps: v.array(step),
  }),
  /**
   * One round trip of an interactive transaction. `turn` numbers its round trips to this shard, from 0. Each group of
   * steps stops at its own first failure.
   */
  v.object({
    type: v.literal('execute'),
    ...transaction,
    turn: count,
    groups: v.array(v.array(step)),
    reserve: v.boolean(),
    commit: v.optional(commit),
    /** The application's statement, if the steps are parts that the client has made of it. */
    source: v.optional(statementText),
    /** The transaction is an ordered call. It starts once its multicast message has come, and it heads its queues. */
    ordered: v.optional(v.boolean()),
  }),
  commitRequest,
  /**
   * Asks how a transaction ended. If it has not voted, it is rolled back. If it has, the shard suspects the
   * participants whose votes are missing.
   */
  v.object({
    type: v.literal('end'),
    ...id,
    /** Set by the sender of a one-shot request once it has stopped sending that. No later incarnation has a copy. */
    withdrawn: v.optional(v.boolean()),
  }),
]);

const request = v.variant('type', [
  v.object({
    type: v.literal('ask'),
    request: count,
    incarnation: count,
    timeoutMs: time,
    /** The transaction began before its client heard of this incarnation, so it may have run on the previous one. */
    orphan: v.optional(v.boolean()),
    body,
  }),
  /** Asks whether an answer is still to come. It costs less than asking again, and shows that the client is alive. */
  v.object({ type: v.literal('probe'), request: count, client: v.string(), sequence: count, attempt: count }),
  /** Asks which incarnation serves the shard on this node. `known` is the latest one that the client has met. */
  v.object({ type: v.literal('hello'), known: count }),
  /**
   * Asks for a vote. The shard that voted with the last round trip sends it. If it is lost, the client asks instead.
   */
  v.object({ type: v.literal('vote'), voter: count, incarnation: count, body: commitRequest }),
  /** The reply to `vote` from a shard that will not vote. */
  v.object({ type: v.literal('no-vote'), client: v.string(), sequence: count }),
  /**
   * Tells every participant that the transaction was wounded after its last round trip was sent. That round trip must
   * then not wait for a lock.
   */
  v.object({ type: v.literal('wounded'), client: v.string(), sequence: count }),
]);

export type Step = v.InferOutput<typeof step>;
export type Body = v.InferOutput<typeof body>;
export type BodyOf<Type extends Body['type']> = Extract<Body, { type: Type }>;
export type Commit = v.InferOutput<typeof commit>;
export type ShardRequest = v.InferOutput<typeof request>;

/** The fields of an error that a procedure has thrown, each with its encoded value. */
export type Cause = [key: string, value: Uint8Array][];

export interface Failure {
  readonly code: ErrorCode;
  readonly message: string;
  readonly cause?: Cause;
}

/** The result of a step. For a procedure call, that is the encoded return value. */
export type StepResult = OperationResult | Uint8Array;

/**
 * A procedure belongs on another shard, and has left no trace on this one. The client may have missed a deploy, or a
 * switch of slots, so the rest is what the catalog says of those.
 */
export interface Redirection {
  readonly shard: number;
  readonly deployment?: Deployment | undefined;
  readonly switchedAt?: number | undefined;
}

/** The results of a group of steps, or the reason why it stopped. */
export type GroupOutput =
  | { readonly type: 'results'; readonly results: readonly StepResult[] }
  | ({ readonly type: 'failed' } & Failure)
  | { readonly type: 'stale'; readonly catalog: Catalog }
  | ({ readonly type: 'elsewhere' } & Redirection)
  /** A constraint that spans shards needs more help than the sender offered. The step has left no trace. */
  | { readonly type: 'spans' };

/** How a transaction ended on a shard. After a `run` or a last round trip, `output` is an encoded `GroupOutput`. */
export type Ending =
  | { readonly type: 'committed'; readonly output: Uint8Array | null }
  /** The transaction changed nothing, and held its locks to its end, so what it read is valid. */
  | { readonly type: 'released'; readonly output: Uint8Array | null }
  /** The transaction changed nothing, and lost its locks early, so what it read must not be used. */
  | ({ readonly type: 'aborted' } & Failure);

export type Answer =
  | Ending
  | { readonly type: 'read'; readonly output: GroupOutput }
  | {
      readonly type: 'executed';
      readonly outputs: readonly GroupOutput[];
      readonly writes: boolean;
      readonly ticket: number | null;
      /** The shard may yet refuse to commit with an error that the client must hear, such as a deferred constraint. */
      readonly mayRefuse: boolean;
    }
  /** The id is too old for the shard to know how it ended. The request does not run. */
  | { readonly type: 'forgotten' };

export type ShardReply =
  | { readonly type: 'answer'; readonly request: number; readonly answer: Answer }
  /** The reply to a probe if no answer is to come, so that the client should ask again. */
  | { readonly type: 'idle'; readonly request: number; readonly attempt: number }
  /** The reply to a probe past the deadline, if the log is slow but working, so that the outcome is still to come. */
  | { readonly type: 'deciding'; readonly request: number }
  | { readonly type: 'serving'; readonly shard: number; readonly incarnation: number; readonly timeMs: number }
  | { readonly type: 'gone'; readonly shard: number; readonly incarnation: number }
  /**
   * An older transaction wants this one's locks, or has taken them. The client should end the transaction, unless its
   * commit is on its way.
   */
  | { readonly type: 'wounded'; readonly sequence: number }
  /** The shard has rolled the transaction back, because somebody cancelled it. */
  | { readonly type: 'cancelled'; readonly sequence: number }
  /** The shard voted with the last round trip, and has no outcome yet. The client should ask the others to vote. */
  | { readonly type: 'voted'; readonly sequence: number; readonly participants: Participant[] }
  /** The instance that was reserved for the transaction's vote has expired. It needs a new one before it can commit. */
  | { readonly type: 'lapsed'; readonly sequence: number; readonly shard: number; readonly ticket: number };

export function rolledBack(): SprintError {
  return new SprintError(
    'SQLITE_ABORT',
    'An earlier statement rolled this transaction back. Run it again from its start.',
  );
}

export const CANCELLED: Failure = {
  code: 'CANCELLED',
  message: 'The transaction was cancelled, and has been rolled back.',
};

export function transactionName(id: { readonly client: string; readonly sequence: number }): string {
  return `${id.client}.${id.sequence}`;
}

export function shardService(shard: number): Service<ShardRequest> {
  return { name: `shard-${shard}`, senders: 'anyone', schema: request };
}

export const SHARD_REPLIES: Service<ShardReply> = {
  name: 'shard-reply',
  senders: 'nodes',
  schema: v.variant('type', [
    v.object({
      type: v.literal('answer'),
      request: count,
      answer: v.custom<Answer>((answer) => typeof answer === 'object' && answer !== null && 'type' in answer),
    }),
    v.object({ type: v.literal('idle'), request: count, attempt: count }),
    v.object({ type: v.literal('deciding'), request: count }),
    v.object({ type: v.literal('serving'), shard: count, incarnation: count, timeMs: time }),
    v.object({ type: v.literal('gone'), shard: count, incarnation: count }),
    v.object({ type: v.literal('wounded'), sequence: count }),
    v.object({ type: v.literal('cancelled'), sequence: count }),
    v.object({ type: v.literal('voted'), sequence: count, participants: v.array(participant) }),
    v.object({ type: v.literal('lapsed'), sequence: count, shard: count, ticket: count }),
  ]),
};

export interface RequestId {
  readonly client: string;
  readonly sequence: number;
  readonly stampMs: number;
}
