// The messages between Paxos proposers, learners and acceptors.

import * as v from 'valibot';
import type { Service } from '../../runtime/network.js';
import { bytes, count } from '../../runtime/shapes.js';
import { message } from '../message.js';
import { stampedService } from '../quorum.js';
import { roundSchema as round } from './round.js';

/** A message holds as many values as fit within these limits, and at least one. */
export const PAGE_BYTES = 1 << 20;
export const PAGE_INSTANCES = 4096;

const log = v.pipe(v.string(), v.maxLength(200));
const instances = v.array(count);

const proposal = v.object({
  instance: count,
  value: bytes,
  learners: v.optional(v.array(v.string())),
  /** How much of the value the learners need. */
  headBytes: v.optional(count),
});

/** A value that is agreed on by itself, as one of several in an instance. */
const cell = { lane: count, position: count, value: bytes };

/** An instance of cells is a lane map, which has a fixed number of them, or a history, which grows until it is closed. */
const cellShape = v.picklist(['lanes', 'history']);

/**
 * What an acceptor holds for one instance. A value or cells with a `round` are a vote, and a value without is decided.
 */
const entry = v.object({
  instance: count,
  promised: v.optional(round),
  round: v.optional(round),
  value: v.optional(bytes),
  /** Set if the round is a fast one, whose acceptors may vote for different values: how many votes decide it. */
  quorum: v.optional(count),
  shape: v.optional(cellShape),
  cells: v.optional(v.array(v.object(cell))),
});

const placedCells = v.array(v.object({ instance: count, ...cell }));

/**
 * A decision notice: every instance below `decidedBelow` is decided, and those in `decided` were decided in `round`. It
 * travels with a phase 2a, or alone in a `news` message.
 */
const notice = { log, round, decided: instances, decidedBelow: count };

const chosen = message('chosen', { log, instance: count, value: bytes });

const request = v.variant('type', [
  message('phase2a', { ...notice, proposals: v.array(proposal) }),
  message('news', notice),
  /** Asks whether `round` is still the highest promised, for a read barrier. */
  message('confirm', { log, round, sequence: count }),
  message('read', { id: count, log, from: count }),
  /**
   * In a leader's round, asks for a promise in every instance and for the votes from `instance` on. In any other round,
   * it concerns that instance alone.
   */
  message('phase1a', { log, round, instance: count }),
  /** A learner asks for the votes or decisions in these instances. */
  message('query', { log, instances }),
  chosen,
  message('truncate', { id: count, log, floor: count, snapshot: bytes }),
  message('measure', { id: count }),
  /**
   * Asks for votes in a planned round, for whole values unless a `shape` is given. Only the acceptor's own node sends
   * this. `generation` is the one that the plan expects of the acceptor.
   */
  message('cast', {
    log,
    round,
    generation: count,
    quorum: v.optional(count),
    shape: v.optional(cellShape),
    votes: placedCells,
    learners: v.array(v.string()),
  }),
  /** Like a phase 1a for one instance, but the answer goes to the `recoverers` of a collision. */
  message('report', { log, round, instance: count, recoverers: v.array(v.string()) }),
  message('frontier', { log, token: v.string(), sequence: count }),
]);

const learnerReply = v.variant('type', [
  message('cast', { round, votes: placedCells }),
  message('report', { round, instance: count, entry: v.optional(entry) }),
  /** No instance from `below` on can have been decided with this acceptor's vote. */
  message('frontier', { token: v.string(), sequence: count, below: count }),
]);

const reply = v.variant('type', [
  message('phase2b', { log, round, instances }),
  /** A phase 2b for a learner, which needs the values too. */
  message('voted', { log, round, instances, values: v.array(bytes) }),
  message('confirmed', { log, round, sequence: count, decidedBelow: count }),
  /** Answers a `read`. `behind` means that the acceptor has heard of decisions that it lacks. */
  message('values', { id: count, values: v.array(bytes), more: v.boolean(), behind: v.boolean() }),
  message('phase1b', {
    log,
    round,
    instance: count,
    decidedBelow: count,
    entries: v.array(entry),
    next: v.optional(count),
  }),
  /** The acceptor has promised a higher round: in `instance` if that is given, and otherwise for the whole log. */
  message('refused', { log, round, promised: round, instance: v.optional(count) }),
  chosen,
  message('truncated', { id: v.optional(count), log, floor: count, snapshot: bytes }),
  message('done', { id: count, bytes: count }),
]);

const peerMessage = v.variant('type', [
  message('progress', { logs: v.array(v.object({ log, floor: count, decidedBelow: count })) }),
  /** Asks for decisions from `from` on, and with `all` for promises and votes too. `floor` is the sender's own. */
  message('fetch', { id: count, log, from: count, floor: count, all: v.boolean() }),
  message('list', { id: count }),
]);

const peerReply = v.variant('type', [
  message('page', {
    id: count,
    log,
    promised: round,
    floor: count,
    snapshot: v.optional(bytes),
    entries: v.array(entry),
    next: v.optional(count),
  }),
  /** Answers a `list`. In each log, no instance from `top` on holds anything. */
  message('logs', { id: count, logs: v.array(v.object({ log, top: count })) }),
]);

export type Proposal = v.InferOutput<typeof proposal>;
export type InstanceState = v.InferOutput<typeof entry>;
export type CellShape = v.InferOutput<typeof cellShape>;
export type PlacedCell = v.InferOutput<typeof placedCells>[number];
export type Cell = Omit<PlacedCell, 'instance'>;
export type LearnerReply<Type = string> = Extract<v.InferOutput<typeof learnerReply>, { type: Type }>;
export type AcceptorRequest<Type = string> = Extract<v.InferOutput<typeof request>, { type: Type }>;
export type AcceptorReply<Type = string> = Extract<v.InferOutput<typeof reply>, { type: Type }>;
export type PeerMessage<Type = string> = Extract<v.InferOutput<typeof peerMessage>, { type: Type }>;
export type PeerReply<Type = string> = Extract<v.InferOutput<typeof peerReply>, { type: Type }>;

export const acceptorService: Service<AcceptorRequest> = { name: 'acceptor', senders: 'nodes', schema: request };
export const proposerService = stampedService<AcceptorReply>('proposer', reply);
export const learnerService = stampedService<LearnerReply>('learner', learnerReply);
export const peerService: Service<PeerMessage> = { name: 'acceptor-peer', senders: 'nodes', schema: peerMessage };
export const peerReplyService = stampedService<PeerReply>('acceptor-peer-reply', peerReply);
