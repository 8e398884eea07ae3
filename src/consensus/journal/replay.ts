// Reads a journal back after a restart. The chain of records may break off anywhere. If a sync record or the
// sync-marker file shows that bytes beyond the break had been synced, they may have been acknowledged, and the journal
// is damaged. Otherwise the break is the torn tail of a crash, which nobody was told about, and it is cut off.

import { decode } from '../../runtime/codec.js';
import type { Disk } from '../../runtime/disk.js';
import { SprintError } from '../../runtime/sprint-error.js';
import {
  asBuffer,
  FORMAT_NAME,
  FORMAT_VERSION,
  findSyncRecords,
  HEADER_BYTES,
  type Head,
  isBefore,
  type JournalPosition,
  type Location,
  type OwnHead,
  parseRecord,
  segmentName,
  segmentOf,
} from './record.js';
import { markedPositions } from './sync-marker.js';

/** Synced bytes are missing or changed. */
export class JournalDamage extends Error {
  override readonly name = 'JournalDamage';

  constructor(disk: Disk, { segment, offset }: JournalPosition) {
    const name = segmentName(segment);
    const fault = disk.list().includes(name) ? `is damaged at offset ${offset}` : 'is missing';
    super(`The journal file ${disk.describe(name)} ${fault}`);
  }
}

/** `value` points into a buffer that holds a whole segment. Copy it if you keep it. */
export type RecordHandler = (head: Head, value: Uint8Array, location: Location) => void;

/**
 * Replays every complete record, and cuts off a torn tail. Returns the numbers of the first and last segments, and the
 * format version that the journal ends in.
 */
export function replayJournal(disk: Disk, replay: RecordHandler): { first: number; last: number; version: number } {
  const segments = disk
    .list()
    .flatMap((name) => segmentOf(name) ?? [])
    .sort((a, b) => a - b);
  const first = segments[0] ?? 1;
  let firstNeeded = 1;
  let version = FORMAT_VERSION;
  let end: JournalPosition = { segment: first, offset: 0 };
  let lastRecord = end;
  let synced = end;

  while (end.offset === 0 && segments.includes(end.segment)) {
    const { segment } = end;
    const bytes = readSegment(disk, segment);
    for (let record = parseRecord(bytes, 0, end); record; record = parseRecord(bytes, end.offset, end)) {
      const head = decode(record.head) as OwnHead;
      lastRecord = end;
      if (head[0] === 'end') {
        end = { segment: segment + 1, offset: 0 };
        break;
      }
      if (head[0] === FORMAT_NAME) version = checkedVersion(disk, segment, head[1]);
      else if (head[0] === 'start') firstNeeded = head[1];
      else if (head[0] === 'synced') synced = { segment: head[1], offset: head[2] };
      else replay(head, record.value, { segment, offset: end.offset, length: record.length });
      end = { segment, offset: end.offset + record.length };
    }
    if (end.segment === segment) break;
  }

  for (const segment of segments.filter((each) => each >= lastRecord.segment)) {
    const from = segment === lastRecord.segment ? lastRecord.offset : 0;
    for (const claimed of findSyncRecords(readSegment(disk, segment), segment, from)) {
      if (isBefore(end, claimed)) throw new JournalDamage(disk, end);
    }
  }
  if (markedPositions(disk).some((position) => isBefore(end, position))) throw new JournalDamage(disk, end);
  // Nothing is appended after the journal's first header until that header is synced. So a longer file without a valid
  // header was overwritten, together with its sync records.
  if (end.segment === first && end.offset === 0 && readSegment(disk, first).length > HEADER_BYTES) {
    throw new JournalDamage(disk, end);
  }
  if (first > firstNeeded) throw new JournalDamage(disk, { segment: first - 1, offset: 0 });

  for (const segment of segments) if (segment > end.segment) disk.remove(segmentName(segment));
  rewriteTail(disk, synced, end);
  return { first, last: end.segment, version };
}

/**
 * Cuts the journal off at `end`, and rewrites the bytes that no sync record covers. After a failed sync, Linux keeps
 * such bytes readable but treats them as written, so a later sync would succeed without writing them.
 */
function rewriteTail(disk: Disk, synced: JournalPosition, end: JournalPosition): void {
  for (let segment = synced.segment; segment <= end.segment; segment++) {
    const file = disk.open(segmentName(segment));
    try {
      if (segment === end.segment && file.sizeBytes > end.offset) file.truncate(end.offset);
      file.rewrite(segment === synced.segment ? synced.offset : 0);
    } finally {
      file.close();
    }
  }
}

function readSegment(disk: Disk, segment: number): Buffer {
  const file = disk.open(segmentName(segment));
  try {
    return asBuffer(file.read(0, file.sizeBytes));
  } finally {
    file.close();
  }
}

function checkedVersion(disk: Disk, segment: number, version: number): number {
  if (version <= FORMAT_VERSION) return version;
  throw new SprintError(
    'CONFIG',
    `${disk.describe(segmentName(segment))} has journal format ${version}, and this release reads format ` +
      `${FORMAT_VERSION}. Run the release of SprintDB that wrote it, or a later one.`,
  );
}
