// The built-in engine, as the rest of a node sees it: one object for each node, which holds its leaders,
// settlements, learner and reader, and hands each of the acceptors' replies to the one it is for.

import { invariant, unreachable } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { Calls } from '../calls.js';
import {
  type Decided,
  type InstanceConsensus,
  type LeaderEvents,
  type Leadership,
  NO_VALUE,
  type Truncated,
} from '../consensus.js';
import { Roster, Tally, type Voter } from '../quorum.js';
import { Retrier } from '../retrier.js';
import type { Context } from './context.js';
import { Leader } from './leader.js';
import { instanceKey, Learner } from './learner.js';
import { acceptorService, proposerService, type Reply, type Request } from './messages.js';
import { Reader } from './reader.js';
import { isLeaderRound } from './round.js';
import { Settlement } from './settlement.js';

export interface PaxosOptions {
  readonly acceptors: readonly NodeId[];
  readonly maxValueBytes: number;
}

type Done = (value: Uint8Array | Truncated) => void;

/** All who want one instance settled share one settlement. */
interface Settling {
  readonly log: string;
  readonly instance: number;
  readonly settlement: Settlement;
  readonly waiters: Set<Done>;
}

export class Paxos implements InstanceConsensus {
  readonly maxValueBytes: number;
  readonly #context: Context;
  readonly #calls: Calls<Reply>;
  readonly #learner: Learner;
  readonly #reader: Reader;
  readonly #leaders = new Map<string, Set<Leader>>();
  readonly #settlingByInstance = new Map<string, Settling>();
  readonly #settlingByProposer = new Map<string, Settling>();
  /** The highest epoch seen in each log that this node has proposed in. */
  readonly #epochs = new Map<string, number>();
  readonly #subscriptions: readonly Cancel[];

  constructor(runtime: Runtime, { acceptors, maxValueBytes }: PaxosOptions) {
    const roster = new Roster(runtime, acceptors);
    const retrier = new Retrier(runtime.clock);
    this.maxValueBytes = maxValueBytes;
    this.#context = { runtime, roster, retrier, latencyMs: 0 };
    this.#calls = new Calls(retrier, runtime.random);
    this.#learner = new Learner(this.#context);
    this.#reader = new Reader(this.#context, this.#calls);
    this.#subscriptions = [
      runtime.network.listen(proposerService, (from, { stamp, body }) => {
        const voter = roster.admit(from, stamp);
        if (voter) this.#receive(voter, body);
      }),
      runtime.network.onDisconnect((peer) => this.#reader.avoid(peer)),
    ];
  }

  get trouble(): string | undefined {
    return this.#context.roster.trouble;
  }

  lead(log: string, events: LeaderEvents): Leadership {
    const leaders = this.#leaders.get(log) ?? new Set();
    const epoch = this.#epoch(log) + 1;
    const leader: Leader = new Leader(this.#context, log, epoch, events, {
      maxValueBytes: this.maxValueBytes,
      settle: (instance) => this.#settling(log, instance, NO_VALUE).waiters.add(forLeader),
      announce: (instance, value) => this.#learner.onDecided(log, instance, value),
      ended: () => leaders.delete(leader),
    });
    this.#leaders.set(log, leaders.add(leader));
    return leader;
  }

  read(log: string, from: number, done: (page: Decided | Truncated) => void): Cancel {
    for (const leader of this.#leadersOf(log)) leader.tellNews();
    return this.#reader.read(log, from, done);
  }

  learn(log: string, instance: number, done: Done, overdue = false): Cancel {
    return this.#learner.learn(log, instance, done, overdue);
  }

  settle(log: string, instance: number, value: Uint8Array, done: Done): Cancel {
    invariant(value.length <= this.maxValueBytes, 'a value fits in an instance');
    const settling = this.#settling(log, instance, value);
    const waiter: Done = (result) => done(result);
    settling.waiters.add(waiter);
    return () => {
      if (settling.waiters.delete(waiter) && settling.waiters.size === 0) this.#endSettling(settling);
    };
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
    for (const settling of this.#settlingByInstance.values()) this.#endSettling(settling);
    for (const cancel of this.#subscriptions) cancel();
    this.#learner.close();
    this.#context.retrier.close();
  }

  #receive(voter: Voter, reply: Reply): void {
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
        return reply.id === undefined ? this.#onTruncated(reply) : this.#calls.deliver(reply.id, voter, reply);
      case 'values':
      case 'done':
        return this.#calls.deliver(reply.id, voter, reply);
      default:
        return unreachable(reply);
    }
  }

  #onRoundReply(voter: Voter, reply: Reply<'phase1b' | 'phase2b' | 'refused' | 'confirmed'>): void {
    const { epoch } = reply.type === 'refused' ? reply.promised : reply.round;
    if (epoch > (this.#epochs.get(reply.log) ?? Infinity)) this.#epochs.set(reply.log, epoch);
    if (isLeaderRound(reply.round) || reply.type === 'confirmed') {
      for (const leader of this.#leadersOf(reply.log)) leader.receive(voter, reply);
      return;
    }
    const settling = this.#settlingByProposer.get(reply.round.proposer);
    const value = settling?.settlement.receive(voter, reply);
    if (!settling || !value) return;
    this.#context.runtime.meter.count('consensus_settlements');
    this.#onDecided(settling.log, settling.instance, value);
  }

  #onDecided(log: string, instance: number, value: Uint8Array): void {
    const settling = this.#settlingByInstance.get(instanceKey(log, instance));
    if (settling) this.#context.roster.tell(acceptorService, { type: 'chosen', log, instance, value });
    for (const leader of this.#leadersOf(log)) leader.onDecided(instance, value);
    this.#learner.onDecided(log, instance, value);
    if (settling) this.#finishSettling(settling, value);
  }

  #onTruncated({ log, floor, snapshot }: Reply<'truncated'>): void {
    const truncated: Truncated = { type: 'truncated', floor, snapshot };
    for (const leader of this.#leadersOf(log)) leader.onTruncated(floor);
    this.#learner.onTruncated(log, truncated);
    for (const settling of [...this.#settlingByInstance.values()]) {
      if (settling.log === log && settling.instance < floor) this.#finishSettling(settling, truncated);
    }
  }

  #leadersOf(log: string): Iterable<Leader> {
    return this.#leaders.get(log) ?? [];
  }

  #epoch(log: string): number {
    const epoch = this.#epochs.get(log) ?? 0;
    this.#epochs.set(log, epoch);
    return epoch;
  }

  #settling(log: string, instance: number, value: Uint8Array): Settling {
    const key = instanceKey(log, instance);
    let settling = this.#settlingByInstance.get(key);
    if (!settling) {
      const settlement = new Settlement(this.#context, log, instance, value, this.#epoch(log));
      settling = { log, instance, settlement, waiters: new Set() };
      this.#settlingByInstance.set(key, settling);
      this.#settlingByProposer.set(settlement.proposer, settling);
    }
    return settling;
  }

  #finishSettling(settling: Settling, result: Uint8Array | Truncated): void {
    this.#endSettling(settling);
    for (const done of settling.waiters) done(result);
  }

  #endSettling({ log, instance, settlement }: Settling): void {
    if (!this.#settlingByProposer.delete(settlement.proposer)) return;
    this.#settlingByInstance.delete(instanceKey(log, instance));
    settlement.stop();
  }

  /** `done` gets the most bytes that a member of the quorum reported. */
  #askQuorum(request: (id: number) => Request, done: (bytes: number) => void): Cancel {
    const { roster } = this.#context;
    const answered = new Tally(roster);
    let bytes = 0;
    const end = this.#calls.start(
      (id) => roster.ask(acceptorService, request(id), answered),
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

/** Stands among a settlement's waiters for a leader, which hears of every decision anyway. */
function forLeader(): void {}
