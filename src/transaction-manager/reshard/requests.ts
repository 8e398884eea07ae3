// The client's side of a reshard. It checks the request, writes it into the catalog, and watches the leader carry it out.

import { checkSignal } from '../../runtime/abort.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { type Catalog, SLOT_COUNT } from '../../sql/catalog/catalog.js';
import { catalogAfterStage, progressOf, type SlotProgress, spreadSlots } from '../../sql/catalog/resharding.js';
import type { TransactionManager } from '../transaction-manager.js';
import { checkRoom } from './room.js';
import { firstShards, onEach, ReshardShards } from './shards.js';

const FIRST_POLL_MS = 10;
const POLL_MS = 250;
/** The status follows the data nodes' heartbeats. */
const STATUS_MS = 2000;
const PASSING = ['CONFLICT', 'TIMEOUT', 'UNAVAILABLE', 'OUTCOME_UNKNOWN'];

export interface ReshardProgress extends SlotProgress {
  /** How many rows have been copied so far. A slot's rows are copied some time before it moves. */
  readonly copiedRows: number;
}

interface RequestOptions {
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
  readonly onProgress: ((progress: ReshardProgress) => void) | undefined;
}

export class ReshardRequests {
  readonly #manager: TransactionManager;
  readonly #timeoutMs: number;
  readonly #groups: number;
  /** The number of shards that a call in progress has asked for. */
  #wanted: number | undefined;

  /** `timeoutMs` is how long the cluster may take to accept a request. */
  constructor(manager: TransactionManager, timeoutMs: number, groups = 1) {
    this.#manager = manager;
    this.#groups = groups;
    this.#timeoutMs = timeoutMs;
  }

  /** If another program has left a reshard to the same number unfinished, this waits for that one. */
  async reshard(count: number, { timeoutMs, signal, onProgress }: RequestOptions): Promise<void> {
    if (!Number.isInteger(count) || count < 1 || count > SLOT_COUNT) {
      throw new SprintError('MISUSE', `A database can have 1 to ${SLOT_COUNT} shards, not ${String(count)}.`);
    }
    if (count < this.#groups) {
      throw new SprintError(
        'MISUSE',
        `Each of the ${this.#groups} log groups needs a shard, so the database cannot have only ${count}.`,
      );
    }
    if (this.#wanted !== undefined) throw underWay(this.#wanted);
    const { client } = this.#manager;
    const deadlineMs = client.clock.nowMs() + timeoutMs;
    const shards = new ReshardShards(this.#manager, Math.min(timeoutMs, this.#timeoutMs));
    this.#wanted = count;
    try {
      const catalog = await this.#request(shards, count, signal);
      await this.#watch(shards, catalog, deadlineMs, onProgress);
      // The reshard has ended, whether or not the status shows that in time.
      await client.directory.status(STATUS_MS, (now) => !now.reshard && now.shards.length === count).catch(() => {});
    } finally {
      this.#wanted = undefined;
    }
  }

  /** Returns a catalog in which the reshard is under way, or needs nothing more. */
  async #request(shards: ReshardShards, count: number, signal: AbortSignal | undefined): Promise<Catalog> {
    const { clock } = this.#manager.client;
    let deadlineMs = clock.nowMs() + shards.timeoutMs;
    let checked: string | undefined;
    let unknown: SprintError | undefined;
    for (;;) {
      try {
        const catalog = await shards.catalog();
        unknown = undefined;
        const { resharding } = catalog;
        if (resharding && resharding.to !== count) throw underWay(resharding.to);
        const slots = spreadSlots(catalog.slots, count);
        if (resharding || (catalog.shards === count && `${slots}` === `${catalog.slots}`)) return catalog;
        if (checked !== `${catalog.slots}`) {
          const startedMs = clock.nowMs();
          await checkRoom(shards, catalog, slots);
          checked = `${catalog.slots}`;
          deadlineMs += clock.nowMs() - startedMs;
        }
        checkSignal(signal);
        const stage = { type: 'request', shards: count } as const;
        await shards.stage(catalog, catalog.shards, (ask) =>
          onEach(firstShards(catalog.shards), (shard) => ask(shard, { type: 'advance', stage })),
        );
        return catalogAfterStage(catalog, stage) ?? catalog;
      } catch (error) {
        if (!this.#isPassing(error)) throw error;
        if (error.code === 'OUTCOME_UNKNOWN') unknown = error;
        if (clock.nowMs() > deadlineMs) throw unknown ?? notBegun(error);
        await shards.pauseAfterFailure();
      }
    }
  }

  async #watch(
    shards: ReshardShards,
    begun: Catalog,
    deadlineMs: number,
    onProgress: RequestOptions['onProgress'],
  ): Promise<void> {
    const initial = progressOf(begun);
    if (initial === undefined) return;
    let progress: ReshardProgress = { ...initial, copiedRows: 0 };
    onProgress?.(progress);
    for (let pollMs = FIRST_POLL_MS; ; pollMs = Math.min(2 * pollMs, POLL_MS)) {
      await shards.pause(pollMs);
      const [catalog, inTransfer] = await this.#look(shards, begun);
      const hasEnded = catalog.resharding?.id !== begun.resharding?.id;
      const { failure, copiedRows = 0 } = hasEnded ? (catalog.resharded ?? {}) : {};
      if (failure) throw givenUp(failure, catalog.shards);
      const movedSlots = hasEnded ? initial.totalSlots : (progressOf(catalog)?.movedSlots ?? 0);
      const rows = hasEnded ? copiedRows : (catalog.resharding?.copiedRows ?? 0) + inTransfer;
      if (hasEnded || movedSlots > progress.movedSlots || rows > progress.copiedRows) {
        progress = {
          ...initial,
          movedSlots: Math.max(movedSlots, progress.movedSlots),
          copiedRows: Math.max(rows, progress.copiedRows),
        };
        onProgress?.(progress);
      }
      if (hasEnded) return;
      if (this.#manager.client.clock.nowMs() > deadlineMs) {
        throw new SprintError('TIMEOUT', 'The reshard has not ended in time, and goes on. "sprintdb status" shows it.');
      }
    }
  }

  /** Returns the catalog, and how many rows its transfer has copied. While the shards are away, nothing seems to change. */
  async #look(shards: ReshardShards, begun: Catalog): Promise<[Catalog, number]> {
    try {
      return await shards.read(async (ask) => {
        const first = await ask(0, { type: 'survey' });
        const source = first.catalog?.resharding?.transfer?.source ?? 0;
        const { copiedRows } = source === 0 ? first : await ask(source, { type: 'survey' });
        return [first.catalog ?? begun, copiedRows];
      });
    } catch (error) {
      if (this.#isPassing(error)) return [begun, 0];
      throw error;
    }
  }

  #isPassing(error: unknown): error is SprintError {
    return error instanceof SprintError && PASSING.includes(error.code) && !this.#manager.client.failure;
  }
}

function underWay(count: number): SprintError {
  return new SprintError('MISUSE', `A reshard to ${count} shards is under way. Wait until it has ended.`);
}

function notBegun({ code, message }: SprintError): SprintError {
  return new SprintError(code === 'CONFLICT' ? 'TIMEOUT' : code, `The reshard could not begin. ${message}`);
}

function givenUp({ code, message }: Pick<SprintError, 'code' | 'message'>, count: number): SprintError {
  return new SprintError(code, `The reshard was given up, and the database serves on ${count} shards. ${message}`);
}
