import { isSame } from '../../paxos/pick.js';

/** The values that several senders have named for one cell. Each sender names one. */
export class Poll<Sender> {
  readonly #named = new Map<Sender, Uint8Array>();
  readonly #counts: (sender: Sender) => boolean;

  /** `counts` says whether a sender's value still counts. */
  constructor(counts: (sender: Sender) => boolean = () => true) {
    this.#counts = counts;
  }

  /** The values that count, one for each sender. */
  get values(): Uint8Array[] {
    return [...this.#named].flatMap(([sender, value]) => (this.#counts(sender) ? [value] : []));
  }

  /** Returns false if the sender had already named a value. */
  add(sender: Sender, value: Uint8Array): boolean {
    if (this.#named.has(sender)) return false;
    this.#named.set(sender, value);
    return true;
  }

  /** Whether `quorum` senders have named this value. */
  has(value: Uint8Array, quorum: number): boolean {
    const { values } = this;
    return values.length >= quorum && supportOf(value, values) >= quorum;
  }

  /** Whether no value can win any more, whatever the rest of the `senders` name. */
  isSplit(quorum: number, senders: number): boolean {
    const { values } = this;
    return values.every((value) => supportOf(value, values) + senders - values.length < quorum);
  }
}

function supportOf(value: Uint8Array, values: readonly Uint8Array[]): number {
  let support = 0;
  for (const other of values) if (isSame(other, value)) support++;
  return support;
}
