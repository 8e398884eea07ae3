// Answers a data node's part of the system tables, and cancels its transactions. `answer` and `abandon` may be called
// from inside a running statement, so they only read and mark: they use no SQLite and end no transaction.

import {
  INSPECTION,
  INSPECTION_REPLIES,
  type Inquiry,
  type InspectionReply,
  type NodeRows,
  type Question,
  type Ran,
} from '../../protocol/inspection-messages.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { HotKeys } from './hot-keys.js';
import { SlowLog } from './slow-log.js';
import { StatementUsage, type Usage } from './statement-usage.js';

/** Of the rows of `sprintdb_activity`, those of the oldest transactions are kept. */
const MAX_ROWS = 10_000;
const MAX_REMEMBERED = 4096;
/** An inquiry comes by several ways at once. Its copies are ignored for this long after an answer. */
const COPIES_MS = 100;

export type CancelReason = 'asked' | 'abandoned';

/** A part of the node that has transactions under way. */
export interface Inspected {
  activity(): NodeRows['sprintdb_activity'][];
  /** Makes sure that the transaction never commits here. Returns false if it is unknown, or has voted or ended. */
  cancel(id: string, reason: CancelReason): boolean;
}

/** A shard that this node serves. */
export interface InspectedShard extends Inspected {
  locks(): Iterable<NodeRows['sprintdb_locks']>;
  /** This alone uses SQLite. */
  tables(): NodeRows['sprintdb_tables'][];
  hasObject(name: string): boolean;
}

/** The transaction that has a step running. */
export interface Running {
  readonly name: string;
  readonly from: NodeId;
  readonly stepStartedMs: number;
  readonly cancellation: object | undefined;
}

export class Inspector {
  readonly statements = new StatementUsage();
  readonly hotKeys = new HotKeys();
  readonly slowLog: SlowLog;
  running: Running | undefined;
  /** The snapshots that the node serves as a standby. */
  snapshots: Inspected | undefined;
  readonly #runtime: Runtime;
  readonly #shards = new Map<number, InspectedShard>();
  /** The ids that clients have asked to cancel, oldest first, and whether each was stopped here. */
  readonly #cancelled = new Map<string, boolean>();
  readonly #answeredMs = new Map<string, number>();
  readonly #stopListening: Cancel;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
    this.slowLog = new SlowLog(runtime);
    this.#stopListening = runtime.network.listen(INSPECTION, (client, message) => {
      const reply = message.type === 'ran' ? this.#onRan(client, message) : this.answer(client, message, false);
      if (reply) runtime.network.send(client, INSPECTION_REPLIES, reply);
    });
  }

  add(shard: number, inspected: InspectedShard): Cancel {
    this.#shards.set(shard, inspected);
    return () => {
      if (this.#shards.get(shard) === inspected) this.#shards.delete(shard);
    };
  }

  /** Returns undefined if the client has to ask again. A `relayed` inquiry may have come in the middle of a statement. */
  answer(client: NodeId, { request, question }: Inquiry, relayed: boolean): InspectionReply | undefined {
    const { clock, network } = this.#runtime;
    const copy = `${client} ${request}`;
    if (clock.nowMs() - (this.#answeredMs.get(copy) ?? Number.NEGATIVE_INFINITY) < COPIES_MS) return undefined;
    const rows = this.#rowsFor(question, relayed);
    if (rows === undefined) return undefined;
    remember(this.#answeredMs, copy, clock.nowMs());
    const isShadowed = question.type === 'inspect' && this.#all.some((shard) => shard.hasObject(question.table));
    return { request, node: network.self, rows, isShadowed };
  }

  /**
   * Whether the running step has to stop. Its cancellation may have arrived first, while the request itself was still
   * unread behind another long statement.
   */
  get mustStop(): boolean {
    const { running } = this;
    if (running !== undefined && this.#cancelled.has(running.name)) this.#cancel(running.name, 'asked');
    return running?.cancellation !== undefined;
  }

  /** Cancels the running transaction, because its client has gone. */
  abandon(): void {
    if (this.running !== undefined) this.#cancel(this.running.name, 'abandoned');
  }

  count(usage: Usage, ms: number, rows: number, failed: boolean): void {
    usage.calls++;
    usage.rows += rows;
    usage.totalMs += ms;
    if (ms > usage.maxMs) usage.maxMs = ms;
    if (failed) usage.errors++;
  }

  close(): void {
    this.#stopListening();
  }

  get #all(): InspectedShard[] {
    return [...this.#shards.values()];
  }

  get #parts(): Inspected[] {
    return this.snapshots ? [...this.#all, this.snapshots] : this.#all;
  }

  #onRan(client: NodeId, { statement, ms, rows, error }: Ran): undefined {
    this.count(this.statements.of(statement), ms, rows, error !== undefined);
    if (ms >= this.slowLog.thresholdMs) this.slowLog.write('a slow statement', statement, ms, client, { rows, error });
  }

  #rowsFor(question: Question, relayed: boolean): unknown[][] | undefined {
    if (question.type === 'cancel') {
      for (const id of question.ids)
        remember(this.#cancelled, id, this.#cancel(id, 'asked') || !!this.#cancelled.get(id));
      return question.ids.filter((id) => this.#cancelled.get(id)).map((id) => [id]);
    }
    switch (question.table) {
      case 'sprintdb_activity':
        return this.#parts
          .flatMap((shard) => shard.activity())
          .sort(([, , oneAgeMs], [, , otherAgeMs]) => otherAgeMs - oneAgeMs)
          .slice(0, MAX_ROWS);
      case 'sprintdb_locks':
        return this.#locks();
      case 'sprintdb_statements':
        return this.statements.rows;
      case 'sprintdb_hot_keys':
        return this.hotKeys.rows(this.#runtime.clock.nowMs());
      default:
        return relayed ? undefined : this.#shards.get(question.shard ?? 0)?.tables();
    }
  }

  #locks(): unknown[][] {
    const rows: unknown[][] = [];
    for (const shard of this.#all) for (const row of shard.locks()) if (rows.push(row) === MAX_ROWS) return rows;
    return rows;
  }

  #cancel(id: string, reason: CancelReason): boolean {
    return this.#parts.filter((shard) => shard.cancel(id, reason)).length > 0;
  }
}

function remember<Value>(map: Map<string, Value>, key: string, value: Value): void {
  const [oldest] = map.set(key, value).keys();
  if (map.size > MAX_REMEMBERED && oldest !== undefined) map.delete(oldest);
}
