// The records of the coordinated log, and their stored form. Each instance decides a list of records, and a record is
// either a claim or a vote batch. With several log groups it may also be the group's identity, or a packet from another
// group. docs/log-service.md describes the format.

import * as v from 'valibot';
import { packetSchema } from '../../consensus/channels/channels.js';
import { bytes, count } from '../../runtime/shapes.js';
import { MAX_PART_BYTES } from '../limits.js';
import { restoreAll, store } from '../stored-format.js';

export const LOG_NAME = 'votes';

/**
 * The most that an instance adds to the size of its records, and that a record adds to its headers, payload or token.
 */
const INSTANCE_OVERHEAD_BYTES = 8;
export const RECORD_OVERHEAD_BYTES = 64;

/**
 * A node's request to become the shard's next incarnation. It takes effect only while `replaces` is the current
 * incarnation, so a late duplicate deposes nobody.
 */
export const claimSchema = v.object({
  type: v.literal('claim'),
  shard: count,
  replaces: count,
  /** Lets the claimant recognize the next incarnation as its own. */
  token: v.pipe(v.string(), v.maxLength(200)),
});

export const participantsSchema = v.array(v.tuple([count, count]));

/**
 * The header of a multi-shard commit vote: the index of its last piece in the payload, its transaction, and each
 * participant's shard and incarnation. A single-shard vote has no header.
 */
const headerSchema = v.tuple([count, v.string(), participantsSchema]);

/** The votes from this piece of the payload up to the next such entry commit only if the named transaction does. */
const dependencySchema = v.tuple([count, v.nullable(v.string())]);

/**
 * The votes and suspicions that an incarnation sends together. Its batches are numbered from 0. On the wire its type is
 * `run`.
 */
export const voteBatchSchema = v.object({
  type: v.literal('run'),
  shard: count,
  incarnation: count,
  sequence: count,
  /**
   * How many outcomes the incarnation acknowledges. No later batch names one of them as a dependency, so the ledger
   * forgets them.
   */
  heard: count,
  /** How many votes end in this batch, single-shard and multi-shard. */
  votes: count,
  headers: v.array(headerSchema),
  /** Transactions in which the sender votes abort on behalf of every participant that has not voted yet. */
  suspected: v.array(v.string()),
  /** The entries are in the order of their pieces. The votes before the first entry have no dependency. */
  dependencies: v.array(dependencySchema),
  /** The votes' updates, which only the shard's followers decode. See payload.ts. */
  payload: bytes,
});

/**
 * What one group's ledger tells another's. A vote and an outcome name the shard that voted, and a claim
 * names a shard and its new incarnation.
 */
export const entrySchema = v.union([
  v.tuple([v.literal('vote'), v.string(), count, participantsSchema]),
  v.tuple([v.picklist(['commit', 'abort']), v.string(), count]),
  v.tuple([v.literal('suspect'), v.string()]),
  v.tuple([v.literal('claim'), count, count]),
  v.tuple([v.literal('hello'), v.string()]),
  v.tuple([v.literal('welcome'), v.string()]),
]);

export const recordSchema = v.variant('type', [
  voteBatchSchema,
  claimSchema,
  v.object({ type: v.literal('packet'), ...packetSchema(entrySchema).entries }),
  v.object({ type: v.literal('identity'), identity: v.string() }),
]);

export type Entry = v.InferOutput<typeof entrySchema>;
export type TerminationEntry = Exclude<Entry, ['hello' | 'welcome', string]>;
export type IncarnationClaim = v.InferOutput<typeof claimSchema>;
export type VoteBatch = v.InferOutput<typeof voteBatchSchema>;
export type ShardRecord = IncarnationClaim | VoteBatch;
export type LogRecord = v.InferOutput<typeof recordSchema>;
export type ParticipantId = [shard: number, incarnation: number];
export type Header = [piece: number, transaction: string, participants: ParticipantId[]];
export type Dependency = [firstPiece: number, transaction: string | null];

type StoredClaim = [shard: number, replaces: number, token: string];
type StoredVoteBatch = [number, number, number, number, number, Header[], string[], Uint8Array, Dependency[]?];
type StoredPacket = [from: number, first: number, entries: Entry[], received: number];
type StoredRecord = StoredClaim | StoredVoteBatch | StoredPacket | [identity: string];

export function textBytes(text: string): number {
  return 5 + Buffer.byteLength(text);
}

/** An upper bound on the stored size of a header. The other sizes in this file are upper bounds too. */
export function headerBytes(transaction: string, participants: readonly ParticipantId[]): number {
  let sizeBytes = 12 + textBytes(transaction);
  for (const [shard, incarnation] of participants) sizeBytes += 1 + numberBytes(shard) + numberBytes(incarnation);
  return sizeBytes;
}

export function dependencyBytes(transaction: string | null): number {
  return 6 + textBytes(transaction ?? '');
}

/** Returns a function that gives the dependency of each piece. Call that function with rising indexes. */
export function dependenciesOf({ dependencies }: VoteBatch): (piece: number) => string | null {
  let passed = 0;
  return (piece) => {
    while ((dependencies[passed]?.[0] ?? Number.POSITIVE_INFINITY) <= piece) passed++;
    return passed === 0 ? null : (dependencies[passed - 1]?.[1] ?? null);
  };
}

function numberBytes(value: number): number {
  return value < 64 ? 1 : value < 65_536 ? 3 : 9;
}

export function entryBytes(entry: Entry): number {
  if (entry[0] === 'claim') return 24;
  return entry[0] === 'vote' ? headerBytes(entry[1], entry[3]) : 12 + textBytes(entry[1]);
}

export function recordBytes(record: ShardRecord): number {
  if (record.type === 'claim') return RECORD_OVERHEAD_BYTES + textBytes(record.token);
  let sizeBytes = RECORD_OVERHEAD_BYTES + record.payload.length;
  for (const [, transaction, participants] of record.headers) sizeBytes += headerBytes(transaction, participants);
  for (const transaction of record.suspected) sizeBytes += textBytes(transaction);
  for (const [, transaction] of record.dependencies) sizeBytes += dependencyBytes(transaction);
  return sizeBytes;
}

export function encodeInstance(records: readonly LogRecord[]): Uint8Array {
  const isGrouped = records.some(({ type }) => type === 'packet' || type === 'identity');
  return store(records.map(toStored), isGrouped);
}

/**
 * An instance holds any number of encoded lists, joined end to end. It has none if a new leader filled it with the empty
 * value, and may have several if it was decided in a planned round.
 */
export function decodeInstance(value: Uint8Array): LogRecord[] {
  return restoreAll<StoredRecord[]>(value, 'A record of the log').flat().map(fromStored);
}

/**
 * Batches of different shards commute: in any order, they commit the same transactions. But a suspicion or a claim
 * aborts what it precedes, so a record with one has no key.
 */
export function keyOf(record: LogRecord): number | undefined {
  return record.type === 'run' && record.suspected.length === 0 ? record.shard : undefined;
}

/** The largest record that fits in an instance. */
export function maxRecordBytes(maxValueBytes: number): number {
  return Math.min(maxValueBytes, MAX_PART_BYTES) - INSTANCE_OVERHEAD_BYTES;
}

function toStored(record: LogRecord): StoredRecord {
  if (record.type === 'identity') return [record.identity];
  if (record.type === 'packet') return [record.from, record.first, record.entries, record.received];
  if (record.type === 'claim') return [record.shard, record.replaces, record.token];
  const { shard, incarnation, sequence, heard, votes, headers, suspected, payload, dependencies } = record;
  return [shard, incarnation, sequence, heard, votes, headers, suspected, payload, dependencies];
}

function fromStored(stored: StoredRecord): LogRecord {
  if (stored.length === 1) return { type: 'identity', identity: stored[0] };
  if (stored.length === 4) {
    return { type: 'packet', from: stored[0], first: stored[1], entries: stored[2], received: stored[3] };
  }
  if (stored.length === 3) return { type: 'claim', shard: stored[0], replaces: stored[1], token: stored[2] };
  const [shard, incarnation, sequence, heard, votes, headers, suspected, payload, dependencies = []] = stored;
  return { type: 'run', shard, incarnation, sequence, heard, votes, headers, suspected, dependencies, payload };
}
