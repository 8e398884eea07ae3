// Hrana over HTTP: pipelines of requests, and cursors.

import type { ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { SprintError } from '../../runtime/sprint-error.js';
import { yieldTurn } from '../../runtime/timers.js';
import { SILENCE_MS } from '../limits.js';
import {
  type Continuation,
  type Encoded,
  type Encoding,
  type PipelineRequest,
  type Response,
  Violation,
} from '../protocol/messages.js';
import { entriesOf } from '../streams/cursor-entries.js';
import { Reply } from '../streams/reply.js';
import type { Streams } from '../streams/stream.js';
import type { Access } from './access.js';
import type { Batons, HttpStream } from './batons.js';

const REQUESTS_PER_TURN = 256;

/** One POST, whose caller has been admitted. */
export interface Exchange {
  readonly access: Access;
  readonly encoding: Encoding;
  readonly body: Buffer;
  readonly response: ServerResponse;
}

export class Pipelines {
  readonly #streams: Streams;
  readonly #batons: Batons;
  readonly #baseUrl: string | null;

  constructor(streams: Streams, batons: Batons, baseUrl: string | undefined) {
    this.#streams = streams;
    this.#batons = batons;
    this.#baseUrl = baseUrl ?? null;
  }

  pipeline(exchange: Exchange): Promise<void> {
    const { encoding, body, response } = exchange;
    const { baton, requests } = encoding.readPipeline(body);
    return this.#serve(exchange, baton, requests, false, async (next, responses) => {
      const encoded = encoding.pipeline(next, responses);
      response.setHeader('content-length', Buffer.byteLength(encoded));
      await send(exchange, [encoded]);
    });
  }

  cursor(exchange: Exchange): Promise<void> {
    const { encoding, body } = exchange;
    const { baton, steps } = encoding.readCursorRequest(body);
    const report = (error: unknown) => this.#streams.report(error);
    async function* chunks(next: Continuation, responses: readonly Response[]): AsyncGenerator<Encoded> {
      yield encoding.cursorHead(next);
      for (const response of responses)
        for await (const entries of entriesOf(response, report)) yield encoding.cursorEntries(entries);
    }
    return this.#serve(exchange, baton, [{ type: 'batch', steps }], true, (next, responses) =>
      send(exchange, chunks(next, responses)),
    );
  }

  async #serve(
    { access, encoding, response }: Exchange,
    baton: string | undefined,
    requests: readonly PipelineRequest[],
    isCursor: boolean,
    answer: (next: Continuation, responses: readonly Response[]) => Promise<void>,
  ): Promise<void> {
    const current = this.#batons.redeem(baton, access);
    const reply = new Reply(encoding, this.#streams.context.budget, isCursor);
    // A client that has gone will never get the next baton, so its locks are freed at once.
    const close = (): void => current.stream.close();
    response.once('close', close);
    try {
      const responses: Response[] = [];
      if (requests.some(({ type }) => type !== 'close')) this.#streams.admit(current.stream);
      for (const request of requests) {
        if (responses.push(await this.#run(current, request, reply)) % REQUESTS_PER_TURN === 0) await yieldTurn();
      }
      response.off('close', close);
      await answer({ baton: this.#batons.issue(current), baseUrl: this.#baseUrl }, responses);
    } catch (error) {
      close();
      current.stored.close();
      throw error;
    } finally {
      reply.close();
    }
  }

  #run({ stream, stored }: HttpStream, request: PipelineRequest, reply: Reply): Response | Promise<Response> {
    try {
      if (request.type === 'close') {
        stream.close();
        return request;
      }
      if (stream.isClosed) throw new SprintError('MISUSE', 'The stream is closed.');
      if (request.type === 'store_sql' || request.type === 'close_sql') return stored.answer(request);
      return stream.run(stored.resolve(request), reply);
    } catch (error) {
      // The requests that follow would run the text that the id already has.
      if (error instanceof Violation) stream.close();
      return this.#streams.report(error);
    }
  }
}

/** Resolves once the chunks have been sent, or the client has gone. */
async function send(
  { encoding, response }: Exchange,
  chunks: readonly [Encoded] | AsyncIterable<Encoded>,
): Promise<void> {
  if (response.destroyed) return;
  response.setHeader('content-type', encoding.contentType);
  response.setTimeout(SILENCE_MS);
  if (Symbol.asyncIterator in chunks) await pipeline(chunks, response).catch(() => response.destroy());
  else await new Promise((resolve) => response.end(chunks[0]).once('close', resolve));
}
