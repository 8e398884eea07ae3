// Gathers the records of one turn of the event loop, so that they share messages and instances.

import type { Clock } from '../../../runtime/runtime.js';
import { PAGE_BYTES } from '../../paxos/messages.js';

interface Valued {
  readonly value: Uint8Array;
}

/** Returns a function that takes items. `send` gets those of one turn, in lists that each fit in a message. */
export function batched<Item extends Valued>(clock: Clock, send: (items: Item[]) => void): (item: Item) => void {
  let gathered: Item[] = [];
  const flush = (): void => {
    const items = gathered;
    gathered = [];
    for (const page of splitBySize(items, PAGE_BYTES)) send(page);
  };
  return (item) => {
    if (gathered.push(item) === 1) clock.defer(flush);
  };
}

/** Joins consecutive records into as few as possible. A joined record has the other fields of its first part. */
export function joined<Item extends Valued>(records: readonly Item[], maxBytes: number): Item[] {
  return splitBySize(records, maxBytes).map((parts) =>
    parts.length === 1 ? parts[0] : { ...parts[0], value: Buffer.concat(parts.map(({ value }) => value)) },
  );
}

function splitBySize<Item extends Valued>(items: readonly Item[], maxBytes: number): [Item, ...Item[]][] {
  const lists: [Item, ...Item[]][] = [];
  let sizeBytes = 0;
  for (const item of items) {
    const list = lists.at(-1);
    sizeBytes += item.value.length;
    if (list && sizeBytes <= maxBytes) list.push(item);
    else {
      lists.push([item]);
      sizeBytes = item.value.length;
    }
  }
  return lists;
}
