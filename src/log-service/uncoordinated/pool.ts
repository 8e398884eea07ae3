// A pool is one shard's own consensus log. This class allocates its instances and proposes in them, on behalf of the
// one incarnation that leads the pool and so may skip phase 1.
//
// It never allocates an instance that is `window` or more beyond its lowest undecided one. So a successor knows in
// which instances other shards may still look for votes or vote abort. It closes those, by proposing the empty value,
// and has all later instances to itself.

import { type Leadership, NO_VALUE } from '../../consensus/consensus.js';
import type { NodeId } from '../../runtime/network.js';
import { encodeRecord, headBytes, type PoolRecord } from './records.js';

/**
 * How much of the window each use may fill. Links get less, so that a flood of single-shard votes cannot stop a
 * transaction from reserving an instance. The rest is kept for forwarded votes.
 */
const SHARE_OF_WINDOW = { link: 3 / 4, reservation: 7 / 8 };

export class Pool {
  readonly window: number;
  readonly #leadership: Leadership;
  readonly #onTaken: (value: Uint8Array) => void;
  #next: number;
  #lowestUndecided: number;
  readonly #decided = new Set<number>();
  readonly #proposed = new Map<number, { readonly value: Uint8Array; readonly done: (won: boolean) => void }>();

  /**
   * `onTaken` is called when an instance decides another proposer's record, before the callback of our own proposal.
   */
  constructor(leadership: Leadership, next: number, window: number, onTaken: (value: Uint8Array) => void) {
    this.window = window;
    this.#leadership = leadership;
    this.#onTaken = onTaken;
    this.#next = next;
    this.#lowestUndecided = next;
  }

  /** The first instance not yet allocated. */
  get next(): number {
    return this.#next;
  }

  isInWindow(span: number): boolean {
    return this.#next < this.#lowestUndecided + span;
  }

  hasRoomFor(use: keyof typeof SHARE_OF_WINDOW): boolean {
    return this.isInWindow(Math.floor(this.window * SHARE_OF_WINDOW[use]));
  }

  /**
   * Whether the vote in `instance` can be forwarded. The window's last instance is kept for the vote in the lowest
   * undecided one, which holds up the window and could otherwise never move.
   */
  hasRoomToMove(instance: number): boolean {
    return this.isInWindow(instance === this.#lowestUndecided ? this.window : this.window - 1);
  }

  isFarBehind(instance: number): boolean {
    return this.#next - instance >= this.window / 2;
  }

  allocate(): number {
    return this.#next++;
  }

  /** Proposes a record. `done` is told whether the instance decided this record. */
  propose(instance: number, record: PoolRecord, done: (won: boolean) => void, learners?: readonly NodeId[]): void {
    const value = encodeRecord(record);
    this.#proposed.set(instance, { value, done });
    this.#leadership.propose(instance, value, learners, learners && headBytes(value));
  }

  closeInstance(instance: number, learners?: readonly NodeId[]): void {
    this.#proposed.set(instance, { value: NO_VALUE, done: ignore });
    this.#leadership.propose(instance, NO_VALUE, learners);
  }

  get isIdle(): boolean {
    return this.#lowestUndecided === this.#next;
  }

  decided(instance: number, value: Uint8Array): void {
    const proposal = this.#proposed.get(instance);
    if (proposal === undefined) return;
    this.#proposed.delete(instance);
    if (instance === this.#lowestUndecided) {
      do this.#lowestUndecided++;
      while (this.#decided.delete(this.#lowestUndecided));
    } else {
      this.#decided.add(instance);
    }
    const won = value === proposal.value || Buffer.compare(value, proposal.value) === 0;
    if (!won && value.length > 0) this.#onTaken(value);
    proposal.done(won);
  }
}

function ignore(): void {}
