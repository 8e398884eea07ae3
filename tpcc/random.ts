// Seeded random values, in the forms that clauses 2.1.6 and 4.3.2 of the TPC-C specification define.

const ALPHANUMERIC = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789';
const POOL_LENGTH = 1 << 16;
const pools = new Map<string, string>();

export class Random {
  #state = 0;

  /** The same seeds give the same values. */
  constructor(...seeds: readonly number[]) {
    for (const seed of seeds) {
      this.#state ^= seed;
      this.#state = this.#nextWord();
    }
  }

  /** A uniform integer from `least` to `most`, inclusive. */
  integer(least: number, most: number): number {
    return least + Math.floor((this.#nextWord() / 2 ** 32) * (most - least + 1));
  }

  percent(chance: number): boolean {
    return this.integer(1, 100) <= chance;
  }

  /** The specification's NURand(A, x, y), with its constant C. */
  nonUniform(spread: number, constant: number, least: number, most: number): number {
    return (((this.integer(0, spread) | this.integer(least, most)) + constant) % (most - least + 1)) + least;
  }

  pick<Item>(items: readonly Item[]): Item {
    const item = items[this.integer(0, items.length - 1)];
    if (item === undefined) throw new RangeError('There is nothing to pick from');
    return item;
  }

  shuffled<Item>(items: readonly Item[]): Item[] {
    return items
      .map((item) => ({ item, rank: this.#nextWord() }))
      .sort((first, second) => first.rank - second.rank)
      .map(({ item }) => item);
  }

  /** Returns a slice of one long random text, because drawing each character would dominate the time of a load. */
  text(shortest: number, longest: number, alphabet: string = ALPHANUMERIC): string {
    const length = this.integer(shortest, longest);
    const start = this.integer(0, POOL_LENGTH - length);
    return poolOf(alphabet).slice(start, start + length);
  }

  /** A Weyl sequence through MurmurHash3's finalizer. */
  #nextWord(): number {
    this.#state = (this.#state + 0x9e3779b9) | 0;
    let word = Math.imul(this.#state ^ (this.#state >>> 16), 0x85ebca6b);
    word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
    return (word ^ (word >>> 16)) >>> 0;
  }
}

function poolOf(alphabet: string): string {
  let pool = pools.get(alphabet);
  if (pool === undefined) {
    const random = new Random(alphabet.length);
    pool = Array.from({ length: POOL_LENGTH }, () => alphabet[random.integer(0, alphabet.length - 1)]).join('');
    pools.set(alphabet, pool);
  }
  return pool;
}

export function range(first: number, last: number): number[] {
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}
