// The submitted records that this replica holds and has not yet seen decided. A liar can send old records again without
// end, so each sender has a queue with a quota of its own, and the queues take turns.

import type { NodeId } from '../../runtime/network.js';
import { digestOf } from './keyring.js';
import { MAX_LANE_RECORDS, type SignedRecord } from './messages.js';

const QUOTA_RECORDS = 1024;
const QUOTA_BYTES = 16 << 20;

interface Queue {
  /** By digest, oldest first. A record can be in several queues, so a liar cannot hold it back by sending it first. */
  readonly records: Map<string, SignedRecord>;
  bytes: number;
}

export class Backlog {
  readonly #laneBytes: number;
  /** In the order of their turns. None is empty. */
  readonly #queues = new Map<NodeId, Queue>();

  constructor(laneBytes: number) {
    this.#laneBytes = laneBytes;
  }

  /** A record is dropped if its sender has used up its quota. Its source submits it again. */
  add(sender: NodeId, record: SignedRecord): void {
    const queue = this.#queues.get(sender) ?? { records: new Map(), bytes: 0 };
    if (queue.records.size >= QUOTA_RECORDS || queue.bytes >= QUOTA_BYTES) return;
    const digest = digestOf(record.bytes);
    if (queue.records.has(digest)) return;
    queue.records.set(digest, record);
    queue.bytes += record.bytes.length;
    this.#queues.set(sender, queue);
  }

  /** A sender keeps its place until its oldest record is decided, and then goes to the back. */
  remove(bytes: Uint8Array): void {
    if (this.#queues.size === 0) return;
    const digest = digestOf(bytes);
    for (const [sender, queue] of [...this.#queues]) {
      const [oldest] = queue.records.keys();
      if (queue.records.delete(digest)) queue.bytes -= bytes.length;
      if (digest !== oldest) continue;
      this.#queues.delete(sender);
      if (queue.records.size > 0) this.#queues.set(sender, queue);
    }
  }

  /** As many records as one lane holds, one from each sender in turn. A queue stops at its first that is left out. */
  nextLane(isWanted: (sender: NodeId, record: SignedRecord) => boolean = () => true): SignedRecord[] {
    const lane = new Map<string, SignedRecord>();
    let roomBytes = this.#laneBytes;
    const turns = [...this.#queues].map(([sender, { records }]) => ({ sender, rest: records.entries() }));
    for (const turn of turns) {
      if (lane.size === MAX_LANE_RECORDS) break;
      const [digest, record] = turn.rest.next().value ?? [];
      if (!digest || !record || !isWanted(turn.sender, record)) continue;
      if (!lane.has(digest)) {
        if (record.bytes.length > roomBytes) continue;
        roomBytes -= record.bytes.length;
        lane.set(digest, record);
      }
      turns.push(turn);
    }
    return [...lane.values()];
  }
}
