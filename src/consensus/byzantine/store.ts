// A replica's durable state: the floor, the decisions above it with their proofs, and what the replica has said in the
// open instance. It has a journal of its own, beside the one in which the log node keeps checkpoints.

import { decode, encode } from '../../runtime/codec.js';
import type { Disk } from '../../runtime/disk.js';
import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Runtime } from '../../runtime/runtime.js';
import { Journal, type JournalClient } from '../journal/journal.js';
import type { Head, Location } from '../journal/record.js';
import { type Decision, type Floor, type Kind, PAGE_INSTANCES, type Proposal, type Statement } from './messages.js';

const SEGMENT_BYTES = 16 << 20;
const PAGE_BYTES = 1 << 20;

type StoreHead =
  | readonly [kind: 'floor']
  /** `owners` are those of the next instance. */
  | readonly [kind: 'decided', instance: number, owners: readonly NodeId[]]
  | readonly [kind: 'kept', instance: number];

interface Kept {
  readonly statements: readonly Statement[];
  readonly fills: readonly Proposal[];
}

export interface StoreOptions {
  readonly segmentBytes?: number | undefined;
  readonly failed: (cause: Error) => void;
}

export class Store implements JournalClient {
  readonly #journal: Journal;
  #floor: Floor | undefined;
  #next = 0;
  readonly #decided = new Map<number, { readonly location: Location; readonly owners: readonly NodeId[] }>();
  #kept: Kept & { readonly instance: number } = { instance: 0, statements: [], fills: [] };

  constructor(runtime: Runtime, { segmentBytes = SEGMENT_BYTES, failed }: StoreOptions) {
    const disk = prefixedDisk(runtime.disk, 'byzantine-');
    this.#journal = new Journal({ ...runtime, disk }, { segmentBytes, failed });
  }

  /** Reads the journal, and returns whether it has been founded. Throws `JournalDamage`. */
  open(): boolean {
    this.#journal.open([this]);
    if (!this.#floor) return false;
    this.#discardBelow(this.#floor.floor);
    return true;
  }

  get floor(): Floor {
    invariant(this.#floor, 'a store is founded before it is used');
    return this.#floor;
  }

  /** The open instance. All below it are decided. */
  get next(): number {
    return this.#next;
  }

  get owners(): readonly NodeId[] {
    return this.ownersOf(this.#next);
  }

  get retainedBytes(): number {
    return [...this.liveBytes().values()].reduce((sum, bytes) => sum + bytes, 0);
  }

  ownersOf(instance: number): readonly NodeId[] {
    return this.#decided.get(instance - 1)?.owners ?? this.floor.owners;
  }

  /** The statements of one kind that were kept in the open instance. */
  kept(kind: Kind): Statement[] {
    return this.#keptNow.statements.filter((statement) => statement.kind === kind);
  }

  get keptFills(): readonly Proposal[] {
    return this.#keptNow.fills;
  }

  /** Journals statements of the open instance and the fills that they name, so that a crash keeps all or none. */
  keep(statements: readonly Statement[], fills: readonly Proposal[] = []): void {
    this.#append(['kept', this.#next], this.#addKept(this.#next, { statements, fills }));
  }

  /** Ends the open instance. Nobody need wait for a sync, since the votes of a quorum are on their disks. */
  decide(decision: Decision, owners: readonly NodeId[]): void {
    this.#decided.set(this.#next, { location: this.#append(['decided', this.#next, owners], decision), owners });
    this.#next++;
  }

  raiseFloor(floor: Floor): void {
    this.#floor = floor;
    this.#append(['floor'], floor);
    this.#discardBelow(floor.floor);
    this.#journal.compact();
  }

  /** Returns a page of consecutive decisions. `from` must not be below the floor. */
  read(from: number): Decision[] {
    const locations: Location[] = [];
    for (let bytes = 0; bytes < PAGE_BYTES && locations.length < PAGE_INSTANCES; ) {
      const location = this.#decided.get(from + locations.length)?.location;
      if (!location) break;
      locations.push(location);
      bytes += location.length;
    }
    return this.#journal.read(locations).map((value) => decode(value) as Decision);
  }

  afterSync(run: () => void): void {
    this.#journal.afterSync(run);
  }

  close(): void {
    this.#journal.close();
  }

  replay(record: Head, value: Uint8Array, location: Location): void {
    const head = record as StoreHead;
    if (head[0] === 'decided') this.#decided.set(head[1], { location, owners: head[2] });
    else if (head[0] === 'floor') this.#floor = decode(Buffer.from(value)) as Floor;
    else if (head[1] >= this.#kept.instance) this.#addKept(head[1], decode(Buffer.from(value)) as Kept);
  }

  copyForward(belowSegment: number): void {
    this.#append(['floor'], this.floor);
    this.#append(['kept', this.#next], this.#keptNow);
    for (const [instance, { location, owners }] of this.#decided) {
      if (location.segment >= belowSegment) continue;
      const [value] = this.#journal.read([location]);
      if (!value) return;
      const head: StoreHead = ['decided', instance, owners];
      this.#decided.set(instance, { location: this.#journal.append(head, value), owners });
    }
  }

  liveBytes(): Map<number, number> {
    const live = new Map<number, number>();
    for (const { location } of this.#decided.values()) {
      live.set(location.segment, (live.get(location.segment) ?? 0) + location.length);
    }
    return live;
  }

  get #keptNow(): Kept {
    return this.#kept.instance === this.#next ? this.#kept : { statements: [], fills: [] };
  }

  /** Returns the part that was not kept already. */
  #addKept(instance: number, offered: Kept): Kept {
    const old = this.#kept.instance === instance ? this.#kept : { statements: [], fills: [] };
    const same = (a: Statement, b: Statement): boolean => Buffer.compare(a.signature, b.signature) === 0;
    const statements = offered.statements.filter((each) => !old.statements.some((known) => same(known, each)));
    const fills = offered.fills.filter((each) => !old.fills.some((known) => same(known.statement, each.statement)));
    this.#kept = { instance, statements: [...old.statements, ...statements], fills: [...old.fills, ...fills] };
    return { statements, fills };
  }

  #discardBelow(floor: number): void {
    for (const instance of this.#decided.keys()) if (instance < floor) this.#decided.delete(instance);
    this.#next = Math.max(this.#next, floor);
    while (this.#decided.has(this.#next)) this.#next++;
  }

  #append(head: StoreHead, content: unknown): Location {
    return this.#journal.append(head, encode(content));
  }
}

/** The files of a disk whose names begin with `prefix`, as if they were a disk of their own. */
function prefixedDisk(disk: Disk, prefix: string): Disk {
  return {
    describe: (name) => disk.describe(prefix + name),
    list: () => disk.list().flatMap((name) => (name.startsWith(prefix) ? [name.slice(prefix.length)] : [])),
    open: (name) => disk.open(prefix + name),
    rename: (from, to) => disk.rename(prefix + from, prefix + to),
    remove: (name) => disk.remove(prefix + name),
    syncNames: (done) => disk.syncNames(done),
  };
}
