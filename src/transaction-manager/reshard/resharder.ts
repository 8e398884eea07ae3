// Carries out the reshard that the catalog asks for. It runs on the leading coordinator node, as a client of the cluster,
// and has no durable state. A successor reads the catalog, and starts the unfinished transfer again.

import type { NodeId } from '../../runtime/network.js';
import type { Runtime } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog, Resharded, Resharding, Transfer } from '../../sql/catalog/catalog.js';
import { nextTransfer } from '../../sql/catalog/resharding.js';
import { TransactionManager } from '../transaction-manager.js';
import { firstShards, onEach, ReshardShards } from './shards.js';
import { TransferDriver } from './transfer.js';

/**
 * A deposed leader keeps its connections, so a transaction of its that is left open ends only at its deadline. That is
 * therefore short, and doubles whenever a step turns out to need more.
 */
const FIRST_TIMEOUT_MS = 3000;
const MAX_TIMEOUT_MS = 120_000;
const IDLE_MS = 100;

export class Resharder {
  readonly #runtime: Runtime;
  readonly #manager: TransactionManager;
  readonly #shards: ReshardShards;
  #transfer: TransferDriver | undefined;
  /** The reshard that cannot go on, and why. */
  #failed: { readonly id: number; readonly failure: Resharded['failure'] } | undefined;

  constructor(runtime: Runtime, { shards, coordinators }: { shards: number; coordinators: readonly NodeId[] }) {
    this.#runtime = runtime;
    this.#manager = new TransactionManager(
      runtime,
      { shards, coordinators: () => coordinators },
      { procedures: new Map() },
    );
    this.#shards = new ReshardShards(this.#manager, FIRST_TIMEOUT_MS);
    this.#run().catch((error: Error) => runtime.halt(error));
  }

  close(): void {
    this.#manager.close(new SprintError('UNAVAILABLE', 'This node no longer carries out the reshard.'));
  }

  async #run(): Promise<void> {
    while (!this.#manager.client.failure) {
      let resharding: Resharding | undefined;
      try {
        const catalog = await this.#shards.catalog();
        ({ resharding } = catalog);
        await (resharding ? this.#advance(catalog, resharding) : this.#shards.pause(IDLE_MS));
      } catch (error) {
        if (!(error instanceof SprintError)) throw error;
        if (this.#manager.client.failure) return;
        this.#onFailure(error, resharding);
        await this.#shards.pauseAfterFailure();
      }
    }
  }

  async #advance(catalog: Catalog, resharding: Resharding): Promise<void> {
    const { transfer } = resharding;
    const driver = transfer?.id === this.#transfer?.id ? this.#transfer : undefined;
    const failure = this.#failed?.id === resharding.id ? this.#failed.failure : undefined;
    if (!failure && transfer && (await driver?.advance(catalog, transfer))) return;
    const copiedRows = resharding.copiedRows + (driver?.copiedRows ?? 0);
    const next = failure ? undefined : nextTransfer(catalog);
    if (next) await this.#start(catalog, resharding, next, copiedRows);
    else await this.#finish(catalog, resharding, copiedRows, failure);
  }

  async #start(
    catalog: Catalog,
    { to }: Resharding,
    { source }: Pick<Transfer, 'source'>,
    copiedRows: number,
  ): Promise<void> {
    const all = firstShards(Math.max(catalog.shards, to));
    await this.#shards.stage(catalog, all.length, async (ask) => {
      const joining = all.slice(catalog.shards);
      const description = joining.length > 0 ? await ask(0, { type: 'describe' }) : undefined;
      await onEach(joining, (shard) => ask(shard, { type: 'reset', description }));
      await onEach(all, (shard) => ask(shard, { type: 'advance', stage: { type: 'start', copiedRows } }));
    });
    this.#transfer = new TransferDriver(this.#shards, { id: catalog.version + 1, source });
    this.#runtime.logger.info({ source }, "copying a shard's rows for a reshard");
  }

  async #finish(
    catalog: Catalog,
    { to }: Resharding,
    copiedRows: number,
    failure: Resharded['failure'],
  ): Promise<void> {
    const all = firstShards(Math.max(catalog.shards, to));
    const outside = all.slice(failure ? catalog.shards : to);
    await this.#shards.stage(catalog, all.length, async (ask) => {
      const stage = { type: 'finish', copiedRows, failure } as const;
      await onEach(firstShards(catalog.shards), (shard) => ask(shard, { type: 'advance', stage }));
      await onEach(outside, (shard) => ask(shard, { type: 'reset' }));
    });
    if (failure) this.#runtime.logger.error({ cause: failure.message }, 'a reshard was given up');
    else this.#runtime.logger.info({ shards: to }, 'a reshard has ended');
  }

  #onFailure({ code, message }: SprintError, resharding: Resharding | undefined): void {
    this.#runtime.logger.debug({ code, cause: message }, 'a step of a reshard failed');
    if (code === 'TIMEOUT') this.#shards.timeoutMs = Math.min(2 * this.#shards.timeoutMs, MAX_TIMEOUT_MS);
    if (code === 'MISUSE') this.#transfer = undefined;
    // SQLite would refuse the same rows again. Every other failure passes.
    if (resharding && (code.startsWith('SQLITE_') || code === 'UNSUPPORTED')) {
      this.#failed = { id: resharding.id, failure: { code: code === 'SQLITE_FULL' ? 'LIMIT' : code, message } };
    }
  }
}
