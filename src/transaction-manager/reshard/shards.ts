// Runs the transactions of a reshard. They name their shards themselves, so they can reach those outside the catalog.

import type { OperationResult } from '../../protocol/operations.js';
import type { ReshardAction, ReshardAnswers } from '../../protocol/reshard-operations.js';
import { newConnectionState } from '../../query/connection-state.js';
import { waitForAll } from '../../query/plan.js';
import { decode } from '../../runtime/codec.js';
import { invariant } from '../../runtime/invariant.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { Attempt } from '../interactive/attempt.js';
import { errorOf } from '../requests/errors.js';
import type { TransactionManager } from '../transaction-manager.js';

/**
 * While a stage waits for the lock on one shard, it keeps the others from serving. So it soon gives up, and tries again
 * later with the same age. A slow network or log adds a few of its round trips to the patience.
 */
const PATIENCE_MS = 400;
const PATIENT_ROUND_TRIPS = 3;
/** The pause between two tries grows to this many times the patience. */
const MAX_PAUSE_FACTOR = 4;

/** Runs one action on a shard, within a transaction. A shard takes one at a time. */
export type Ask = <Action extends ReshardAction>(
  shard: number,
  action: Action,
) => Promise<ReshardAnswers[Action['type']]>;

export class ReshardShards {
  /** It applies to each transaction. */
  timeoutMs: number;
  readonly #manager: TransactionManager;
  /** How long the latest read of the catalog took. */
  #roundTripMs = 0;
  /** The stage that has yet to get its locks. */
  #waiting: { readonly ageMs: number; tries: number } | undefined;

  constructor(manager: TransactionManager, timeoutMs: number) {
    this.#manager = manager;
    this.timeoutMs = timeoutMs;
  }

  async catalog(): Promise<Catalog> {
    const { clock } = this.#manager.client;
    const startedMs = clock.nowMs();
    const { catalog } = await this.read((ask) => ask(0, { type: 'survey' }));
    this.#roundTripMs = clock.nowMs() - startedMs;
    invariant(catalog, 'shard 0 sends its catalog');
    return catalog;
  }

  /** For actions that log nothing. */
  read<Result>(work: (ask: Ask) => Promise<Result>): Promise<Result> {
    return this.#manager.transaction((attempt) => work(askIn(attempt)), { ...this.#options, readOnly: true });
  }

  write<Result>(work: (ask: Ask) => Promise<Result>): Promise<Result> {
    return this.#manager.transaction((attempt) => work(askIn(attempt)), this.#options);
  }

  /**
   * Runs a stage: a transaction that holds the first `count` shards, and changes the catalog. Throws CONFLICT if it does
   * not get them soon, or if the catalog is no longer this one.
   */
  async stage<Result>(catalog: Catalog, count: number, work: (ask: Ask) => Promise<Result>): Promise<Result> {
    const { client } = this.#manager;
    const shards = firstShards(count);
    const unreached = shards.filter((shard) => !client.links.isReachable(shard));
    for (const shard of unreached) await this.read((ask) => ask(shard, { type: 'survey' }));
    this.#waiting ??= { ageMs: client.nextAgeMs(), tries: 0 };
    const waiting = this.#waiting;
    waiting.tries++;
    const patienceMs = PATIENCE_MS + count + PATIENT_ROUND_TRIPS * this.#roundTripMs;
    const locked = async (attempt: Attempt): Promise<Result> => {
      const ask = askIn(attempt);
      const stopWaiting = client.clock.after(patienceMs, () =>
        attempt.transaction.abort(new SprintError('CONFLICT', 'An older transaction holds a shard.')),
      );
      const versions = await onEach(shards, (shard) => ask(shard, { type: 'lock' })).finally(stopWaiting);
      if (versions[0] !== catalog.version) throw new SprintError('CONFLICT', 'The catalog has changed.');
      return work(ask);
    };
    const result = await this.#manager.transaction(locked, { ...this.#options, ageMs: waiting.ageMs, retries: 0 });
    this.#waiting = undefined;
    return result;
  }

  /** Leaves the shards alone for longer, the more often a stage has kept them waiting in vain. */
  pauseAfterFailure(): Promise<void> {
    return this.pause(PATIENCE_MS * Math.min(this.#waiting?.tries ?? 1 / 4, MAX_PAUSE_FACTOR));
  }

  pause(durationMs: number): Promise<void> {
    return this.#manager.client.pause(durationMs);
  }

  get #options(): Parameters<TransactionManager['transaction']>[1] {
    const { client } = this.#manager;
    if (client.failure) throw client.failure;
    return { state: newConnectionState(), deadlineMs: client.clock.nowMs() + this.timeoutMs };
  }
}

export function firstShards(count: number): number[] {
  return Array.from({ length: count }, (_, shard) => shard);
}

export function onEach<Result>(shards: readonly number[], work: (shard: number) => Promise<Result>): Promise<Result[]> {
  return waitForAll(shards.map(work));
}

function askIn({ transaction }: Attempt): Ask {
  return async (shard, action) => {
    const [output] = await transaction.roundTrip(shard, [[{ type: 'reshard', action }]], null);
    if (output?.type === 'failed') throw errorOf(output);
    const page = output?.type === 'results' ? (output.results[0] as OperationResult).page : undefined;
    invariant(page, 'every action of a reshard has an answer');
    return decode(page) as ReshardAnswers[(typeof action)['type']];
  };
}
