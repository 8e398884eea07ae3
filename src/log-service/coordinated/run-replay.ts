// Draws one shard's committed updates from the coordinated log, in the order of its votes. It works out
// the ledger for itself, and holds back whatever follows a vote that has no outcome yet.

import { invariant } from '../../runtime/invariant.js';
import { PAGE_BYTES } from '../limits.js';
import type { Outcome, Position } from '../log-service.js';
import type { Replay } from '../paged-stream.js';
import { Queue } from '../queue.js';
import { Ledger, type Snapshot } from './ledger.js';
import { splitPieces } from './payload.js';
import { type Place, type StoredPosition, writePosition } from './position.js';
import { dependenciesOf, type LogRecord, type Run } from './records.js';

interface Vote {
  readonly place: Place;
  readonly mark: Snapshot;
  readonly updates: Uint8Array;
  outcome: Outcome | undefined;
}

export class RunReplay implements Replay {
  readonly shard: number;
  /** The ledger between two calls of `apply`. Other replays may share it, so it never changes. */
  #mark: Snapshot;
  #given: Place;
  readonly #votes = new Queue<Vote>();
  /** The votes that share the outcome of each undecided transaction: its own, and the lone votes that depend on it. */
  readonly #undecided = new Map<string, Vote[]>();
  #unfinished: { readonly mark: Snapshot; readonly pieces: Uint8Array[] } | undefined;

  constructor(shard: number, [mark, given]: StoredPosition) {
    this.shard = shard;
    this.#mark = mark;
    this.#given = given;
  }

  /** Applies the same instances to replays that stand at the first of them. */
  static apply(replays: readonly RunReplay[], records: readonly LogRecord[], instances: number): void {
    const [first] = replays;
    if (first === undefined || instances === 0) return;
    const byShard = new Map<number, RunReplay[]>();
    for (const replay of replays) {
      invariant(replay.next === first.next, 'replays share a ledger only at the same instance');
      byShard.set(replay.shard, [...(byShard.get(replay.shard) ?? []), replay]);
    }
    const ledger: Ledger = new Ledger(first.#mark, {
      recorded: (run) => {
        for (const replay of byShard.get(run.shard) ?? []) replay.#onRun(run, ledger);
      },
      decided: (shard, transaction, outcome) => {
        for (const replay of byShard.get(shard) ?? []) replay.#onOutcome(transaction, outcome);
      },
      incarnated: (shard) => {
        for (const replay of byShard.get(shard) ?? []) replay.#unfinished = undefined;
      },
    });
    ledger.apply(records, instances);
    const mark = ledger.snapshot();
    for (const replay of replays) replay.#mark = mark;
  }

  /** The first instance not yet applied. */
  get next(): number {
    return this.#mark.next;
  }

  get hasUpdates(): boolean {
    return this.#votes.first?.outcome !== undefined;
  }

  get position(): () => Position {
    const position: StoredPosition = [this.#earliestMark, this.#given];
    return () => writePosition(position);
  }

  get progress(): number {
    return this.#earliestMark.next;
  }

  /** Rule 6: an incarnation is settled once it is replaced and none of its votes is held back. */
  get settledBelow(): number {
    return this.#votes.first?.place[0] ?? this.#mark.accounts[this.shard]?.incarnation ?? 0;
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

  #onRun(run: Run, ledger: Ledger): void {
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
        outcome: transaction === null ? 'commit' : ledger.outcomeOf(this.shard, transaction),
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

function isAfter(place: Place, other: Place): boolean {
  return (place[0] - other[0] || place[1] - other[1] || place[2] - other[2]) > 0;
}
