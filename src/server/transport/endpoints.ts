// Answers a server's plain HTTP requests. A caller's token is checked before its body is read.

import type { IncomingMessage, ServerResponse } from 'node:http';
import { serveEndpoint } from '../../cluster/node/endpoints.js';
import type { ProcessReport } from '../../cluster/node/node-report.js';
import { bearerIn } from '../../runtime/sockets/handshake.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { BUDGET_IS_FULL, inMegabytes, MAX_REQUEST_BYTES, type MemoryBudget } from '../limits.js';
import { errorJson, json } from '../protocol/json.js';
import { type Encoding, failure, Violation } from '../protocol/messages.js';
import { protobufEncoding } from '../protocol/protobuf.js';
import type { Streams } from '../streams/stream.js';
import { type Access, accessWith, refuseWebPages, type Tokens, WebPageRefused } from './access.js';
import { UnknownBaton } from './batons.js';
import type { Pipelines } from './pipelines.js';

const POSTS: ReadonlyMap<string, readonly ['pipeline' | 'cursor', Encoding]> = new Map([
  ['/v2/pipeline', ['pipeline', json]],
  ['/v3/pipeline', ['pipeline', json]],
  ['/v3/cursor', ['cursor', json]],
  ['/v3-protobuf/pipeline', ['pipeline', protobufEncoding]],
  ['/v3-protobuf/cursor', ['cursor', protobufEncoding]],
]);

/** Clients ask these which versions the server speaks, and send no token. */
const VERSIONS = new Set(['/v2', '/v3', '/v3-protobuf']);
const AS_ON_NODES = new Set(['/healthz', '/readyz', '/metrics']);
const OUTCOME = '/outcome/';

const STATUSES: Readonly<Record<string, number>> = {
  MISUSE: 400,
  AUTH: 401,
  LIMIT: 429,
  UNAVAILABLE: 503,
  OUTCOME_UNKNOWN: 503,
};

class HttpError extends SprintError {
  readonly status: number;

  constructor(status: number, code: 'MISUSE' | 'LIMIT', message: string) {
    super(code, message);
    this.status = status;
  }
}

export class Endpoints {
  /** The number of requests whose replies have not been sent. */
  inProgress = 0;
  readonly #streams: Streams;
  readonly #pipelines: Pipelines;
  readonly #tokens: Tokens;
  readonly #report: () => ProcessReport;

  constructor(streams: Streams, pipelines: Pipelines, tokens: Tokens, report: () => ProcessReport) {
    this.#streams = streams;
    this.#pipelines = pipelines;
    this.#tokens = tokens;
    this.#report = report;
  }

  /** Never rejects. */
  async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    this.inProgress++;
    try {
      response.setHeader('x-content-type-options', 'nosniff');
      refuseWebPages(this.#tokens, request.headers);
      await this.#route(request, response);
    } catch (error) {
      this.#refuse(response, error);
    } finally {
      this.inProgress--;
    }
  }

  async #route(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const [path = ''] = request.url?.split('?') ?? [];
    const isGet = request.method === 'GET' || request.method === 'HEAD';
    if (isGet && VERSIONS.has(path)) return sendText(response, 200, 'ok');
    if (isGet && path === '/health') {
      const { waitingFor } = this.#report();
      return waitingFor === null
        ? sendText(response, 200, 'ready')
        : sendText(response, 503, `waiting for ${waitingFor}`);
    }
    const access = accessWith(this.#tokens, bearerIn(request.headers.authorization));
    if (AS_ON_NODES.has(path)) return serveEndpoint(request, response, this.#report);
    if (isGet && path.startsWith(OUTCOME)) return this.#outcome(path.slice(OUTCOME.length), access, response);
    const post = POSTS.get(path);
    if (!post)
      throw new HttpError(404, 'MISUSE', 'Not found. Send SQL in a POST to /v2/pipeline, or use a libSQL client.');
    if (request.method !== 'POST') throw new HttpError(405, 'MISUSE', `${path} takes a POST.`);
    const [kind, encoding] = post;
    await withBody(request, this.#streams.context.budget, (body) =>
      this.#pipelines[kind]({ access, encoding, body, response }),
    );
  }

  async #outcome(id: string, { readOnly }: Access, response: ServerResponse): Promise<void> {
    // Asking aborts a transaction that is still undecided.
    if (readOnly) throw new SprintError('AUTH', 'The read-only token cannot ask for an outcome.');
    const { manager, timeoutMs } = this.#streams.context;
    const transactionId = id.replaceAll(/%3a/gi, ':').replaceAll(/%2b/gi, '+');
    const { type } = await manager.client.outcome(transactionId, manager.client.clock.nowMs() + timeoutMs);
    sendText(response, 200, type === 'committed' ? 'committed' : 'aborted');
  }

  #refuse(response: ServerResponse, error: unknown): void {
    let reported = this.#streams.report(error);
    let status = STATUSES[reported.code] ?? 500;
    if (error instanceof HttpError) status = error.status;
    if (error instanceof Violation && error.code === 'LIMIT') status = 413;
    if (error instanceof WebPageRefused) status = 403;
    if (error instanceof UnknownBaton) reported = failure('STREAM_EXPIRED', error.message);
    if (response.headersSent) {
      response.destroy();
      return;
    }
    response.removeHeader('content-length');
    // Clients compare the content type as a whole, and read an error only as JSON or as plain text.
    response.writeHead(status, { 'content-type': 'application/json' }).end(`${errorJson(reported)}\n`);
  }
}

function sendText(response: ServerResponse, status: number, text: string): void {
  response.writeHead(status, { 'content-type': 'text/plain' }).end(`${text}\n`);
}

/** Reads the body, and counts it in the budget until `use` has ended. The rest of a refused body is thrown away. */
async function withBody(
  request: IncomingMessage,
  budget: MemoryBudget,
  use: (body: Buffer) => Promise<void>,
): Promise<void> {
  const declaredBytes = Number(request.headers['content-length'] ?? 0);
  const chunks: Buffer[] = [];
  let bytes = 0;
  try {
    const isComplete = await new Promise<boolean>((resolve, reject) => {
      const admits = (size: number): boolean => {
        if (size <= MAX_REQUEST_BYTES && budget.admits(size)) return true;
        request.off('data', take);
        reject(size > MAX_REQUEST_BYTES ? tooLarge() : new SprintError('LIMIT', BUDGET_IS_FULL));
        return false;
      };
      const take = (chunk: Buffer): void => {
        if (!admits(bytes + chunk.length)) return;
        chunks.push(chunk);
        bytes += chunk.length;
        budget.bytes += chunk.length;
      };
      if (admits(declaredBytes)) request.on('data', take);
      request.once('end', () => resolve(true)).once('close', () => resolve(false));
    });
    if (isComplete) await use(Buffer.concat(chunks.splice(0)));
  } finally {
    budget.bytes -= bytes;
  }
}

function tooLarge(): HttpError {
  return new HttpError(413, 'LIMIT', `A request can hold ${inMegabytes(MAX_REQUEST_BYTES)}. Split it into several.`);
}
