// The messages that a group has delivered and its shards have not yet acknowledged. It is part of the replicated state,
// so a new leader can send them again, with the same positions.

import type { Delivery } from '../messages.js';
import type { Ordered, OrderedPart } from '../multicast.js';
import type { Receipt } from '../records.js';

/** With this many waiting for an incarnation, clients' messages to it are refused. */
export const FULL_MAILBOX = 2048;
/**
 * Messages that another group admitted cannot be refused, so past this many the oldest is dropped. Their shard has been
 * away for long. Holding up the channels instead would stop every other shard of the group.
 */
const MAX_MAILBOX = 4 * FULL_MAILBOX;

export interface Letter extends Delivery {
  readonly incarnation: number;
}

export interface MailboxesState {
  readonly delivered: number;
  readonly boxes: readonly (readonly [shard: number, letters: Letter[]])[];
}

export class Mailboxes {
  readonly #isOurs: (shard: number) => boolean;
  readonly #boxes: Map<number, Letter[]>;
  readonly #changed = new Set<number>();
  #delivered: number;

  constructor(isOurs: (shard: number) => boolean, saved?: MailboxesState) {
    this.#isOurs = isOurs;
    this.#boxes = new Map(saved?.boxes);
    this.#delivered = saved?.delivered ?? 0;
  }

  /** In the order of their positions, for all incarnations. */
  lettersFor(shard: number): readonly Letter[] {
    return this.#boxes.get(shard) ?? [];
  }

  isFull({ shard, incarnation }: OrderedPart): boolean {
    const letters = this.lettersFor(shard);
    if (letters.length < FULL_MAILBOX) return false;
    return letters.filter((letter) => letter.incarnation === incarnation).length >= FULL_MAILBOX;
  }

  add(message: Ordered): void {
    this.#address(this.#boxes, message, ++this.#delivered);
    for (const { shard } of message.parts) if (this.#isOurs(shard)) this.#changed.add(shard);
  }

  /** The letters that these messages will become, if they are the next to be added. */
  preview(messages: readonly Ordered[]): Map<number, Letter[]> {
    const boxes = new Map<number, Letter[]>();
    for (const [index, message] of messages.entries()) this.#address(boxes, message, this.#delivered + index + 1);
    return boxes;
  }

  /** Returns the shards that have got a letter since the last call. */
  takeChanged(): number[] {
    const shards = [...this.#changed];
    this.#changed.clear();
    return shards;
  }

  wouldShrink(receipt: Receipt): boolean {
    return this.lettersFor(receipt.shard).some((letter) => isSettled(letter, receipt));
  }

  acknowledge(receipt: Receipt): void {
    const left = this.lettersFor(receipt.shard).filter((letter) => !isSettled(letter, receipt));
    if (left.length > 0) this.#boxes.set(receipt.shard, left);
    else this.#boxes.delete(receipt.shard);
  }

  snapshot(): MailboxesState {
    return { delivered: this.#delivered, boxes: [...this.#boxes] };
  }

  #address(boxes: Map<number, Letter[]>, message: Ordered, position: number): void {
    for (const { shard, incarnation } of message.parts) {
      if (!this.#isOurs(shard)) continue;
      const letters = boxes.get(shard) ?? [];
      boxes.set(shard, letters);
      if (letters.push({ position, incarnation, message }) > MAX_MAILBOX) letters.shift();
    }
  }
}

/** A receipt also shows that all earlier incarnations have been replaced. */
function isSettled({ incarnation, position }: Letter, receipt: Receipt): boolean {
  return incarnation < receipt.incarnation || (incarnation === receipt.incarnation && position <= receipt.through);
}
