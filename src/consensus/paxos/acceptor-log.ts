// The state that an acceptor holds for one log. Every change but `markDecided` is a journal record, and the same code
// applies it when it is made and when it is replayed. Values stay on the disk; memory holds only their locations.
//
//   truncated | decided: only indexed | open: a slot for each instance that has a promise or a vote
//           floor                decidedBelow

import { NO_VALUE } from '../consensus.js';
import type { Journal } from '../journal/journal.js';
import type { Location } from '../journal/record.js';
import {
  type AcceptorRecord,
  type CellAddress,
  cellKey,
  cellRecord,
  promiseRecord,
  roundIn,
  voteRecord,
} from './acceptor-records.js';
import { type Cell, type CellShape, type InstanceState, PAGE_BYTES, PAGE_INSTANCES } from './messages.js';
import { isSame } from './pick.js';
import { compareRounds, higherRound, NO_ROUND, type Round } from './round.js';
import { ValueIndex } from './value-index.js';

/**
 * An acceptor ignores instances this far beyond its first undecided one. That bounds the slots, and the gaps that a new
 * leader must fill.
 */
export const MAX_OPEN_INSTANCES = 1 << 17;

interface Slot {
  promised: Round;
  voted: Round | undefined;
  /** The quorum of the round `voted`, if that is a fast round. */
  quorum: number | undefined;
  /** Set if the vote in the round `voted` is one of cells. The index then has no value for the instance. */
  cells: { readonly shape: CellShape; readonly stored: Map<string, CellAddress & { location: Location }> } | undefined;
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
  #frontier = 0;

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

  /**
   * No instance from this one on can have been decided with this acceptor's vote. Votes in a history do not count,
   * because only the round that closes a history decides it.
   */
  get frontier(): number {
    return Math.max(this.#frontier, this.#decidedBelow);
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

  /** The round of the vote in this instance, if that is a round in which all votes are for one whole value. */
  votedIn(instance: number): Round | undefined {
    const slot = this.#slots.get(instance);
    return slot?.cells || slot?.quorum ? undefined : slot?.voted;
  }

  promise(round: Round): void {
    if (compareRounds(round, this.#promised) > 0) this.#record(promiseRecord(this.name, null, round));
  }

  promiseIn(instance: number, round: Round): void {
    if (this.isDecided(instance) || compareRounds(round, this.promisedIn(instance)) <= 0) return;
    this.#record(promiseRecord(this.name, instance, round));
  }

  /**
   * Records a vote, unless the instance is decided or has a vote of this round or a higher one. Returns whether it did.
   */
  vote(instance: number, round: Round, value: Uint8Array, quorum?: number): boolean {
    const voted = this.#slots.get(instance)?.voted ?? NO_ROUND;
    if (this.isDecided(instance) || compareRounds(round, voted) <= 0) return false;
    this.#record(voteRecord(this.name, instance, round, quorum), value);
    return true;
  }

  /** Like `vote`, but for one cell. The instance may have votes of the same round in other cells. */
  voteInCell(instance: number, round: Round, shape: CellShape, cell: Cell): boolean {
    const slot = this.#slots.get(instance);
    const order = compareRounds(round, slot?.voted ?? NO_ROUND);
    const isFree = order > 0 || (order === 0 && slot?.cells?.stored.has(cellKey(cell)) === false);
    if (this.isDecided(instance) || !isFree) return false;
    this.#record(cellRecord(this.name, instance, round, shape, cell), cell.value);
    return true;
  }

  /**
   * Notes that the instance was decided in `round`. If this acceptor voted in that round or a later one, its vote holds
   * the decided value. Otherwise it has to fetch the value.
   */
  markDecided(instance: number, round: Round): void {
    const voted = this.votedIn(instance);
    if (!voted || compareRounds(voted, round) < 0) return;
    this.#slot(instance).decided = true;
    this.#advance();
  }

  /**
   * Records a decided value that was learned from another node. It writes a record even if the acceptor's vote has that
   * value, because on a new generation the decision stands in for the lost disk's vote.
   */
  choose(instance: number, value: Uint8Array): void {
    if (this.isDecided(instance)) return;
    const own = this.valueIn(instance);
    if (own && isSame(own, value)) this.#record(['kept', this.name, instance]);
    else this.#record(['chosen', this.name, instance], value);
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
    /** The entries and cells that get the values at `locations`. */
    const valued: { value?: Uint8Array | undefined }[] = [];
    const locations: Location[] = [];
    const end = Math.min(below, this.top);
    let instance = Math.max(from, this.#floor);
    for (let bytes = 0; instance < end && entries.length < PAGE_INSTANCES; instance++) {
      const slot = this.#slots.get(instance);
      const location = this.#index.get(instance);
      if (!slot && !location) continue;
      bytes += location?.length ?? 0;
      if (bytes > PAGE_BYTES && locations.length > 0) break;
      const entry: InstanceState = slot && !slot.decided ? openState(instance, slot) : { instance };
      entries.push(entry);
      for (const { location, ...address } of slot?.cells?.stored.values() ?? []) {
        const cell = { ...address, value: NO_VALUE };
        entry.cells?.push(cell);
        valued.push(cell);
        locations.push(location);
        bytes += location.length;
      }
      if (!location) continue;
      valued.push(entry);
      locations.push(location);
    }
    const values = this.#journal.read(locations);
    if (values.length < locations.length) return { entries: [], next: from };
    for (const [at, holder] of valued.entries()) holder.value = values[at];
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
    } else if (record[0] === 'chosen' || record[0] === 'kept') {
      if (record[0] === 'chosen') this.#index.set(record[2], location);
      this.#frontier = Math.max(this.#frontier, record[2] + 1);
      if (record[2] >= this.#decidedBelow) Object.assign(this.#slot(record[2]), { decided: true, cells: undefined });
    } else if (record[2] === null) {
      this.#promised = roundIn(record);
    } else {
      const [round, slot] = [roundIn(record), this.#slot(record[2])];
      // Voting raises the promise too. Otherwise a late phase 2a of a lower round could overwrite this vote.
      slot.promised = higherRound(slot.promised, round);
      if (record[0] === 'vote') this.#applyVote(record[2], slot, round, record[7], location);
      if (record[0] === 'cell') this.#applyCell(record, slot, round, location);
    }
    this.#advance();
  }

  addLiveBytes(bySegment: Map<number, number>): void {
    const add = (segment: number, length: number): unknown =>
      bySegment.set(segment, (bySegment.get(segment) ?? 0) + length);
    this.#index.forEach((_, segment, length) => void add(segment, length));
    for (const { cells } of this.#slots.values()) {
      for (const { location } of cells?.stored.values() ?? []) add(location.segment, location.length);
    }
  }

  copyForward(belowSegment: number): void {
    this.#record(promiseRecord(this.name, null, this.#promised));
    this.#record(['floor', this.name, this.#floor], this.#snapshot);
    this.#record(['decided', this.name, this.#decidedBelow]);
    this.#index.forEach((instance, segment) => {
      const value = segment < belowSegment ? this.valueIn(instance) : undefined;
      if (!value) return;
      const slot = this.isDecided(instance) ? undefined : this.#slots.get(instance);
      const vote = slot?.voted && voteRecord(this.name, instance, slot.voted, slot.quorum);
      this.#record(vote ?? ['chosen', this.name, instance], value);
    });
    for (const [instance, { promised, voted, cells }] of this.#slots) {
      for (const cell of [...(cells?.stored.values() ?? [])]) {
        const [value] = cell.location.segment < belowSegment ? this.#journal.read([cell.location]) : [];
        if (value && voted && cells) this.#record(cellRecord(this.name, instance, voted, cells.shape, cell), value);
      }
      this.#record(promiseRecord(this.name, instance, promised));
    }
  }

  #applyVote(instance: number, slot: Slot, round: Round, quorum: number | undefined, location: Location): void {
    slot.voted = round;
    slot.quorum = quorum;
    slot.cells = undefined;
    this.#index.set(instance, location);
    this.#frontier = Math.max(this.#frontier, instance + 1);
  }

  #applyCell(record: Extract<AcceptorRecord, { 0: 'cell' }>, slot: Slot, round: Round, location: Location): void {
    const [, , instance, , , , , shape, lane, position] = record;
    if (!slot.cells || compareRounds(round, slot.voted ?? NO_ROUND) !== 0) slot.cells = { shape, stored: new Map() };
    slot.voted = round;
    slot.quorum = undefined;
    slot.cells.stored.set(cellKey({ lane, position }), { lane, position, location });
    this.#index.delete(instance);
    if (shape === 'lanes') this.#frontier = Math.max(this.#frontier, instance + 1);
  }

  #record(record: AcceptorRecord, value = NO_VALUE): void {
    this.apply(record, value, this.#journal.append(record, value));
  }

  #slot(instance: number): Slot {
    let slot = this.#slots.get(instance);
    if (!slot) {
      slot = { promised: NO_ROUND, voted: undefined, quorum: undefined, cells: undefined, decided: false };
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

/** The state of an undecided instance, without its values. */
function openState(instance: number, { promised, voted: round, quorum, cells }: Slot): InstanceState {
  return cells ? { instance, promised, round, shape: cells.shape, cells: [] } : { instance, promised, round, quorum };
}
