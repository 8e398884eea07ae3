// What the coordinated log holds. Each instance decides a batch of records, in the arrays written here.

import * as v from 'valibot';
import { bytes, count } from '../../runtime/shapes.js';
import { restore, store } from '../stored-format.js';

export const LOG_NAME = 'votes';

/** The most that a batch adds to its records, and that a record adds to its headers, payload or token. */
export const INSTANCE_OVERHEAD_BYTES = 8;
export const RECORD_OVERHEAD_BYTES = 64;

/** Takes effect only while `replaces` is the shard's incarnation, so a late copy deposes nobody. */
export const claimSchema = v.object({
  type: v.literal('claim'),
  shard: count,
  replaces: count,
  /** Tells the claimant that the next incarnation is its own. */
  token: v.pipe(v.string(), v.maxLength(200)),
});

/** A commit vote among several shards: which piece of the payload ends it, and each participant's incarnation. */
const headerSchema = v.tuple([count, v.string(), v.array(v.tuple([count, count]))]);

/** From this piece of the payload up to the next such entry, votes commit only if this transaction does. */
const dependencySchema = v.tuple([count, v.nullable(v.string())]);

/** All that an incarnation had to say in one turn. Its runs count from 0. */
export const voteBatchSchema = v.object({
  type: v.literal('run'),
  shard: count,
  incarnation: count,
  sequence: count,
  /** How many outcomes no later run names as a dependency, since the incarnation has heard them. The ledger forgets those. */
  heard: count,
  /** How many votes end in this run, with a header or without. */
  votes: count,
  headers: v.array(headerSchema),
  /** Abort votes for whoever has not yet voted in these transactions. */
  suspected: v.array(v.string()),
  /** In the order of their pieces. The votes before the first entry have no dependency. */
  dependencies: v.array(dependencySchema),
  /** The updates, which only the shard's followers open. */
  payload: bytes,
});

export type IncarnationClaim = v.InferOutput<typeof claimSchema>;
export type VoteBatch = v.InferOutput<typeof voteBatchSchema>;
export type LogRecord = IncarnationClaim | VoteBatch;
export type ParticipantId = [shard: number, incarnation: number];
export type Header = [piece: number, transaction: string, participants: ParticipantId[]];
export type Dependency = [firstPiece: number, transaction: string | null];

type StoredClaim = [shard: number, replaces: number, token: string];
type StoredVoteBatch = [number, number, number, number, number, Header[], string[], Uint8Array, Dependency[]?];

export function textBytes(text: string): number {
  return 5 + Buffer.byteLength(text);
}

/** Like the sizes below, never less than what is stored. */
export function headerBytes(transaction: string, participants: readonly ParticipantId[]): number {
  let sizeBytes = 12 + textBytes(transaction);
  for (const [shard, incarnation] of participants) sizeBytes += 1 + numberBytes(shard) + numberBytes(incarnation);
  return sizeBytes;
}

export function dependencyBytes(transaction: string | null): number {
  return 6 + textBytes(transaction ?? '');
}

/** Gives a function that tells the dependency of each piece. It has to be asked in the order of the pieces. */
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

export function recordBytes(record: LogRecord): number {
  if (record.type === 'claim') return RECORD_OVERHEAD_BYTES + textBytes(record.token);
  let sizeBytes = RECORD_OVERHEAD_BYTES + record.payload.length;
  for (const [, transaction, participants] of record.headers) sizeBytes += headerBytes(transaction, participants);
  for (const transaction of record.suspected) sizeBytes += textBytes(transaction);
  for (const [, transaction] of record.dependencies) sizeBytes += dependencyBytes(transaction);
  return sizeBytes;
}

export function encodeInstance(records: readonly LogRecord[]): Uint8Array {
  return store(records.map(toStored));
}

/** An instance that a new leader filled with no value is an empty batch. */
export function decodeInstance(value: Uint8Array): LogRecord[] {
  if (value.length === 0) return [];
  return restore<(StoredClaim | StoredVoteBatch)[]>(value, 'A record of the log').map(fromStored);
}

function toStored(record: LogRecord): StoredClaim | StoredVoteBatch {
  if (record.type === 'claim') return [record.shard, record.replaces, record.token];
  const { shard, incarnation, sequence, heard, votes, headers, suspected, payload, dependencies } = record;
  return [shard, incarnation, sequence, heard, votes, headers, suspected, payload, dependencies];
}

function fromStored(stored: StoredClaim | StoredVoteBatch): LogRecord {
  if (stored.length === 3) return { type: 'claim', shard: stored[0], replaces: stored[1], token: stored[2] };
  const [shard, incarnation, sequence, heard, votes, headers, suspected, payload, dependencies = []] = stored;
  return { type: 'run', shard, incarnation, sequence, heard, votes, headers, suspected, dependencies, payload };
}
