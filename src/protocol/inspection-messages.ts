// The messages with which a client looks inside a data node, and cancels transactions there. They belong to no
// transaction and take no lock. A node that is running a long statement reads no socket, so a request that gets no
// answer is also sent to the coordinator nodes, which relay it to the node's second thread.

import * as v from 'valibot';
import type { Service } from '../runtime/network.js';
import { count } from '../runtime/shapes.js';
import type { Key } from '../sql/values.js';

/** The columns of each system table. */
export const SYSTEM_TABLES = {
  sprintdb_activity:
    'id TEXT, client TEXT, age_ms INTEGER, state TEXT, statement TEXT, statement_ms INTEGER, waits_for TEXT, shards TEXT',
  sprintdb_locks: 'id TEXT, client TEXT, shard INTEGER, table_name TEXT, key, keys INTEGER, mode TEXT, granted INTEGER',
  sprintdb_statements:
    'statement TEXT, calls INTEGER, errors INTEGER, rows INTEGER, conflicts INTEGER, wait_ms REAL, total_ms REAL, max_ms REAL, mean_ms REAL',
  sprintdb_tables: 'table_name TEXT, shard INTEGER, rows INTEGER, bytes INTEGER',
  sprintdb_hot_keys: 'table_name TEXT, key, shard INTEGER, accesses INTEGER, lock_waits INTEGER',
} as const;

export type SystemTable = keyof typeof SYSTEM_TABLES;

export function isSystemTable(name: string): name is SystemTable {
  return Object.hasOwn(SYSTEM_TABLES, name);
}

/** A transaction that is in several states on its shards is shown in the first. */
export const ACTIVITY_STATES = ['running', 'waiting', 'queued', 'committing', 'idle'] as const;

/** What one node knows of each system table. Its rows have the table's columns, in their order. */
export interface NodeRows {
  sprintdb_activity: [
    id: string,
    client: string,
    ageMs: number,
    state: (typeof ACTIVITY_STATES)[number],
    statement: string | null,
    statementMs: number,
    waitsFor: string | null,
    shard: number,
  ];
  sprintdb_locks: [
    id: string,
    client: string,
    shard: number,
    table: string | null,
    key: Key | null,
    keys: number | null,
    mode: 'read' | 'write' | 'exclusive',
    granted: 0 | 1,
  ];
  sprintdb_statements: [
    statement: string,
    calls: number,
    errors: number,
    rows: number,
    conflicts: number,
    waitMs: number,
    totalMs: number,
    maxMs: number,
  ];
  sprintdb_tables: [table: string, shard: number, rows: number, bytes: number];
  sprintdb_hot_keys: [table: string, key: Key | null, shard: number, accesses: number, lockWaits: number];
}

export const DEFAULT_SLOW_STATEMENT_MS = 1000;
/** Only this much of a statement's text is kept. */
export const MAX_TEXT_CHARACTERS = 1000;
export const MAX_ID_CHARACTERS = 128;
export const MAX_CANCELLED_IDS = 256;

export function textOfCall(procedure: string): string {
  return `CALL ${procedure}`;
}

export const statementText = v.pipe(v.string(), v.maxLength(MAX_TEXT_CHARACTERS));

const inspect = v.object({
  type: v.literal('inspect'),
  table: v.picklist(Object.keys(SYSTEM_TABLES) as SystemTable[]),
  /** For `sprintdb_tables`, which takes long enough to be asked for one shard at a time. */
  shard: v.optional(count),
});

const cancel = v.object({
  type: v.literal('cancel'),
  ids: v.pipe(v.array(v.pipe(v.string(), v.maxLength(MAX_ID_CHARACTERS))), v.maxLength(MAX_CANCELLED_IDS)),
});

const ask = v.object({ type: v.literal('ask'), request: count, question: v.variant('type', [inspect, cancel]) });

/** Reports a statement that ran as several steps, which only its client has seen whole. It gets no answer. */
const ran = v.object({
  type: v.literal('ran'),
  statement: statementText,
  ms: v.custom<number>((ms) => typeof ms === 'number' && ms >= 0 && Number.isFinite(ms)),
  rows: count,
  error: v.optional(v.pipe(v.string(), v.maxLength(64))),
});

const reply = v.object({
  request: count,
  node: v.string(),
  /** For `cancel`, a row with the id of each transaction that was stopped. */
  rows: v.custom<unknown[][]>((rows) => Array.isArray(rows) && rows.every(Array.isArray)),
  /** The application has a table or view of its own under the system table's name. */
  isShadowed: v.optional(v.boolean()),
});

export type Inquiry = v.InferOutput<typeof ask>;
export type Question = Inquiry['question'];
export type Ran = v.InferOutput<typeof ran>;
export type InspectionReply = v.InferOutput<typeof reply>;

export const INSPECTION: Service<Inquiry | Ran> = {
  name: 'inspection',
  senders: 'anyone',
  schema: v.variant('type', [ask, ran]),
};

export const INSPECTION_REPLIES: Service<InspectionReply> = {
  name: 'inspection-reply',
  senders: 'nodes',
  schema: reply,
};

/** Asks a coordinator node to pass an inquiry to a data node. */
export const RELAYS: Service<{ node: string; inquiry: Inquiry }> = {
  name: 'relay',
  senders: 'anyone',
  schema: v.object({ node: v.string(), inquiry: ask }),
};

export { ask as inquiryShape, reply as replyShape };
