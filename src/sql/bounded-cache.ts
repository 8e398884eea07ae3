// Remembers what was made from a text of SQL. When the cache is full, the least recently used entry leaves.

import { LRUCache } from 'lru-cache';

const MAX_ENTRIES = 2000;
/** A syntax tree takes about a hundred bytes for each character of its text. */
const MAX_CHARACTERS = 500_000;

export class BoundedCache<Entry extends object> {
  readonly #make: (text: string) => Entry;
  // Giving each entry a minimum size bounds their number too. With `max`, each new cache would allocate all its slots
  // at once.
  readonly #entries = new LRUCache<string, Entry>({
    maxSize: MAX_CHARACTERS,
    maxEntrySize: MAX_CHARACTERS / 4,
    sizeCalculation: (_, text) => Math.max(text.length, MAX_CHARACTERS / MAX_ENTRIES),
  });

  constructor(make: (text: string) => Entry) {
    this.#make = make;
  }

  get(text: string): Entry {
    let entry = this.#entries.get(text);
    if (entry === undefined) {
      entry = this.#make(text);
      this.#entries.set(text, entry);
    }
    return entry;
  }

  clear(): void {
    this.#entries.clear();
  }
}
