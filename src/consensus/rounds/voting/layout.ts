// Works out from a plan and its mode who does what in each step of an instance. Step 0 is the plan itself. The later
// steps follow collisions, and always concern the instance's whole value.

import type { NodeId } from '../../../runtime/network.js';
import type { CellShape } from '../../paxos/messages.js';
import { fastQuorumOf } from '../../paxos/pick.js';
import { majorityOf } from '../../quorum.js';
import type { Mode } from '../plan/mode.js';
import type { Plan } from '../plan/plan.js';

export class Layout {
  readonly plan: Plan;
  readonly acceptors: number;
  /** Undefined if an instance holds one value. */
  readonly shape: CellShape | undefined;
  /** Those who pick a value after a collision, and relay it in the next step. */
  readonly recoverers: readonly NodeId[];
  readonly #mode: Mode;

  constructor(plan: Plan, mode: Mode) {
    this.plan = plan;
    this.acceptors = plan.generations.length;
    this.shape = mode.hasHistories ? 'history' : plan.lanes.length > 1 ? 'lanes' : undefined;
    this.#mode = mode;
    this.recoverers =
      mode.recoverers === 'relays' ? this.relaysOf(0, 0) : plan.members.slice(0, 1).map(({ node }) => node);
  }

  relaysOf(step: number, lane: number): readonly NodeId[] {
    if (step > 0) return this.recoverers;
    return this.plan.lanes[this.shape === 'history' ? 0 : lane]?.relays ?? [];
  }

  /** How many of a cell's relays must send a value before an acceptor votes for it. */
  relaysToVote(relays: number): number {
    return majorityOf(relays);
  }

  /** How many of a lane's relays must skip an instance. No value can then get the relays that a vote needs. */
  relaysToSkip(relays: number): number {
    return majorityOf(relays);
  }

  /** Whether each acceptor votes in this step for a value of its own choosing. */
  isFast(step: number): boolean {
    return this.#mode.route === 'straight' && (step === 0 || this.#mode.recoverers === 'relays');
  }

  quorumOf(step: number): number {
    return this.isFast(step) ? fastQuorumOf(this.acceptors) : majorityOf(this.acceptors);
  }
}
