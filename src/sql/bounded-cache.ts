// Remembers what was made from a text of SQL. When the cache is full, the least recently used entry leaves.

import { LRUCache } from 'lru-cache';

const MIN_ENTRY_CHARACTERS = 250;
/** A syntax tree takes about a hundred bytes for each character of its text. */
const MAX_CHARACTERS = 500_000;

export class BoundedCache<Entry extends object> {
  readonly #make: (text: string) => Entry;
  readonly #entries: LRUCache<string, Entry>;

  /** A cache whose entries are much smaller than syntax trees can afford a larger `maxCharacters`. */
  constructor(make: (text: string) => Entry, maxCharacters = MAX_CHARACTERS) {
    this.#make = make;
    // A minimum size for each entry bounds their number too. With `max`, each new cache would allocate all its slots.
    this.#entries = new LRUCache({
      maxSize: maxCharacters,
      maxEntrySize: maxCharacters / 4,
      sizeCalculation: (_, text) => Math.max(text.length, MIN_ENTRY_CHARACTERS),
    });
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
