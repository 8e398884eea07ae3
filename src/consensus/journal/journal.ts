// A log node's write-ahead journal: checksummed records in numbered segment files. All of the node's roles keep their
// durable state in it. Everything that is appended while one sync is running shares the next sync. After a crash, the
// journal holds a prefix of what was appended, which includes every record appended before an `afterSync` that ran.

import type { DiskFile } from '../../runtime/disk.js';
import { invariant } from '../../runtime/invariant.js';
import { isError } from '../../runtime/realm.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { NO_VALUE } from '../consensus.js';
import {
  asBuffer,
  FORMAT_NAME,
  FORMAT_VERSION,
  frameRecord,
  type Head,
  type JournalPosition,
  type Location,
  type OwnHead,
  parseRecord,
  segmentName,
} from './record.js';
import { JournalDamage, type RecordHandler, replayJournal } from './replay.js';
import { SyncMarker } from './sync-marker.js';

const MAX_BACKLOG_BYTES = 64 << 20;
const MAX_WAITERS = 100_000;
/** Records this close together are fetched by one read. */
const READ_GAP_BYTES = 4096;
const COMPACTION_DELAY_MS = 50;

/** A role that keeps its state in the journal. */
export interface JournalClient {
  /** Is called at startup with every record, including those of other clients. */
  readonly replay: RecordHandler;
  /**
   * Appends again every record that it still needs from the segments below `belowSegment`, which are about to be
   * deleted.
   */
  copyForward(belowSegment: number): void;
  /** How many bytes of each segment `copyForward` would have to copy. */
  liveBytes?(): ReadonlyMap<number, number>;
}

export interface JournalOptions {
  readonly segmentBytes: number;
  /**
   * Is called if a read finds damage or the disk fails. The journal has then stopped, and no waiting callback will run.
   */
  readonly failed: (cause: Error) => void;
}

interface Segment {
  readonly number: number;
  readonly file: DiskFile;
  /** The size, including the bytes in `unwritten`. */
  sizeBytes: number;
  unwritten: Uint8Array[];
}

export class Journal {
  readonly #runtime: Runtime;
  readonly #options: JournalOptions;
  readonly #segments = new Map<number, Segment>();
  readonly #unsynced = new Set<Segment>();
  readonly #syncMarker: SyncMarker;
  #clients: readonly JournalClient[] = [];
  #first = 1;
  #last = 1;
  /** A segment was opened since the last sync, so the next sync must cover the folder too. */
  #namesChanged = true;
  /** Zeros have been written ahead of the records, and `close` should remove them. */
  #reserved = false;
  #endsInOlderFormat = false;
  #backlogBytes = 0;
  /** The callbacks that wait for the next sync. Those in `#syncing` wait for the sync that is running. */
  #waiting: (() => void)[] = [];
  #syncing: (() => void)[] | undefined;
  #flushDeferred = false;
  #cancelCompaction: Cancel | undefined;
  #stopped = false;

  constructor(runtime: Runtime, options: JournalOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.#syncMarker = new SyncMarker(runtime, this);
  }

  /**
   * Replays every record to the clients. Throws `JournalDamage`. Append nothing before the first `afterSync` has run.
   */
  open(clients: readonly JournalClient[]): void {
    this.#clients = clients;
    const { first, last, version } = replayJournal(this.#runtime.disk, (head, value, location) => {
      for (const client of clients) client.replay(head, value, location);
    });
    this.#first = first;
    this.#endsInOlderFormat = version < FORMAT_VERSION;
    for (let number = first; number <= last; number++) this.#openSegment(number);
  }

  get sizeBytes(): number {
    let bytes = 0;
    for (const segment of this.#segments.values()) bytes += segment.sizeBytes;
    return bytes;
  }

  /** Whether the disk lags so far behind that the node should drop requests. */
  get congested(): boolean {
    return this.#backlogBytes > MAX_BACKLOG_BYTES || this.#waiting.length > MAX_WAITERS;
  }

  /** Buffers a record. It is written when somebody waits for a sync. `value` is not copied, and must not change. */
  append(head: Head, value: Uint8Array = NO_VALUE): Location {
    const full = this.#segment(this.#last);
    if (full.sizeBytes >= this.#options.segmentBytes && !this.#stopped) {
      this.#addOwn(full, ['end']);
      this.guard(() => this.#openSegment(full.number + 1));
    }
    const segment = this.#segment(this.#last);
    if (this.#endsInOlderFormat) this.#addOwn(segment, [FORMAT_NAME, FORMAT_VERSION]);
    this.#endsInOlderFormat = false;
    this.#unsynced.add(segment);
    return this.#add(segment, head, value);
  }

  /** Calls `run` once everything appended so far is durable, which may be at once. */
  afterSync(run: () => void): void {
    if (this.#stopped) return;
    if (this.#unsynced.size > 0) {
      this.#waiting.push(run);
      this.#flushSoon();
    } else if (this.#syncing) this.#syncing.push(run);
    else run();
  }

  /**
   * Reads the values of records, and verifies their checksums. Returns fewer than asked for only if the journal has
   * failed.
   */
  read(locations: readonly Location[]): Uint8Array[] {
    const values: Uint8Array[] = [];
    this.guard(() => {
      for (const span of contiguousSpans(locations)) {
        const segment = this.#segment(span.segment);
        if (span.end > segment.file.sizeBytes) this.#write(segment);
        const bytes = asBuffer(segment.file.read(span.offset, span.end - span.offset));
        for (const location of span.locations) {
          const record = parseRecord(bytes, location.offset - span.offset, location);
          if (!record) return this.#fail(new JournalDamage(this.#runtime.disk, location));
          values.push(record.value);
        }
      }
    });
    return values;
  }

  /** Whether a compaction is scheduled or running. */
  get isCompacting(): boolean {
    return this.#cancelCompaction !== undefined && !this.#stopped;
  }

  /** Schedules a compaction, which deletes the oldest segments if little in them is still needed. */
  compact(): void {
    if (this.#first === this.#last || this.#stopped) return;
    this.#cancelCompaction ??= this.#runtime.clock.after(COMPACTION_DELAY_MS, () => this.#compact());
  }

  /**
   * Runs work that uses the journal's disk, unless the journal has stopped. An error from the disk fails the journal.
   */
  guard(useDisk: () => void): void {
    if (this.#stopped) return;
    try {
      useDisk();
    } catch (error) {
      if (!isSystemError(error)) throw error;
      this.#fail(error);
    }
  }

  /**
   * Makes the callback for a sync, which fails the journal on an error. A sync is never retried: after a failure the
   * operating system may drop the unwritten pages, so a second sync would prove nothing.
   */
  unlessFailed(synced: () => void): (error?: Error) => void {
    return (error) => (error ? this.#fail(error) : this.guard(synced));
  }

  close(): void {
    this.guard(() => {
      this.#syncMarker.flush();
      const last = this.#segments.get(this.#last)?.file;
      if (this.#reserved) last?.truncate(last.sizeBytes);
    });
    this.#stopped = true;
    this.#syncMarker.stop();
    this.#cancelCompaction?.();
    if (!this.#syncing) this.#closeFiles();
  }

  #segment(number: number): Segment {
    const segment = this.#segments.get(number);
    invariant(segment, 'a segment is kept while a record in it is needed');
    return segment;
  }

  #openSegment(number: number): void {
    const file = this.#runtime.disk.open(segmentName(number));
    const segment = { number, file, sizeBytes: file.sizeBytes, unwritten: [] };
    this.#segments.set(number, segment);
    this.#last = number;
    this.#namesChanged = true;
    // An existing segment needs a sync too: what a killed process wrote can be read back, but may not be on the disk
    // yet.
    this.#unsynced.add(segment);
    if (segment.sizeBytes === 0) this.#addOwn(segment, [FORMAT_NAME, FORMAT_VERSION]);
  }

  #addOwn(segment: Segment, head: OwnHead): void {
    if (head[0] !== 'synced') this.#unsynced.add(segment);
    this.#add(segment, head, NO_VALUE);
  }

  #add(segment: Segment, head: Head, value: Uint8Array): Location {
    const location = { segment: segment.number, offset: segment.sizeBytes, length: 0 };
    const frame = frameRecord(location, head, value);
    location.length = frame.length + value.length;
    segment.unwritten.push(frame);
    if (value.length > 0) segment.unwritten.push(value);
    segment.sizeBytes += location.length;
    this.#backlogBytes += location.length;
    return location;
  }

  #write(segment: Segment): void {
    if (segment.unwritten.length === 0) return;
    this.#runtime.meter.count('journal_bytes', segment.sizeBytes - segment.file.sizeBytes);
    segment.file.append(segment.unwritten);
    segment.unwritten = [];
  }

  #flushSoon(): void {
    if (this.#flushDeferred || this.#syncing) return;
    this.#flushDeferred = true;
    this.#runtime.clock.defer(() => {
      this.#flushDeferred = false;
      this.guard(() => this.#flush());
    });
  }

  #flush(): void {
    const { clock, disk } = this.#runtime;
    const segments = [...this.#unsynced];
    const end = { segment: this.#last, offset: this.#segment(this.#last).sizeBytes };
    this.#reserve();
    for (const segment of segments) this.#write(segment);
    const steps = segments.map(({ file }) => file.sync.bind(file));
    if (this.#namesChanged) steps.push(disk.syncNames.bind(disk));
    this.#syncing = this.#waiting;
    this.#waiting = [];
    this.#unsynced.clear();
    this.#namesChanged = false;
    this.#backlogBytes = 0;

    const startedMs = clock.nowMs();
    const proceed = (error?: Error): void => {
      if (error) this.#fail(error);
      const step = this.#stopped ? undefined : steps.shift();
      if (step) step(proceed);
      else this.#onSynced(segments, end, clock.nowMs() - startedMs);
    };
    proceed();
  }

  /**
   * Writes zeros ahead of the records, which makes later syncs cheaper. A new segment is skipped, because a crash could
   * leave it with zeros and no header, which reads as damage.
   */
  #reserve(): void {
    if (this.#namesChanged) return;
    const { file, sizeBytes } = this.#segment(this.#last);
    file.reserve(sizeBytes - file.sizeBytes);
    this.#reserved = true;
  }

  #onSynced(segments: readonly Segment[], end: JournalPosition, tookMs: number): void {
    const waiters = this.#syncing ?? [];
    this.#syncing = undefined;
    if (this.#stopped) this.#closeFiles();
    this.#runtime.meter.count('journal_syncs');
    this.#runtime.meter.observe('journal_sync_ms', tookMs);
    // The sync record is written before any callback runs, so that later damage to the synced records cannot pass for a
    // torn tail. A finished segment gets one too, which reveals the loss of the segment after it.
    this.guard(() => {
      for (const segment of segments) {
        this.#addOwn(segment, ['synced', end.segment, end.offset]);
        this.#write(segment);
      }
      this.#syncMarker.advance(end);
    });
    if (this.#waiting.length > 0) this.#flushSoon();
    for (const run of waiters) if (!this.#stopped) run();
  }

  #compact(): void {
    const live = this.#clients.flatMap((client) => client.liveBytes?.() ?? []);
    let start = this.#first;
    // Copying a few records forward stops an idle log from keeping its own segment, and all later ones, on the disk.
    for (let copiedBytes = 0; start < this.#last; start++) {
      for (const bytes of live) copiedBytes += bytes.get(start) ?? 0;
      if (copiedBytes > this.#options.segmentBytes / 8) break;
    }
    if (start === this.#first) {
      this.#cancelCompaction = undefined;
      return;
    }
    for (const client of this.#clients) client.copyForward(start);
    this.append(['start', start] satisfies OwnHead);
    this.afterSync(() => this.#removeBelow(start));
  }

  /**
   * Deletes segments one at a time, oldest first, because a crash that left a gap between them would look like damage.
   */
  #removeBelow(start: number): void {
    if (this.#first === start) {
      this.#cancelCompaction = undefined;
      this.compact();
      return;
    }
    this.guard(() => {
      this.#segment(this.#first).file.close();
      this.#segments.delete(this.#first);
      this.#runtime.disk.remove(segmentName(this.#first++));
      this.#runtime.disk.syncNames(this.unlessFailed(() => this.#removeBelow(start)));
    });
  }

  #fail(cause: Error): void {
    if (this.#stopped) return;
    this.#stopped = true;
    this.#runtime.clock.defer(() => this.#options.failed(cause));
  }

  #closeFiles(): void {
    for (const { file } of this.#segments.values()) file.close();
    this.#segments.clear();
  }
}

/** Whether the operating system reported the error, as with ENOSPC. Any other error is a bug of ours. */
export function isSystemError(error: unknown): error is NodeJS.ErrnoException {
  return isError(error) && 'code' in error && /^E[A-Z]+$/.test(String(error.code));
}

/** Groups records that lie close together in one segment, so that one read fetches each group. */
function contiguousSpans(locations: readonly Location[]) {
  const spans: { segment: number; offset: number; end: number; locations: Location[] }[] = [];
  for (const location of locations) {
    const { segment, offset, length } = location;
    const span = spans.at(-1);
    if (span?.segment === segment && offset >= span.end && offset <= span.end + READ_GAP_BYTES) {
      span.end = offset + length;
      span.locations.push(location);
    } else spans.push({ segment, offset, end: offset + length, locations: [location] });
  }
  return spans;
}
