// Checks, before a reshard begins, that every shard will have room for its rows.

import type { ScanCursor, Survey } from '../../protocol/reshard-operations.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { firstShards, onEach, type ReshardShards } from './shards.js';

/** Throws LIMIT if a shard would pass its size limit once the slots are assigned as in `slots`. */
export async function checkRoom(shards: ReshardShards, catalog: Catalog, slots: readonly number[]): Promise<void> {
  const present = firstShards(catalog.shards);
  const surveys = await shards.read((ask) => onEach(present, (shard) => ask(shard, { type: 'survey' })));
  const limitBytes = Math.min(...surveys.map((survey) => survey.limitBytes));
  const bytesBySlot = new Map<number, number[]>();
  for (const shard of present) {
    const gained = [...slots.keys()].filter((slot) => slots[slot] === shard && catalog.slots[slot] !== shard);
    const sources = [...new Set(gained.map((slot) => catalog.slots[slot] ?? 0))];
    // The rows are read only if the sizes of whole shards leave a doubt.
    if (sum([shard, ...sources].map((each) => surveys[each]?.sizeBytes)) <= limitBytes || gained.length === 0) continue;
    for (const source of sources) {
      if (!bytesBySlot.has(source)) bytesBySlot.set(source, await measure(shards, source, surveys[source]));
    }
    // A shard may gain its new slots before it loses any of its own.
    const gainedBytes = sum(gained.map((slot) => bytesBySlot.get(catalog.slots[slot] ?? 0)?.[slot]));
    const sizeBytes = sum([surveys[shard]?.sizeBytes, gainedBytes]);
    if (sizeBytes <= limitBytes) continue;
    throw new SprintError(
      'LIMIT',
      `Shard ${shard} would grow to about ${megabytes(sizeBytes)} MB, past its limit of ${megabytes(limitBytes)} MB, so ` +
        'nothing was changed. Keep more shards, or delete rows first.',
    );
  }
}

/** Divides a shard's size, indexes included, among its slots in proportion to their rows' bytes. */
async function measure(shards: ReshardShards, shard: number, survey: Survey | undefined): Promise<number[]> {
  let bytesBySlot: readonly number[] = [];
  let unpartitionedBytes = 0;
  for (let next: ScanCursor | undefined = { table: 0 }; next; ) {
    const cursor: ScanCursor = next;
    const page = await shards.read((ask) => ask(shard, { type: 'measure', cursor }));
    bytesBySlot = page.bytesBySlot.map((bytes, slot) => bytes + (bytesBySlot[slot] ?? 0));
    unpartitionedBytes += page.unpartitionedBytes;
    next = page.cursor;
  }
  const scale = (survey?.sizeBytes ?? 0) / Math.max(1, sum(bytesBySlot) + unpartitionedBytes);
  return bytesBySlot.map((bytes) => bytes * scale);
}

function sum(numbers: readonly (number | undefined)[]): number {
  return numbers.reduce<number>((total, each) => total + (each ?? 0), 0);
}

function megabytes(bytes: number): number {
  return Math.round((10 * bytes) / 2 ** 20) / 10;
}
