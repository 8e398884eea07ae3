// Sums that span shards. A shard's own sum() would round its part, or overflow where the whole does not. So a shard
// sends its exact part as text, and the client adds the parts and rounds once.

import type { Database } from 'better-sqlite3';
import { SprintError } from '../runtime/sprint-error.js';
import { calculation } from '../sql/calculator.js';
import { MERGED_SUMS, PARTIAL_SUM } from '../sql/syntax/functions.js';
import type { ExactValue } from '../sql/values.js';

/** Every double is a whole multiple of 2 to the minus this. */
const FRACTION_BITS = 1074;
const DOUBLE = new DataView(new ArrayBuffer(8));

let asNumber: ReturnType<typeof calculation> | undefined;

export function definePartialSum(sqlite: Database): void {
  define(
    sqlite,
    PARTIAL_SUM,
    (sum, value) => sum.add(value),
    (sum) => sum.encode(),
  );
}

export function defineMergedSums(sqlite: Database): void {
  const merge = (sum: ExactSum, part: ExactValue): void => (typeof part === 'string' ? sum.merge(part) : sum.add(part));
  define(sqlite, MERGED_SUMS.sum, merge, (sum) => sum.sum());
  define(sqlite, MERGED_SUMS.total, merge, (sum) => sum.total());
}

function define(
  sqlite: Database,
  name: string,
  step: (sum: ExactSum, value: ExactValue) => void,
  result: (sum: ExactSum) => ExactValue,
): void {
  sqlite.aggregate<ExactSum>(name, {
    safeIntegers: true,
    start: () => new ExactSum(),
    step: (sum, value: unknown) => step(sum, value as ExactValue),
    result,
  });
}

/** The sum is `#integers + #high + #low + #overflow`. Two doubles hold most sums of reals exactly, and are fast. */
class ExactSum {
  #kind: 'empty' | 'integer' | 'real' = 'empty';
  #integers = 0n;
  #high = 0;
  #low = 0;
  /** The reals that the two doubles could not take in, in units of the smallest double. */
  #overflow = 0n;
  /** The sum of the terms that are infinite. */
  #infinite = 0;

  add(value: ExactValue): void {
    if (typeof value === 'bigint') {
      if (this.#kind === 'empty') this.#kind = 'integer';
      this.#integers += value;
    } else if (typeof value === 'number') {
      this.#addReal(value);
    } else if (value !== null) {
      // SQLite decides which number a text or a blob counts as.
      asNumber ??= calculation('SELECT sum(?)');
      this.add(asNumber.get(value) as ExactValue);
    }
  }

  encode(): string | null {
    if (this.#kind === 'empty') return null;
    if (this.#kind === 'integer') return `${this.#integers}`;
    return [this.#integers, this.#overflow, this.#high, this.#low, this.#infinite].join(' ');
  }

  merge(encoded: string): void {
    const [integers = '0', overflow = '0', ...reals] = encoded.split(' ');
    this.add(BigInt(integers));
    this.#overflow += BigInt(overflow);
    for (const real of reals) this.#addReal(Number(real));
  }

  sum(): ExactValue {
    if (this.#kind !== 'integer') return this.#kind === 'empty' ? null : this.total();
    if (BigInt.asIntN(64, this.#integers) !== this.#integers) throw new SprintError('SQLITE_ERROR', 'integer overflow');
    return this.#integers;
  }

  total(): number {
    if (this.#infinite !== 0) return this.#infinite;
    if (this.#integers === 0n && this.#overflow === 0n) return this.#high + this.#low;
    const integers = this.#integers << BigInt(FRACTION_BITS);
    return fromUnits(integers + this.#overflow + toUnits(this.#high) + toUnits(this.#low));
  }

  #addReal(value: number): void {
    this.#kind = 'real';
    if (!Number.isFinite(value)) {
      this.#infinite += value;
      return;
    }
    // Knuth's two-sum gives what the first addition rounded away. The second addition must round nothing away.
    const high = this.#high + value;
    const taken = high - this.#high;
    const error = this.#high - (high - taken) + (value - taken);
    const low = this.#low + error;
    if (low - this.#low === error && low - error === this.#low) {
      this.#high = high;
      this.#low = low;
    } else {
      this.#overflow += toUnits(value);
    }
  }
}

function toUnits(value: number): bigint {
  DOUBLE.setFloat64(0, Math.abs(value));
  const bits = DOUBLE.getBigUint64(0);
  const [exponent, fraction] = [bits >> 52n, BigInt.asUintN(52, bits)];
  const units = exponent === 0n ? fraction : (fraction | (1n << 52n)) << (exponent - 1n);
  return value < 0 ? -units : units;
}

/** Rounds to the nearest double. The lowest bit that is kept stands for all those that are cut off. */
function fromUnits(units: bigint): number {
  if (units < 0n) return -fromUnits(-units);
  const cut = Math.max(4 * units.toString(16).length - 64, 0);
  const kept = units >> BigInt(cut);
  return Number(kept << BigInt(cut) === units ? kept : kept | 1n) * 2 ** (cut - FRACTION_BITS);
}
