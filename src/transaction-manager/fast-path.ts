// A whole transaction in one request to one shard.

import type { BodyOf, Output } from '../resource-manager/messages.js';
import { decode } from '../runtime/codec.js';
import { SprintError } from '../runtime/sprint-error.js';
import { type ClusterClient, errorOf, GRACE_MS, timedOut } from './cluster-client.js';
import { Lanes } from './lanes.js';
import type { Result } from './shard-links.js';

const MAX_IN_FLIGHT = 1024;

export type Job = Pick<BodyOf<'run'>, 'mode' | 'steps' | 'catalog' | 'foreignKeys'>;

export class FastPath {
  readonly #client: ClusterClient;
  readonly #lanes: Lanes;

  constructor(client: ClusterClient, name: string) {
    this.#client = client;
    this.#lanes = new Lanes(client.clock, `${name}-f`, MAX_IN_FLIGHT);
  }

  /** The output is final: committed, or fenced and never to commit. */
  async run(shard: number, { mode, steps, catalog, foreignKeys }: Job, deadlineMs: number): Promise<Output> {
    const client = this.#client;
    const lane = this.#lanes.take() ?? (await this.#lanes.wait(deadlineMs));
    const sequence = client.nextSequence();
    const ageMs = client.nextAgeMs();
    const body: BodyOf<'run'> = {
      type: 'run',
      client: lane,
      sequence,
      stampMs: 0,
      ageMs,
      catalog,
      foreignKeys,
      mode,
      steps,
    };
    let outcomeKnown = false;
    try {
      let result = await new Promise<Result>((done) => {
        client.links.ask({ shard, body, deadlineMs, expiresMs: deadlineMs + GRACE_MS, done });
      });
      const mayHaveRun = result.type === 'forgotten' || (result.type === 'expired' && result.sent);
      if (mayHaveRun && mode !== 'read') result = await client.settle(body, [shard], deadlineMs);
      outcomeKnown = true;
      return this.#outputOf(result, shard);
    } finally {
      this.#lanes.give(lane, outcomeKnown);
    }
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
