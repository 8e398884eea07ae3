// A segment's log. It is a chain of records, each of which is a list of one shard's updates, or a cut:
//
//   CRC-32 of the rest, 4 bytes | the shard or CUT, 4 bytes | the body's length, 4 bytes | the body

import * as fs from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { decode, encode } from '../../runtime/codec.js';
import { readAt, writeAt } from '../../runtime/process/files.js';
import { Damage, type Segment, segmentFolder, sizeOf } from './segments.js';

const HEAD_BYTES = 12;
const CUT = 0xffff_ffff;

/** `end` is the offset of the next record. */
export type LogRecord = { readonly end: number } & (
  | { readonly type: 'updates'; readonly shard: number; readonly updates: Uint8Array }
  | { readonly type: 'cut'; readonly timeMs: number }
);

/** Throws if the log is missing, or shorter than the index says. */
export function fileOfLog(folder: string, segment: Segment): string {
  const path = logPath(folder, segment);
  const bytes = sizeOf(path);
  if (bytes < segment.logBytes) throw new Damage(path, `it has only ${bytes} of its ${segment.logBytes} bytes`);
  return path;
}

/** Reads the records between two offsets, and throws at the first that is damaged. */
export function* readLog(
  folder: string,
  segment: Segment,
  from = 0,
  to = segment.logBytes,
): Generator<LogRecord, void> {
  const path = logPath(folder, segment);
  const bytes = Math.min(sizeOf(path), to);
  const descriptor = fs.openSync(path, 'r');
  try {
    for (let offset = from; offset < to; ) {
      const head = Buffer.from(readAt(descriptor, offset, HEAD_BYTES));
      const end = offset + HEAD_BYTES + (head.length < HEAD_BYTES ? 0 : head.readUInt32LE(8));
      if (end > bytes) throw new Damage(path, `the record at byte ${offset} is cut short`);
      const body = readAt(descriptor, offset + HEAD_BYTES, end - offset - HEAD_BYTES);
      if (head.readUInt32LE(0) !== checksumOf(segment, offset, head, body)) {
        throw new Damage(path, `the checksum of the record at byte ${offset} does not match`);
      }
      const shard = head.readUInt32LE(4);
      yield shard === CUT
        ? { type: 'cut', timeMs: decode(body) as number, end }
        : { type: 'updates', shard, updates: body, end };
      offset = end;
    }
  } finally {
    fs.closeSync(descriptor);
  }
}

export class LogWriter {
  readonly #segment: Segment;
  readonly #descriptor: number;
  #offset: number;

  /** Goes on from the end that the index knows, and drops whatever lies beyond it. */
  constructor(folder: string, segment: Segment) {
    this.#segment = segment;
    this.#descriptor = fs.openSync(logPath(folder, segment), fs.constants.O_RDWR | fs.constants.O_CREAT, 0o600);
    this.#offset = segment.logBytes;
    fs.ftruncateSync(this.#descriptor, this.#offset);
  }

  append(shard: number, body: Uint8Array): void {
    const head = Buffer.alloc(HEAD_BYTES);
    head.writeUInt32LE(shard, 4);
    head.writeUInt32LE(body.length, 8);
    head.writeUInt32LE(checksumOf(this.#segment, this.#offset, head, body), 0);
    this.#offset += writeAt(this.#descriptor, [head, body], this.#offset);
  }

  /** Appends a cut, syncs the log, and returns its size. */
  commit(timeMs: number): number {
    this.append(CUT, encode(timeMs));
    fs.fdatasyncSync(this.#descriptor);
    return this.#offset;
  }

  close(): void {
    fs.closeSync(this.#descriptor);
  }
}

function logPath(folder: string, segment: Segment): string {
  return join(segmentFolder(folder, segment), 'log');
}

/** A record is invalid at any other offset, and in any other segment or backup. */
function checksumOf({ first }: Segment, offset: number, head: Buffer, body: Uint8Array): number {
  return crc32(body, crc32(head.subarray(4), crc32(`${first.name} ${offset}`)));
}
