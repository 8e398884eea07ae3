// A log node's one durable record of what it has promised: checksummed records in numbered segments.
// All that is appended while a sync is under way shares the next one. After a crash, what remains is a
// prefix of what was appended, and includes everything that `afterSync` vouched for.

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
  /** Gets every record, other tenants' too. */
  readonly replay: RecordHandler;
  /** Appends again whatever it still needs from the segments below this one. */
  copyForward(belowSegment: number): void;
  /** How many bytes of each segment `restate` would have to copy. */
  liveBytes?(): ReadonlyMap<number, number>;
}

export interface JournalOptions {
  readonly segmentBytes: number;
  /** A read found damage, or the disk failed. The journal has stopped, and nothing that waits will run. */
  readonly failed: (cause: Error) => void;
}

interface Segment {
  readonly number: number;
  readonly file: DiskFile;
  /** With what is not written yet. */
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
  #namesChanged = true;
  #reserved = false;
  #backlogBytes = 0;
  /** Those that wait for the next sync, and for the one under way. */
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

  /** Replays the journal to its tenants. Throws `JournalDamage`. Append nothing before the first `afterSync`. */
  open(clients: readonly JournalClient[]): void {
    this.#clients = clients;
    const { first, last } = replayJournal(this.#runtime.disk, (head, value, location) => {
      for (const client of clients) client.replay(head, value, location);
    });
    this.#first = first;
    for (let number = first; number <= last; number++) this.#openSegment(number);
  }

  get sizeBytes(): number {
    let bytes = 0;
    for (const segment of this.#segments.values()) bytes += segment.sizeBytes;
    return bytes;
  }

  /** The disk lags so far behind that requests should be dropped. */
  get congested(): boolean {
    return this.#backlogBytes > MAX_BACKLOG_BYTES || this.#waiting.length > MAX_WAITERS;
  }

  /** Costs no write until somebody waits for a sync. `value` is not copied. */
  append(head: Head, value: Uint8Array = NO_VALUE): Location {
    const full = this.#segment(this.#last);
    if (full.sizeBytes >= this.#options.segmentBytes && !this.#stopped) {
      this.#addOwn(full, ['end']);
      this.guard(() => this.#openSegment(full.number + 1));
    }
    const segment = this.#segment(this.#last);
    this.#unsynced.add(segment);
    return this.#add(segment, head, value);
  }

  /** Runs once all that has been appended is durable: at once, if it is already. */
  afterSync(run: () => void): void {
    if (this.#stopped) return;
    if (this.#unsynced.size > 0) {
      this.#waiting.push(run);
      this.#flushSoon();
    } else if (this.#syncing) this.#syncing.push(run);
    else run();
  }

  /** The values of records, checked. Gives fewer only if the journal has failed. */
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

  /** A `tidy` has yet to end. */
  get isCompacting(): boolean {
    return this.#cancelCompaction !== undefined && !this.#stopped;
  }

  /** Soon deletes the oldest segments, as far as little in them is still needed. */
  compact(): void {
    if (this.#first === this.#last || this.#stopped) return;
    this.#cancelCompaction ??= this.#runtime.clock.after(COMPACTION_DELAY_MS, () => this.#compact());
  }

  /** Runs work on the same disk, unless the journal has stopped. If the disk fails, so does the journal. */
  guard(useDisk: () => void): void {
    if (this.#stopped) return;
    try {
      useDisk();
    } catch (error) {
      if (!isSystemError(error)) throw error;
      this.#fail(error);
    }
  }

  /** The callback of a sync. After a failed one the system may drop the pages, so a second proves nothing. */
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
    // An old segment too: what a killed process wrote can be read back, though it is not yet on the disk.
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

  /** Not in a segment that is new: a long file with no header reads as damage, and a crash could leave just that. */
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
    // The mark is written before anybody is told, so that later damage to these records does not pass
    // for a torn tail. A finished segment gets it too, and so shows if its successor goes missing.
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
    // Copying a few records forward keeps an idle log from pinning every segment after its own.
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

  /** One at a time, since a crash that left a gap would look like damage. */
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

/** The disk's fault, such as ENOSPC, and not our own bug. */
export function isSystemError(error: unknown): error is NodeJS.ErrnoException {
  return isError(error) && 'code' in error && /^E[A-Z]+$/.test(String(error.code));
}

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
