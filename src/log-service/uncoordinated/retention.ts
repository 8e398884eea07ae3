// Rule 8 among pools. A shard that recovers looks up the other participants' votes in their pools, so a
// pool keeps a committed vote until the checkpoint of every other participant has passed its own.

import type { ParticipantAddress } from './records.js';

/** For each shard named: the instance that its checkpoint must have reached. */
type Needs = readonly (readonly [shard: number, reached: number])[];

/** The pool can forget the instances below `floor` once these needs are met. */
export type TruncationPoint = readonly [floor: number, needs: Needs];

/** Fewer milestones only make truncation coarser. */
const MAX_POINTS = 16;

export class Retention {
  readonly #points: TruncationPoint[];
  readonly #needs: Map<number, number>;
  #needsRose = false;

  constructor(points: readonly TruncationPoint[]) {
    this.#points = [...points];
    this.#needs = new Map(points.at(-1)?.[1]);
  }

  committedWith(others: readonly ParticipantAddress[]): void {
    for (const [shard, , ticket] of others) this.#needs.set(shard, Math.max(this.#needs.get(shard) ?? 0, ticket + 1));
    this.#needsRose = true;
  }

  /** Every vote that starts below `floor` has its outcome, and has been reported if that is commit. */
  pointsUpTo(floor: number): readonly TruncationPoint[] {
    if (!this.#needsRose) this.#points.pop();
    this.#needsRose = false;
    this.#points.push([floor, [...this.#needs]]);
    if (this.#points.length > MAX_POINTS) this.#points.splice(this.#leastUseful(floor), 1);
    return this.#points;
  }

  /** The one whose loss leaves the smallest gap for its age, so that recent milestones lie closest together. */
  #leastUseful(latest: number): number {
    const floors = [0, ...this.#points.map(([floor]) => floor)];
    const gaps = floors.slice(2).map((after, index) => {
      const before = floors[index] ?? 0;
      return (after - before) / (latest - before + 1);
    });
    return gaps.indexOf(Math.min(...gaps));
  }

  /** How much of a pool may go, when the checkpoint of each shard s has reached instance `reached[s]`. */
  static floor(points: readonly TruncationPoint[], reached: readonly number[]): number {
    const met = points.findLast(([, needs]) => needs.every(([shard, need]) => need <= (reached[shard] ?? 0)));
    return met?.[0] ?? 0;
  }
}
