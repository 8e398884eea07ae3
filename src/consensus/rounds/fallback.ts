// Decides when collisions are so frequent that classic rounds would be quicker. A new plan also realigns acceptors that
// number the same records differently, which would otherwise collide in every instance.

const SAMPLE_INSTANCES = 32;
const FIRST_FALLBACK_MS = 1000;
const LONGEST_FALLBACK_MS = 16_000;

export class Fallback {
  #instances = 0;
  #recovered = 0;
  #untilMs = Number.NEGATIVE_INFINITY;
  #lengthMs = 0;

  /** Why the plan should be classic at this time, if it should. */
  reason(nowMs: number): string | undefined {
    return nowMs < this.#untilMs ? 'most instances needed recovery, after collisions or timeouts' : undefined;
  }

  /** Counts an instance that was decided under the mode's own plan. Returns true if the log should now fall back. */
  count(wasRecovered: boolean, nowMs: number): boolean {
    if (wasRecovered) this.#recovered++;
    const isTooMany = 2 * this.#recovered > SAMPLE_INSTANCES;
    if (isTooMany || ++this.#instances === SAMPLE_INSTANCES) [this.#instances, this.#recovered] = [0, 0];
    if (!isTooMany) return false;
    // Each fallback that soon follows another lasts twice as long.
    const isRepeated = nowMs - this.#untilMs < this.#lengthMs;
    this.#lengthMs = isRepeated ? Math.min(2 * this.#lengthMs, LONGEST_FALLBACK_MS) : FIRST_FALLBACK_MS;
    this.#untilMs = nowMs + this.#lengthMs;
    return true;
  }
}
