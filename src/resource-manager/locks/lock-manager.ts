// Strict two-phase locking with wound-wait. A transaction waits for older ones, and wounds the younger ones in its way,
// which makes them roll back. So the oldest transaction always gets through, and no deadlock lasts, on one shard or
// across several.

import type { LockScope } from '../../sql/analysis/lock-scope.js';
import { combine, type LockRequest, type LockSummary, LockTable, overlap, type Place } from './lock-table.js';

export interface Locker {
  readonly ageMs: number;
  /** Orders lockers of equal age, the same way on every shard. */
  readonly client: string;
  /** A one-shot locker runs to its end without a pause. So it takes no locks, and only has to conflict with none. */
  readonly oneShot: boolean;
}

export interface LockEvents<Owner> {
  /** The locks that the owner waited for are free, and it should ask for them again now. */
  resume(owner: Owner): void;
  /** An older transaction needs the owner's locks, so it must release them soon. This may be called more than once. */
  wound(owner: Owner): void;
}

interface Waiter<Owner> {
  readonly owner: Owner;
  readonly request: LockRequest;
  /**
   * Whether only younger holders are left in this waiter's way. If so, no younger transaction may take the locks that
   * it waits for. Until then they may, so that one idle holder does not block all that would queue behind its waiter.
   */
  next: boolean;
}

/** The transaction that a waiter waits for. It holds the lock, or is itself waiting and will get the lock first. */
export interface Obstacle<Owner> extends Place {
  readonly owner: Owner;
  readonly isHeld: boolean;
}

export function isOlder(one: Locker, other: Locker): boolean {
  return one.ageMs < other.ageMs || (one.ageMs === other.ageMs && one.client < other.client);
}

export class LockManager<Owner extends Locker> {
  readonly #table = new LockTable<Owner>();
  readonly #events: LockEvents<Owner>;
  readonly #precedes: (one: Owner, other: Owner) => boolean;
  /** The waiters, oldest transaction first. */
  readonly #queue: Waiter<Owner>[] = [];
  readonly #waiters = new Map<Owner, Waiter<Owner>>();
  /** The new waiters, whose blockers `wakeWaiters` has yet to examine. */
  #arrivals: Waiter<Owner>[] = [];
  /**
   * Every lock that a one-shot owner has had to wait for. It holds none, so waiting for one at a time could starve it.
   */
  readonly #wanted = new Map<Owner, LockRequest>();
  #changed = false;

  /** `precedes` says which of two transactions counts as the older. Of two that tie, the one that asks wounds the holder. */
  constructor(events: LockEvents<Owner>, precedes: (one: Owner, other: Owner) => boolean = isOlder) {
    this.#events = events;
    this.#precedes = precedes;
  }

  get isEmpty(): boolean {
    return this.#table.isEmpty;
  }

  covers(tables: readonly string[]): boolean {
    return this.#table.covers(tables);
  }

  isClear(table: string, scope: LockScope): boolean {
    return this.#table.isClear(table, scope);
  }

  hasRoomForScopes(owner: Owner): boolean {
    return this.#table.hasRoomForScopes(owner);
  }

  isWaiting(owner: Owner): boolean {
    return this.#waiters.has(owner);
  }

  /** The oldest transaction in the owner's way. It is undefined unless the owner is waiting. */
  obstacleOf(owner: Owner): Obstacle<Owner> | undefined {
    const request = this.#waiters.get(owner)?.request;
    if (request === undefined) return undefined;
    const blockers = this.#table.blockers(owner, request);
    if (blockers.length > 0) {
      const oldest = blockers.reduce((one, other) => (this.#precedes(other, one) ? other : one));
      return { owner: oldest, isHeld: true, ...this.#table.placeOfConflict(oldest, request) };
    }
    const ahead = this.#waiterAhead(owner, request);
    if (ahead === undefined) return undefined;
    const wanted = request.tables.find((each) => overlap(ahead.request, { exclusive: false, tables: [each] }));
    return { owner: ahead.owner, isHeld: false, table: wanted?.table, key: wanted?.keys?.[0] };
  }

  /** The locks that are waited for, and then those that are held. */
  *list(): Generator<LockSummary & { readonly owner: Owner; readonly isHeld: boolean }> {
    for (const { owner, request } of this.#queue) {
      if (request.exclusive) yield { owner, isHeld: false, writes: true };
      for (const { table, keys, scope } of request.tables)
        yield { owner, isHeld: false, table, keys, writes: scope.writes !== 0 };
    }
    for (const [owner, lock] of this.#table.list()) yield { owner, isHeld: true, ...lock };
  }

  writes(owner: Owner): boolean {
    return this.#table.writes(owner);
  }

  /** Grants the request, or returns false and makes the owner wait for `resume`. Only `wakeWaiters` calls events. */
  acquire(owner: Owner, wanted: LockRequest): boolean {
    const request = this.#table.escalate(owner, wanted);
    if (this.#table.blockers(owner, request).length > 0 || this.#mustYield(owner, request)) {
      this.#enqueue(owner, request);
      return false;
    }
    if (!owner.oneShot) this.#table.grant(owner, request);
    return true;
  }

  release(owner: Owner): void {
    const waited = this.#dequeue(owner);
    this.#wanted.delete(owner);
    if (this.#table.release(owner) || waited) this.#changed = true;
  }

  /**
   * Releases all but the shared shard lock. That lock keeps exclusive transactions away from writes that may be undone.
   */
  releaseRows(owner: Owner): void {
    this.release(owner);
    this.#table.grant(owner, { exclusive: false, tables: [] });
  }

  /** Call it when `precedes` has changed its answers. */
  rerank(): void {
    this.#queue.sort(({ owner: a }, { owner: b }) => Number(this.#precedes(b, a)) - Number(this.#precedes(a, b)));
    this.#changed = true;
  }

  /** Resumes waiters and wounds their blockers until nothing changes. Call it after handling each input. */
  wakeWaiters(): void {
    while (this.#changed || this.#arrivals.length > 0) {
      const arrivals = this.#arrivals;
      this.#arrivals = [];
      for (const waiter of arrivals) this.#examine(waiter);
      if (!this.#changed) continue;
      this.#changed = false;
      if (this.#queue.length === 0) continue;
      // One-shot waiters go first, whatever their age, since they leave no lock behind for the others to wait for.
      for (const waiter of this.#queue.filter(({ owner }) => owner.oneShot)) this.#examine(waiter);
      for (const waiter of this.#queue.filter(({ owner }) => !owner.oneShot)) this.#examine(waiter);
    }
  }

  #examine(waiter: Waiter<Owner>): void {
    const { owner, request } = waiter;
    if (this.#waiters.get(owner) !== waiter) return;
    const blockers = this.#table.blockers(owner, request);
    const wasNext = waiter.next;
    waiter.next = !blockers.some((blocker) => this.#precedes(blocker, owner));
    if (wasNext && !waiter.next) this.#changed = true;
    if (!waiter.next || this.#mustYield(owner, request)) return;
    if (blockers.length > 0) {
      for (const blocker of blockers) this.#events.wound(blocker);
    } else {
      this.#dequeue(owner);
      this.#events.resume(owner);
    }
  }

  #mustYield(owner: Owner, request: LockRequest): boolean {
    return this.#waiterAhead(owner, request) !== undefined;
  }

  #waiterAhead(owner: Owner, request: LockRequest): Waiter<Owner> | undefined {
    if (owner.oneShot) return undefined;
    for (const waiter of this.#queue) {
      if (!this.#precedes(waiter.owner, owner)) break;
      if (waiter.next && overlap(waiter.request, request)) return waiter;
    }
    return undefined;
  }

  #enqueue(owner: Owner, request: LockRequest): void {
    const earlier = this.#wanted.get(owner);
    const waiter = { owner, request: earlier === undefined ? request : combine(earlier, request), next: false };
    if (owner.oneShot) this.#wanted.set(owner, waiter.request);
    this.#waiters.set(owner, waiter);
    this.#queue.splice(this.#queue.findLastIndex((other) => this.#precedes(other.owner, owner)) + 1, 0, waiter);
    this.#arrivals.push(waiter);
  }

  #dequeue(owner: Owner): boolean {
    const waiter = this.#waiters.get(owner);
    if (waiter === undefined) return false;
    this.#waiters.delete(owner);
    this.#queue.splice(this.#queue.indexOf(waiter), 1);
    return true;
  }
}
