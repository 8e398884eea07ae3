// How a log node that lost its disk becomes a new generation of itself. A majority of the cluster, itself
// not counted, records the generation, and it then copies all that each of those holds. Whatever the old
// generation helped to decide is in that copy, or else its reply no longer counts: see quorum.ts.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { type Stamp, Tally, type Voter } from '../quorum.js';
import type { Keeper, Seat } from './context.js';

export class Rejoining {
  readonly #seat: Seat;
  readonly #keepers: readonly Keeper[];
  readonly #done: (generations: number[]) => void;
  readonly #ownIndex: number;
  readonly #surveyed: Tally;
  readonly #copies = new Map<Voter, Cancel>();
  #copied: Tally;
  #claim: number | undefined;

  constructor(seat: Seat, keepers: readonly Keeper[], done: (generations: number[]) => void) {
    this.#seat = seat;
    this.#keepers = keepers;
    this.#done = done;
    this.#ownIndex = seat.roster.members.indexOf(seat.runtime.network.self);
    this.#surveyed = new Tally(seat.roster);
    this.#copied = new Tally(seat.roster);
  }

  /** The generation to ask for, once a majority has told which ones there have been. */
  get claim(): number | undefined {
    return this.#claim;
  }

  get waitingFor(): string {
    const { peers, roster } = this.#seat;
    const copying = [...this.#copies.keys()].map(({ node }) => node);
    if (copying.length >= roster.majority) return `its copy of the log and checkpoints of ${copying.join(', ')}`;
    return `${roster.majority} intact log nodes among ${peers.join(', ')}, to rejoin after the loss of its disk`;
  }

  /** Takes a member's answer to a hello. Tells whether there is a new claim to make. */
  onAnswer(from: NodeId, stamp: Stamp, granted: number | undefined): boolean {
    const { roster } = this.#seat;
    const voter = roster.admit(from, stamp);
    if (!voter) return false;
    if (granted !== undefined && granted === this.#claim) {
      if (!this.#copies.has(voter)) this.#copy(voter, 0);
      return false;
    }
    // A generation that is on record but was not granted to this life belongs to another, perhaps still running.
    const taken = granted === 0 && (stamp.generations[this.#ownIndex] ?? 0) >= (this.#claim ?? 0);
    if (!this.#surveyed.add(voter) || (this.#claim !== undefined && !taken)) return false;
    this.stop();
    this.#copied = new Tally(roster);
    this.#claim = (roster.generations[this.#ownIndex] ?? 0) + 1;
    return true;
  }

  stop(): void {
    for (const cancel of this.#copies.values()) cancel();
    this.#copies.clear();
  }

  #copy(source: Voter, step: number): void {
    const keeper = this.#keepers[step];
    if (keeper)
      this.#copies.set(
        source,
        keeper.copyFrom(source.node, () => this.#copy(source, step + 1)),
      );
    else if (this.#copied.add(source)) {
      this.stop();
      this.#done(this.#seat.roster.generations.with(this.#ownIndex, this.#claim ?? 0));
    }
  }
}
