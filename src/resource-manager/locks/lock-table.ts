// Records who holds which locks on a shard, and finds conflicts. There are three levels. Every holder has a lock on the
// shard itself, which is shared unless it asked for an exclusive one. Below that are locks on whole tables, and on
// partition keys within a table. Each of those is held for one or more lock scopes: sets of rows and columns.

import { conflict, type LockScope, READS_ALL, WRITES_ALL } from '../../sql/analysis/lock-scope.js';
import type { Key } from '../../sql/values.js';

/** A transaction that holds this many keys locks whole tables from then on. */
const MAX_KEYS_HELD = 100_000;
/** A transaction that holds this many lock scopes locks all the rows and columns of its keys from then on. */
const MAX_SCOPES_HELD = 256;
/** With more holders on a table, looking up a key is quicker than looking at each of them. */
const FEW_HOLDERS = 8;

export interface TableRequest {
  readonly table: string;
  /** The partition keys to lock. Undefined means the whole table. */
  readonly keys: readonly Key[] | undefined;
  readonly scope: LockScope;
}

/** The locks that one operation needs. */
export interface LockRequest {
  readonly exclusive: boolean;
  readonly tables: readonly TableRequest[];
}

type Lock<Holder> = Map<Holder, LockScope[]>;

interface TableLocks<Holder> {
  readonly whole: Lock<Holder>;
  /** The holders of a lock on any key of the table, which a request for the whole table has to check. */
  readonly part: Lock<Holder>;
  readonly keys: Map<Key, Lock<Holder>>;
}

interface Holdings {
  readonly keysByTable: Map<string, Key[]>;
  keyCount: number;
  scopeCount: number;
  writes: boolean;
}

/** A lock on some keys of a table, or without `keys` on all of it, or without `table` on the whole shard. */
export interface LockSummary {
  readonly table?: string;
  readonly keys?: readonly Key[] | undefined;
  readonly writes: boolean;
}

/** A table and a key, as far as they are known, at which a request conflicts with another transaction. */
export interface Place {
  readonly table?: string | undefined;
  readonly key?: Key | undefined;
}

export function combine(first: LockRequest, second: LockRequest): LockRequest {
  return { exclusive: first.exclusive || second.exclusive, tables: [...first.tables, ...second.tables] };
}

export function overlap(first: LockRequest, second: LockRequest): boolean {
  if (first.exclusive || second.exclusive) return true;
  return first.tables.some((one) =>
    second.tables.some(
      (other) => one.table === other.table && conflict(one.scope, other.scope) && keysOverlap(one.keys, other.keys),
    ),
  );
}

function keysOverlap(first: readonly Key[] | undefined, second: readonly Key[] | undefined): boolean {
  if (first === undefined || second === undefined) return true;
  if (first.length * second.length < 64) return first.some((key) => second.includes(key));
  const seen = new Set(first);
  return second.some((key) => seen.has(key));
}

export class LockTable<Holder> {
  readonly #holders = new Map<Holder, Holdings>();
  readonly #tables = new Map<string, TableLocks<Holder>>();
  #exclusive: Holder | undefined;

  get isEmpty(): boolean {
    return this.#holders.size === 0;
  }

  writes(holder: Holder): boolean {
    return this.#holders.get(holder)?.writes ?? false;
  }

  /** Whether any transaction holds a lock that a request for these tables could conflict with. */
  covers(tables: readonly string[]): boolean {
    for (const table of tables) if (this.#tables.has(table)) return true;
    return this.#exclusive !== undefined;
  }

  /** A quick test for the absence of conflicts. It ignores keys, so it may say no where `blockers` would find none. */
  isClear(table: string, scope: LockScope): boolean {
    const locks = this.#tables.get(table);
    if (this.#exclusive !== undefined) return false;
    if (locks === undefined) return true;
    if (locks.whole.size > 0 || locks.part.size > FEW_HOLDERS) return false;
    for (const scopes of locks.part.values()) if (conflictsWithAny(scopes, scope)) return false;
    return true;
  }

  /** Once this is false, the holder's requests must be for `READS_ALL` or `WRITES_ALL`. */
  hasRoomForScopes(holder: Holder): boolean {
    return this.#exclusive !== holder && (this.#holders.get(holder)?.scopeCount ?? 0) < MAX_SCOPES_HELD;
  }

  /** Widens a request to whole tables if the holder already has too many keys. */
  escalate(holder: Holder, request: LockRequest): LockRequest {
    if ((this.#holders.get(holder)?.keyCount ?? 0) < MAX_KEYS_HELD) return request;
    return { exclusive: request.exclusive, tables: request.tables.map((table) => ({ ...table, keys: undefined })) };
  }

  /** The other holders whose locks conflict with a request. A holder may be listed twice. */
  blockers(requester: Holder, request: LockRequest): Holder[] {
    if (this.#exclusive !== undefined) return this.#exclusive === requester ? [] : [this.#exclusive];
    if (request.exclusive) return [...this.#holders.keys()].filter((holder) => holder !== requester);
    const found: Holder[] = [];
    for (const { table, keys, scope } of request.tables) {
      const locks = this.#tables.get(table);
      if (locks === undefined) continue;
      addConflicts(found, locks.whole, requester, scope);
      if (keys === undefined) addConflicts(found, locks.part, requester, scope);
      else for (const key of keys) addConflicts(found, locks.keys.get(key), requester, scope);
    }
    return found;
  }

  /** Where one of a request's `blockers` is in its way. */
  placeOfConflict(holder: Holder, request: LockRequest): Place {
    if (request.exclusive || this.#exclusive === holder) return {};
    for (const { table, keys, scope } of request.tables) {
      const locks = this.#tables.get(table);
      const isInTheWay = (lock: Lock<Holder> | undefined): boolean => conflictsWithAny(lock?.get(holder) ?? [], scope);
      if (isInTheWay(locks?.whole)) return { table, key: keys?.[0] };
      const candidates = keys ?? this.#holders.get(holder)?.keysByTable.get(table);
      const key = candidates?.find((each) => isInTheWay(locks?.keys.get(each)));
      if (key !== undefined) return { table, key };
    }
    return {};
  }

  /** Every lock but the shared one on the shard, which all holders have. */
  *list(): Generator<[Holder, LockSummary]> {
    if (this.#exclusive !== undefined) yield [this.#exclusive, { writes: true }];
    for (const [holder, { keysByTable }] of this.#holders) {
      const writes = (lock: Lock<Holder> | undefined): boolean =>
        !!lock?.get(holder)?.some((scope) => scope.writes !== 0);
      for (const [table, held] of keysByTable) {
        const locks = this.#tables.get(table);
        if (locks?.whole.has(holder)) yield [holder, { table, writes: writes(locks.whole) }];
        yield [holder, { table, keys: held.filter((key) => writes(locks?.keys.get(key))), writes: true }];
        yield [holder, { table, keys: held.filter((key) => !writes(locks?.keys.get(key))), writes: false }];
      }
    }
  }

  grant(holder: Holder, request: LockRequest): void {
    const holdings = obtain(this.#holders, holder, () => ({
      keysByTable: new Map(),
      keyCount: 0,
      scopeCount: 0,
      writes: false,
    }));
    if (request.exclusive) this.#exclusive = holder;
    holdings.writes ||= request.exclusive;
    for (const { table, keys, scope } of request.tables) {
      const locks = obtain(this.#tables, table, () => ({ whole: new Map(), part: new Map(), keys: new Map() }));
      const heldKeys = obtain(holdings.keysByTable, table, (): Key[] => []);
      holdings.writes ||= scope.writes !== 0;
      if (scope !== READS_ALL && scope !== WRITES_ALL) holdings.scopeCount += keys?.length || 1;
      hold(keys === undefined ? locks.whole : locks.part, holder, scope);
      for (const key of keys ?? []) {
        const lock = obtain(locks.keys, key, () => new Map());
        if (!lock.has(holder)) {
          heldKeys.push(key);
          holdings.keyCount++;
        }
        hold(lock, holder, scope);
      }
    }
  }

  /** Releases all the holder's locks, and returns whether it had any. */
  release(holder: Holder): boolean {
    const holdings = this.#holders.get(holder);
    if (holdings === undefined) return false;
    this.#holders.delete(holder);
    if (this.#exclusive === holder) this.#exclusive = undefined;
    for (const [table, keys] of holdings.keysByTable) {
      const locks = this.#tables.get(table);
      if (locks === undefined) continue;
      locks.whole.delete(holder);
      locks.part.delete(holder);
      for (const key of keys) {
        const lock = locks.keys.get(key);
        if (lock?.delete(holder) && lock.size === 0) locks.keys.delete(key);
      }
      if (locks.whole.size === 0 && locks.part.size === 0) this.#tables.delete(table);
    }
    return true;
  }
}

function addConflicts<Holder>(
  found: Holder[],
  lock: Lock<Holder> | undefined,
  requester: Holder,
  scope: LockScope,
): void {
  if (lock === undefined || lock.size === 0) return;
  for (const [holder, scopes] of lock) {
    if (holder !== requester && conflictsWithAny(scopes, scope)) found.push(holder);
  }
}

function conflictsWithAny(scopes: readonly LockScope[], scope: LockScope): boolean {
  for (const held of scopes) if (conflict(held, scope)) return true;
  return false;
}

function hold<Holder>(lock: Lock<Holder>, holder: Holder, scope: LockScope): void {
  const scopes = lock.get(holder);
  if (scopes === undefined) lock.set(holder, [scope]);
  else if (!scopes.includes(scope)) scopes.push(scope);
}

function obtain<Name, Entry>(map: Map<Name, Entry>, name: Name, create: () => NoInfer<Entry>): Entry {
  let entry = map.get(name);
  if (entry === undefined) {
    entry = create();
    map.set(name, entry);
  }
  return entry;
}
