// A stream answers its requests in order, on one `Connection`. If its client leaves a transaction idle, it rolls that
// transaction back. `Streams` keeps all the streams of a server.

import { messageOf } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { clearTimeout, performance, setTimeout } from '../../runtime/timers.js';
import { splitScript } from '../../sql/syntax/script.js';
import { MAX_STREAMS } from '../limits.js';
import { type Failure, failure, failureOf, fewSteps, type Response, type StreamRequest } from '../protocol/messages.js';
import { Batch, firstFailure, stepsOfScript } from './batch.js';
import { Connection } from './connection.js';
import type { Context } from './context.js';
import type { Reply } from './reply.js';

export class Streams {
  readonly context: Context;
  /** The server is stopping, so only transactions that have begun may go on. */
  isDraining = false;
  readonly #open = new Set<Stream>();

  constructor(context: Context) {
    this.context = context;
    context.meter.gauge('streams', () => this.#open.size);
    context.meter.gauge('open_transactions', () => [...this.#open].filter((each) => each.isInTransaction).length);
  }

  get isFull(): boolean {
    return this.#open.size >= MAX_STREAMS;
  }

  get areIdle(): boolean {
    return [...this.#open].every((stream) => stream.isIdle);
  }

  open(readOnly: boolean): Stream {
    if (this.isFull) throw new SprintError('LIMIT', `A server can have ${MAX_STREAMS} open streams. Close some.`);
    const stream: Stream = new Stream(this.context, readOnly, () => this.#open.delete(stream));
    this.#open.add(stream);
    return stream;
  }

  /** Throws if the server is stopping, unless the stream has work under way. */
  admit(stream: Stream): void {
    if (this.isDraining && !stream.mayBeInTransaction)
      throw new SprintError('UNAVAILABLE', 'The server is stopping, and has not run this request. Try another.');
  }

  /** Counts an error, and gives what the client is told of it. */
  report(error: unknown): Failure {
    return report(this.context, error);
  }

  close(): void {
    for (const stream of this.#open) stream.close();
  }
}

export class Stream {
  readonly #context: Context;
  readonly #connection: Connection;
  readonly #onClose: () => void;
  /** The latest request, until it is answered. */
  #last: Promise<unknown> | undefined;
  #pending = 0;
  #idleTimer: NodeJS.Timeout | undefined;

  constructor(context: Context, readOnly: boolean, onClose: () => void) {
    this.#context = context;
    this.#connection = new Connection(context, readOnly);
    this.#onClose = onClose;
  }

  get readOnly(): boolean {
    return this.#connection.readOnly;
  }

  get isClosed(): boolean {
    return this.#connection.isClosed;
  }

  /** A transaction that has failed does not count, because it holds nothing. */
  get isInTransaction(): boolean {
    return this.#connection.transaction?.hasFailed === false;
  }

  /** A request that has not been answered may be a BEGIN. */
  get mayBeInTransaction(): boolean {
    return this.#pending > 0 || this.#connection.transaction !== undefined;
  }

  get isIdle(): boolean {
    return this.#pending === 0 && !this.isInTransaction;
  }

  /** Never rejects. */
  run(request: StreamRequest, reply: Reply): Promise<Response> {
    const answer = (): Promise<Response> => this.#answer(request, reply);
    clearTimeout(this.#idleTimer);
    this.#pending++;
    const response = this.#last?.then(answer) ?? answer();
    this.#last = response;
    return response;
  }

  /** Calls back once the earlier requests have been answered. */
  afterPending(callback: () => void): void {
    if (this.#last) void this.#last.then(callback);
    else callback();
  }

  /** Rolls back at once. The requests that have not started fail. */
  close(): void {
    clearTimeout(this.#idleTimer);
    this.#connection.close();
    if (this.#pending === 0) this.#onClose();
  }

  async #answer(request: StreamRequest, reply: Reply): Promise<Response> {
    const { meter } = this.#context;
    const startedMs = performance.now();
    try {
      return await this.#dispatch(request, reply);
    } catch (error) {
      if (!(error instanceof SprintError)) this.#connection.transaction?.abort();
      return report(this.#context, error);
    } finally {
      meter.count('requests', 1, request.type);
      meter.observe('request_ms', performance.now() - startedMs);
      this.#answered();
    }
  }

  async #dispatch(request: StreamRequest, reply: Reply): Promise<Response> {
    const connection = this.#connection;
    switch (request.type) {
      case 'execute': {
        const result = await connection.execute(request.statement, reply);
        return result.type === 'error' ? result : { type: 'execute', result };
      }
      case 'batch': {
        const outcomes = await new Batch(connection, request.steps, reply).run();
        const failed = firstFailure(outcomes);
        if (failed) this.#context.meter.count('errors', 1, failed.code);
        return { type: 'batch', outcomes };
      }
      case 'sequence': {
        const steps = stepsOfScript(fewSteps(splitScript(request.sql)));
        const failed = firstFailure(await new Batch(connection, steps, reply).run());
        if (failed) this.#context.meter.count('errors', 1, failed.code);
        return failed ?? { type: 'sequence' };
      }
      case 'describe':
        return { type: 'describe', description: await connection.describe(request.sql) };
      case 'get_autocommit':
        return { type: 'get_autocommit', isAutocommit: connection.transaction === undefined };
    }
  }

  #answered(): void {
    const { transaction } = this.#connection;
    if (transaction) transaction.isUnseen = false;
    if (--this.#pending > 0) return;
    this.#last = undefined;
    if (this.isClosed) this.#onClose();
    else if (this.isInTransaction) this.#idleTimer = setTimeout(() => this.#expire(), this.#context.idleMs);
  }

  #expire(): void {
    const { meter, idleMs } = this.#context;
    meter.count('idle_transactions_expired');
    this.#connection.transaction?.fail(
      new SprintError('TIMEOUT', `It was idle for ${idleMs / 1000} s, which is the server's --idle-timeout.`),
    );
  }
}

function report({ meter, logger }: Context, error: unknown): Failure {
  const known = error instanceof SprintError;
  if (!known) logger.error({ stack: (error as Error | undefined)?.stack }, `A request failed: ${messageOf(error)}`);
  const reported = known
    ? failureOf(error)
    : failure(
        'INTERNAL',
        'The server met an unexpected error, which its log shows. The request may have taken effect.',
      );
  meter.count('errors', 1, reported.code);
  return reported;
}
