// Works out how far a pool may be truncated (rule 8). A recovering shard looks up the other participants' votes in
// their pools. So a pool keeps a committed vote until every other participant has a checkpoint beyond its own vote in
// that transaction.

import type { ParticipantAddress } from './records.js';

/** For each shard listed, the instance of its pool that its checkpoint must have reached. */
type Needs = readonly (readonly [shard: number, reached: number])[];

/** The pool may discard the instances below `floor` once these needs are met. */
export type TruncationPoint = readonly [floor: number, needs: Needs];

/** Dropping a truncation point is safe: it only makes truncation coarser. */
const MAX_POINTS = 16;

export class Retention {
  readonly #points: TruncationPoint[];
  readonly #needs: Map<number, number>;
  #needsRose = false;

  constructor(points: readonly TruncationPoint[]) {
    this.#points = [...points];
    this.#needs = new Map(points.at(-1)?.[1]);
  }

  /** Notes that a transaction has committed with these other participants. */
  committedWith(others: readonly ParticipantAddress[]): void {
    for (const [shard, , reserved] of others)
      this.#needs.set(shard, Math.max(this.#needs.get(shard) ?? 0, reserved + 1));
    this.#needsRose = true;
  }

  /**
   * Adds a point at `floor`, and returns all points. Every vote that starts below `floor` must have its outcome, and
   * must have been passed to `committedWith` if it committed.
   */
  pointsUpTo(floor: number): readonly TruncationPoint[] {
    if (!this.#needsRose) this.#points.pop();
    this.#needsRose = false;
    this.#points.push([floor, [...this.#needs]]);
    if (this.#points.length > MAX_POINTS) this.#points.splice(this.#leastUseful(floor), 1);
    return this.#points;
  }

  /**
   * The index of the point whose removal leaves the smallest gap for its age, so that recent points lie closest
   * together.
   */
  #leastUseful(latest: number): number {
    const floors = [0, ...this.#points.map(([floor]) => floor)];
    const gaps = floors.slice(2).map((after, index) => {
      const before = floors[index] ?? 0;
      return (after - before) / (latest - before + 1);
    });
    return gaps.indexOf(Math.min(...gaps));
  }

  /** One more than the highest shard whose checkpoint a point waits for. */
  static shardsIn(points: readonly TruncationPoint[]): number {
    return Math.max(0, ...(points.at(-1)?.[1] ?? []).map(([shard]) => shard + 1));
  }

  /**
   * The floor to which a pool may be truncated, when the checkpoint of each shard s has reached instance `reached[s]`.
   */
  static floor(points: readonly TruncationPoint[], reached: readonly number[]): number {
    const met = points.findLast(([, needs]) => needs.every(([shard, need]) => need <= (reached[shard] ?? 0)));
    return met?.[0] ?? 0;
  }
}
