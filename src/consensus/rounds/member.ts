// A coordinator's part in planned rounds. It follows the latest plan that it has heard of, delivers what is decided, and
// plans while it leads. docs/agreement.md describes the design.

import { unreachable } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import { isBytes } from '../../runtime/realm.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { FollowerEvents, LogFollower } from '../broadcast.js';
import { type LeaderOracle, NO_VALUE, type Truncated } from '../consensus.js';
import { acceptorService, type LearnerReply, learnerService } from '../paxos/messages.js';
import type { Paxos } from '../paxos/paxos.js';
import { atStep, compareRounds, NO_ROUND, type Round } from '../paxos/round.js';
import type { Voter } from '../quorum.js';
import { Delivery } from './delivery.js';
import { Frontier } from './frontier.js';
import { MODES } from './modes/modes.js';
import { memberService, submitterService, type ToMember } from './plan/messages.js';
import type { Plan, RoundsOptions } from './plan/plan.js';
import { Planner } from './planner.js';
import { HEARTBEAT_MS, Roster } from './roster.js';
import { PlannedRound } from './voting/planned-round.js';
import { Watchdog } from './watchdog.js';

/** Messages can overtake their plan. Keeping a few saves their senders a timeout. */
const MAX_EARLY_MESSAGES = 64;

export interface MemberOptions extends RoundsOptions {
  /** Whether this node is an acceptor that can vote now. */
  canVote(): boolean;
}

export class RoundsMember implements LogFollower {
  /** Names this process in plans. */
  readonly token: string;
  readonly #runtime: Runtime;
  readonly #paxos: Paxos;
  readonly #oracle: LeaderOracle;
  readonly #options: MemberOptions;
  readonly #roster = new Roster();
  readonly #delivery: Delivery;
  readonly #frontier: Frontier;
  readonly #watchdog: Watchdog;
  readonly #planner: Planner;
  #subscriptions: readonly Cancel[] = [];
  #events: FollowerEvents | undefined;
  #round: PlannedRound | undefined;
  #early: (() => void)[] = [];

  constructor(runtime: Runtime, paxos: Paxos, oracle: LeaderOracle, options: MemberOptions) {
    const { log, coordinators } = options;
    this.token = runtime.random.token();
    this.#runtime = runtime;
    this.#paxos = paxos;
    this.#oracle = oracle;
    this.#options = options;
    this.#delivery = new Delivery(runtime.clock, paxos, log, {
      decided: (instance, value) => {
        this.#events?.decided(value);
        this.#afterDelivery(instance + 1, value);
      },
      truncated: (truncated) => {
        this.#events?.truncated(truncated);
        this.#afterDelivery(truncated.floor, NO_VALUE);
      },
      caughtUp: () => this.#watchdog.check(),
    });
    this.#frontier = new Frontier(paxos.context, log, this.#delivery);
    this.#watchdog = new Watchdog(paxos, log, this.#delivery, {
      rank: () => this.#round?.rank ?? coordinators.length,
      closingMs: (timeoutMs) => this.#round?.closingMs(timeoutMs) ?? Number.POSITIVE_INFINITY,
      offer: (instance) => this.#round?.offer(instance) ?? NO_VALUE,
      recovered: (instance, result) => this.#onRecovered(instance, result),
    });
    this.#planner = new Planner(runtime, paxos, oracle, options, {
      members: () => [
        { node: runtime.network.self, token: this.token, votes: options.canVote() },
        ...this.#roster.present,
      ],
      announce: (plan) => this.#announce(plan),
    });
  }

  get isReady(): boolean {
    return this.#round !== undefined && this.#delivery.next >= this.#round.plan.from;
  }

  get fallback(): string | undefined {
    return this.#round?.plan.fallback;
  }

  follow(events: FollowerEvents): void {
    const { clock, network } = this.#runtime;
    this.#events = events;
    this.#subscriptions = [
      network.listen(memberService, (from, message) => this.#receive(from, message)),
      this.#paxos.context.logNodes.listen(learnerService, (voter, reply) => this.#onReply(voter, reply)),
      network.onDisconnect((peer) => this.#roster.forget(peer) && this.#planner.review()),
      this.#oracle.onChange(() => this.#planner.review()),
      clock.every(HEARTBEAT_MS, () => this.#onBeat()),
    ];
    this.#sendPresence();
    this.#delivery.catchUp();
  }

  frontier(done: () => void): void {
    this.#frontier.await(done);
  }

  publish(): void {
    this.#round?.publish();
    this.#watchdog.check();
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    this.#planner.resign();
    this.#round?.stop();
    this.#watchdog.stop();
    this.#frontier.close();
    this.#delivery.close();
  }

  #receive(from: NodeId, message: ToMember): void {
    if (message.type === 'present' || message.type === 'watch' || message.type === 'submit') {
      this.#correct(from, message);
    }
    switch (message.type) {
      case 'submit':
        this.#inRound(message.round, (round) => round.onSubmit(message.records));
        break;
      case 'relay':
        this.#inRound(message.round, (round) => round.onRelay(from, message));
        break;
      case 'watch':
        this.#roster.addWatcher(from);
        break;
      case 'present':
        this.#onPresent(from, message);
        break;
      case 'plan':
        this.#adopt(message.plan);
        break;
      case 'decided':
        this.#onLearned(message.instance, message.value, 'recovered');
        break;
      default:
        unreachable(message);
    }
    this.#watchdog.check();
  }

  #onReply(voter: Voter, reply: LearnerReply): void {
    if (reply.type === 'frontier') this.#frontier.onReply(voter, reply);
    else if (reply.type === 'cast') this.#inRound(reply.round, (round) => round.onCast(voter, reply));
    else this.#inRound(reply.round, (round) => round.onReport(voter, reply));
    this.#watchdog.check();
  }

  /** Handles a message of the current plan, keeps one of a later plan, and drops one of an earlier plan. */
  #inRound(round: Round, handle: (round: PlannedRound) => void): void {
    const order = compareRounds(atStep(round, 0), this.#round?.plan.round ?? NO_ROUND);
    if (order === 0 && this.#round) handle(this.#round);
    else if (order > 0 && this.#early.length < MAX_EARLY_MESSAGES) this.#early.push(() => this.#inRound(round, handle));
  }

  /** Sends the current plan to a node that has an earlier one. */
  #correct(node: NodeId, { type, round }: ToMember<'present' | 'watch' | 'submit'>): void {
    const plan = this.#round?.plan;
    if (!plan || compareRounds(round, plan.round) >= 0) return;
    if (type === 'present') this.#runtime.network.send(node, memberService, { type: 'plan', plan });
    else this.#runtime.network.send(node, submitterService, plan);
  }

  #announce(plan: Plan): void {
    this.#tellCoordinators({ type: 'plan', plan });
    for (const node of this.#roster.watchers) this.#runtime.network.send(node, submitterService, plan);
  }

  #adopt(plan: Plan): void {
    if (compareRounds(plan.round, this.#round?.plan.round ?? NO_ROUND) <= 0) return;
    const { context, maxValueBytes } = this.#paxos;
    const { log, coordinators } = this.#options;
    this.#paxos.noteEpoch(log, plan.round.epoch);
    this.#watchdog.stop();
    this.#round?.stop();
    this.#round = new PlannedRound(plan, MODES[plan.mode], {
      ...context,
      log,
      coordinators,
      maxValueBytes,
      token: this.token,
      delivery: this.#delivery,
      learned: (instance, value, step) => this.#onLearned(instance, value, step === 0 ? 'planned' : 'recovered'),
      foreseen: (record) => {
        this.#runtime.meter.count('rounds_planned');
        this.#events?.foreseen(record);
      },
      observe: (latencyMs) => this.#watchdog.observe(latencyMs),
    });
    this.#delivery.noteDecided(plan.from);
    if (this.#delivery.isBehind) this.#delivery.catchUp();
    for (const handle of this.#early.splice(0)) handle();
  }

  #onPresent(from: NodeId, presence: ToMember<'present'>): void {
    if (!this.#options.coordinators.includes(from)) return;
    this.#delivery.noteDecided(presence.next);
    if (!this.#roster.hear(from, presence)) return;
    this.#sendPresence();
    this.#planner.review();
  }

  #onBeat(): void {
    this.#roster.onBeat();
    this.#sendPresence();
    this.#planner.review();
    this.#planner.noteDecided(this.#delivery.next);
  }

  #sendPresence(): void {
    const { network } = this.#runtime;
    const round = this.#round?.plan.round ?? NO_ROUND;
    const { next } = this.#delivery;
    const presence = { type: 'present', round, token: this.token, votes: this.#options.canVote(), next } as const;
    for (const node of this.#options.coordinators)
      if (node !== network.self) network.send(node, memberService, presence);
  }

  #onRecovered(instance: number, result: Uint8Array | Truncated): void {
    if (!isBytes(result)) return this.#delivery.onTruncated(result);
    this.#tellCoordinators({ type: 'decided', instance, value: result });
    this.#onLearned(instance, result, 'recovered');
  }

  #onLearned(instance: number, value: Uint8Array, how: 'planned' | 'recovered'): void {
    if (this.#delivery.isDecided(instance)) return;
    const { network } = this.#runtime;
    // Readers get decisions from acceptors, and each acceptor is told of them by the coordinator on its own node.
    if (this.#paxos.context.logNodes.members.includes(network.self)) {
      network.send(network.self, acceptorService, { type: 'chosen', log: this.#options.log, instance, value });
    }
    this.#count(instance, how);
    this.#delivery.add(instance, value);
  }

  #count(instance: number, how: 'planned' | 'recovered'): void {
    const { meter, network } = this.#runtime;
    const plan = this.#round?.plan;
    if (!plan || instance < plan.from) return;
    if (plan.members[0]?.node === network.self) meter.count('consensus_instances');
    if (plan.fallback !== undefined) meter.count('rounds_fallback');
    else if (MODES[plan.mode].hasHistories) meter.count('rounds_closed');
    else {
      meter.count(how === 'planned' ? 'rounds_planned' : 'rounds_recovered');
      this.#planner.count(how === 'recovered');
    }
  }

  #afterDelivery(next: number, lastValue: Uint8Array): void {
    this.#round?.onDelivered(next, lastValue);
    this.#frontier.pass();
    this.#watchdog.check();
  }

  #tellCoordinators(message: ToMember): void {
    for (const node of this.#options.coordinators) this.#runtime.network.send(node, memberService, message);
  }
}
