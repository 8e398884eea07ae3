// Maps each instance of a log to the location of its value in the journal, using twelve bytes for each instance.

import type { Location } from '../journal/record.js';

const BLOCK_INSTANCES = 256;
const FIELDS = 3;

export class ValueIndex {
  readonly #blocks = new Map<number, Uint32Array>();
  #bytes = 0;

  /** The total size of the records that the index points to. */
  get bytes(): number {
    return this.#bytes;
  }

  get(instance: number): Location | undefined {
    const block = this.#blocks.get(Math.floor(instance / BLOCK_INSTANCES));
    const at = (instance % BLOCK_INSTANCES) * FIELDS;
    const length = block?.[at + 2];
    return length ? { segment: block[at] ?? 0, offset: block[at + 1] ?? 0, length } : undefined;
  }

  set(instance: number, { segment, offset, length }: Location): void {
    const number = Math.floor(instance / BLOCK_INSTANCES);
    let block = this.#blocks.get(number);
    if (!block) {
      block = new Uint32Array(BLOCK_INSTANCES * FIELDS);
      this.#blocks.set(number, block);
    }
    const at = (instance % BLOCK_INSTANCES) * FIELDS;
    this.#bytes += length - (block[at + 2] ?? 0);
    block[at] = segment;
    block[at + 1] = offset;
    block[at + 2] = length;
  }

  delete(instance: number): void {
    if (this.get(instance)) this.set(instance, { segment: 0, offset: 0, length: 0 });
  }

  forgetBelow(floor: number): void {
    for (const [number, block] of this.#blocks) {
      const forgotten = Math.min(floor - number * BLOCK_INSTANCES, BLOCK_INSTANCES);
      if (forgotten <= 0) continue;
      for (let slot = 0; slot < forgotten; slot++) this.#bytes -= block[slot * FIELDS + 2] ?? 0;
      if (forgotten === BLOCK_INSTANCES) this.#blocks.delete(number);
      else block.fill(0, 0, forgotten * FIELDS);
    }
  }

  forEach(visit: (instance: number, segment: number, length: number) => void): void {
    for (const [number, block] of this.#blocks) {
      for (let slot = 0; slot < BLOCK_INSTANCES; slot++) {
        const length = block[slot * FIELDS + 2];
        if (length) visit(number * BLOCK_INSTANCES + slot, block[slot * FIELDS] ?? 0, length);
      }
    }
  }
}
