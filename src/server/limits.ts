// The bounds of a server, which docs/bounds.md lists.

const MEGABYTE = 2 ** 20;

export const MAX_CONNECTIONS = 10_000;
export const MAX_STREAMS = 10_000;
/** It bounds a WebSocket's cursors too. */
export const MAX_STREAMS_PER_WEBSOCKET = 1024;
/** The size of an HTTP body or a WebSocket message. */
export const MAX_REQUEST_BYTES = 16 * MEGABYTE;
/** An empty message takes two bytes on the wire and far more in memory, so the size alone is no bound. */
export const MAX_PROTOBUF_FIELDS = 2_000_000;
export const MAX_PIPELINE_REQUESTS = 10_000;
export const MAX_BATCH_STEPS = 100_000;
export const MAX_CONDITION_DEPTH = 32;
export const MAX_STORED_TEXTS = 1000;
export const MAX_STORED_BYTES = 4 * MEGABYTE;
/** The encoded rows of one reply. */
export const MAX_REPLY_BYTES = 128 * MEGABYTE;
/** This many SELECTs of a cursor may keep their rows in temporary files, and so be free of the limit on a reply. */
export const MAX_SPOOLED_STEPS = 16;
export const MAX_READER_THREADS = 4;
/** With this many requests unanswered, or this many bytes unsent, a WebSocket is no longer read. */
export const MAX_PENDING_REQUESTS = 1024;
export const MAX_UNSENT_BYTES = 16 * MEGABYTE;
/** How long a connection may go without sending or receiving anything, while the server waits for it. */
export const SILENCE_MS = 60_000;
/** How long an HTTP stream waits for its next request. */
export const BATON_MS = 600_000;

const MAX_HELD_BYTES = 1024 * MEGABYTE;
/** A request or reply of this size is never refused for lack of memory, so that transactions can always end. */
const SMALL_BYTES = 64 * 1024;

/** Counts what a server holds for all its clients together: requests, stored SQL and replies. */
export class MemoryBudget {
  bytes = 0;

  get isFull(): boolean {
    return this.bytes >= MAX_HELD_BYTES;
  }

  /** Whether a request or a reply may grow to this size now. */
  admits(bytes: number): boolean {
    return bytes <= SMALL_BYTES || !this.isFull;
  }
}

export const BUDGET_IS_FULL = `The server already holds ${inMegabytes(MAX_HELD_BYTES)} of requests and replies.`;

export function inMegabytes(bytes: number): string {
  return `${bytes / MEGABYTE} MB`;
}
