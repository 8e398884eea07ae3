// The Paxos acceptor for every log on this node. It makes promises (phase 1) and votes for values (phase 2), and
// reports either only after the journal has synced it. It is also told which instances were decided, so that a reader
// can get decided values from one acceptor instead of a quorum.

import { unreachable } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import type { Head, Location } from '../journal/record.js';
import type { LogNodeContext, ReplicatedRole } from '../log-node/context.js';
import { AcceptorLog } from './acceptor-log.js';
import { ACCEPTOR_RECORD_KINDS, type AcceptorRecord } from './acceptor-records.js';
import { CatchUp } from './catch-up.js';
import {
  type AcceptorReply,
  type AcceptorRequest,
  acceptorService,
  type Proposal,
  proposerService,
} from './messages.js';
import { castVotes, reportCollision, reportFrontier } from './planned-votes.js';
import { compareRounds, isLeaderRound, type Round, sameRound } from './round.js';

const MAX_LOGS = 4096;

export class Acceptor implements ReplicatedRole {
  readonly #context: LogNodeContext;
  readonly #logs = new Map<string, AcceptorLog>();
  readonly #catchUp: CatchUp;

  constructor(context: LogNodeContext) {
    this.#context = context;
    this.#catchUp = new CatchUp(context, this.#logs, (name) => this.#log(name));
    context.answer(acceptorService, (from, message) => this.#receive(from, message));
    context.onClose(context.runtime.meter.gauge('log_retained_bytes', () => this.#retainedBytes()));
  }

  replay(head: Head, value: Uint8Array, location: Location): void {
    if (!ACCEPTOR_RECORD_KINDS.has(head[0])) return;
    const record = head as AcceptorRecord;
    this.#log(record[1])?.apply(record, value, location);
  }

  copyForward(belowSegment: number): void {
    for (const log of this.#logs.values()) log.copyForward(belowSegment);
  }

  liveBytes(): Map<number, number> {
    const bySegment = new Map<number, number>();
    for (const log of this.#logs.values()) log.addLiveBytes(bySegment);
    return bySegment;
  }

  copyFrom(source: NodeId, done: () => void): Cancel {
    return this.#catchUp.copyFrom(source, done);
  }

  finishCopy(sources: readonly NodeId[]): void {
    this.#catchUp.finishCopy(sources);
  }

  #receive(from: NodeId, message: AcceptorRequest): void {
    if (message.type === 'measure') {
      this.#send(from, { type: 'done', id: message.id, bytes: this.#retainedBytes() });
      return;
    }
    const log = this.#log(message.log);
    if (log) this.#dispatch(from, log, message);
  }

  #dispatch(from: NodeId, log: AcceptorLog, message: Exclude<AcceptorRequest, { type: 'measure' }>): void {
    switch (message.type) {
      case 'phase1a':
        return this.#onPhase1a(from, log, message);
      case 'phase2a':
        return this.#onPhase2a(from, log, message);
      case 'news':
        return this.#onDecisionNotice(log, message);
      case 'confirm':
        return this.#onConfirm(from, log, message);
      case 'chosen':
        return this.#onChosen(log, message);
      case 'query':
        return this.#onQuery(from, log, message);
      case 'read':
        return this.#onRead(from, log, message);
      case 'truncate':
        return this.#onTruncate(from, log, message);
      case 'cast':
        return castVotes(this.#context, log, message);
      case 'report':
        return reportCollision(this.#context, log, message);
      case 'frontier':
        return reportFrontier(this.#context, log, from, message);
      default:
        return unreachable(message);
    }
  }

  #onPhase1a(from: NodeId, log: AcceptorLog, { round, instance }: AcceptorRequest<'phase1a'>): void {
    if (this.#refusesLog(from, log, round)) return;
    const everyInstance = isLeaderRound(round);
    if (everyInstance) log.promise(round);
    else if (this.#declinesInstance(from, log, instance, round)) return;
    else log.promiseIn(instance, round);
    const { decidedBelow } = log;
    const page = log.page(Math.max(instance, decidedBelow), everyInstance ? Infinity : instance + 1);
    this.#persistThenSend(from, { type: 'phase1b', log: log.name, round, instance, decidedBelow, ...page });
  }

  #onPhase2a(from: NodeId, log: AcceptorLog, message: AcceptorRequest<'phase2a'>): void {
    const { round } = message;
    this.#onDecisionNotice(log, message);
    if (this.#refusesLog(from, log, round)) return;
    if (isLeaderRound(round)) log.promise(round);
    const accepted = message.proposals.filter(({ instance }) => !this.#declinesInstance(from, log, instance, round));
    if (accepted.length === 0) return;
    log.recordProgress();
    let votes = 0;
    for (const { instance, value } of accepted) if (log.vote(instance, round, value)) votes++;
    this.#context.runtime.meter.count('acceptor_votes', votes);
    const instances = accepted.map(({ instance }) => instance);
    this.#persistThenSend(from, { type: 'phase2b', log: log.name, round, instances });
    this.#tellLearners(log, round, accepted);
  }

  #tellLearners(log: AcceptorLog, round: Round, accepted: readonly Proposal[]): void {
    let replies: Map<NodeId, AcceptorReply<'voted'>> | undefined;
    for (const { instance, value, learners, headBytes } of accepted) {
      if (!learners) continue;
      replies ??= new Map();
      for (const learner of learners) {
        const reply: AcceptorReply<'voted'> = replies.get(learner) ?? {
          type: 'voted',
          log: log.name,
          round,
          instances: [],
          values: [],
        };
        replies.set(learner, reply);
        reply.instances.push(instance);
        reply.values.push(value.subarray(0, headBytes));
      }
    }
    for (const [learner, reply] of replies ?? []) this.#persistThenSend(learner, reply);
  }

  #onDecisionNotice(log: AcceptorLog, { round, decided, decidedBelow }: AcceptorRequest<'news' | 'phase2a'>): void {
    for (const instance of decided) log.markDecided(instance, round);
    this.#catchUp.noteProgress(log, decidedBelow);
  }

  #onConfirm(from: NodeId, log: AcceptorLog, { round, sequence }: AcceptorRequest<'confirm'>): void {
    if (this.#refusesLog(from, log, round)) return;
    // This needs no sync: every promise on the disk is also in memory, and none there is higher than this round.
    this.#send(from, { type: 'confirmed', log: log.name, round, sequence, decidedBelow: log.decidedBelow });
  }

  #onChosen(log: AcceptorLog, { instance, value }: AcceptorRequest<'chosen'>): void {
    if (log.isInRange(instance)) log.choose(instance, value);
  }

  #onQuery(from: NodeId, log: AcceptorLog, { instances }: AcceptorRequest<'query'>): void {
    if (instances.some((instance) => instance < log.floor)) this.#sendFloor(from, log);
    for (const instance of instances) {
      if (instance < log.floor || this.#sendsDecision(from, log, instance)) continue;
      const round = log.votedIn(instance);
      // Report only a vote that this acceptor could cast now. A new generation holds copies of other acceptors' votes,
      // which it never cast itself. Under a higher promise, a learner could add those up to a quorum that never
      // existed.
      if (!round || !sameRound(round, log.promisedIn(instance))) continue;
      const value = log.valueIn(instance);
      if (!value) continue;
      this.#persistThenSend(from, { type: 'voted', log: log.name, round, instances: [instance], values: [value] });
    }
  }

  #onRead(from: NodeId, log: AcceptorLog, message: AcceptorRequest<'read'>): void {
    if (message.from < log.floor) {
      this.#sendFloor(from, log, message.id);
      return;
    }
    const { entries, next } = log.page(message.from, log.decidedBelow);
    const values = entries.flatMap(({ value }) => (value ? [value] : []));
    const more = next !== undefined;
    this.#send(from, { type: 'values', id: message.id, values, more, behind: this.#catchUp.isBehind(log) });
  }

  #onTruncate(from: NodeId, log: AcceptorLog, { id, floor, snapshot }: AcceptorRequest<'truncate'>): void {
    if (!log.isInRange(floor)) return;
    log.truncate(floor, snapshot);
    this.#persistThenSend(from, { type: 'done', id, bytes: 0 });
  }

  /** If a higher round has been promised for the whole log, tells the proposer so and returns true. */
  #refusesLog(from: NodeId, log: AcceptorLog, round: Round): boolean {
    if (compareRounds(round, log.promised) >= 0) return false;
    this.#send(from, { type: 'refused', log: log.name, round, promised: log.promised });
    return true;
  }

  /**
   * Returns true if the round can do nothing in this instance. The proposer is told if the instance is truncated,
   * decided, or promised to a higher round.
   */
  #declinesInstance(from: NodeId, log: AcceptorLog, instance: number, round: Round): boolean {
    if (instance < log.floor) {
      this.#sendFloor(from, log);
      return true;
    }
    if (!log.isInRange(instance) || this.#sendsDecision(from, log, instance)) return true;
    const promised = log.promisedIn(instance);
    if (compareRounds(round, promised) >= 0) return false;
    this.#send(from, { type: 'refused', log: log.name, round, promised, instance });
    return true;
  }

  /** If the instance is decided, sends its value and returns true. */
  #sendsDecision(to: NodeId, log: AcceptorLog, instance: number): boolean {
    if (!log.isDecided(instance)) return false;
    const value = log.valueIn(instance);
    if (value) this.#send(to, { type: 'chosen', log: log.name, instance, value });
    return true;
  }

  #sendFloor(to: NodeId, { name, floor, snapshot }: AcceptorLog, id?: number): void {
    this.#send(to, { type: 'truncated', id, log: name, floor, snapshot });
  }

  #send(to: NodeId, reply: AcceptorReply): void {
    this.#context.send(to, proposerService, reply);
  }

  #persistThenSend(to: NodeId, reply: AcceptorReply): void {
    this.#context.persistThenSend(to, proposerService, reply);
  }

  #log(name: string): AcceptorLog | undefined {
    let log = this.#logs.get(name);
    if (!log && this.#logs.size < MAX_LOGS) {
      log = new AcceptorLog(name, this.#context.journal);
      this.#logs.set(name, log);
    }
    return log;
  }

  #retainedBytes(): number {
    let bytes = 0;
    for (const log of this.#logs.values()) bytes += log.retainedBytes;
    return bytes;
  }
}
