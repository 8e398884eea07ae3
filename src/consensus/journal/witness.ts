// An empty file beside the journal, whose name is a place that has been synced. Without it, a journal that
// lost its end, sync marks and all, would pass for one that was torn there. It may lag by any amount, so
// it is renamed seldom and never synced.

import type { Disk } from '../../runtime/disk.js';
import type { Place } from './record.js';

const PERIOD_MS = 1000;

export function witnessedPlaces(disk: Disk): (Place & { readonly name: string })[] {
  return disk.list().flatMap((name) => {
    const [, segment, offset] = /^synced-(\d+)-(\d+)$/.exec(name) ?? [];
    return offset === undefined ? [] : [{ name, segment: Number(segment), offset: Number(offset) }];
  });
}

export class Witness {
  readonly #disk: Disk;
  #name: string | undefined;
  #renamedMs = -Infinity;

  constructor(disk: Disk) {
    this.#disk = disk;
  }

  note({ segment, offset }: Place, nowMs: number): void {
    if (nowMs - this.#renamedMs < PERIOD_MS) return;
    const name = `synced-${segment}-${offset}`;
    const earlier = this.#name ?? witnessedPlaces(this.#disk)[0]?.name;
    if (earlier === undefined) this.#disk.open(name).close();
    else if (earlier !== name) this.#disk.rename(earlier, name);
    this.#name = name;
    this.#renamedMs = nowMs;
  }
}
