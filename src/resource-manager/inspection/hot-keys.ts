// Finds the partition keys that a node's statements use most, for `sprintdb_hot_keys`. Lock waits are all counted.
// Accesses are sampled, the more sparsely the busier the node is, so that counting costs it little.

import type { NodeRows } from '../../protocol/inspection-messages.js';
import type { Key } from '../../sql/values.js';
import { detached } from './statement-usage.js';

/** The counts cover the present period and the one before it. */
const PERIOD_MS = 60_000;
const MAX_KEYS = 1000;
const MAX_KEY_CHARACTERS = 200;
/** The distance between samples starts at one step each second, and grows by one after this many steps and keys. */
const SAMPLES_PER_STRIDE = 32;
/** When keys have to be forgotten, a lock wait weighs as much as this many accesses. */
const WAIT_WEIGHT = 100;

interface Heat {
  readonly table: string;
  readonly key: Key | null;
  shard: number;
  accesses: number;
  waits: number;
  /** The parts of the two counts that come from the earlier period. */
  oldAccesses: number;
  oldWaits: number;
}

export class HotKeys {
  readonly #tables = new Map<string, Map<Key | null, Heat>>();
  #size = 0;
  #period = 0;
  #secondEndsMs = 0;
  #samples = 0;
  #skipped = 0;

  /** Call it once for each step. Returns how many steps this one stands for, which is 0 unless it is to be counted. */
  sample(nowMs: number): number {
    if (nowMs >= this.#secondEndsMs) {
      this.#secondEndsMs = nowMs + 1000;
      this.#samples = 0;
      this.#skipped = 0;
      this.#age(nowMs);
    }
    const weight = ++this.#skipped;
    if (weight * SAMPLES_PER_STRIDE <= this.#samples) return 0;
    this.#samples++;
    this.#skipped = 0;
    return weight;
  }

  access(shard: number, table: string, key: Key, weight: number): void {
    this.#samples++;
    this.#heatOf(shard, table, key).accesses += weight;
  }

  /** A wait for a whole table has no key. */
  wait(shard: number, table: string, key: Key | null): void {
    this.#heatOf(shard, table, key).waits++;
  }

  rows(nowMs: number): NodeRows['sprintdb_hot_keys'][] {
    this.#age(nowMs);
    return this.#all.map(({ table, key, shard, accesses, waits }) => [table, key, shard, accesses, waits]);
  }

  get #all(): Heat[] {
    return [...this.#tables.values()].flatMap((keys) => [...keys.values()]);
  }

  #heatOf(shard: number, table: string, whole: Key | null): Heat {
    const short = shortKey(whole);
    const known = this.#tables.get(table)?.get(short);
    if (known !== undefined) {
      known.shard = shard;
      return known;
    }
    if (this.#size >= MAX_KEYS) {
      const scoreOf = ({ accesses, waits }: Heat): number => accesses + WAIT_WEIGHT * waits;
      const coldestFirst = this.#all.sort((one, other) => scoreOf(one) - scoreOf(other));
      for (const cold of coldestFirst.slice(0, MAX_KEYS / 2)) this.#forget(cold);
    }
    const key = typeof short === 'string' ? detached(short) : short;
    const heat = { table, key, shard, accesses: 0, waits: 0, oldAccesses: 0, oldWaits: 0 };
    this.#tables.set(table, (this.#tables.get(table) ?? new Map()).set(key, heat));
    this.#size++;
    return heat;
  }

  #age(nowMs: number): void {
    const period = Math.floor(nowMs / PERIOD_MS);
    if (period === this.#period) return;
    for (const heat of this.#all) {
      heat.accesses -= heat.oldAccesses;
      heat.waits -= heat.oldWaits;
      heat.oldAccesses = heat.accesses;
      heat.oldWaits = heat.waits;
      if (period > this.#period + 1 || heat.accesses + heat.waits === 0) this.#forget(heat);
    }
    this.#period = period;
  }

  #forget({ table, key }: Heat): void {
    const keys = this.#tables.get(table);
    if (keys?.delete(key) && keys.size === 0) this.#tables.delete(table);
    this.#size--;
  }
}

export function shortKey(key: Key | null): Key | null {
  return typeof key === 'string' && key.length > MAX_KEY_CHARACTERS ? key.slice(0, MAX_KEY_CHARACTERS) : key;
}
