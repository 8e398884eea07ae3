// The stages of a reshard, as changes of the catalog. Each stage is one transaction on all shards, and the functions
// here are deterministic, so every shard computes the same catalog. docs/resharding.md describes the whole.

import { type Catalog, type Resharded, SLOT_COUNT, type Transfer } from './catalog.js';

export type Stage =
  | { readonly type: 'request'; readonly shards: number }
  /** Starts a transfer, in place of any other. `copiedRows` is the total so far. */
  | { readonly type: 'start'; readonly copiedRows: number }
  /** Gives the source's slots below this one to their new shards, or lets the new shards join. */
  | { readonly type: 'switch'; readonly below: number }
  /** Retires the surplus shards. With a `failure`, it leaves the shards and the slots as they are by now. */
  | { readonly type: 'finish'; readonly copiedRows: number; readonly failure?: Resharded['failure'] };

/** Returns undefined if the stage cannot follow this catalog. */
export function catalogAfterStage(catalog: Catalog, stage: Stage): Catalog | undefined {
  const version = catalog.version + 1;
  const { resharding, resharded = { opened: catalog.shards, switchedAt: 0 } } = catalog;
  if (resharding === undefined) {
    if (stage.type !== 'request') return undefined;
    const slots = spreadSlots(catalog.slots, stage.shards);
    const totalSlots = countDifferences(catalog.slots, slots);
    return {
      ...catalog,
      version,
      resharding: { id: version, from: catalog.shards, to: stage.shards, slots, totalSlots, copiedRows: 0 },
      resharded: { opened: Math.max(resharded.opened, stage.shards), switchedAt: resharded.switchedAt },
    };
  }
  const { transfer } = resharding;
  const next = nextTransfer(catalog);
  if (stage.type === 'start' && next) {
    const started = { ...resharding, copiedRows: stage.copiedRows, transfer: { ...next, id: version, below: 0 } };
    return { ...catalog, version, resharding: started };
  }
  if (stage.type === 'switch' && transfer && stage.below > transfer.below) {
    const { below } = stage;
    const switched = { ...catalog, version, resharding: { ...resharding, transfer: { ...transfer, below } } };
    if (transfer.tables === 'replicated')
      return below === SLOT_COUNT ? { ...switched, shards: resharding.to } : undefined;
    const slots = catalog.slots.map((shard, slot) =>
      slot < below ? (destinationsOf(catalog, slot)[0] ?? shard) : shard,
    );
    return { ...switched, slots, resharded: { ...resharded, switchedAt: version } };
  }
  if (stage.type === 'finish' && (stage.failure || !next)) {
    const shards = stage.failure ? catalog.shards : resharding.to;
    return {
      ...catalog,
      version,
      shards,
      resharding: undefined,
      resharded: { ...resharded, copiedRows: stage.copiedRows, failure: stage.failure },
    };
  }
  return undefined;
}

/** New shards get the replicated tables and join. Then each shard in turn hands over the slots that it is to lose. */
export function nextTransfer({ shards, slots, resharding }: Catalog): Pick<Transfer, 'source' | 'tables'> | undefined {
  if (resharding === undefined) return undefined;
  if (shards < resharding.to) return { source: 0, tables: 'replicated' };
  const source = slots.find((shard, slot) => shard !== resharding.slots[slot]);
  return source === undefined ? undefined : { source, tables: 'partitioned' };
}

/** The shards to which the transfer has yet to give a slot. Every row of a replicated table counts as in slot 0. */
export function destinationsOf({ shards, slots, resharding }: Catalog, slot: number): number[] {
  const transfer = resharding?.transfer;
  if (!resharding || !transfer) return [];
  if (transfer.tables === 'replicated') return Array.from({ length: resharding.to - shards }, (_, at) => shards + at);
  const destination = resharding.slots[slot] ?? transfer.source;
  return slots[slot] === transfer.source && destination !== transfer.source ? [destination] : [];
}

export function withoutTransfer(catalog: Catalog): Catalog {
  const { resharding } = catalog;
  return resharding?.transfer ? { ...catalog, resharding: { ...resharding, transfer: undefined } } : catalog;
}

export interface SlotProgress {
  /** The number of shards before and after the reshard. */
  readonly from: number;
  readonly to: number;
  /** Of the slots that change their shard, how many have, and how many there are. */
  readonly movedSlots: number;
  readonly totalSlots: number;
}

export function progressOf({ slots, resharding }: Catalog): SlotProgress | undefined {
  if (resharding === undefined) return undefined;
  const { from, to, totalSlots } = resharding;
  return { from, to, movedSlots: totalSlots - countDifferences(slots, resharding.slots), totalSlots };
}

/**
 * Assigns the slots to this many shards. Small integers are their own slots, so each run of that many slots gives every
 * shard one. Within that rule, a slot stays where it is if it can.
 */
export function spreadSlots(slots: readonly number[], shards: number): number[] {
  const spread: number[] = [];
  for (let start = 0; start < slots.length; start += shards) {
    const free = new Set(Array.from({ length: shards }, (_, shard) => shard));
    const kept = slots.slice(start, start + shards).map((shard) => (free.delete(shard) ? shard : undefined));
    const others = free.values();
    spread.push(...kept.map((shard) => shard ?? others.next().value ?? 0));
  }
  return spread;
}

function countDifferences(one: readonly number[], other: readonly number[]): number {
  return one.filter((shard, slot) => shard !== other[slot]).length;
}
