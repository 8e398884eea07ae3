// Extracts a shard's committed updates from its pool. A multi-shard vote lies in the instance that was reserved when
// its transaction began, so the order of instances is not the order in which votes were cast. The replay therefore
// holds votes back, and delivers them in the order of their incarnation and sequence number.

import { UPDATE_PAGE_BYTES } from '../limits.js';
import type { Outcome, Position } from '../log-service.js';
import type { Replay } from '../paged-stream.js';
import { restore, store } from '../stored-format.js';
import type { ForwardingRecord, LinkRecord, ParticipantAddress, PoolRecord, VoteRecord } from './records.js';
import { Retention, type TruncationPoint } from './retention.js';
import type { LookupRequest } from './vote-lookup.js';

type VoteOrder = readonly [incarnation: number, sequence: number];

/** A claim that has been read, and the instance from which its incarnation takes effect. */
type PendingClaim = readonly [incarnation: number, from: number];

/**
 * What is needed to resume reading at an instance: the incarnation in effect there, how many of its links have counted,
 * and the claims not yet in effect.
 */
type Cursor = readonly [instance: number, incarnation: number, links: number, pendingClaims: readonly PendingClaim[]];

/**
 * A cursor at or before the start of every vote not yet delivered, the last vote delivered, and the truncation points.
 */
type StoredPosition = readonly [cursor: Cursor, lastDelivered: VoteOrder, points: readonly TruncationPoint[]];

interface Vote {
  readonly order: VoteOrder;
  readonly start: Cursor;
  readonly parts: Uint8Array[];
  /**
   * Every vote cast before this one starts below this instance. It is infinite until the vote's last record has been
   * read.
   */
  horizon: number;
  others: readonly ParticipantAddress[];
  outcome: Outcome | undefined;
}

/** A multi-shard vote whose outcome has to be looked up in other pools. */
export interface OpenVote extends LookupRequest {
  readonly incarnation: number;
  conclude(outcome: Outcome): void;
}

export function readPosition(position: Position): StoredPosition {
  return restore<StoredPosition>(position, "A checkpoint's position in the log");
}

export class PoolReplay implements Replay {
  readonly #shard: number;
  readonly #onOpenVote: (vote: OpenVote) => void;
  #next: number;
  #incarnation: number;
  #links: number;
  #pendingClaims: readonly PendingClaim[];
  #lastDelivered: VoteOrder;
  readonly #retention: Retention;
  /** The votes that are held back, in replay order. */
  #votes: Vote[] = [];
  /** The votes that were forwarded, by the instance in which they should appear. */
  readonly #expected = new Map<number, Vote>();
  #heldBytes = 0;

  constructor(shard: number, after: Position | undefined, onOpenVote: (vote: OpenVote) => void) {
    this.#shard = shard;
    this.#onOpenVote = onOpenVote;
    const [cursor, lastDelivered, points]: StoredPosition = after ? readPosition(after) : [[0, 0, 0, []], [0, 0], []];
    [this.#next, this.#incarnation, this.#links, this.#pendingClaims] = cursor;
    this.#lastDelivered = lastDelivered;
    this.#retention = new Retention(points);
  }

  /** The first instance not yet applied. */
  get next(): number {
    return this.#next;
  }

  /** The latest incarnation whose claim has been read. */
  get claimed(): number {
    return this.#pendingClaims.at(-1)?.[0] ?? this.#incarnation;
  }

  /** The bytes held back, if the first vote waits only for an outcome from other pools. Otherwise 0. */
  get stuckBytes(): number {
    const first = this.#votes[0];
    return first !== undefined && first.horizon <= this.#next && first.outcome === undefined ? this.#heldBytes : 0;
  }

  get hasUpdates(): boolean {
    return this.#isDue(this.#votes[0]);
  }

  get position(): () => Position {
    const cursor = this.#earliestCursor();
    const position: StoredPosition = [cursor, this.#lastDelivered, this.#retention.pointsUpTo(cursor[0])];
    const bytes = Uint8Array.from(store(position));
    return () => bytes;
  }

  get progress(): number {
    return this.#earliestCursor()[0];
  }

  /** Rule 6: an incarnation's updates are complete once its window is closed and none of its votes is held back. */
  get completeBelow(): number {
    return this.#votes[0]?.order[0] ?? this.#incarnation;
  }

  apply(record: PoolRecord | undefined): void {
    const expected = this.#expected.get(this.#next);
    this.#expected.delete(this.#next);
    const counts = record !== undefined && record[0] !== 'claim' && this.isInEffect(record[1]);
    if (counts && (record[0] === 'vote' || record[0] === 'moved')) {
      this.#onMultiShardVote(record, expected);
    } else {
      if (expected !== undefined) this.#drop((vote) => vote === expected);
      if (record?.[0] === 'claim')
        this.#pendingClaims = [...this.#pendingClaims, [this.#next + 1, this.#next + record[2]]];
      else if (counts) this.#onLink(record as LinkRecord);
    }
    this.#next++;
    this.#activateClaims();
  }

  takeUpdates(): Uint8Array[] {
    const updates: Uint8Array[] = [];
    const heldBefore = this.#heldBytes;
    let taken = 0;
    for (const vote of this.#votes) {
      if (!this.#isDue(vote) || heldBefore - this.#heldBytes >= UPDATE_PAGE_BYTES) break;
      taken++;
      this.#lastDelivered = vote.order;
      this.#heldBytes -= sizeOf(vote);
      if (vote.outcome === 'abort') continue;
      updates.push(vote.parts.length === 1 && vote.parts[0] ? vote.parts[0] : Buffer.concat(vote.parts));
      if (vote.others.length > 0) this.#retention.committedWith(vote.others);
    }
    this.#votes.splice(0, taken);
    return updates;
  }

  /** Rule 3: a vote counts until the successor's claim takes effect, and not after. */
  isInEffect(incarnation: number): boolean {
    return incarnation === this.#incarnation;
  }

  /**
   * Rule 4: a link counts only directly after its predecessor. After a gap, it may have seen effects that were lost.
   */
  isNextLink(link: number): boolean {
    return link === this.#links;
  }

  /** Rule 4: the index at which a vote goes among those held back. That depends on its order, never on its instance. */
  insertionIndex(held: readonly { readonly order: VoteOrder }[], order: VoteOrder): number {
    return held.findLastIndex((vote) => isAfter(order, vote.order)) + 1;
  }

  /**
   * Whether a vote can be delivered. Until the replay reaches its horizon, a vote that was cast earlier may still
   * appear.
   */
  #isDue(vote: Vote | undefined): boolean {
    return vote?.outcome !== undefined && vote.horizon <= this.#next;
  }

  #onLink([type, incarnation, sequence, link, updates]: LinkRecord): void {
    if (!this.isNextLink(link)) return;
    const order: VoteOrder = [incarnation, sequence];
    const before = this.#votes[this.insertionIndex(this.#votes, [incarnation, sequence + 1]) - 1];
    let vote = before?.order[0] === incarnation && before.order[1] === sequence ? before : undefined;
    // A body comes after the instance first reserved for its vote. If that held no vote, the transaction has aborted.
    if (type !== 'body') vote ??= this.#hold(order);
    this.#links++;
    if (vote === undefined) return;
    this.#addPart(vote, updates);
    if (type !== 'lone') return;
    vote.horizon = this.#next;
    vote.outcome = 'commit';
  }

  #onMultiShardVote(record: VoteRecord | ForwardingRecord, expected: Vote | undefined): void {
    const vote = expected ?? this.#hold([record[1], record[2]]);
    if (vote === undefined) return;
    if (record[0] === 'moved') {
      this.#expected.set(record[4], vote);
      return;
    }
    const [, incarnation, , transaction, horizon, others, updates] = record;
    vote.horizon = horizon;
    vote.others = others;
    this.#addPart(vote, updates);
    const conclude = (outcome: Outcome): void => {
      vote.outcome = outcome;
    };
    if (others.length === 0) conclude('commit');
    else this.#onOpenVote({ transaction, shard: this.#shard, reserved: vote.start[0], others, incarnation, conclude });
  }

  /**
   * Starts to hold back a vote. Returns undefined for a vote that was delivered before the position this replay started
   * from.
   */
  #hold(order: VoteOrder): Vote | undefined {
    if (!isAfter(order, this.#lastDelivered)) return undefined;
    const start = this.#cursor();
    const vote: Vote = { order, start, parts: [], horizon: Number.POSITIVE_INFINITY, others: [], outcome: undefined };
    const index = this.insertionIndex(this.#votes, order);
    if (index === this.#votes.length) this.#votes.push(vote);
    else this.#votes.splice(index, 0, vote);
    return vote;
  }

  #addPart(vote: Vote, part: Uint8Array): void {
    vote.parts.push(part);
    this.#heldBytes += part.length;
  }

  #drop(isDead: (vote: Vote) => boolean): void {
    for (const vote of this.#votes) if (isDead(vote)) this.#heldBytes -= sizeOf(vote);
    this.#votes = this.#votes.filter((vote) => !isDead(vote));
  }

  #activateClaims(): void {
    for (let first = this.#pendingClaims[0]; first && first[1] <= this.#next; first = this.#pendingClaims[0]) {
      this.#pendingClaims = this.#pendingClaims.slice(1);
      this.#incarnation = first[0];
      this.#links = 0;
      this.#drop((vote) => vote.horizon === Number.POSITIVE_INFINITY);
    }
  }

  #cursor(): Cursor {
    return [this.#next, this.#incarnation, this.#links, this.#pendingClaims];
  }

  #earliestCursor(): Cursor {
    return this.#votes.reduce((earliest, { start }) => (start[0] < earliest[0] ? start : earliest), this.#cursor());
  }
}

function isAfter(order: VoteOrder, other: VoteOrder): boolean {
  return (order[0] - other[0] || order[1] - other[1]) > 0;
}

function sizeOf(vote: Vote): number {
  return vote.parts.reduce((sizeBytes, part) => sizeBytes + part.length, 0);
}
