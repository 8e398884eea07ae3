// The state that an acceptor holds for one log. Every change is a journal record, and the same code applies it when it
// is made and when it is replayed. Values stay on the disk; memory holds only their locations.
//
//   truncated | decided: only indexed | open: a slot for each instance that has a promise or a vote
//           floor                decidedBelow

import { NO_VALUE } from '../consensus.js';
import type { Journal } from '../journal/journal.js';
import type { Location } from '../journal/record.js';
import { type InstanceState, PAGE_BYTES, PAGE_INSTANCES } from './messages.js';
import { compareRounds, higherRound, NO_ROUND, type Round } from './round.js';
import { ValueIndex } from './value-index.js';

/**
 * An acceptor ignores instances this far beyond its first undecided one. That bounds the slots, and the gaps that a new
 * leader must fill.
 */
export const MAX_OPEN_INSTANCES = 1 << 17;

type RoundFields = readonly [epoch: number, attempt: number, proposer: string];

export type AcceptorRecord =
  | readonly [kind: 'promise', log: string, instance: null, ...RoundFields]
  | readonly [kind: 'promise' | 'vote', log: string, instance: number, ...RoundFields]
  | readonly [kind: 'chosen', log: string, instance: number]
  /** For each instance below `below`, the value recorded last is the decided one. */
  | readonly [kind: 'decided', log: string, below: number]
  | readonly [kind: 'floor', log: string, floor: number];

export const ACCEPTOR_RECORD_KINDS: ReadonlySet<string> = new Set(['promise', 'vote', 'chosen', 'decided', 'floor']);

interface Slot {
  promised: Round;
  voted: Round | undefined;
  decided: boolean;
}

export interface Page {
  readonly entries: InstanceState[];
  /** The instance at which the next page starts. Undefined if this page is the last. */
  readonly next: number | undefined;
}

export class AcceptorLog {
  readonly name: string;
  readonly #journal: Journal;
  readonly #index = new ValueIndex();
  readonly #slots = new Map<number, Slot>();
  #promised = NO_ROUND;
  #floor = 0;
  #snapshot = NO_VALUE;
  #decidedBelow = 0;
  /** How much of `#decidedBelow` the journal knows. */
  #recordedBelow = 0;
  #top = 0;

  constructor(name: string, journal: Journal) {
    this.name = name;
    this.#journal = journal;
  }

  /** The promise that covers every instance. */
  get promised(): Round {
    return this.#promised;
  }

  get floor(): number {
    return this.#floor;
  }

  get snapshot(): Uint8Array {
    return this.#snapshot;
  }

  get decidedBelow(): number {
    return this.#decidedBelow;
  }

  /** The first instance from which on the log holds nothing. */
  get top(): number {
    return Math.max(this.#top, this.#decidedBelow);
  }

  get retainedBytes(): number {
    return this.#index.bytes;
  }

  isInRange(instance: number): boolean {
    return instance < this.#decidedBelow + MAX_OPEN_INSTANCES;
  }

  isDecided(instance: number): boolean {
    return instance < this.#decidedBelow || this.#slots.get(instance)?.decided === true;
  }

  promisedIn(instance: number): Round {
    return higherRound(this.#promised, this.#slots.get(instance)?.promised ?? NO_ROUND);
  }

  votedIn(instance: number): Round | undefined {
    return this.#slots.get(instance)?.voted;
  }

  promise(round: Round): void {
    if (compareRounds(round, this.#promised) > 0) this.#record(['promise', this.name, null, ...fieldsOf(round)]);
  }

  promiseIn(instance: number, round: Round): void {
    if (this.isDecided(instance) || compareRounds(round, this.promisedIn(instance)) <= 0) return;
    this.#record(['promise', this.name, instance, ...fieldsOf(round)]);
  }

  /**
   * Records a vote, unless the instance is decided or has a vote of this round or a higher one. Returns whether it did.
   */
  vote(instance: number, round: Round, value: Uint8Array): boolean {
    if (this.isDecided(instance) || compareRounds(round, this.votedIn(instance) ?? NO_ROUND) <= 0) return false;
    this.#record(['vote', this.name, instance, round.epoch, round.attempt, round.proposer], value);
    return true;
  }

  /**
   * Notes that the instance was decided in `round`. If this acceptor voted in that round or a later one, its vote holds
   * the decided value. Otherwise it has to fetch the value.
   */
  markDecided(instance: number, round: Round): void {
    const slot = this.#slots.get(instance);
    if (!slot?.voted || compareRounds(slot.voted, round) < 0) return;
    slot.decided = true;
    this.#advance();
  }

  /** Records a decided value that was learned from another node. */
  choose(instance: number, value: Uint8Array): void {
    if (!this.isDecided(instance)) this.#record(['chosen', this.name, instance], value);
  }

  truncate(floor: number, snapshot: Uint8Array): void {
    if (floor <= this.#floor) return;
    this.#record(['floor', this.name, floor], snapshot);
    this.#journal.compact();
  }

  /**
   * Records how far the log is decided, and returns whether that had changed. Nothing waits for this record to be
   * synced, because decisions can be learned again.
   */
  recordProgress(): boolean {
    if (this.#recordedBelow === this.#decidedBelow) return false;
    this.#record(['decided', this.name, this.#decidedBelow]);
    return true;
  }

  /** Returns the state of the instances in a range, or of as many as fit in one message. */
  page(from: number, below: number): Page {
    const entries: InstanceState[] = [];
    const valued: InstanceState[] = [];
    const locations: Location[] = [];
    const end = Math.min(below, this.top);
    let instance = Math.max(from, this.#floor);
    for (let bytes = 0; instance < end && entries.length < PAGE_INSTANCES; instance++) {
      const slot = this.#slots.get(instance);
      const location = this.#index.get(instance);
      if (!slot && !location) continue;
      bytes += location?.length ?? 0;
      if (bytes > PAGE_BYTES && locations.length > 0) break;
      const entry = slot && !slot.decided ? { instance, promised: slot.promised, round: slot.voted } : { instance };
      entries.push(entry);
      if (!location) continue;
      valued.push(entry);
      locations.push(location);
    }
    const values = this.#journal.read(locations);
    if (values.length < locations.length) return { entries: [], next: from };
    for (const [at, entry] of valued.entries()) entry.value = values[at];
    return { entries, next: instance < end ? instance : undefined };
  }

  valueIn(instance: number): Uint8Array | undefined {
    const location = this.#index.get(instance);
    return location && this.#journal.read([location])[0];
  }

  apply(record: AcceptorRecord, value: Uint8Array, location: Location): void {
    if (record[0] === 'floor' || record[0] === 'decided') {
      if (record[0] === 'floor') this.#raiseFloor(record[2], value);
      this.#decideBelow(record[2]);
    } else if (record[0] === 'chosen') {
      this.#index.set(record[2], location);
      if (record[2] >= this.#decidedBelow) this.#slot(record[2]).decided = true;
    } else {
      const round = { epoch: record[3], attempt: record[4], proposer: record[5] };
      if (record[2] === null) this.#promised = round;
      else {
        const slot = this.#slot(record[2]);
        // Voting raises the promise too. Otherwise a late phase 2a of a lower round could overwrite this vote.
        slot.promised = higherRound(slot.promised, round);
        if (record[0] === 'vote') {
          slot.voted = round;
          this.#index.set(record[2], location);
        }
      }
    }
    this.#advance();
  }

  addLiveBytes(bySegment: Map<number, number>): void {
    this.#index.forEach((_, segment, length) => {
      bySegment.set(segment, (bySegment.get(segment) ?? 0) + length);
    });
  }

  copyForward(belowSegment: number): void {
    this.#record(['promise', this.name, null, ...fieldsOf(this.#promised)]);
    this.#record(['floor', this.name, this.#floor], this.#snapshot);
    this.#record(['decided', this.name, this.#decidedBelow]);
    this.#index.forEach((instance, segment) => {
      const value = segment < belowSegment ? this.valueIn(instance) : undefined;
      if (!value) return;
      const voted = this.isDecided(instance) ? undefined : this.votedIn(instance);
      this.#record(voted ? ['vote', this.name, instance, ...fieldsOf(voted)] : ['chosen', this.name, instance], value);
    });
    for (const [instance, { promised }] of this.#slots) {
      this.#record(['promise', this.name, instance, ...fieldsOf(promised)]);
    }
  }

  #record(record: AcceptorRecord, value = NO_VALUE): void {
    this.apply(record, value, this.#journal.append(record, value));
  }

  #slot(instance: number): Slot {
    let slot = this.#slots.get(instance);
    if (!slot) {
      slot = { promised: NO_ROUND, voted: undefined, decided: false };
      this.#slots.set(instance, slot);
      this.#top = Math.max(this.#top, instance + 1);
    }
    return slot;
  }

  #raiseFloor(floor: number, snapshot: Uint8Array): void {
    this.#floor = floor;
    // The snapshot is copied, or it would keep alive the whole frame or journal segment that it arrived in.
    this.#snapshot = new Uint8Array(snapshot);
    this.#index.forgetBelow(floor);
  }

  #decideBelow(below: number): void {
    this.#recordedBelow = Math.max(this.#recordedBelow, below);
    if (below <= this.#decidedBelow) return;
    this.#decidedBelow = below;
    for (const instance of this.#slots.keys()) if (instance < below) this.#slots.delete(instance);
  }

  #advance(): void {
    while (this.#slots.get(this.#decidedBelow)?.decided) this.#slots.delete(this.#decidedBelow++);
  }
}

function fieldsOf({ epoch, attempt, proposer }: Round): RoundFields {
  return [epoch, attempt, proposer];
}
