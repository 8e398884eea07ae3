// What the archive's clients and its stores on the log nodes say to each other. A file always travels
// by being pulled, chunk by chunk: from its writer to a store, between stores, or to a reader.

import * as v from 'valibot';
import type { Service } from '../../runtime/network.js';
import { bytes, count } from '../../runtime/shapes.js';
import { message } from '../message.js';
import { stampedService } from '../quorum.js';
import type { ArchiveEntry } from './archive.js';

/** Part of the stored format: an entry has a checksum for each chunk of this size. */
export const CHUNK_BYTES = 256 << 10;

export function chunkCount(sizeBytes: number): number {
  return Math.ceil(sizeBytes / CHUNK_BYTES);
}

const name = v.pipe(v.string(), v.maxLength(200));
/** It becomes part of a file's name. */
const content = v.pipe(v.string(), v.regex(/^[A-Za-z0-9]{1,100}$/));

const entry: v.GenericSchema<ArchiveEntry> = v.pipe(
  v.object({ name, version: count, metadata: bytes, content, sizeBytes: count, checksums: v.array(count) }),
  v.check(({ sizeBytes, checksums }) => checksums.length === chunkCount(sizeBytes)),
);

/** A store still lists an entry whose file has gone bad, so that nobody takes an older version for the latest. */
const holding = v.object({ entry, damaged: v.boolean() });

const request = v.variant('type', [
  /** `served`: the sender has the file. Otherwise only other stores can have it. */
  message('offer', { id: count, entry, served: v.boolean() }),
  message('describe', { id: count, name }),
  /** Asks a peer for the first name after `after` of which it holds more than the sender's `versions`. */
  message('compare', { id: count, after: v.optional(name), versions: v.array(v.tuple([name, count])) }),
]);

const listing = message('listing', { id: count, holding: v.optional(holding) });

const reply = v.variant('type', [listing, message('stored', { id: count }), message('unobtainable', { id: count })]);

/** A node can be a client and a store at once. */
const side = v.picklist(['client', 'store']);

const transfer = v.variant('type', [
  message('want', { id: count, side, content, chunk: count }),
  /** Without `bytes`: the sender has no sound copy. */
  message('chunk', { id: count, chunk: count, bytes: v.optional(bytes) }),
]);

export type Side = v.InferOutput<typeof side>;
export type ListedEntry = v.InferOutput<typeof holding>;
export type ArchiveRequest<Type = string> = Extract<v.InferOutput<typeof request>, { type: Type }>;
export type ArchiveReply<Type = string> = Extract<v.InferOutput<typeof reply>, { type: Type }>;
export type Transfer<Type = string> = Extract<v.InferOutput<typeof transfer>, { type: Type }>;

export const storeService: Service<ArchiveRequest> = { name: 'archive-store', senders: 'nodes', schema: request };
export const clientService = stampedService<ArchiveReply>('archive-client', reply);
export const archivePeerService = stampedService<ArchiveReply<'listing'>>('archive-peer', listing);
export const transferServices: Record<Side, Service<Transfer>> = {
  client: { name: 'archive-client-transfer', senders: 'nodes', schema: transfer },
  store: { name: 'archive-store-transfer', senders: 'nodes', schema: transfer },
};
