// Recovers from a collision in the next step of the same round. No other round sorts between two steps, so phase 1 can be
// shorter than usual. On the straight route, an acceptor's vote in one step is as good as its promise for the next,
// because it votes only once. On the relayed route, an acceptor promises as soon as it sees the collision, unasked.

import { acceptorService, type LearnerReply } from '../../paxos/messages.js';
import { close, joinDistinct, pick, type Report } from '../../paxos/pick.js';
import { Reports } from '../../paxos/reports.js';
import { atStep } from '../../paxos/round.js';
import type { Voter } from '../../quorum.js';
import type { RoundHost } from './host.js';
import type { Layout } from './layout.js';
import type { OpenInstance } from './open-instances.js';
import type { Poll } from './poll.js';

/** Recoverers may pick different values, and collide again. After this many steps, the watchdog takes over. */
const MAX_STEPS = 3;

export class Collisions {
  readonly #host: RoundHost;
  readonly #layout: Layout;
  readonly #retry: ((instance: number, step: number, value: Uint8Array) => void) | undefined;

  /** `retry` sends a value in a later step. Only a recoverer has it. */
  constructor(host: RoundHost, layout: Layout, retry?: (instance: number, step: number, value: Uint8Array) => void) {
    this.#host = host;
    this.#layout = layout;
    this.#retry = retry;
  }

  /** Looks at the votes of a fast step that has decided nothing so far. */
  onVotes(instance: number, open: OpenInstance, step: number, votes: Poll<Voter>): void {
    const { plan, acceptors } = this.#layout;
    const quorum = this.#layout.quorumOf(step);
    const { values } = votes;
    if (values.length < this.#layout.quorumOf(step + 1) || !votes.isSplit(quorum, acceptors)) return;
    this.#note(open, step);
    const round = atStep(plan.round, step);
    const reports = values.map((value) => ({ instance, round, quorum, value }));
    this.#propose(instance, open, step + 1, pick(reports, acceptors));
  }

  /** The relays of a cell disagree so much that no acceptor will vote there. */
  onSplitRelays(instance: number, open: OpenInstance, step: number): void {
    const { runtime, log, logNodes } = this.#host;
    const { self } = runtime.network;
    if (!this.#note(open, step) || step >= MAX_STEPS || !logNodes.members.includes(self)) return;
    const round = atStep(this.#layout.plan.round, step + 1);
    const recoverers = [...this.#layout.recoverers];
    runtime.network.send(self, acceptorService, { type: 'report', log, round, instance, recoverers });
  }

  onReport(voter: Voter, open: OpenInstance, { instance, round: { step = 0 }, entry }: LearnerReply<'report'>): void {
    const reports = open.reports.get(step) ?? new Reports(this.#host.logNodes);
    open.reports.set(step, reports);
    const result = reports.add(voter, entry);
    if (result) this.#propose(instance, open, step, result.picked);
  }

  /** Returns false if the collision was already known. */
  #note(open: OpenInstance, step: number): boolean {
    if (open.collidedSteps > step) return false;
    open.collidedSteps = step + 1;
    this.#host.runtime.meter.count('rounds_collisions');
    return true;
  }

  #propose(instance: number, open: OpenInstance, step: number, picked: Report): void {
    if (step <= open.retriedStep || step > MAX_STEPS) return;
    open.retriedStep = step;
    this.#retry?.(
      instance,
      step,
      close(picked, () => joinDistinct(open.relayedValues)),
    );
  }
}
