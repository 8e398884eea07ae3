// Draws one shard's committed updates from the coordinated log, in the order of its votes. It keeps a
// ledger of its own, and holds back whatever follows a vote that has no outcome yet.

import { PAGE_BYTES } from '../limits.js';
import type { Outcome, Position } from '../log-service.js';
import type { Replay } from '../paged-stream.js';
import { Queue } from '../queue.js';
import { restore, store } from '../stored-format.js';
import { emptySnapshot, Ledger, type Snapshot } from './ledger.js';
import { splitPieces } from './payload.js';
import { dependenciesOf, type LogRecord, type Run } from './records.js';

/** Where a vote ends. */
type Place = readonly [incarnation: number, run: number, piece: number];

/** A ledger from before the first piece of any vote not yet given out, and the last vote that was. */
type StoredPosition = readonly [mark: Snapshot, given: Place];

interface Vote {
  readonly place: Place;
  readonly mark: Snapshot;
  readonly updates: Uint8Array;
  outcome: Outcome | undefined;
}

/** The ledger from which a stream at this position would read on. The log below it is of no use to it. */
export function markOf(position: Position): Snapshot {
  return readPosition(position)[0];
}

export class RunReplay implements Replay {
  readonly #shard: number;
  readonly #ledger: Ledger;
  /** The ledger between two calls of `apply`. */
  #mark: Snapshot;
  #given: Place;
  readonly #votes = new Queue<Vote>();
  /** The votes that share the outcome of each undecided transaction: its own, and the lone votes that depend on it. */
  readonly #undecided = new Map<string, Vote[]>();
  #unfinished: { readonly mark: Snapshot; readonly pieces: Uint8Array[] } | undefined;

  constructor(shard: number, shards: number, after: Position | undefined) {
    this.#shard = shard;
    [this.#mark, this.#given] = after === undefined ? [emptySnapshot(shards), [0, 0, 0]] : readPosition(after);
    this.#ledger = new Ledger(this.#mark, {
      recorded: (run) => {
        if (run.shard === shard) this.#onRun(run);
      },
      decided: (voter, transaction, outcome) => {
        if (voter === shard) this.#onOutcome(transaction, outcome);
      },
      incarnated: (replaced) => {
        if (replaced === shard) this.#unfinished = undefined;
      },
    });
  }

  /** The first instance not yet applied. */
  get next(): number {
    return this.#ledger.next;
  }

  get hasUpdates(): boolean {
    return this.#votes.first?.outcome !== undefined;
  }

  get position(): Position {
    const position: StoredPosition = [this.#earliestMark, this.#given];
    return Uint8Array.from(store(position));
  }

  get progress(): number {
    return this.#earliestMark.next;
  }

  /** Rule 6: an incarnation is settled once it is replaced and none of its votes is held back. */
  get settledBelow(): number {
    return this.#votes.first?.place[0] ?? this.#ledger.account(this.#shard)?.incarnation ?? 0;
  }

  apply(records: readonly LogRecord[], instances: number): void {
    if (instances === 0) return;
    this.#ledger.apply(records, instances);
    this.#mark = this.#ledger.snapshot();
  }

  takeUpdates(): Uint8Array[] {
    const updates: Uint8Array[] = [];
    let sizeBytes = 0;
    for (let vote = this.#votes.first; vote?.outcome && sizeBytes < PAGE_BYTES; vote = this.#votes.first) {
      this.#votes.shift();
      this.#given = vote.place;
      if (vote.outcome === 'abort') continue;
      updates.push(vote.updates);
      sizeBytes += vote.updates.length;
    }
    return updates;
  }

  get #earliestMark(): Snapshot {
    return this.#votes.first?.mark ?? this.#unfinished?.mark ?? this.#mark;
  }

  #onRun(run: Run): void {
    const dependencyOf = dependenciesOf(run);
    let headers = 0;
    for (const [index, { bytes, continues }] of splitPieces(run.payload).entries()) {
      if (continues) {
        this.#unfinished ??= { mark: this.#mark, pieces: [] };
        this.#unfinished.pieces.push(bytes);
        continue;
      }
      const earlier = this.#unfinished;
      this.#unfinished = undefined;
      const header = run.headers[headers]?.[0] === index ? run.headers[headers++] : undefined;
      const place: Place = [run.incarnation, run.sequence, index];
      if (!isAfter(place, this.#given)) continue;
      const transaction = header?.[1] ?? dependencyOf(index);
      const vote: Vote = {
        place,
        mark: earlier?.mark ?? this.#mark,
        updates: earlier === undefined ? bytes : Buffer.concat([...earlier.pieces, bytes]),
        outcome: transaction === null ? 'commit' : this.#ledger.outcomeOf(this.#shard, transaction),
      };
      this.#votes.push(vote);
      if (transaction === null || vote.outcome !== undefined) continue;
      const waiting = this.#undecided.get(transaction);
      if (waiting === undefined) this.#undecided.set(transaction, [vote]);
      else waiting.push(vote);
    }
  }

  #onOutcome(transaction: string, outcome: Outcome): void {
    for (const vote of this.#undecided.get(transaction) ?? []) vote.outcome = outcome;
    this.#undecided.delete(transaction);
  }
}

function readPosition(position: Position): StoredPosition {
  return restore<StoredPosition>(position, "A checkpoint's position in the log");
}

function isAfter(place: Place, other: Place): boolean {
  return (place[0] - other[0] || place[1] - other[1] || place[2] - other[2]) > 0;
}
