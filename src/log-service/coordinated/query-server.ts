// Answers the queries that any coordinator can serve, whether or not it leads: a follower's reads of the log, the log's
// size, and truncation.

import type { Consensus, Decided, Truncated } from '../../consensus/consensus.js';
import { unreachable } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { readOrHalt, restore, store } from '../stored-format.js';
import type { Snapshot } from './ledger.js';
import { type LogQuery, type QueryAnswer, shardLogService } from './messages.js';
import { decodeInstance, LOG_NAME, type LogRecord } from './records.js';

const MAX_OPEN_QUERIES = 1024;
const NO_PAYLOAD = new Uint8Array(0);

export class QueryServer {
  readonly #runtime: Runtime;
  readonly #consensus: Consensus;
  /** The queries being answered, oldest first, by their id and sender. */
  readonly #open = new Map<string, Cancel>();

  constructor(runtime: Runtime, consensus: Consensus) {
    this.#runtime = runtime;
    this.#consensus = consensus;
  }

  receive(from: NodeId, id: number, query: LogQuery): void {
    const key = `${id} ${from}`;
    if (this.#open.has(key)) return;
    for (const [oldest, cancel] of this.#open) {
      if (this.#open.size < MAX_OPEN_QUERIES) break;
      cancel();
      this.#open.delete(oldest);
    }
    const cancel = this.#start(query, (answer) => {
      this.#open.delete(key);
      this.#runtime.network.send(from, shardLogService, { type: 'answer', id, answer });
    });
    this.#open.set(key, cancel);
  }

  close(): void {
    for (const cancel of this.#open.values()) cancel();
    this.#open.clear();
  }

  #start(query: LogQuery, reply: (answer: QueryAnswer) => void): Cancel {
    switch (query.type) {
      case 'read':
        return this.#consensus.read(LOG_NAME, query.from, (page) => {
          readOrHalt(this.#runtime, () => reply(page.type === 'truncated' ? truncation(page) : filter(page, query)));
        });
      case 'measure':
        return this.#consensus.retainedBytes((bytes) => reply({ type: 'measured', bytes: Math.round(bytes) }));
      case 'truncate': {
        const { snapshot } = query;
        const stored = store(snapshot, snapshot.peers !== undefined);
        return this.#consensus.truncate(LOG_NAME, snapshot.next, stored, () => reply({ type: 'truncated' }));
      }
      default:
        return unreachable(query);
    }
  }
}

/**
 * A follower keeps its own ledger, so it needs the headers of all shards' votes, but the updates of only its own
 * shards.
 */
function filter(page: Decided, { shards, from, below }: Extract<LogQuery, { type: 'read' }>): QueryAnswer {
  const wanted = new Set(shards);
  const values = below === undefined ? page.values : page.values.slice(0, Math.max(0, below - from));
  const records: LogRecord[] = [];
  for (const value of values) {
    for (const record of decodeInstance(value)) {
      if (record.type === 'run' && !wanted.has(record.shard)) record.payload = NO_PAYLOAD;
      records.push(record);
    }
  }
  const isCut = from + values.length === below;
  return { type: 'records', records, instances: values.length, caughtUp: !page.more && !isCut };
}

function truncation({ snapshot }: Truncated): QueryAnswer {
  return { type: 'truncated', snapshot: restore<Snapshot>(snapshot, "The log's snapshot") };
}
