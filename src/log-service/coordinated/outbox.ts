// Cuts an incarnation's votes into runs that each fit an instance, and keeps the runs until they are
// recorded. A vote is split only if no run could hold it whole.

import { isCongested, MAX_IN_FLIGHT_BYTES } from '../limits.js';
import { Queue } from '../queue.js';
import { MAX_RUNS_IN_FLIGHT } from './messages.js';
import { joinPieces, PIECE_OVERHEAD_BYTES, type Piece } from './payload.js';
import { type Header, headerBytes, type Member, RECORD_OVERHEAD_BYTES, type Run, textBytes } from './records.js';

export type Entry =
  | { readonly type: 'lone'; updates: Uint8Array; readonly committed: () => void }
  | { readonly type: 'shared'; updates: Uint8Array; readonly transaction: string; readonly participants: Member[] }
  | { readonly type: 'suspicion'; readonly transaction: string };

export interface SentRun {
  readonly run: Run;
  /** The callbacks of the lone votes that end in it. */
  readonly committed: readonly (() => void)[];
  /** The fences raised before it was sent. Its being recorded confirms them. */
  readonly fences: number;
}

export class Outbox {
  readonly #shard: number;
  readonly #incarnation: number;
  readonly #roomBytes: number;
  readonly #entries = new Queue<Entry>();
  #entryBytes = 0;
  readonly #inFlight = new Queue<SentRun>();
  #inFlightBytes = 0;
  #inFlightVotes = 0;
  #sent = 0;

  constructor(shard: number, incarnation: number, maxRunBytes: number) {
    this.#shard = shard;
    this.#incarnation = incarnation;
    this.#roomBytes = maxRunBytes - RECORD_OVERHEAD_BYTES;
  }

  /** How many runs have been cut. */
  get sent(): number {
    return this.#sent;
  }

  get isEmpty(): boolean {
    return this.#entries.length === 0 && this.#inFlight.length === 0;
  }

  get canCut(): boolean {
    const hasRoom = this.#inFlight.length < MAX_RUNS_IN_FLIGHT && this.#inFlightBytes < MAX_IN_FLIGHT_BYTES;
    return hasRoom && this.#entries.length > 0;
  }

  get congested(): boolean {
    return isCongested(this.#entries.length + this.#inFlightVotes, this.#entryBytes + this.#inFlightBytes);
  }

  /** Updates can be split, but the list of participants cannot. */
  canHold(entry: Entry): boolean {
    return overheadBytes(entry) < this.#roomBytes;
  }

  add(entry: Entry): void {
    this.#entries.push(entry);
    if (entry.type !== 'suspicion') this.#entryBytes += entry.updates.length;
  }

  cut(heard: number, fences: number): Run {
    const pieces: Piece[] = [];
    const headers: Header[] = [];
    const suspected: string[] = [];
    const committed: (() => void)[] = [];
    let roomBytes = this.#roomBytes;
    for (let entry = this.#entries.first; entry !== undefined; entry = this.#entries.first) {
      const overhead = overheadBytes(entry);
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
      if (entry.type === 'suspicion') suspected.push(entry.transaction);
      else if (entry.type === 'lone') committed.push(entry.committed);
      else headers.push([pieces.length, entry.transaction, entry.participants]);
      if (entry.type !== 'suspicion') pieces.push({ bytes: entry.updates, continues: false });
    }
    const run: Run = {
      type: 'run',
      shard: this.#shard,
      incarnation: this.#incarnation,
      sequence: this.#sent++,
      heard,
      votes: committed.length + headers.length,
      headers,
      suspected,
      payload: joinPieces(pieces),
    };
    this.#entryBytes -= run.payload.length - pieces.length * PIECE_OVERHEAD_BYTES;
    this.#inFlight.push({ run, committed, fences });
    this.#inFlightBytes += run.payload.length;
    this.#inFlightVotes += run.votes;
    return run;
  }

  /** Removes the oldest run, if it is among the first `recorded`. */
  takeRecorded(recorded: number): SentRun | undefined {
    const oldest = this.#inFlight.first;
    if (oldest === undefined || oldest.run.sequence >= recorded) return undefined;
    this.#inFlightBytes -= oldest.run.payload.length;
    this.#inFlightVotes -= oldest.run.votes;
    return this.#inFlight.shift();
  }

  unrecorded(from: number): Run[] {
    return this.#inFlight.toArray().flatMap(({ run }) => (run.sequence >= from ? [run] : []));
  }
}

function overheadBytes(entry: Entry): number {
  if (entry.type === 'suspicion') return textBytes(entry.transaction);
  return PIECE_OVERHEAD_BYTES + (entry.type === 'lone' ? 0 : headerBytes(entry.transaction, entry.participants));
}
