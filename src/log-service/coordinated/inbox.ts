// What the leader has received for one incarnation of a shard, and has yet to propose or answer.

import type { NodeId } from '../../runtime/network.js';
import { MAX_IN_FLIGHT_BYTES } from '../limits.js';
import { MAX_RUNS_IN_FLIGHT } from './messages.js';
import type { Claim, LogRecord, Run } from './records.js';

export class Inbox {
  /** Where the incarnation runs, once it has been heard from. */
  home: NodeId | undefined;
  /** Whose claim to replace it is on its way into the log. Rivals ask again when that is decided. */
  claimant: NodeId | undefined;
  fencesAsked = 0;
  fencesConfirmed = 0;
  #claim: Claim | undefined;
  #nextSequence: number;
  readonly #runs = new Map<number, Run>();
  #payloadBytes = 0;

  constructor(recorded: number) {
    this.#nextSequence = recorded;
  }

  /** The record to propose next. A run that overtook its predecessor waits for it. */
  get first(): LogRecord | undefined {
    return this.#claim ?? this.#runs.get(this.#nextSequence);
  }

  get firstMissing(): number {
    let sequence = this.#nextSequence;
    while (this.#runs.has(sequence)) sequence++;
    return sequence;
  }

  addClaim(from: NodeId, claim: Claim): void {
    if (this.claimant !== undefined) return;
    this.claimant = from;
    this.#claim = claim;
  }

  addRun(run: Run): void {
    const ahead = run.sequence - this.#nextSequence;
    if (ahead < 0 || ahead >= MAX_RUNS_IN_FLIGHT || this.#runs.has(run.sequence)) return;
    if (ahead > 0 && this.#payloadBytes > 2 * MAX_IN_FLIGHT_BYTES) return;
    this.#runs.set(run.sequence, run);
    this.#payloadBytes += run.payload.length;
  }

  remove(first: LogRecord): void {
    if (first.type === 'claim') {
      this.#claim = undefined;
      return;
    }
    this.#runs.delete(this.#nextSequence++);
    this.#payloadBytes -= first.payload.length;
  }
}
