// The leader's buffer for one incarnation of a shard: the records that it has received and not yet proposed, and the
// read fences that it has been asked to confirm.

import type { NodeId } from '../../runtime/network.js';
import { MAX_IN_FLIGHT_BYTES } from '../limits.js';
import { MAX_BATCHES_IN_FLIGHT } from './messages.js';
import type { IncarnationClaim, ShardRecord, VoteBatch } from './records.js';

export class Inbox {
  /** The node on which the incarnation runs, once the leader has heard from it. */
  host: NodeId | undefined;
  /**
   * The node whose claim to replace this incarnation is being logged. Other claimants ask again once that is decided.
   */
  claimant: NodeId | undefined;
  fencesAsked = 0;
  fencesConfirmed = 0;
  #claim: IncarnationClaim | undefined;
  #nextSequence: number;
  readonly #batches = new Map<number, VoteBatch>();
  #payloadBytes = 0;

  constructor(recorded: number) {
    this.#nextSequence = recorded;
  }

  /** The record to propose next. A batch that arrived ahead of its predecessor waits for it. */
  get first(): ShardRecord | undefined {
    return this.#claim ?? this.#batches.get(this.#nextSequence);
  }

  /** The sequence number of the first batch that the leader has not received. */
  get firstMissing(): number {
    let sequence = this.#nextSequence;
    while (this.#batches.has(sequence)) sequence++;
    return sequence;
  }

  addClaim(from: NodeId, claim: IncarnationClaim): void {
    if (this.claimant !== undefined) return;
    this.claimant = from;
    this.#claim = claim;
  }

  addBatch(batch: VoteBatch): void {
    const ahead = batch.sequence - this.#nextSequence;
    if (ahead < 0 || ahead >= MAX_BATCHES_IN_FLIGHT || this.#batches.has(batch.sequence)) return;
    if (ahead > 0 && this.#payloadBytes > 2 * MAX_IN_FLIGHT_BYTES) return;
    this.#batches.set(batch.sequence, batch);
    this.#payloadBytes += batch.payload.length;
  }

  remove(first: ShardRecord): void {
    if (first.type === 'claim') {
      this.#claim = undefined;
      return;
    }
    this.#batches.delete(this.#nextSequence++);
    this.#payloadBytes -= first.payload.length;
  }
}
