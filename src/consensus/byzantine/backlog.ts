// The submitted records that this replica holds and has not yet seen decided, in the order of their arrival.

import { digestOf } from './keyring.js';
import type { SignedRecord } from './messages.js';
import { MAX_LANE_RECORDS } from './proposals.js';

const MAX_RECORDS = 4096;
const MAX_BYTES = 64 << 20;

export class Backlog {
  readonly #laneBytes: number;
  readonly #records = new Map<string, SignedRecord>();
  #bytes = 0;

  constructor(laneBytes: number) {
    this.#laneBytes = laneBytes;
  }

  /** A record that does not fit is dropped. Its source submits it again. */
  add(record: SignedRecord): void {
    const { length } = record.bytes;
    if (length > this.#laneBytes || this.#records.size >= MAX_RECORDS || this.#bytes + length > MAX_BYTES) return;
    const digest = digestOf(record.bytes);
    if (this.#records.has(digest)) return;
    this.#records.set(digest, record);
    this.#bytes += length;
  }

  remove(bytes: Uint8Array): void {
    if (this.#records.size > 0 && this.#records.delete(digestOf(bytes))) this.#bytes -= bytes.length;
  }

  /** As many of the oldest records as one lane holds. */
  oldest(): SignedRecord[] {
    const records: SignedRecord[] = [];
    let roomBytes = this.#laneBytes;
    for (const record of this.#records.values()) {
      roomBytes -= record.bytes.length;
      if (roomBytes < 0 || records.length === MAX_LANE_RECORDS) break;
      records.push(record);
    }
    return records;
  }
}
