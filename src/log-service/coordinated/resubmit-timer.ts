// Decides when an incarnation submits a record again. Every copy costs the log as much as the first, and a record is far
// more often slow than lost. So the wait follows how long recent records took, and doubles with each copy.

import type { NodeId } from '../../runtime/network.js';

const MAX_WAIT_TICKS = 32;
/** Further copies are sent only while some coordinator answers and reports no trouble. */
const BLIND_COPIES = 2;

export class ResubmitTimer {
  #waitTicks = 1;
  /** The record that had waited longest at the last tick, and the whole ticks since it was last submitted. */
  #oldest: unknown;
  #ticks = 0;
  #copies = 0;
  /** The coordinators that have answered since the last wait ended, and whether each has reported trouble. */
  readonly #isTroubled = new Map<NodeId, boolean>();

  /**
   * Notes that a record has been recorded. If it had copies, nobody knows which of them that was, so the wait stays as
   * long as it has become.
   */
  recorded(): void {
    if (this.#copies === 0) this.#setWait(Math.max(2 * this.#ticks, this.#waitTicks / 2));
    this.#oldest = undefined;
    this.#ticks = 0;
    this.#copies = 0;
  }

  onAnswer(from: NodeId, isTrouble: boolean): void {
    if (!this.#isTroubled.get(from)) this.#isTroubled.set(from, isTrouble);
  }

  /** `oldest` identifies the record that has waited longest, if any waits. Returns whether to submit again now. */
  onTick(oldest: unknown): boolean {
    const isSame = oldest !== undefined && oldest === this.#oldest;
    this.#oldest = oldest;
    if (!isSame || ++this.#ticks < this.#waitTicks) return false;
    const isDue = this.#copies < BLIND_COPIES || [...this.#isTroubled.values()].includes(false);
    this.#ticks = 0;
    this.#isTroubled.clear();
    if (!isDue) return false;
    this.#copies++;
    this.#setWait(2 * this.#waitTicks);
    return true;
  }

  #setWait(ticks: number): void {
    this.#waitTicks = Math.min(Math.max(1, Math.floor(ticks)), MAX_WAIT_TICKS);
  }
}
