// A replica is all of a shard's state that the log can rebuild: its SQLite database and its request table. A follower
// fills one from a checkpoint and the updates after it, and a resource manager can then serve from it.

import type { RequestId } from '../protocol/shard-messages.js';
import { decode, encode } from '../runtime/codec.js';
import type { Clock } from '../runtime/runtime.js';
import { isMarker } from './cut-marker.js';
import { RequestTable } from './request-table.js';
import { ShardDatabase, type ShardIdentity } from './storage/shard-database.js';

type Update = [
  client: string,
  sequence: number,
  stampMs: number,
  endedMs: number,
  output: Uint8Array | null,
  changes: Uint8Array | null,
];

/** Encodes the update that a commit vote carries: the changeset, and the result that a repeated request must get. */
export function encodeUpdate(
  id: RequestId,
  endedMs: number,
  output: Uint8Array | null,
  changes: Uint8Array | undefined,
): Uint8Array {
  return encode([id.client, id.sequence, id.stampMs, endedMs, output, changes ?? null] satisfies Update);
}

/** Names the transaction of an update, as all its participants do, and tells when this shard cast its vote. */
export function voteIn(update: Uint8Array): { transaction: string; endedMs: number } {
  const [client, sequence, , endedMs] = decode(update) as Update;
  return { transaction: `${sequence} ${client}`, endedMs };
}

export class Replica {
  readonly shard: number;
  readonly database: ShardDatabase;
  readonly requests: RequestTable;

  private constructor(identity: ShardIdentity, database: ShardDatabase) {
    this.shard = identity.shard;
    this.database = database;
    this.requests = database.attachment === undefined ? new RequestTable() : RequestTable.decode(database.attachment);
  }

  static create(identity: ShardIdentity, clock: Pick<Clock, 'nowMs'>): Replica {
    return new Replica(identity, ShardDatabase.create(identity, clock));
  }

  /** Opens a checkpoint file, so that updates are applied to the file itself. */
  static openFile(path: string, identity: ShardIdentity): Replica {
    return new Replica(identity, ShardDatabase.openFile(path, identity));
  }

  /** Copies a checkpoint file into memory, yielding between short steps. */
  static *load(path: string, identity: ShardIdentity, clock: Pick<Clock, 'nowMs'>): Generator<void, Replica> {
    return new Replica(identity, yield* ShardDatabase.load(path, identity, clock));
  }

  get sizeBytes(): number {
    return this.database.sizeBytes;
  }

  apply(updates: readonly Uint8Array[]): void {
    const allChanges: Uint8Array[] = [];
    for (const update of updates) {
      if (isMarker(update)) continue;
      const [client, sequence, stampMs, endedMs, output, changes] = decode(update) as Update;
      this.requests.sweep(endedMs);
      this.requests.record({ client, sequence, stampMs }, { type: 'committed', output }, endedMs);
      if (changes !== null) allChanges.push(changes);
    }
    if (allChanges.length > 0) this.database.replay(allChanges);
  }

  /** Completes the file that `openFile` opened, which makes it a valid checkpoint. */
  save(): void {
    this.database.attachment = this.requests.encode();
    this.database.save();
  }

  close(): void {
    this.database.close();
  }
}
