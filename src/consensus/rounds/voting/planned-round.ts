// What one coordinator does under one plan. As a relay, it places records in cells. For the acceptor on its node, it
// counts what the relays send, and asks for a vote once enough of them agree. As a learner, it counts the votes.

import type { NodeId } from '../../../runtime/network.js';
import { NO_VALUE } from '../../consensus.js';
import { acceptorService, type LearnerReply, type PlacedCell } from '../../paxos/messages.js';
import { joinDistinct } from '../../paxos/pick.js';
import { atStep } from '../../paxos/round.js';
import type { Voter } from '../../quorum.js';
import { batched, joined } from '../plan/batches.js';
import { memberService, type Relayed, type Submission, type ToMember } from '../plan/messages.js';
import type { Mode } from '../plan/mode.js';
import type { Plan } from '../plan/plan.js';
import { Collisions } from './collisions.js';
import { HistoryCursor, LaneCursor } from './cursors.js';
import { History } from './history.js';
import type { RoundHost } from './host.js';
import { Layout } from './layout.js';
import { type OpenCell, type OpenInstance, OpenInstances } from './open-instances.js';
import { Relay } from './relay.js';

export class PlannedRound {
  readonly plan: Plan;
  /** This process's place among the plan's members. It is after them all if the plan does not name it. */
  readonly rank: number;
  readonly #host: RoundHost;
  readonly #layout: Layout;
  readonly #open: OpenInstances;
  readonly #collisions: Collisions;
  /** The lane that this process relays, or -1. */
  readonly #lane: number;
  readonly #relay: Relay | undefined;
  readonly #submit: (record: Submission) => void;
  readonly #send: (cell: Relayed) => void;
  #history: History | undefined;
  #stopped = false;

  constructor(plan: Plan, mode: Mode, host: RoundHost) {
    const { clock, network } = host.runtime;
    const rank = plan.members.findIndex(({ node, token }) => node === network.self && token === host.token);
    const layout = new Layout(plan, mode);
    const recovers = rank >= 0 && layout.recoverers.includes(network.self);
    this.plan = plan;
    this.rank = rank < 0 ? plan.members.length : rank;
    this.#host = host;
    this.#layout = layout;
    this.#open = new OpenInstances(host, plan.from);
    this.#collisions = new Collisions(host, layout, recovers ? (...retry) => this.#retry(...retry) : undefined);
    this.#lane = rank < 0 ? -1 : plan.lanes.findIndex(({ relays }) => relays.includes(network.self));
    this.#history = layout.shape === 'history' ? new History(host) : undefined;
    this.#send = batched(clock, (cells) => this.#sendInStep(0, cells));
    this.#submit = batched(clock, (records) => this.#place(records));
    this.#relay = this.#lane < 0 ? undefined : this.#startRelay();
  }

  publish(): void {
    if (this.#history?.hasForeseen) this.#history.closeSoon();
  }

  /** When the open history should be closed: because it is old, full or idle, or because a record is stuck. */
  closingMs(timeoutMs: number): number {
    if (!this.#history) return Number.POSITIVE_INFINITY;
    const stuckMs = (this.#relay?.oldestSinceMs ?? Number.POSITIVE_INFINITY) + timeoutMs;
    return Math.min(stuckMs, this.#history.closingMs(this.#open.find(this.#host.delivery.next), timeoutMs));
  }

  /** The records that a recovery of this instance should propose, if the pick rule leaves room for them. */
  offer(instance: number): Uint8Array {
    if (!this.#history) return joinDistinct(this.#open.find(instance)?.relayedValues ?? []);
    return joined(this.#relay?.pending ?? [], this.#host.maxValueBytes)[0]?.value ?? NO_VALUE;
  }

  stop(): void {
    this.#stopped = true;
  }

  onSubmit(records: readonly Submission[]): void {
    // Relays that share a lane could not agree on which records to join.
    const isAlone = !this.#history && !this.#layout.isFast(0) && this.plan.lanes[this.#lane]?.relays.length === 1;
    for (const record of records) {
      if (isAlone) this.#submit(record);
      else this.#relay?.submit(record);
    }
  }

  onRelay(from: NodeId, { round: { step = 0 }, cells }: ToMember<'relay'>): void {
    const votes: PlacedCell[] = [];
    for (const relayed of cells) {
      const { instance, lane, position, value } = relayed;
      const relays = this.#layout.relaysOf(step, lane);
      const open = relays.includes(from) ? this.#hear(step, relayed) : undefined;
      const cell = open?.cell(step, relayed);
      if (!open || !cell?.relays.add(from, value)) continue;
      const isSkip = step === 0 && value.length === 0;
      const isOwnLane = step === 0 && (this.#history !== undefined || lane === this.#lane);
      if (isOwnLane && !isSkip && from !== this.#host.runtime.network.self) {
        this.#relay?.onPlaced(relayed, this.#history && lane);
      }
      if (cell.relayed) continue;
      const needed = isSkip ? this.#layout.relaysToSkip(relays.length) : this.#layout.relaysToVote(relays.length);
      cell.relayed = cell.relays.has(value, needed) ? value : undefined;
      if (cell.relayed && isSkip) this.#learnLanes(instance, open);
      else if (cell.relayed) votes.push({ instance, lane, position, value });
      else if (cell.relays.isSplit(needed, relays.length)) this.#onSplitRelays(instance, open, step);
    }
    this.#vote(step, votes);
  }

  onCast(voter: Voter, { round: { step = 0 }, votes }: LearnerReply<'cast'>): void {
    for (const vote of votes) {
      const open = this.#hear(step, vote);
      const cell = open?.cell(step, vote);
      if (!open || !cell?.votes.add(voter, vote.value) || cell.chosen) continue;
      if (cell.votes.has(vote.value, this.#layout.quorumOf(step))) this.#onChosen(step, vote, open, cell);
      else if (this.#layout.isFast(step)) this.#collisions.onVotes(vote.instance, open, step, cell.votes);
    }
  }

  onReport(voter: Voter, report: LearnerReply<'report'>): void {
    const open = this.#open.hear(report.instance, 0);
    if (open) this.#collisions.onReport(voter, open, report);
  }

  /** Every instance below `next` has been delivered, and the last of them had this value. */
  onDelivered(next: number, value: Uint8Array): void {
    this.#open.forgetBelow(next);
    this.#history &&= new History(this.#host);
    this.#relay?.onDecided(value);
    this.#relay?.retryBelow(next);
    const open = this.#history && this.#open.find(next);
    if (open) for (const lane of open.lanes) this.#history?.foresee(open, lane);
  }

  #startRelay(): Relay {
    const { runtime, delivery } = this.#host;
    const from = Math.max(this.plan.from, delivery.next);
    const { shape } = this.#layout;
    const cursor =
      shape === 'history'
        ? new HistoryCursor(from)
        : new LaneCursor(this.#lane, from, shape && ((place) => this.#send({ ...place, id: 0, value: NO_VALUE })));
    return new Relay(runtime.clock, cursor, !this.#layout.isFast(0), {
      send: this.#send,
      blocked: () => this.#history?.closeSoon(),
    });
  }

  #place(records: readonly Submission[]): void {
    for (const record of joined(records, this.#host.maxValueBytes)) this.#relay?.submit(record);
  }

  /** Notes that somebody has used a cell. Returns its instance, unless that is decided. */
  #hear(step: number, { instance, lane, value }: PlacedCell): OpenInstance | undefined {
    // A history is meant to stay open, but the one before it has been closed.
    this.#host.delivery.expect(this.#history ? instance : instance + 1);
    if (step > 0 || (lane !== this.#lane && value.length > 0)) this.#relay?.cursor.giveUp(instance);
    return this.#open.hear(instance, value.length);
  }

  #retry(instance: number, step: number, value: Uint8Array): void {
    this.#sendInStep(step, [{ instance, lane: 0, position: 0, id: 0, value }]);
  }

  #sendInStep(step: number, cells: Relayed[]): void {
    if (this.#stopped) return;
    if (this.#layout.isFast(step)) return this.#vote(step, cells);
    const message = { type: 'relay', round: atStep(this.plan.round, step), cells } as const;
    for (const node of this.#host.coordinators) this.#host.runtime.network.send(node, memberService, message);
  }

  /** Asks the acceptor on this node, if there is one, to vote. It tells every coordinator. */
  #vote(step: number, cells: readonly PlacedCell[]): void {
    const { runtime, logNodes, log, coordinators } = this.#host;
    const { self } = runtime.network;
    const generation = this.plan.generations[logNodes.members.indexOf(self)];
    if (generation === undefined || cells.length === 0) return;
    runtime.network.send(self, acceptorService, {
      type: 'cast',
      log,
      round: atStep(this.plan.round, step),
      generation,
      quorum: this.#layout.isFast(step) ? this.#layout.quorumOf(step) : undefined,
      shape: step === 0 ? this.#layout.shape : undefined,
      votes: cells.map(({ instance, lane, position, value }) => ({ instance, lane, position, value })),
      learners: [...coordinators],
    });
  }

  #onSplitRelays(instance: number, open: OpenInstance, step: number): void {
    if (!this.#history) return this.#collisions.onSplitRelays(instance, open, step);
    this.#host.runtime.meter.count('rounds_collisions');
    if (instance === this.#host.delivery.next) this.#history.closeSoon();
  }

  #onChosen(step: number, { instance, lane, value }: PlacedCell, open: OpenInstance, cell: OpenCell): void {
    const host = this.#host;
    cell.chosen = value;
    if (step > 0 || !this.#layout.shape) {
      host.observe(host.runtime.clock.nowMs() - cell.sinceMs);
      host.learned(instance, value, step);
    } else if (this.#history) {
      host.observe(host.runtime.clock.nowMs() - cell.sinceMs);
      this.#relay?.onDecided(value);
      if (instance === host.delivery.next) this.#history.foresee(open, lane);
    } else this.#learnLanes(instance, open);
  }

  /**
   * A lane map is decided once each lane is chosen or skipped. Acceptors do not store skips, so those alone decide
   * nothing. But beside a chosen lane, they do: a higher round must then pick from the votes of this one, and it finds
   * none in a skipped lane.
   */
  #learnLanes(instance: number, open: OpenInstance): void {
    const values: Uint8Array[] = [];
    for (const lane of this.plan.lanes.keys()) {
      const cell = open.find(0, { lane, position: 0 });
      if (cell?.chosen) values.push(cell.chosen);
      else if (cell?.relayed?.length !== 0) return;
    }
    if (values.length === 0) return;
    this.#host.observe(this.#host.runtime.clock.nowMs() - open.sinceMs);
    this.#host.learned(instance, Buffer.concat(values), 0);
  }
}
