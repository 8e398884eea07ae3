// Encodes a statement's rows a page at a time, so that a large result never holds the thread for long.

import { Cursor } from '../../query/executor/cursor.js';
import type { StatementResult } from '../../query/route.js';
import { yieldTurn } from '../../runtime/timers.js';
import type { ExactValue } from '../../sql/values.js';
import type { StatementTask } from '../../transaction-manager/tasks.js';
import type { Encoded, Encoding, Pages } from '../protocol/messages.js';
import type { Bound, Summary } from './bound.js';

const PAGE_BYTES = 256 * 1024;

/** A statement that has run, with the first page of its rows. `more` is undefined if there is no other. */
export interface Ran extends Summary {
  readonly rows: readonly Encoded[];
  readonly more: Pages | undefined;
}

/** How the rows are wanted: not at all, in memory, or in temporary files, where they may be of any size. */
export type Delivery = 'none' | 'memory' | 'spool';

export async function runBound(
  bound: Bound,
  delivery: Delivery,
  encoding: Encoding,
  run: (task: StatementTask) => Promise<StatementResult>,
): Promise<Ran> {
  if (delivery !== 'spool') return ranFrom(bound, await run(bound.task()), delivery, encoding);
  const cursor = new Cursor(true);
  try {
    const result = await run(bound.task(cursor));
    return paged(bound.summaryOf(result), flattened(cursor.finish(result)), encoding, cursor);
  } catch (error) {
    cursor.close();
    throw error;
  }
}

export function ranFrom(bound: Bound, result: StatementResult, delivery: Delivery, encoding: Encoding): Ran {
  return paged(bound.summaryOf(result), (delivery === 'none' ? [] : bound.rowsOf(result)).values(), encoding);
}

function paged(summary: Summary, source: Iterator<ExactValue[]>, encoding: Encoding, cursor?: Cursor): Ran {
  const pages = new EncodedPages(source, encoding, cursor);
  const { columns, changes, lastInsertRowid } = summary;
  const rows = pages.take();
  return { columns, changes, lastInsertRowid, rows, more: pages.isDone ? undefined : pages };
}

function* flattened(pages: Iterable<ExactValue[][]>): Generator<ExactValue[]> {
  for (const page of pages) yield* page;
}

class EncodedPages implements Pages {
  #source: Iterator<ExactValue[]> | undefined;
  readonly #encoding: Encoding;
  readonly #cursor: Cursor | undefined;

  constructor(source: Iterator<ExactValue[]>, encoding: Encoding, cursor: Cursor | undefined) {
    this.#source = source;
    this.#encoding = encoding;
    this.#cursor = cursor;
  }

  get isDone(): boolean {
    return this.#source === undefined;
  }

  take(): Encoded[] {
    const page: Encoded[] = [];
    for (let bytes = 0; bytes < PAGE_BYTES && this.#source; ) {
      const { done, value } = this.#source.next();
      if (done) {
        this.close();
        break;
      }
      const row = this.#encoding.row(value);
      page.push(row);
      bytes += bytesOfRow(row);
    }
    return page;
  }

  async next(): Promise<readonly Encoded[] | undefined> {
    await yieldTurn();
    return this.isDone ? undefined : this.take();
  }

  close(): void {
    this.#source = undefined;
    this.#cursor?.close();
  }
}

/** An object or a string takes some memory besides its content. */
export function bytesOfRow(row: Encoded): number {
  return row.length + 32;
}
