/** The instances of a log that are known to be decided: all those below `below`, and a few beyond it. */
export class DecidedPrefix {
  #below: number;
  readonly #beyond = new Set<number>();

  constructor(below: number) {
    this.#below = below;
  }

  get below(): number {
    return this.#below;
  }

  has(instance: number): boolean {
    return instance < this.#below || this.#beyond.has(instance);
  }

  add(instance: number): void {
    if (instance === this.#below) this.#below++;
    else if (instance > this.#below) this.#beyond.add(instance);
    this.#advance();
  }

  addBelow(below: number): void {
    if (below <= this.#below) return;
    this.#below = below;
    for (const instance of this.#beyond) if (instance < below) this.#beyond.delete(instance);
    this.#advance();
  }

  #advance(): void {
    while (this.#beyond.delete(this.#below)) this.#below++;
  }
}
