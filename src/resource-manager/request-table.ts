// How each client's latest transaction ended, so that a request that is sent again runs once (rule 7).
// Commits get here through the log too, and are checkpointed. Other endings matter only to the
// incarnation that gave them, since no other one accepts the same copy of a request.

import { type Ending, type GroupOutput, RETENTION_MS, type RequestId } from '../protocol/shard-messages.js';
import { decode, encode } from '../runtime/codec.js';

const SWEEP_MS = 60_000;
const MAX_BYTES = 384 * 2 ** 20;
/** Past this only small results are taken, so that a few large ones cannot use up the room for ids. */
const CROWDED_BYTES = 128 * 2 ** 20;
const SMALL_RESULT_BYTES = 4096;
const ENTRY_BYTES = 256;
const FULL: Ending = {
  type: 'aborted',
  code: 'LIMIT',
  message: 'The shard remembers too many clients, so this did not run. Share one Database, or wait ten minutes.',
};

interface Entry {
  readonly sequence: number;
  readonly stampMs: number;
  readonly endedMs: number;
  readonly ending: Ending;
}

type Stored = [horizonMs: number, entries: [string, Entry][]];

export class RequestTable {
  readonly #entries = new Map<string, Entry>();
  /** No forgotten id has a later stamp. Clocks decide when to forget, but this decides what may run. */
  #horizonMs = 0;
  /** No id that was turned away has a later stamp. There was no room to record it, and a copy of it must not run. */
  #refusedMs = 0;
  #sweptMs = 0;
  #bytes = 0;

  static decode(bytes: Uint8Array): RequestTable {
    const table = new RequestTable();
    const [horizonMs, entries] = decode(bytes) as Stored;
    table.#horizonMs = horizonMs;
    for (const [client, { sequence, stampMs, endedMs, ending }] of entries) {
      table.record({ client, sequence, stampMs }, ending, endedMs);
    }
    return table;
  }

  encode(): Uint8Array {
    return encode([this.#horizonMs, [...this.#entries]] satisfies Stored);
  }

  /** A new id runs only if its stamp is later than this. */
  get horizonMs(): number {
    return Math.max(this.#horizonMs, this.#refusedMs);
  }

  find(id: RequestId): Ending | 'new' | 'forgotten' {
    const entry = this.#entries.get(id.client);
    if (entry?.sequence === id.sequence) return entry.ending;
    if (entry !== undefined && entry.sequence > id.sequence) return 'forgotten';
    if (id.stampMs <= this.#horizonMs) return 'forgotten';
    // Nothing is forgotten early to make room, so a full table turns new clients away.
    if (entry === undefined && this.#bytes >= MAX_BYTES) this.#refusedMs = Math.max(this.#refusedMs, id.stampMs);
    return id.stampMs <= this.#refusedMs ? FULL : 'new';
  }

  /** Whether this output may take the place of the client's previous one (rule 10). */
  hasRoomFor({ client }: RequestId, output: GroupOutput): boolean {
    if (this.#bytes < CROWDED_BYTES) return true;
    const previous = this.#entries.get(client);
    const othersBytes = this.#bytes - (previous === undefined ? 0 : sizeOf(previous.ending));
    return othersBytes < CROWDED_BYTES || encode(output).length <= SMALL_RESULT_BYTES;
  }

  record({ client, sequence, stampMs }: RequestId, ending: Ending, endedMs: number): void {
    const previous = this.#entries.get(client);
    if (previous !== undefined && previous.sequence > sequence) return;
    this.#bytes += sizeOf(ending) - (previous === undefined ? 0 : sizeOf(previous.ending));
    this.#entries.set(client, {
      sequence,
      // The entry stands for the client's earlier ids too, so forgetting it must bar them all.
      stampMs: Math.max(stampMs, previous?.stampMs ?? 0),
      endedMs,
      ending: detach(ending),
    });
  }

  /** Forgets what is older than the retention time. Cheap to call often. */
  sweep(nowMs: number): void {
    if (Math.abs(nowMs - this.#sweptMs) < SWEEP_MS) return;
    this.#sweptMs = nowMs;
    for (const [client, entry] of this.#entries) {
      // A stamp from a clock that runs ahead is kept until its time has passed. As the horizon, it would bar everybody.
      if (Math.max(entry.stampMs, entry.endedMs) > nowMs - RETENTION_MS) continue;
      this.#horizonMs = Math.max(this.#horizonMs, entry.stampMs);
      this.#bytes -= sizeOf(entry.ending);
      this.#entries.delete(client);
    }
  }
}

function sizeOf(ending: Ending): number {
  return ENTRY_BYTES + (ending.type === 'aborted' ? ending.message.length : (ending.output?.length ?? 0));
}

/** A small view would keep alive the whole page of the log that it points into. */
function detach(ending: Ending): Ending {
  if (ending.type === 'aborted' || ending.output === null) return ending;
  return { type: ending.type, output: Buffer.from(ending.output) };
}
