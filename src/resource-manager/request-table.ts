// The request table records how each client's latest transaction ended, so that a request that is sent again runs only
// once (rule 7). Commits also reach the table through the log, and are checkpointed with it. Other endings need no log
// write: a request names one incarnation, so only the incarnation that ended it can receive it again.

import { type Ending, type GroupOutput, RETENTION_MS, type RequestId } from '../protocol/shard-messages.js';
import { decode, encode } from '../runtime/codec.js';

const SWEEP_MS = 60_000;
const MAX_BYTES = 384 * 2 ** 20;
/** Past this size the table takes only small results, so that a few large ones cannot use up the room for ids. */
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
  /**
   * The latest stamp of any forgotten id. Clocks decide when an id is forgotten, but only this decides whether an id
   * may run, so a wrong clock cannot make a request run twice.
   */
  #horizonMs = 0;
  /** The latest stamp of any id that was refused for lack of room. It was not recorded, yet no copy of it may run. */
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
    // Nothing is forgotten early to make room, so a full table refuses new clients.
    if (entry === undefined && this.#bytes >= MAX_BYTES) this.#refusedMs = Math.max(this.#refusedMs, id.stampMs);
    return id.stampMs <= this.#refusedMs ? FULL : 'new';
  }

  /** Whether there is room to record this output in place of the client's previous one (rule 10). */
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
      // The entry stands for the client's earlier ids too, so when it is forgotten, the horizon must pass them all.
      stampMs: Math.max(stampMs, previous?.stampMs ?? 0),
      endedMs,
      ending: detach(ending),
    });
  }

  /** Forgets the entries that are older than the retention time. It is cheap to call often. */
  sweep(nowMs: number): void {
    if (Math.abs(nowMs - this.#sweptMs) < SWEEP_MS) return;
    this.#sweptMs = nowMs;
    for (const [client, entry] of this.#entries) {
      // An entry stamped by a clock that runs ahead stays until that time has passed. If its stamp became the horizon
      // now, the ids of all other clients would look forgotten.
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

/** Copies an ending's output. A view would keep alive the whole page of the log that it points into. */
function detach(ending: Ending): Ending {
  if (ending.type === 'aborted' || ending.output === null) return ending;
  return { type: ending.type, output: Buffer.from(ending.output) };
}
