// Drives one transfer: it passes the source's rows on to their destinations, and then switches the slots, a few at a time.
// Any step may fail and be repeated, for as long as the catalog has the transfer and the source has kept its notes.

import type { Gathered, ScanCursor } from '../../protocol/reshard-operations.js';
import { type Catalog, SLOT_COUNT, type Transfer } from '../../sql/catalog/catalog.js';
import { destinationsOf } from '../../sql/catalog/resharding.js';
import { type Ask, firstShards, onEach, type ReshardShards } from './shards.js';

/** One switch moves about this many rows, or else one slot. Tests lower it. */
export const SWITCH = { rows: 32_768 };

const STEPS_PER_PAGE = 4;
/** A page of a replicated table goes to every joining shard, and all its copies at once could overflow the client's queue. */
const MAX_SENDING_BYTES = 32 * 2 ** 20;

export class TransferDriver {
  readonly id: number;
  /** How many rows the scan has copied. */
  copiedRows = 0;
  readonly #shards: ReshardShards;
  readonly #source: number;
  #cursor: ScanCursor | undefined = { table: 0 };
  /** The latest pages that the destinations have committed. */
  #last: Pick<Gathered, 'sent' | 'stamp' | 'weights'> = { sent: 0, stamp: 0, weights: [] };
  /** The slots of the next switch lie below this one. It is kept, so that a repeated switch finds its rows prepared. */
  #below = 0;

  constructor(shards: ReshardShards, { id, source }: Pick<Transfer, 'id' | 'source'>) {
    this.#shards = shards;
    this.id = id;
    this.#source = source;
  }

  /** Takes the transfer one switch further. Returns false once nothing is left to switch or to sweep. */
  async advance(catalog: Catalog, transfer: Transfer): Promise<boolean> {
    const all = firstShards(Math.max(catalog.shards, catalog.resharding?.to ?? 0));
    const slots = [...catalog.slots.keys()].filter((slot) => destinationsOf(catalog, slot).length > 0);
    const copyIfNeeded = async (): Promise<unknown> => slots.length > 0 && this.#copyPage();
    if (transfer.below > 0) await this.#inSteps(all, (ask, shard) => ask(shard, { type: 'sweep' }), copyIfNeeded);
    if (slots.length === 0) return false;
    while (this.#cursor) await this.#copyPage();
    if (this.#below <= transfer.below) this.#below = this.#endOfBatch(slots);
    const below = this.#below;
    const destinations = new Set(slots.filter((slot) => slot < below).flatMap((slot) => destinationsOf(catalog, slot)));
    const prepare = { type: 'prepare', transfer: this.id, below, stamp: this.#last.stamp } as const;
    await this.#inSteps([...destinations], (ask, shard) => ask(shard, prepare), copyIfNeeded);
    while (!(await this.#copyPage()));
    await this.#switch(catalog, all, below);
    return true;
  }

  /** Returns whether the page had room for every changed row. */
  async #copyPage(): Promise<boolean> {
    const gathered = await this.#shards.write((ask) => this.#copy(ask, this.#last.sent));
    this.#last = gathered;
    this.#cursor = gathered.cursor;
    this.copiedRows = gathered.copiedRows;
    return gathered.isCaughtUp;
  }

  async #copy(ask: Ask, after: number): Promise<Gathered> {
    const transfer = this.id;
    const acknowledged = this.#last.sent;
    const gathered = await ask(this.#source, { type: 'gather', transfer, acknowledged, after, cursor: this.#cursor });
    const pages = new Map(gathered.pages.flatMap(([shards, page]) => shards.map((shard) => [shard, page] as const)));
    const shards = [...pages.keys()];
    const largestBytes = Math.max(1, ...gathered.pages.map(([, page]) => page.length));
    const atOnce = Math.ceil(MAX_SENDING_BYTES / largestBytes);
    while (shards.length > 0) {
      await onEach(shards.splice(0, atOnce), (shard) =>
        ask(shard, { type: 'receive', transfer, page: pages.get(shard) as Uint8Array }),
      );
    }
    return gathered;
  }

  /** While it holds every shard, no row changes and none is uncommitted, so the last pages complete the copy. */
  async #switch(catalog: Catalog, all: readonly number[], below: number): Promise<void> {
    this.#last = await this.#shards.stage(catalog, all.length, async (ask) => {
      let gathered = await this.#copy(ask, this.#last.sent);
      while (!gathered.isCaughtUp) gathered = await this.#copy(ask, gathered.sent);
      const handover = await ask(this.#source, { type: 'hand over', transfer: this.id, sent: gathered.sent });
      await onEach(all, (shard) => ask(shard, { type: 'advance', stage: { type: 'switch', below }, handover }));
      return gathered;
    });
  }

  /** Repeats a step on each shard until it is done there. The source's notes would pile up without `between`. */
  async #inSteps(
    shards: readonly number[],
    step: (ask: Ask, shard: number) => Promise<boolean>,
    between: () => Promise<unknown>,
  ): Promise<void> {
    for (let left = shards, round = 1; left.length > 0; round++) {
      const areDone = await this.#shards.read((ask) => onEach(left, (shard) => step(ask, shard)));
      left = left.filter((_, at) => !areDone[at]);
      if (round % STEPS_PER_PAGE === 0) await between();
    }
  }

  #endOfBatch(slots: readonly number[]): number {
    let rows = 0;
    for (const slot of slots) {
      const weight = this.#last.weights[slot] ?? 0;
      if (rows > 0 && weight > 0 && rows + weight > SWITCH.rows) return slot;
      rows += weight;
    }
    return SLOT_COUNT;
  }
}
