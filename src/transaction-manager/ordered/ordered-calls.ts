// Decides, for each attempt at a `db.callAll`, whether it is an ordered call or falls back to an ordinary interactive
// transaction. Both run the same steps, so the choice changes no result.

import type { Multicast } from '../../multicast/multicast.js';
import { type Fallback, OUTRANKED, UNDELIVERED } from '../../protocol/ordered-messages.js';
import { bytesOfSteps, LARGE_BYTES } from '../../protocol/request-size.js';
import type { ClientRuntime } from '../../runtime/runtime.js';
import type { Key } from '../../sql/values.js';
import type { AttemptOptions } from '../interactive/attempt-options.js';
import type { ClusterClient } from '../requests/cluster-client.js';
import type { ProcedureTask } from '../tasks.js';
import { Announcer } from './announcer.js';
import { OrderedTransaction, type Share } from './ordered-transaction.js';

/** A call that has been aborted this often falls back. It keeps its age, so it is soon a senior. */
const MAX_ATTEMPTS = 3;
const MAX_CALLS = 100;
/** Longer keys are cut, to keep the log's messages small. Keys that begin alike then merely share a queue. */
const KEY_LENGTH = 64;
/** For how long the calls of a procedure fall back at once, after one has needed more than its key. */
const UNORDERED_MS = 10_000;
/** After a call has waited in vain for its delivery, all calls fall back at once for this many times as long. */
const UNDELIVERED_BACKOFF = 5;

/** Begins the next attempt at a `callAll`, or gives undefined if that is to be an ordinary transaction. */
export type Ordering = (options: AttemptOptions) => OrderedTransaction | undefined;

export class OrderedCalls {
  readonly #client: ClusterClient;
  readonly #announcer: Announcer;
  /** By procedure. Only those whose key function this client has can get here, which bounds the map. */
  readonly #unorderedUntilMs = new Map<string, number>();
  #undeliveredUntilMs = Number.NEGATIVE_INFINITY;

  constructor(runtime: ClientRuntime, client: ClusterClient, multicast: Pick<Multicast, 'send'>) {
    this.#client = client;
    this.#announcer = new Announcer(runtime, client.links, multicast);
  }

  /** `keys` has the key of each call, as far as this client can compute it. */
  orderingOf(calls: readonly ProcedureTask[], keys: readonly (Key | undefined)[]): Ordering | undefined {
    if (keys.includes(undefined)) return calls.length > 1 ? this.#fallBack('no_key') : undefined;
    // The calls of one key take one request, which holds no row while it waits. An order would only slow them down.
    if (new Set(keys).size < 2) return undefined;
    // Large requests leave the client by age. One that waited there behind a call of a later turn would never leave.
    if (calls.length > MAX_CALLS || bytesOfSteps(calls.map(({ step }) => step)) >= LARGE_BYTES)
      return this.#fallBack('too_large');
    const nowMs = this.#client.clock.nowMs();
    if (calls.some(({ name }) => nowMs < (this.#unorderedUntilMs.get(name) ?? nowMs)))
      return this.#fallBack('beyond_its_key');
    if (nowMs < this.#undeliveredUntilMs) return this.#fallBack('undelivered');

    const shares = sharesOf(calls, keys);
    let attempts = 0;
    let latest: OrderedTransaction | undefined;
    return (options) => {
      if (
        attempts++ > 0 &&
        (latest === undefined || !this.#mayRetry(latest, { attempt: attempts, sinceMs: nowMs }, calls, shares))
      )
        latest = undefined;
      else latest = new OrderedTransaction(this.#client, options, this.#announcer, shares);
      return latest;
    };
  }

  close(): void {
    this.#announcer.close();
  }

  /** Whether the attempt with this number, which follows an aborted ordered one, is ordered too. */
  #mayRetry(
    aborted: OrderedTransaction,
    { attempt, sinceMs }: { attempt: number; sinceMs: number },
    calls: readonly ProcedureTask[],
    shares: ReadonlyMap<number, Share>,
  ): boolean {
    if (aborted.wasAnnounced) this.#announcer.report({ type: 'aborted' });
    const strays = calls.filter(({ shard, step, spans }) => spans || !shares.get(shard)?.steps.has(step));
    // A reshard that has moved a key says nothing about the procedure.
    for (const { name, hasMoved } of strays)
      if (!hasMoved) this.#unorderedUntilMs.set(name, this.#client.clock.nowMs() + UNORDERED_MS);
    if (strays.length > 0) this.#fallBack('beyond_its_key');
    else if (!aborted.wasAnnounced || aborted.hasStalled) this.#fallBack('unreachable');
    else if (aborted.error?.message === UNDELIVERED.message) this.#backOff(sinceMs);
    else if (aborted.error?.message === OUTRANKED.message) this.#fallBack('outranked');
    else if (attempt > MAX_ATTEMPTS) this.#fallBack('aborted');
    else return true;
    return false;
  }

  /** A multicast that is stuck would otherwise cost every call the same wait. */
  #backOff(sinceMs: number): void {
    const nowMs = this.#client.clock.nowMs();
    const pauseMs = Math.min(UNDELIVERED_BACKOFF * (nowMs - sinceMs), UNORDERED_MS);
    this.#undeliveredUntilMs = Math.max(this.#undeliveredUntilMs, nowMs + pauseMs);
    this.#fallBack('undelivered');
  }

  #fallBack(reason: Fallback): undefined {
    this.#announcer.report({ type: 'fell-back', reason });
  }
}

function sharesOf(calls: readonly ProcedureTask[], keys: readonly (Key | undefined)[]): Map<number, Share> {
  const shares = new Map<number, Share>();
  for (const [index, { shard, step }] of calls.entries()) {
    const share: Share = shares.get(shard) ?? { keys: new Set(), steps: new Set() };
    const key = keys[index];
    if (key !== undefined) share.keys.add(typeof key === 'string' ? key.slice(0, KEY_LENGTH) : key);
    share.steps.add(step);
    shares.set(shard, share);
  }
  return shares;
}
