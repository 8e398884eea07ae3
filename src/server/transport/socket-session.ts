// The streams, cursors and stored SQL of one WebSocket, and the answers to its requests.

import { SprintError } from '../../runtime/sprint-error.js';
import { MAX_STREAMS_PER_WEBSOCKET } from '../limits.js';
import {
  type CursorEntry,
  type Encoding,
  type Failure,
  type Response,
  type SocketRequest,
  type SqlSource,
  type StreamRequest,
  Violation,
} from '../protocol/messages.js';
import { entriesOf } from '../streams/cursor-entries.js';
import { Reply } from '../streams/reply.js';
import { StoredSql } from '../streams/stored-sql.js';
import type { Stream, Streams } from '../streams/stream.js';
import type { Access } from './access.js';
import type { Batons } from './batons.js';

type Respond = (response: Response) => void;

export class SocketSession {
  readonly access: Access;
  readonly #all: Streams;
  readonly #batons: Batons;
  readonly #encoding: Encoding;
  readonly #stored: StoredSql;
  readonly #streams = new Map<number, Stream>();
  /** The streams that the client has closed, and that still have requests to answer. */
  readonly #closing = new Set<Stream>();
  readonly #cursors = new Map<number, SocketCursor>();

  constructor(all: Streams, batons: Batons, encoding: Encoding, access: Access) {
    this.access = access;
    this.#all = all;
    this.#batons = batons;
    this.#encoding = encoding;
    this.#stored = new StoredSql(all.context.budget);
  }

  get hasCursors(): boolean {
    return this.#cursors.size > 0;
  }

  /** Calls `respond` once, now or later, unless it throws. */
  handle(request: SocketRequest, respond: Respond): void {
    switch (request.type) {
      case 'on_stream': {
        const reply = new Reply(this.#encoding, this.#all.context.budget);
        void this.#run(request.streamId, request.request, reply).then((response) => {
          respond(response);
          reply.close();
        });
        break;
      }
      case 'open_stream':
        this.#openStream(request.streamId);
        respond({ type: 'open_stream' });
        break;
      case 'close_stream':
        this.#closeStream(request.streamId, () => respond({ type: 'close_stream' }));
        break;
      case 'open_cursor':
        // The answer waits for the batch, which until then counts among the requests that are pending.
        void this.#openCursor(request).then(() => respond({ type: 'open_cursor' }));
        break;
      case 'fetch_cursor':
        void this.#cursorAt(request.cursorId).fetch(request.maxCount).then(respond);
        break;
      case 'close_cursor':
        this.#closeCursor(request.cursorId);
        respond({ type: 'close_cursor' });
        break;
      default:
        respond(this.#stored.answer(request));
    }
  }

  close(): void {
    for (const stream of [...this.#streams.values(), ...this.#closing]) stream.close();
    for (const id of this.#cursors.keys()) this.#closeCursor(id);
    this.#stored.close();
  }

  #run(streamId: number, request: StreamRequest<SqlSource>, reply: Reply): Promise<Response> {
    const stream = this.#streams.get(streamId);
    if (!stream) throw new SprintError('MISUSE', `Stream ${streamId} is not open.`);
    this.#all.admit(stream);
    return stream.run(this.#stored.resolve(request), reply);
  }

  #openStream(id: number): void {
    if (this.#streams.has(id)) throw new Violation(`Stream ${id} is already open.`);
    if (this.#streams.size >= MAX_STREAMS_PER_WEBSOCKET) throw tooMany('streams');
    this.#batons.makeRoom();
    this.#streams.set(id, this.#all.open(this.access.readOnly));
  }

  #closeStream(id: number, done: () => void): void {
    const stream = this.#streams.get(id);
    this.#streams.delete(id);
    for (const [cursorId, { streamId }] of this.#cursors) if (streamId === id) this.#closeCursor(cursorId);
    if (stream === undefined) {
      done();
      return;
    }
    this.#closing.add(stream);
    stream.afterPending(() => {
      this.#closing.delete(stream);
      stream.close();
      done();
    });
  }

  #openCursor({ cursorId, streamId, steps }: Extract<SocketRequest, { type: 'open_cursor' }>): Promise<unknown> {
    if (this.#cursors.has(cursorId)) throw new Violation(`Cursor ${cursorId} is already open.`);
    if (this.#cursors.size >= MAX_STREAMS_PER_WEBSOCKET) throw tooMany('cursors');
    const reply = new Reply(this.#encoding, this.#all.context.budget, true);
    const response = this.#run(streamId, { type: 'batch', steps }, reply);
    this.#cursors.set(cursorId, new SocketCursor(streamId, response, reply, (error) => this.#all.report(error)));
    return response;
  }

  #cursorAt(id: number): SocketCursor {
    const cursor = this.#cursors.get(id);
    if (cursor) return cursor;
    throw new SprintError('MISUSE', `Cursor ${id} is not open.`);
  }

  #closeCursor(id: number): void {
    this.#cursors.get(id)?.close();
    this.#cursors.delete(id);
  }
}

class SocketCursor {
  readonly streamId: number;
  readonly #reply: Reply;
  readonly #groups: Promise<AsyncIterator<CursorEntry[], void>>;
  /** The rest of the current group. */
  #entries: CursorEntry[] = [];
  /** Clients send several fetches at once. Each waits for the one before it. */
  #last: Promise<unknown>;

  constructor(streamId: number, response: Promise<Response>, reply: Reply, report: (error: unknown) => Failure) {
    this.streamId = streamId;
    this.#reply = reply;
    this.#groups = response.then((answered) => entriesOf(answered, report));
    this.#last = this.#groups;
  }

  fetch(maxCount: number): Promise<Response> {
    const response = this.#last.then(() => this.#take(maxCount));
    this.#last = response;
    return response;
  }

  close(): void {
    void this.#last.then(() => this.#reply.close());
  }

  async #take(maxCount: number): Promise<Response> {
    if (this.#entries.length === 0) {
      const group = await (await this.#groups).next();
      if (group.done) return { type: 'fetch_cursor', entries: [], isDone: true };
      this.#entries = group.value;
    }
    return { type: 'fetch_cursor', entries: this.#entries.splice(0, maxCount), isDone: false };
  }
}

function tooMany(what: string): SprintError {
  return new SprintError('LIMIT', `A WebSocket can have ${MAX_STREAMS_PER_WEBSOCKET} open ${what}. Close some.`);
}
