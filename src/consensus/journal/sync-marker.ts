// The sync marker is an empty file beside the journal, whose name holds a position up to which the journal has been
// synced. Without it, a journal that lost its end together with its sync records would look as if a crash had torn it
// there. The marker may safely lag, so under load it is renamed seldom and not synced. It catches up when the journal
// becomes idle or closes.

import type { Disk } from '../../runtime/disk.js';
import type { Cancel, Clock, Runtime } from '../../runtime/runtime.js';
import type { JournalPosition } from './record.js';

/** The marker's name is up to date one period after the journal's last sync, and durable after two. */
const PERIOD_MS = 400;

/** The journal's methods that turn an error from the disk into a failure of the journal. */
interface Guards {
  guard(useDisk: () => void): void;
  unlessFailed(synced: () => void): (error?: Error) => void;
}

export function markedPositions(disk: Disk): (JournalPosition & { readonly name: string })[] {
  return disk.list().flatMap((name) => {
    const [, segment, offset] = /^synced-(\d+)-(\d+)$/.exec(name) ?? [];
    return offset === undefined ? [] : [{ name, segment: Number(segment), offset: Number(offset) }];
  });
}

export class SyncMarker {
  readonly #disk: Disk;
  readonly #clock: Clock;
  readonly #journal: Guards;
  #name: string | undefined;
  /** The latest synced position, until the file has been renamed to show it. */
  #position: JournalPosition | undefined;
  #cancelWait: Cancel | undefined;

  constructor({ disk, clock }: Runtime, journal: Guards) {
    this.#disk = disk;
    this.#clock = clock;
    this.#journal = journal;
  }

  advance(synced: JournalPosition): void {
    this.#position = synced;
    if (!this.#cancelWait) this.#onPeriod();
  }

  /** Renames the file at once, and syncs the folder. */
  flush(): void {
    if (!this.#cancelWait) return;
    this.stop();
    this.#rename();
    this.#disk.syncNames(this.#journal.unlessFailed(() => {}));
  }

  stop(): void {
    this.#cancelWait?.();
    this.#cancelWait = undefined;
  }

  #onPeriod(): void {
    if (!this.#position) {
      this.flush();
      return;
    }
    this.#rename();
    this.#cancelWait = this.#clock.after(PERIOD_MS, () => this.#journal.guard(() => this.#onPeriod()));
  }

  #rename(): void {
    if (!this.#position) return;
    const name = `synced-${this.#position.segment}-${this.#position.offset}`;
    const earlier = this.#name ?? markedPositions(this.#disk)[0]?.name;
    if (earlier === undefined) this.#disk.open(name).close();
    else if (earlier !== name) this.#disk.rename(earlier, name);
    this.#name = name;
    this.#position = undefined;
  }
}
