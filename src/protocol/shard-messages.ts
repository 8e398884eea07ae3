// What a transaction manager and a resource manager say to each other.
//
// A transaction's id is (client, sequence). A client runs one transaction at a time, so a new sequence
// acknowledges all earlier ones: it is the client's floor. A request names the incarnation that it is meant
// for, and no other runs it. So once the log records a later incarnation, it bars every copy still on its way.

import * as v from 'valibot';
import type { Participant } from '../log-service/log-service.js';
import type { Service } from '../runtime/network.js';
import { bytes, count } from '../runtime/shapes.js';
import { type ErrorCode, SprintError } from '../runtime/sprint-error.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import { type OperationResult, operationSchema } from './operations.js';

/** How long a shard remembers how a transaction ended, unless its client has moved on. */
export const RETENTION_MS = 10 * 60_000;

const time = v.custom<number>(Number.isFinite);

const step = v.variant('type', [v.object({ type: v.literal('call'), name: v.string(), args: bytes }), operationSchema]);

const id = {
  client: v.pipe(v.string(), v.maxLength(100)),
  sequence: count,
  /** When this was first sent, by a clock that follows the shard's. It tells a new id from a forgotten one. */
  stampMs: time,
};

const work = {
  ...id,
  /** When the transaction's first attempt began. The older one wins a conflict. */
  ageMs: time,
  /** The catalog version that the steps were planned with. Procedures need none. */
  catalog: v.nullable(count),
  foreignKeys: v.boolean(),
};

const participant = v.object({ shard: count, node: v.string(), incarnation: count, ticket: count });

const commitRequest = v.object({ type: v.literal('commit'), ...id, participants: v.array(participant) });

/** Asks the shard to vote as soon as the turn has succeeded. Every other participant has run all its steps. */
const commit = v.object({
  /** The shard fills in its own ticket. */
  participants: v.array(participant),
  /** Whether an earlier turn has written, on any shard. */
  writes: v.boolean(),
});

const body = v.variant('type', [
  /** A whole transaction on the fast path. A lone `statement` keeps what SQLite keeps when it fails. */
  v.object({
    type: v.literal('run'),
    ...work,
    mode: v.picklist(['read', 'statement', 'atomic']),
    steps: v.array(step),
  }),
  /** The next turn of an open transaction. Each group of steps stops at its own first failure. */
  v.object({
    type: v.literal('execute'),
    ...work,
    turn: count,
    groups: v.array(v.array(step)),
    reserve: v.boolean(),
    commit: v.optional(commit),
  }),
  commitRequest,
  /** Rolls back a transaction that has not voted, suspects the others if it has, and tells how it ended. */
  v.object({ type: v.literal('end'), ...id }),
]);

const request = v.variant('type', [
  v.object({
    type: v.literal('ask'),
    request: count,
    incarnation: count,
    timeoutMs: time,
    /** The transaction began before its client heard of this incarnation, so it may have run on the predecessor. */
    orphan: v.optional(v.boolean()),
    body,
  }),
  /** Asks whether an answer is still to come. It costs less than asking again, and shows that the client lives. */
  v.object({ type: v.literal('probe'), request: count, client: v.string(), sequence: count, attempt: count }),
  v.object({ type: v.literal('hello') }),
  /** From the shard that voted with the last turn. If it is lost, the client asks instead. */
  v.object({ type: v.literal('vote'), voter: count, incarnation: count, body: commitRequest }),
  /** The answer to that from a shard that will not vote. */
  v.object({ type: v.literal('no-vote'), client: v.string(), sequence: count }),
  /** To every participant: a wound has come after the last turn left, so that turn must not wait for a lock. */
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

/** A call's result is its encoded return value. */
export type StepResult = OperationResult | Uint8Array;

/** What became of a group of steps. */
export type GroupOutput =
  | { readonly type: 'results'; readonly results: readonly StepResult[] }
  | ({ readonly type: 'failed' } & Failure)
  | { readonly type: 'stale'; readonly catalog: Catalog }
  /** The procedure belongs on another shard, and has left no trace here. */
  | { readonly type: 'elsewhere'; readonly shard: number };

/** How a transaction ended on a shard. The `output` of a `run` or a last turn is an encoded `GroupOutput`. */
export type Ending =
  | { readonly type: 'committed'; readonly output: Uint8Array | null }
  /** It changed nothing, and held its locks to its end: what it read stands. */
  | { readonly type: 'released'; readonly output: Uint8Array | null }
  /** It changed nothing, and lost its locks early: what it read means nothing. */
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
  /** The id is too old to tell how it ended. It does not run. */
  | { readonly type: 'forgotten' };

export type ShardReply =
  | { readonly type: 'answer'; readonly request: number; readonly answer: Answer }
  /** To a probe: no answer is to come, so ask again. */
  | { readonly type: 'idle'; readonly request: number; readonly attempt: number }
  /** To a probe past the deadline: the log is slow but at work, so the outcome is still to come. */
  | { readonly type: 'deciding'; readonly request: number }
  | { readonly type: 'serving'; readonly shard: number; readonly incarnation: number; readonly timeMs: number }
  | { readonly type: 'gone'; readonly shard: number; readonly incarnation: number }
  /** An older transaction wants this one's locks, or it has lost them: end it, unless its commit is on its way. */
  | { readonly type: 'wounded'; readonly sequence: number }
  /** The shard voted with the last turn, and has no outcome yet: ask the other participants to vote. */
  | { readonly type: 'voted'; readonly sequence: number; readonly participants: Participant[] }
  /** The transaction needs a new ticket before it can commit. */
  | { readonly type: 'lapsed'; readonly sequence: number; readonly shard: number; readonly ticket: number };

export function rolledBack(): SprintError {
  return new SprintError(
    'SQLITE_ABORT',
    'An earlier statement rolled this transaction back. Run it again from its start.',
  );
}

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
    v.object({ type: v.literal('voted'), sequence: count, participants: v.array(participant) }),
    v.object({ type: v.literal('lapsed'), sequence: count, shard: count, ticket: count }),
  ]),
};

export interface RequestId {
  readonly client: string;
  readonly sequence: number;
  readonly stampMs: number;
}
