// Keeps the HTTP streams between their requests. A baton is a random name that is good for one request, so it can be
// neither forged nor replayed.

import { randomUUID } from 'node:crypto';
import { SprintError } from '../../runtime/sprint-error.js';
import { performance } from '../../runtime/timers.js';
import { BATON_MS } from '../limits.js';
import { StoredSql } from '../streams/stored-sql.js';
import type { Stream, Streams } from '../streams/stream.js';
import type { Access } from './access.js';

export interface HttpStream {
  readonly stream: Stream;
  readonly stored: StoredSql;
}

export class UnknownBaton extends SprintError {
  constructor() {
    super('MISUSE', 'The baton has expired, has been used, or comes from another server. Start a new stream.');
  }
}

export class Batons {
  readonly #streams: Streams;
  /** The oldest comes first. */
  readonly #waiting = new Map<string, HttpStream & { readonly sinceMs: number }>();

  constructor(streams: Streams) {
    this.#streams = streams;
  }

  /** Uses up a baton, or without one opens a stream. */
  redeem(baton: string | undefined, { readOnly }: Access): HttpStream {
    if (baton === undefined) {
      this.makeRoom();
      return { stream: this.#streams.open(readOnly), stored: new StoredSql(this.#streams.context.budget) };
    }
    const waiting = this.#waiting.get(baton);
    if (waiting?.stream.readOnly !== readOnly) throw new UnknownBaton();
    this.#waiting.delete(baton);
    return waiting;
  }

  /** Returns null for a stream that has been closed. */
  issue({ stream, stored }: HttpStream): string | null {
    if (stream.isClosed) {
      stored.close();
      return null;
    }
    const baton = randomUUID();
    this.#waiting.set(baton, { stream, stored, sinceMs: performance.now() });
    return baton;
  }

  /** Many clients never close their streams. So a new stream displaces the oldest that waits outside a transaction. */
  makeRoom(): void {
    if (!this.#streams.isFull) return;
    for (const [baton, { stream }] of this.#waiting) {
      if (stream.isIdle) this.revoke(baton);
      if (!this.#streams.isFull) return;
    }
  }

  expire(): void {
    const oldestMs = performance.now() - BATON_MS;
    for (const [baton, { stream, sinceMs }] of this.#waiting) {
      if (sinceMs > oldestMs) return;
      if (stream.isIdle) this.revoke(baton);
    }
  }

  revoke(baton: string): void {
    const waiting = this.#waiting.get(baton);
    this.#waiting.delete(baton);
    waiting?.stream.close();
    waiting?.stored.close();
  }
}
