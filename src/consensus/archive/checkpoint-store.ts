// Stores the archive's files on one log node's disk, and records in the journal which file is the latest of each name.
//
// A crash never leaves a journal record without its file: a file is synced before its record is appended, and is
// deleted only after the record of its successor has been synced. A file without a record is deleted at the next start.

import type { DiskFile } from '../../runtime/disk.js';
import { CHUNK_BYTES, type ChunkSink, isIntact } from '../../runtime/file-transfer.js';
import type { Cancel } from '../../runtime/runtime.js';
import type { Head } from '../journal/record.js';
import type { LogNodeContext } from '../log-node/context.js';
import type { ArchiveEntry } from './archive.js';
import type { ListedEntry } from './messages.js';

const PREFIX = 'archive-';
/** A file is synced in steps, because one sync of a whole large file would delay the journal's syncs. */
const SYNC_EVERY_BYTES = 16 << 20;
/** A replaced file is kept for this long after its last read, so that a download in progress can finish. */
const LINGER_MS = 3000;
/** Checking this many chunks takes a few milliseconds. */
const CHECKED_CHUNKS_PER_TURN = 8;

interface Copy {
  readonly entry: ArchiveEntry;
  /** Undefined once the copy is known to be damaged. */
  file: DiskFile | undefined;
  /** When another node last read from the file. */
  readMs: number;
  /**
   * How many journal records have named this file. If the number rises while `sweep` waits for a sync, that sync does
   * not cover the newest record, and the file must stay.
   */
  records: number;
}

export class CheckpointStore {
  readonly #context: LogNodeContext;
  readonly #entries = new Map<string, ArchiveEntry>();
  /** The files on this disk, by content id. */
  readonly #copies = new Map<string, Copy>();
  readonly #incoming = new Set<DiskFile>();
  readonly #unscrubbed: { readonly content: string; chunk: number }[] = [];
  #cancelCheck: Cancel | undefined;

  constructor(context: LogNodeContext) {
    this.#context = context;
  }

  get names(): string[] {
    return [...this.#entries.keys()].sort();
  }

  get sizeBytes(): number {
    return [...this.#copies.values()].reduce((bytes, { file }) => bytes + (file?.sizeBytes ?? 0), 0);
  }

  get isChecking(): boolean {
    return this.#cancelCheck !== undefined;
  }

  replay(head: Head): void {
    if (head[0] !== 'file') return;
    const entry = head[1] as ArchiveEntry;
    this.#entries.set(entry.name, detached(entry));
  }

  copyForward(): void {
    for (const entry of this.#entries.values()) this.#context.journal.append(['file', entry]);
  }

  /** Opens the recorded files, and deletes all others. Call it once the replayed journal has been synced. */
  open(): void {
    const { disk } = this.#context.runtime;
    const names = new Set(disk.list().filter((name) => name.startsWith(PREFIX)));
    for (const entry of this.#entries.values()) {
      if (this.#copies.has(entry.content)) continue;
      const file = names.delete(PREFIX + entry.content) ? disk.open(PREFIX + entry.content) : undefined;
      const copy = { entry, file, readMs: -Infinity, records: 0 };
      this.#copies.set(entry.content, copy);
      if (file?.sizeBytes !== entry.sizeBytes) this.#quarantine(copy, file?.sizeBytes ?? 0);
    }
    for (const name of names) disk.remove(name);
  }

  /** The latest entry of a name, and whether this node's copy of its file is damaged. */
  holding(name: string): ListedEntry | undefined {
    const entry = this.#entries.get(name);
    return entry && { entry, damaged: !this.has(entry.content) };
  }

  has(content: string): boolean {
    return this.#copies.get(content)?.file !== undefined;
  }

  readChunk(content: string, chunk: number): Uint8Array | undefined {
    const copy = this.#copies.get(content);
    if (!copy) return undefined;
    copy.readMs = this.#context.runtime.clock.nowMs();
    return this.#read(copy, chunk);
  }

  /**
   * Makes the entry the latest of its name, unless a higher version is recorded. An entry whose file is not on this
   * disk counts as damaged.
   */
  record(entry: ArchiveEntry): void {
    const { journal } = this.#context;
    if (entry.version < (this.#entries.get(entry.name)?.version ?? 0)) return;
    this.#entries.set(entry.name, detached(entry));
    const copy = this.#copies.get(entry.content);
    if (copy) copy.records++;
    journal.append(['file', entry]);
    journal.compact();
    this.sweep();
  }

  /**
   * Returns a sink that writes a new file. `done` is told whether the file is durable, and should then call `record`.
   */
  receive(entry: ArchiveEntry, done: (kept: boolean) => void): ChunkSink {
    const { journal, runtime } = this.#context;
    const name = PREFIX + entry.content;
    let file: DiskFile | undefined;
    let unsyncedBytes = 0;
    const opened = (): DiskFile => {
      file ??= runtime.disk.open(name);
      this.#incoming.add(file);
      return file;
    };
    const keep = (kept: DiskFile): void => {
      this.#incoming.delete(kept);
      this.#copies.set(entry.content, { entry, file: kept, readMs: -Infinity, records: 0 });
      runtime.meter.count('archive_files_stored');
      done(true);
    };
    const discard = (partial: DiskFile): void => {
      this.#incoming.delete(partial);
      partial.close();
      runtime.disk.remove(name);
      done(false);
    };
    return {
      write: (chunk, next) =>
        journal.guard(() => {
          opened().append([chunk]);
          unsyncedBytes += chunk.length;
          if (unsyncedBytes < SYNC_EVERY_BYTES) next();
          else {
            unsyncedBytes = 0;
            opened().sync(journal.unlessFailed(next));
          }
        }),
      end: (whole) =>
        journal.guard(() => {
          if (!whole) discard(opened());
          else
            opened().sync(
              journal.unlessFailed(() => runtime.disk.syncNames(journal.unlessFailed(() => keep(opened())))),
            );
        }),
    };
  }

  /** Deletes the files that are neither the latest of a name nor being read. */
  sweep(): void {
    const { journal, runtime } = this.#context;
    const isUnused = ({ entry, readMs }: Copy): boolean =>
      this.#entries.get(entry.name)?.content !== entry.content && runtime.clock.nowMs() - readMs > LINGER_MS;
    for (const copy of [...this.#copies.values()].filter(isUnused)) {
      const { records } = copy;
      journal.afterSync(() => {
        if (this.#copies.get(copy.entry.content) !== copy || !isUnused(copy) || copy.records !== records) return;
        this.#copies.delete(copy.entry.content);
        journal.guard(() => this.#remove(copy));
      });
    }
  }

  /**
   * Verifies one more chunk, so that repeated calls cover all files. Otherwise the file of an idle shard might go
   * unread for months, and its damage unnoticed.
   */
  scrub(): void {
    if (this.#unscrubbed.length === 0) this.#startScrubbing();
    this.#scrubChunk();
  }

  /** Verifies every file, as fast as the node's other work allows. */
  checkAll(): void {
    const check = (): void => {
      for (let left = CHECKED_CHUNKS_PER_TURN; left > 0; left--) this.#scrubChunk();
      this.#cancelCheck = this.#unscrubbed.length > 0 ? this.#context.runtime.clock.after(0, check) : undefined;
    };
    this.#startScrubbing();
    check();
  }

  close(): void {
    this.#cancelCheck?.();
    for (const file of this.#incoming) file.close();
    for (const { file } of this.#copies.values()) file?.close();
    this.#incoming.clear();
    this.#copies.clear();
  }

  #startScrubbing(): void {
    for (const content of this.#copies.keys()) this.#unscrubbed.push({ content, chunk: 0 });
  }

  #scrubChunk(): void {
    const next = this.#unscrubbed.at(-1);
    const copy = next && this.#copies.get(next.content);
    if (!copy || !this.#read(copy, next.chunk++)) this.#unscrubbed.pop();
  }

  #read(copy: Copy, chunk: number): Uint8Array | undefined {
    const { entry, file } = copy;
    if (!file || chunk >= entry.checksums.length) return undefined;
    let intact: Uint8Array | undefined;
    this.#context.journal.guard(() => {
      const bytes = file.read(chunk * CHUNK_BYTES, CHUNK_BYTES);
      if (isIntact(entry, chunk, bytes)) intact = bytes;
      else this.#quarantine(copy, chunk * CHUNK_BYTES);
    });
    return intact;
  }

  /**
   * Takes a damaged file out of use. It is renamed rather than deleted: if it was the last copy, an operator may still
   * save most of it.
   */
  #quarantine(copy: Copy, offset: number): void {
    const { disk, logger, meter } = this.#context.runtime;
    const name = PREFIX + copy.entry.content;
    const fault = copy.file ? `is damaged at offset ${offset}` : 'is missing';
    logger.error({ name: copy.entry.name }, `The checkpoint file ${disk.describe(name)} ${fault}`);
    meter.count('archive_damage');
    if (!copy.file) return;
    copy.file.close();
    copy.file = undefined;
    disk.rename(name, `damaged-archive-${Buffer.from(copy.entry.name).toString('hex').slice(0, 100)}`);
  }

  #remove({ entry, file }: Copy): void {
    if (!file) return;
    file.close();
    this.#context.runtime.disk.remove(PREFIX + entry.content);
  }
}

/**
 * Copies the entry's metadata, which would otherwise keep alive the whole frame or journal segment that it arrived in.
 */
function detached(entry: ArchiveEntry): ArchiveEntry {
  return { ...entry, metadata: new Uint8Array(entry.metadata) };
}
