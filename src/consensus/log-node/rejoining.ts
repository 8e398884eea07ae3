// Turns a log node that lost its disk into a new generation of itself. First a majority of the cluster, not counting
// this node, records the new generation. Then this node copies all that each of those nodes holds. Any value that the
// old generation helped to decide is either in that copy, or the old generation's reply no longer counts toward its
// quorum. quorum.ts explains the second case.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { type Stamp, Tally, type Voter } from '../quorum.js';
import type { LogNodeContext, ReplicatedRole } from './context.js';

export class Rejoining {
  readonly #context: LogNodeContext;
  readonly #roles: readonly ReplicatedRole[];
  readonly #done: (generations: number[]) => void;
  readonly #ownIndex: number;
  readonly #surveyed: Tally;
  readonly #copies = new Map<Voter, Cancel>();
  #copied: Tally;
  #claim: number | undefined;

  constructor(context: LogNodeContext, roles: readonly ReplicatedRole[], done: (generations: number[]) => void) {
    this.#context = context;
    this.#roles = roles;
    this.#done = done;
    this.#ownIndex = context.logNodes.members.indexOf(context.runtime.network.self);
    this.#surveyed = new Tally(context.logNodes);
    this.#copied = new Tally(context.logNodes);
  }

  /** The generation to ask for. It is known once a majority has reported which generations have existed. */
  get claim(): number | undefined {
    return this.#claim;
  }

  get waitingFor(): string {
    const { peers, logNodes } = this.#context;
    const copying = [...this.#copies.keys()].map(({ node }) => node);
    if (copying.length >= logNodes.majority) return `its copy of the log and checkpoints of ${copying.join(', ')}`;
    return `${logNodes.majority} intact log nodes among ${peers.join(', ')}, to rejoin after the loss of its disk`;
  }

  /** Handles a member's answer to a hello. Returns true if there is a new claim to send. */
  onAnswer(from: NodeId, stamp: Stamp, granted: number | undefined): boolean {
    const { logNodes } = this.#context;
    const voter = logNodes.admit(from, stamp);
    if (!voter) return false;
    if (granted !== undefined && granted === this.#claim) {
      if (!this.#copies.has(voter)) this.#copy(voter, 0);
      return false;
    }
    // A generation that is recorded but was not granted to this process belongs to another, which may still be running.
    const taken = granted === 0 && (stamp.generations[this.#ownIndex] ?? 0) >= (this.#claim ?? 0);
    if (!this.#surveyed.add(voter) || (this.#claim !== undefined && !taken)) return false;
    this.stop();
    this.#copied = new Tally(logNodes);
    this.#claim = (logNodes.generations[this.#ownIndex] ?? 0) + 1;
    return true;
  }

  stop(): void {
    for (const cancel of this.#copies.values()) cancel();
    this.#copies.clear();
  }

  /** Copies the state of each role from one peer, starting with the role at index `step`. */
  #copy(source: Voter, step: number): void {
    const role = this.#roles[step];
    if (role)
      this.#copies.set(
        source,
        role.copyFrom(source.node, () => this.#copy(source, step + 1)),
      );
    else if (this.#copied.add(source)) {
      this.stop();
      const sources = this.#copied.voters.map(({ node }) => node);
      for (const each of this.#roles) each.finishCopy?.(sources);
      this.#done(this.#context.logNodes.generations.with(this.#ownIndex, this.#claim ?? 0));
    }
  }
}
