// The fast path runs a one-shot transaction: one that needs a single shard and is sent whole, in one request. The
// request follows its shard through moves and failovers, and runs once.

import { bytesOfSteps } from '../protocol/request-size.js';
import { type BodyOf, type GroupOutput, transactionName } from '../protocol/shard-messages.js';
import { cancelled, onAbort } from '../runtime/abort.js';
import { decode } from '../runtime/codec.js';
import { SprintError } from '../runtime/sprint-error.js';
import { type ClusterClient, GRACE_MS } from './requests/cluster-client.js';
import { errorOf, timedOut } from './requests/errors.js';
import { PLANNED_COPIES } from './requests/queue-budget.js';
import { SessionPool } from './requests/session-pool.js';
import type { RequestResult, ShardLocation } from './requests/shard-links.js';

const MAX_IN_FLIGHT = 1024;

export type OneShotRequest = Pick<BodyOf<'run'>, 'mode' | 'steps' | 'catalog' | 'foreignKeys'>;

export class FastPath {
  readonly #client: ClusterClient;
  readonly #sessions: SessionPool;

  constructor(client: ClusterClient, name: string) {
    this.#client = client;
    this.#sessions = new SessionPool(client, `${name}-f`, MAX_IN_FLIGHT);
  }

  /**
   * Returns a final output: either the transaction has committed, or it changed nothing and its reads were confirmed
   * (rule 5).
   */
  run(shard: number, request: OneShotRequest, deadlineMs: number, signal?: AbortSignal): Promise<GroupOutput> {
    const session = this.#sessions.take();
    if (session !== undefined) return this.#runInSession(session, shard, request, deadlineMs, signal);
    return this.#sessions
      .wait(deadlineMs, PLANNED_COPIES * bytesOfSteps(request.steps), signal)
      .then((granted) => this.#runInSession(granted, shard, request, deadlineMs, signal));
  }

  /** This creates only one promise, because promises are much of the cost of a read from an embedded database. */
  #runInSession(
    session: string,
    shard: number,
    { mode, steps, catalog, foreignKeys }: OneShotRequest,
    deadlineMs: number,
    signal: AbortSignal | undefined,
  ): Promise<GroupOutput> {
    if (signal?.aborted) {
      this.#sessions.release(session, true);
      return Promise.reject(cancelled(signal));
    }
    const client = this.#client;
    const sequence = client.nextSequence();
    const ageMs = client.nextAgeMs();
    // The client's clock already follows that of a reachable shard, so the age can serve as the id's stamp.
    const stampMs = client.links.isReachable(shard) ? Math.ceil(ageMs) : 0;
    const body: BodyOf<'run'> = {
      type: 'run',
      client: session,
      sequence,
      stampMs,
      ageMs,
      catalog,
      foreignKeys,
      mode,
      steps,
    };
    return new Promise((resolve, reject) => {
      const conclude = (result: RequestResult): void => {
        this.#sessions.release(session, true);
        try {
          resolve(signal?.aborted ? this.#outputIfCommitted(result, shard, signal) : this.#outputOf(result, shard));
        } catch (error) {
          reject(error);
        }
      };
      const stopListening =
        signal &&
        onAbort(signal, () => {
          client.inspections.interrupt(pending?.sentTo?.node, transactionName(body));
          client.links.cancel(pending);
        });
      const done = (result: RequestResult, sentTo: ShardLocation | undefined): void => {
        stopListening?.();
        const isUnanswered = result.type === 'expired' || result.type === 'interrupted';
        const mayHaveRun = result.type === 'forgotten' || (isUnanswered && sentTo !== undefined);
        if (!mayHaveRun || mode === 'read') return conclude(result);
        client.resolveOutcome(body, [shard], deadlineMs, { withdrawn: true }).then(conclude, (error) => {
          this.#sessions.release(session, false);
          reject(error);
        });
      };
      const pending = client.links.ask({ shard, body, deadlineMs, expiresMs: deadlineMs + GRACE_MS, done });
    });
  }

  /** A cancellation that comes too late to keep the transaction from committing changes nothing. */
  #outputIfCommitted(result: RequestResult, shard: number, signal: AbortSignal): GroupOutput {
    if (result.type !== 'committed') throw cancelled(signal);
    return this.#outputOf(result, shard);
  }

  #outputOf(result: RequestResult, shard: number): GroupOutput {
    switch (result.type) {
      case 'read':
        return result.output;
      case 'committed':
      case 'released':
        if (result.output === null) throw new SprintError('MISUSE', 'Another transaction has used this id.');
        return decode(result.output) as GroupOutput;
      case 'aborted':
        // A one-shot transaction cannot be wounded. So CONFLICT here is the shard's answer to the `end` request that
        // this client sent after the deadline.
        throw result.code === 'CONFLICT' ? timedOut() : errorOf(result);
      default:
        throw this.#client.unansweredError(shard);
    }
  }
}
