// The messages between the archive's clients and its servers on the log nodes. The receiver of a file always pulls it,
// chunk by chunk: a server from the writer or from another server, and a reader from a server.

import * as v from 'valibot';
import { hasAllChecksums, manifestEntries, transferServices } from '../../runtime/file-transfer.js';
import type { Service } from '../../runtime/network.js';
import { bytes, count } from '../../runtime/shapes.js';
import { message } from '../message.js';
import { stampedService } from '../quorum.js';
import type { ArchiveEntry } from './archive.js';

const name = v.pipe(v.string(), v.maxLength(200));

const entry: v.GenericSchema<ArchiveEntry> = v.pipe(
  v.object({ name, version: count, metadata: bytes, ...manifestEntries }),
  v.check((each) => hasAllChecksums(each)),
);

/** A server still lists an entry whose file is damaged, so that no reader takes an older version for the latest. */
const holding = v.object({ entry, damaged: v.boolean() });

const request = v.variant('type', [
  /**
   * Asks a server to store the entry. With `served`, the sender has the file; otherwise only other servers can have it.
   */
  message('offer', { id: count, entry, served: v.boolean() }),
  /** Asks for the server's latest entry of a name. */
  message('describe', { id: count, name }),
  /** Asks another server for its first entry, by name and after `after`, that is newer than the sender's `versions`. */
  message('compare', { id: count, after: v.optional(name), versions: v.array(v.tuple([name, count])) }),
]);

const listing = message('listing', { id: count, holding: v.optional(holding) });

const reply = v.variant('type', [listing, message('stored', { id: count }), message('unobtainable', { id: count })]);

export type ListedEntry = v.InferOutput<typeof holding>;
export type ArchiveRequest<Type = string> = Extract<v.InferOutput<typeof request>, { type: Type }>;
export type ArchiveReply<Type = string> = Extract<v.InferOutput<typeof reply>, { type: Type }>;

export const storeService: Service<ArchiveRequest> = { name: 'archive-store', senders: 'nodes', schema: request };
export const clientService = stampedService<ArchiveReply>('archive-client', reply);
export const archivePeerService = stampedService<ArchiveReply<'listing'>>('archive-peer', listing);
export const archiveTransfers = transferServices('archive', 'nodes');
