// Seeded randomness (sfc32): the same seed and label always give the same numbers.

import { crc32 } from 'node:zlib';

export class SimulatedRandom {
  #state;

  /** Different labels give independent streams, so a draw in one does not shift another. */
  constructor(seed, label = '') {
    this.#state = Int32Array.of(0x9e3779b9, crc32(label), seed, 1);
    for (let round = 0; round < 15; round++) this.next();
  }

  /** At least 0 and below 1. */
  next() {
    const state = this.#state;
    const sum = (state[0] + state[1] + state[3]++) | 0;
    state[0] = state[1] ^ (state[1] >>> 9);
    state[1] = state[2] + (state[2] << 3);
    state[2] = ((state[2] << 21) | (state[2] >>> 11)) + sum;
    return (sum >>> 0) / 2 ** 32;
  }

  between(low, high) {
    return low + this.next() * (high - low);
  }

  /** Both ends included. */
  integer(low, high) {
    return Math.floor(this.between(low, high + 1));
  }

  chance(probability) {
    return probability > 0 && this.next() < probability;
  }

  pick(items) {
    return items[this.integer(0, items.length - 1)];
  }

  /** Up to `count` different items, in a random order. */
  sample(items, count) {
    const left = [...items];
    return Array.from({ length: Math.min(count, left.length) }, () => left.splice(this.next() * left.length, 1)[0]);
  }

  /** One key of `{ name: weight }`. */
  weighted(weights) {
    const entries = Object.entries(weights);
    let left = this.next() * entries.reduce((total, [, weight]) => total + weight, 0);
    for (const [name, weight] of entries) {
      left -= weight;
      if (left < 0) return name;
    }
    throw new Error('No choice has any weight');
  }

  /** A duration given as a number or as `[low, high]`. */
  duration(range) {
    return typeof range === 'number' ? range : this.between(range[0], range[1]);
  }
}
