// Packs an incarnation's votes into vote batches that each fit in one instance, and keeps each batch until the log has
// recorded it. A vote is split into pieces only if no batch could hold it whole.

import Denque from 'denque';
import { isCongested, MAX_IN_FLIGHT_BYTES } from '../limits.js';
import { joinPieces, PIECE_OVERHEAD_BYTES, type Piece } from './payload.js';
import {
  type Dependency,
  dependencyBytes,
  type Header,
  headerBytes,
  type ParticipantId,
  RECORD_OVERHEAD_BYTES,
  textBytes,
  type VoteBatch,
} from './records.js';

interface Vote {
  updates: Uint8Array;
  readonly dependency: string | null;
}

/** A vote or a suspicion. `heard` is how many outcomes the incarnation had received when it added the entry. */
export type OutboxEntry = { readonly heard: number } & (
  | (Vote & { readonly type: 'single-shard'; readonly recorded: () => void })
  | (Vote & { readonly type: 'multi-shard'; readonly transaction: string; readonly participants: ParticipantId[] })
  | { readonly type: 'suspicion'; readonly transaction: string }
);

export interface SentBatch {
  readonly batch: VoteBatch;
  /** The callbacks of the single-shard votes that end in this batch. */
  readonly recorded: readonly (() => void)[];
  /** How many fences had been raised when the batch was sent. They are confirmed once it is recorded. */
  readonly fences: number;
}

export class Outbox {
  readonly #shard: number;
  readonly #incarnation: number;
  readonly #roomBytes: number;
  readonly #window: number;
  readonly #entries = new Denque<OutboxEntry>();
  #entryBytes = 0;
  readonly #inFlight = new Denque<SentBatch>();
  #inFlightBytes = 0;
  #inFlightVotes = 0;
  #sent = 0;

  /** At most `window` batches are in flight. */
  constructor(shard: number, incarnation: number, maxRunBytes: number, window: number) {
    this.#window = window;
    this.#shard = shard;
    this.#incarnation = incarnation;
    this.#roomBytes = maxRunBytes - RECORD_OVERHEAD_BYTES;
  }

  /** How many batches have been taken for sending. */
  get sent(): number {
    return this.#sent;
  }

  /** The sequence number of the oldest batch in flight. */
  get oldest(): number | undefined {
    return this.#inFlight.peekFront()?.batch.sequence;
  }

  get isEmpty(): boolean {
    return this.#entries.length === 0 && this.#inFlight.length === 0;
  }

  get canTakeBatch(): boolean {
    const hasRoom = this.#inFlight.length < this.#window && this.#inFlightBytes < MAX_IN_FLIGHT_BYTES;
    return hasRoom && this.#entries.length > 0;
  }

  get congested(): boolean {
    return isCongested(this.#entries.length + this.#inFlightVotes, this.#entryBytes + this.#inFlightBytes);
  }

  /** Whether the entry's header fits in a batch. Updates can be split, but the list of participants cannot. */
  canHold(entry: OutboxEntry): boolean {
    return overheadBytes(entry, null) < this.#roomBytes;
  }

  add(entry: OutboxEntry): void {
    this.#entries.push(entry);
    if (entry.type !== 'suspicion') this.#entryBytes += entry.updates.length;
  }

  /** Packs the oldest entries into the next batch. `heard` and `fences` are the incarnation's present counts. */
  takeBatch(heard: number, fences: number): VoteBatch {
    const pieces: Piece[] = [];
    const headers: Header[] = [];
    const suspected: string[] = [];
    const dependencies: Dependency[] = [];
    const recorded: (() => void)[] = [];
    let dependency: string | null = null;
    let roomBytes = this.#roomBytes;
    for (let entry = this.#entries.peekFront(); entry !== undefined; entry = this.#entries.peekFront()) {
      const overhead = overheadBytes(entry, dependency);
      const sizeBytes = overhead + (entry.type === 'suspicion' ? 0 : entry.updates.length);
      if (sizeBytes > roomBytes) {
        if (entry.type !== 'suspicion' && roomBytes === this.#roomBytes) {
          pieces.push({ bytes: entry.updates.subarray(0, roomBytes - overhead), continues: true });
          entry.updates = entry.updates.subarray(roomBytes - overhead);
        }
        break;
      }
      roomBytes -= sizeBytes;
      this.#entries.shift();
      if (entry.type === 'suspicion') {
        suspected.push(entry.transaction);
        continue;
      }
      if (entry.type === 'single-shard') recorded.push(entry.recorded);
      else headers.push([pieces.length, entry.transaction, entry.participants]);
      if (entry.dependency !== dependency) dependencies.push([pieces.length, entry.dependency]);
      dependency = entry.dependency;
      pieces.push({ bytes: entry.updates, continues: false });
    }
    const batch: VoteBatch = {
      type: 'run',
      shard: this.#shard,
      incarnation: this.#incarnation,
      sequence: this.#sent++,
      // A vote that stays in the outbox may depend on a transaction whose outcome has arrived since the vote was cast.
      // The ledger must keep that outcome, so the batch does not acknowledge it yet.
      heard: this.#entries.peekFront()?.heard ?? heard,
      votes: recorded.length + headers.length,
      headers,
      suspected,
      dependencies,
      payload: joinPieces(pieces),
    };
    this.#entryBytes -= batch.payload.length - pieces.length * PIECE_OVERHEAD_BYTES;
    this.#inFlight.push({ batch, recorded, fences });
    this.#inFlightBytes += batch.payload.length;
    this.#inFlightVotes += batch.votes;
    return batch;
  }

  /** Removes and returns the oldest batch in flight, if its sequence number is below `recorded`. */
  takeRecorded(recorded: number): SentBatch | undefined {
    const oldest = this.#inFlight.peekFront();
    if (oldest === undefined || oldest.batch.sequence >= recorded) return undefined;
    this.#inFlightBytes -= oldest.batch.payload.length;
    this.#inFlightVotes -= oldest.batch.votes;
    return this.#inFlight.shift();
  }

  unrecorded(from: number): VoteBatch[] {
    return this.#inFlight.toArray().flatMap(({ batch }) => (batch.sequence >= from ? [batch] : []));
  }
}

/**
 * The bytes that an entry adds besides its updates. A batch names a dependency only if it differs from the previous
 * vote's.
 */
function overheadBytes(entry: OutboxEntry, previousDependency: string | null): number {
  if (entry.type === 'suspicion') return textBytes(entry.transaction);
  return (
    PIECE_OVERHEAD_BYTES +
    (entry.type === 'single-shard' ? 0 : headerBytes(entry.transaction, entry.participants)) +
    (entry.dependency === previousDependency ? 0 : dependencyBytes(entry.dependency))
  );
}
