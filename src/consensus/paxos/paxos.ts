// The built-in consensus engine, as the rest of a node uses it. Each node has one `Paxos`, which holds the node's
// leaders, instance recoveries, learner and reader, and routes the acceptors' replies to them.

import { invariant, unreachable } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import { Requests } from '../../runtime/requests.js';
import { Retrier } from '../../runtime/retrier.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { type Decided, type InstanceConsensus, type LeaderEvents, NO_VALUE, type Truncated } from '../consensus.js';
import { LogNodeSet, Tally, type Voter } from '../quorum.js';
import type { ProposerContext } from './context.js';
import { InstanceRecovery, type RecoveryOptions } from './instance-recovery.js';
import { PaxosLeader } from './leader.js';
import { instanceKey, Learner } from './learner.js';
import { type AcceptorReply, type AcceptorRequest, acceptorService, proposerService } from './messages.js';
import { Reader } from './reader.js';
import { isLeaderRound } from './round.js';

export interface PaxosOptions {
  readonly acceptors: readonly NodeId[];
  readonly maxValueBytes: number;
}

type Done = (value: Uint8Array | Truncated) => void;

/** All callers that want one instance recovered share one `InstanceRecovery`. */
interface SharedRecovery {
  readonly log: string;
  readonly instance: number;
  readonly recovery: InstanceRecovery;
  readonly waiters: Set<Done>;
}

export class Paxos implements InstanceConsensus {
  readonly maxValueBytes: number;
  readonly context: ProposerContext;
  readonly #requests: Requests<Voter, AcceptorReply>;
  readonly #learner: Learner;
  readonly #reader: Reader;
  readonly #leaders = new Map<string, Set<PaxosLeader>>();
  readonly #recoveriesByInstance = new Map<string, SharedRecovery>();
  readonly #recoveriesByProposer = new Map<string, SharedRecovery>();
  /** The highest epoch seen in each log that this node has proposed in. */
  readonly #epochs = new Map<string, number>();
  readonly #subscriptions: readonly Cancel[];

  constructor(runtime: Runtime, { acceptors, maxValueBytes }: PaxosOptions) {
    const logNodes = new LogNodeSet(runtime, acceptors);
    const retrier = new Retrier(runtime.clock);
    this.maxValueBytes = maxValueBytes;
    this.context = { runtime, logNodes, retrier, latencyMs: 0 };
    this.#requests = new Requests(retrier, runtime.random);
    this.#learner = new Learner(this.context);
    this.#reader = new Reader(this.context, this.#requests);
    this.#subscriptions = [
      logNodes.listen(proposerService, (voter, reply) => this.#receive(voter, reply)),
      runtime.network.onDisconnect((peer) => this.#reader.avoid(peer)),
    ];
  }

  get trouble(): string | undefined {
    return this.context.logNodes.trouble;
  }

  lead(log: string, events: LeaderEvents): PaxosLeader {
    const leaders = this.#leaders.get(log) ?? new Set();
    const epoch = this.#epoch(log) + 1;
    const leader: PaxosLeader = new PaxosLeader(this.context, log, epoch, events, {
      maxValueBytes: this.maxValueBytes,
      recoverInstance: (instance) => {
        const { waiters, recovery } = this.#recoveryOf(log, instance, { offer: () => NO_VALUE });
        waiters.add(forLeader);
        recovery.hurry();
      },
      announce: (instance, value) => this.#learner.onDecided(log, instance, value),
      ended: () => leaders.delete(leader),
    });
    this.#leaders.set(log, leaders.add(leader));
    return leader;
  }

  read(log: string, from: number, done: (page: Decided | Truncated) => void): Cancel {
    for (const leader of this.#leadersOf(log)) leader.sendDecisionNotice();
    return this.#reader.read(log, from, done);
  }

  learn(log: string, instance: number, done: Done, overdue = false): Cancel {
    return this.#learner.learn(log, instance, done, overdue);
  }

  recoverInstance(log: string, instance: number, value: Uint8Array, done: Done): Cancel {
    invariant(value.length <= this.maxValueBytes, 'a value fits in an instance');
    return this.closeInstance(log, instance, { offer: () => value }, done);
  }

  /** Like `recoverInstance`, for a caller that chooses its value only after phase 1. */
  closeInstance(log: string, instance: number, options: RecoveryOptions, done: Done): Cancel {
    const shared = this.#recoveryOf(log, instance, options);
    const waiter: Done = (result) => done(result);
    shared.waiters.add(waiter);
    return () => {
      if (shared.waiters.delete(waiter) && shared.waiters.size === 0) this.#endRecovery(shared);
    };
  }

  /** Notes a leader's epoch that this node has heard of. That saves its next round a refusal. */
  noteEpoch(log: string, epoch: number): void {
    this.#epochs.set(log, Math.max(epoch, this.#epoch(log)));
  }

  truncate(log: string, floor: number, snapshot: Uint8Array, done: () => void): Cancel {
    return this.#askQuorum(
      (id) => ({ type: 'truncate', id, log, floor, snapshot }),
      () => done(),
    );
  }

  retainedBytes(done: (bytes: number) => void): Cancel {
    return this.#askQuorum((id) => ({ type: 'measure', id }), done);
  }

  close(): void {
    for (const leaders of this.#leaders.values()) for (const leader of leaders) leader.resign();
    for (const shared of this.#recoveriesByInstance.values()) this.#endRecovery(shared);
    for (const cancel of this.#subscriptions) cancel();
    this.#learner.close();
    this.context.retrier.close();
  }

  #receive(voter: Voter, reply: AcceptorReply): void {
    switch (reply.type) {
      case 'phase1b':
      case 'phase2b':
      case 'refused':
      case 'confirmed':
        return this.#onRoundReply(voter, reply);
      case 'voted':
        return this.#learner.onVoted(voter, reply);
      case 'chosen':
        return this.#onDecided(reply.log, reply.instance, reply.value);
      case 'truncated':
        return reply.id === undefined ? this.#onTruncated(reply) : this.#requests.deliver(reply.id, voter, reply);
      case 'values':
      case 'done':
        return this.#requests.deliver(reply.id, voter, reply);
      default:
        return unreachable(reply);
    }
  }

  #onRoundReply(voter: Voter, reply: AcceptorReply<'phase1b' | 'phase2b' | 'refused' | 'confirmed'>): void {
    const { epoch } = reply.type === 'refused' ? reply.promised : reply.round;
    if (epoch > (this.#epochs.get(reply.log) ?? Infinity)) this.#epochs.set(reply.log, epoch);
    if (isLeaderRound(reply.round) || reply.type === 'confirmed') {
      for (const leader of this.#leadersOf(reply.log)) leader.receive(voter, reply);
      return;
    }
    const shared = this.#recoveriesByProposer.get(reply.round.proposer);
    const value = shared?.recovery.receive(voter, reply);
    if (!shared || !value) return;
    this.context.runtime.meter.count('consensus_settlements');
    this.#onDecided(shared.log, shared.instance, value);
  }

  #onDecided(log: string, instance: number, value: Uint8Array): void {
    const shared = this.#recoveriesByInstance.get(instanceKey(log, instance));
    if (shared) this.context.logNodes.tell(acceptorService, { type: 'chosen', log, instance, value });
    for (const leader of this.#leadersOf(log)) leader.onDecided(instance, value);
    this.#learner.onDecided(log, instance, value);
    if (shared) this.#finishRecovery(shared, value);
  }

  #onTruncated({ log, floor, snapshot }: AcceptorReply<'truncated'>): void {
    const truncated: Truncated = { type: 'truncated', floor, snapshot };
    for (const leader of this.#leadersOf(log)) leader.onTruncated(floor);
    this.#learner.onTruncated(log, truncated);
    for (const shared of [...this.#recoveriesByInstance.values()]) {
      if (shared.log === log && shared.instance < floor) this.#finishRecovery(shared, truncated);
    }
  }

  #leadersOf(log: string): Iterable<PaxosLeader> {
    return this.#leaders.get(log) ?? [];
  }

  #epoch(log: string): number {
    const epoch = this.#epochs.get(log) ?? 0;
    this.#epochs.set(log, epoch);
    return epoch;
  }

  #recoveryOf(log: string, instance: number, options: RecoveryOptions): SharedRecovery {
    const key = instanceKey(log, instance);
    let shared = this.#recoveriesByInstance.get(key);
    if (!shared) {
      const recovery = new InstanceRecovery(this.context, log, instance, options, this.#epoch(log));
      shared = { log, instance, recovery, waiters: new Set() };
      this.#recoveriesByInstance.set(key, shared);
      this.#recoveriesByProposer.set(recovery.proposer, shared);
    }
    return shared;
  }

  #finishRecovery(shared: SharedRecovery, result: Uint8Array | Truncated): void {
    this.#endRecovery(shared);
    for (const done of shared.waiters) done(result);
  }

  #endRecovery({ log, instance, recovery }: SharedRecovery): void {
    if (!this.#recoveriesByProposer.delete(recovery.proposer)) return;
    this.#recoveriesByInstance.delete(instanceKey(log, instance));
    recovery.stop();
  }

  /** Repeats a request until a quorum has answered. `done` gets the largest byte count among the answers. */
  #askQuorum(request: (id: number) => AcceptorRequest, done: (bytes: number) => void): Cancel {
    const { logNodes } = this.context;
    const answered = new Tally(logNodes);
    let bytes = 0;
    const end = this.#requests.start(
      (id) => logNodes.ask(acceptorService, request(id), answered),
      (voter, reply) => {
        if (reply.type !== 'done') return;
        bytes = Math.max(bytes, reply.bytes);
        if (!answered.add(voter)) return;
        end();
        done(bytes);
      },
    );
    return end;
  }
}

/**
 * A placeholder among a recovery's waiters, which keeps it running for a leader. Leaders are told of every decision
 * anyway.
 */
function forLeader(): void {}
