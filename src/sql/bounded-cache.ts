/** Remembers what was made from a text. The oldest entries leave when there are too many, or they are too long. */
export class BoundedCache<Entry> {
  readonly #entries = new Map<string, Entry>();
  readonly #make: (text: string) => Entry;
  #characters = 0;

  constructor(make: (text: string) => Entry) {
    this.#make = make;
  }

  get(text: string): Entry {
    const known = this.#entries.get(text);
    if (known !== undefined) return known;
    const entry = this.#make(text);
    if (text.length > MAX_CHARACTERS / 4) return entry;
    this.#entries.set(text, entry);
    this.#characters += text.length;
    if (this.#entries.size > MAX_ENTRIES || this.#characters > MAX_CHARACTERS) this.#evictHalf();
    return entry;
  }

  clear(): void {
    this.#entries.clear();
    this.#characters = 0;
  }

  /** Half at a time, since finding a Map's first entry after each of many deletions takes quadratic time. */
  #evictHalf(): void {
    for (const text of this.#entries.keys()) {
      if (this.#entries.size <= MAX_ENTRIES / 2 && this.#characters <= MAX_CHARACTERS / 2) return;
      this.#entries.delete(text);
      this.#characters -= text.length;
    }
  }
}

const MAX_ENTRIES = 2000;

/** A syntax tree takes about a hundred bytes for each character of its text. */
const MAX_CHARACTERS = 500_000;
