// Extracts one shard's committed updates from the coordinated log, in the order of its votes. It runs a ledger of its
// own to find the outcomes, and holds back everything that follows a vote whose outcome is not known yet.

import Denque from 'denque';
import { invariant } from '../../runtime/invariant.js';
import { UPDATE_PAGE_BYTES } from '../limits.js';
import type { Outcome, Position } from '../log-service.js';
import type { Replay } from '../paged-stream.js';
import { Ledger, type Snapshot } from './ledger.js';
import { splitPieces } from './payload.js';
import { type StoredPosition, type VoteAddress, writePosition } from './position.js';
import { dependenciesOf, type LogRecord, type VoteBatch } from './records.js';

/**
 * A snapshot can be a hundred times as large as a vote. So once this many votes are held back, only one in this many
 * keeps its own, and the others share their predecessor's (rule 10).
 */
const VOTES_PER_SNAPSHOT = 256;

interface Vote {
  readonly address: VoteAddress;
  /** A ledger from before the vote's first piece. A replay that must deliver the vote again starts there. */
  readonly snapshot: Snapshot;
  readonly updates: Uint8Array;
  outcome: Outcome | undefined;
}

export class ShardReplay implements Replay {
  readonly shard: number;
  /** The ledger's state after the last `apply`. Other replays may share the object, so it is never modified. */
  #snapshot: Snapshot;
  #lastDelivered: VoteAddress;
  readonly #votes = new Denque<Vote>();
  #votesRead = 0;
  /**
   * For each pending transaction, the votes that get its outcome: its own, and the single-shard votes that depend on
   * it.
   */
  readonly #undecided = new Map<string, Vote[]>();
  /** The pieces read so far of a vote that spans several batches. */
  #unfinished: { readonly snapshot: Snapshot; readonly pieces: Uint8Array[] } | undefined;

  constructor(shard: number, [snapshot, lastDelivered]: StoredPosition) {
    this.shard = shard;
    this.#snapshot = snapshot;
    this.#lastDelivered = lastDelivered;
  }

  /**
   * Applies the records of `instances` instances to several replays, which must all be at the first of those instances.
   */
  static apply(replays: readonly ShardReplay[], records: readonly LogRecord[], instances: number): void {
    const [first] = replays;
    if (first === undefined || instances === 0) return;
    const byShard = new Map<number, ShardReplay[]>();
    for (const replay of replays) {
      invariant(replay.next === first.next, 'replays share a ledger only at the same instance');
      byShard.set(replay.shard, [...(byShard.get(replay.shard) ?? []), replay]);
    }
    const ledger: Ledger = new Ledger(first.#snapshot, {
      recorded: (batch) => {
        for (const replay of byShard.get(batch.shard) ?? []) replay.#onBatch(batch, ledger);
      },
      decided: (shard, transaction, outcome) => {
        for (const replay of byShard.get(shard) ?? []) replay.#onOutcome(transaction, outcome);
      },
      incarnated: (shard) => {
        for (const replay of byShard.get(shard) ?? []) replay.#unfinished = undefined;
      },
    });
    ledger.apply(records, instances);
    // A log that the other groups have not welcomed holds no votes, and may be a stand-in for a lost one. A replay that
    // moved on in it would take its ledger along if the real log came back.
    if (ledger.peers?.isWelcome === false) return;
    const snapshot = ledger.snapshot();
    for (const replay of replays) replay.#snapshot = snapshot;
  }

  /** The first instance not yet applied. */
  get next(): number {
    return this.#snapshot.next;
  }

  get hasUpdates(): boolean {
    return this.#votes.peekFront()?.outcome !== undefined;
  }

  get position(): () => Position {
    const position: StoredPosition = [this.#earliestSnapshot, this.#lastDelivered];
    return () => writePosition(position);
  }

  get progress(): number {
    return this.#earliestSnapshot.next;
  }

  /** Rule 6: an incarnation's updates are complete once it has been replaced and none of its votes is held back. */
  get completeBelow(): number {
    return this.#votes.peekFront()?.address[0] ?? this.#snapshot.accounts[this.shard]?.incarnation ?? 0;
  }

  /**
   * Goes on from a later snapshot, if the log had no record of this shard before it. So a shard that was added after a
   * truncation needs no checkpoint. Returns whether it could.
   */
  skipTo(snapshot: Snapshot): boolean {
    if (snapshot.next <= this.next || snapshot.accounts[this.shard]?.incarnation) return false;
    this.#snapshot = snapshot;
    return true;
  }

  takeUpdates(): Uint8Array[] {
    const updates: Uint8Array[] = [];
    let sizeBytes = 0;
    for (
      let vote = this.#votes.peekFront();
      vote?.outcome && sizeBytes < UPDATE_PAGE_BYTES;
      vote = this.#votes.peekFront()
    ) {
      this.#votes.shift();
      this.#lastDelivered = vote.address;
      if (vote.outcome === 'abort') continue;
      updates.push(vote.updates);
      sizeBytes += vote.updates.length;
    }
    return updates;
  }

  get #earliestSnapshot(): Snapshot {
    return this.#votes.peekFront()?.snapshot ?? this.#unfinished?.snapshot ?? this.#snapshot;
  }

  #onBatch(batch: VoteBatch, ledger: Ledger): void {
    const dependencyOf = dependenciesOf(batch);
    let headers = 0;
    for (const [index, { bytes, continues }] of splitPieces(batch.payload).entries()) {
      if (continues) {
        this.#unfinished ??= { snapshot: this.#snapshot, pieces: [] };
        this.#unfinished.pieces.push(bytes);
        continue;
      }
      const earlier = this.#unfinished;
      this.#unfinished = undefined;
      const header = batch.headers[headers]?.[0] === index ? batch.headers[headers++] : undefined;
      const address: VoteAddress = [batch.incarnation, batch.sequence, index];
      if (!isAfter(address, this.#lastDelivered)) continue;
      const transaction = header?.[1] ?? dependencyOf(index);
      const vote: Vote = {
        address,
        snapshot: this.#sharedSnapshot() ?? earlier?.snapshot ?? this.#snapshot,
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

  #sharedSnapshot(): Snapshot | undefined {
    const shares = ++this.#votesRead % VOTES_PER_SNAPSHOT !== 0 && this.#votes.length >= VOTES_PER_SNAPSHOT;
    return shares ? this.#votes.peekBack()?.snapshot : undefined;
  }

  #onOutcome(transaction: string, outcome: Outcome): void {
    for (const vote of this.#undecided.get(transaction) ?? []) vote.outcome = outcome;
    this.#undecided.delete(transaction);
  }
}

function isAfter(address: VoteAddress, other: VoteAddress): boolean {
  return (address[0] - other[0] || address[1] - other[1] || address[2] - other[2]) > 0;
}
