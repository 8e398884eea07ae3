// A whole transaction in one request to one shard.

import { bytesOfSteps } from '../protocol/request-size.js';
import type { BodyOf, Output } from '../protocol/shard-messages.js';
import { decode } from '../runtime/codec.js';
import { SprintError } from '../runtime/sprint-error.js';
import { type ClusterClient, errorOf, GRACE_MS, timedOut } from './requests/cluster-client.js';
import { Lanes } from './requests/session-pool.js';
import type { Result } from './requests/shard-links.js';
import { PLANNED_COPIES } from './requests/queue-budget.js';

const MAX_IN_FLIGHT = 1024;

export type Job = Pick<BodyOf<'run'>, 'mode' | 'steps' | 'catalog' | 'foreignKeys'>;

export class FastPath {
  readonly #client: ClusterClient;
  readonly #lanes: Lanes;

  constructor(client: ClusterClient, name: string) {
    this.#client = client;
    this.#lanes = new Lanes(client, `${name}-f`, MAX_IN_FLIGHT);
  }

  /** The output is final: committed, or fenced and never to commit. */
  run(shard: number, job: Job, deadlineMs: number): Promise<Output> {
    const lane = this.#lanes.take();
    if (lane !== undefined) return this.#runIn(lane, shard, job, deadlineMs);
    return this.#lanes
      .wait(deadlineMs, PLANNED_COPIES * bytesOfSteps(job.steps))
      .then((granted) => this.#runIn(granted, shard, job, deadlineMs));
  }

  /** It makes one promise, since an embedded read costs little more than its promises do. */
  #runIn(lane: string, shard: number, { mode, steps, catalog, foreignKeys }: Job, deadlineMs: number): Promise<Output> {
    const client = this.#client;
    const sequence = client.nextSequence();
    const ageMs = client.nextAgeMs();
    // A shard within reach has told its time, so the age serves as the stamp.
    const stampMs = client.links.isReachable(shard) ? Math.ceil(ageMs) : 0;
    const body: BodyOf<'run'> = {
      type: 'run',
      client: lane,
      sequence,
      stampMs,
      ageMs,
      catalog,
      foreignKeys,
      mode,
      steps,
    };
    return new Promise((resolve, reject) => {
      const conclude = (result: Result): void => {
        this.#lanes.give(lane, true);
        try {
          resolve(this.#outputOf(result, shard));
        } catch (error) {
          reject(error);
        }
      };
      const done = (result: Result): void => {
        const mayHaveRun = result.type === 'forgotten' || (result.type === 'expired' && result.sent);
        if (!mayHaveRun || mode === 'read') return conclude(result);
        client.settle(body, [shard], deadlineMs).then(conclude, (error) => {
          this.#lanes.give(lane, false);
          reject(error);
        });
      };
      client.links.ask({ shard, body, deadlineMs, expiresMs: deadlineMs + GRACE_MS, done });
    });
  }

  #outputOf(result: Result, shard: number): Output {
    switch (result.type) {
      case 'read':
        return result.output;
      case 'committed':
      case 'released':
        if (result.output === null) throw new SprintError('MISUSE', 'Another transaction has used this id.');
        return decode(result.output) as Output;
      case 'aborted':
        // The fast path holds no lock to lose, so this is the shard's answer to our giving up.
        throw result.code === 'CONFLICT' ? timedOut() : errorOf(result);
      default:
        throw this.#client.unanswered(shard);
    }
  }
}
