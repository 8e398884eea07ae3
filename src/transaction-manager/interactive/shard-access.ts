// How the statements of an interactive transaction reach the shards. This class keeps two things consistent across
// those shards: the catalog, which the transaction's own DDL can change, and the stack of savepoints. Savepoints are
// sent lazily: a shard hears of them with the next round trip that goes to it.

import type { SystemTable } from '../../protocol/inspection-messages.js';
import type { Operation, OperationResult } from '../../protocol/operations.js';
import type { GroupOutput, Step } from '../../protocol/shard-messages.js';
import { dueForWithdrawal, withdraw } from '../../query/ddl/provisional.js';
import { checkDeferred } from '../../query/executor/deferred.js';
import { type DeferredCheck, type ShardAccess, SpansShards } from '../../query/route.js';
import type { Router } from '../../query/router.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { Value } from '../../sql/values.js';
import { errorOf } from '../requests/errors.js';
import type { CatalogRouting, RoutingCache } from '../routing-cache.js';
import type { TransactionProtocol } from './interactive-transaction.js';

/** The statement was planned with a stale catalog. Nothing has run, and the statement must be planned again. */
export class StaleCatalog extends Error {}

interface Savepoint {
  /** In lower case. The savepoints that `atomically` makes have no name. */
  readonly name: string | undefined;
  /** The value of `#changed` when the savepoint was made. */
  readonly catalog: Catalog | undefined;
  readonly deferredChecks: number;
}

export class TransactionShardAccess implements ShardAccess {
  defersForeignKeys = false;
  readonly deferredChecks: DeferredCheck[] = [];
  readonly #transaction: TransactionProtocol;
  readonly #routing: RoutingCache;
  /** The committed catalog from which the transaction started. */
  #base: CatalogRouting;
  /** A shard has confirmed that the base catalog is current. The transaction's lock there keeps it current. */
  #confirmed = false;
  /** The catalog after the transaction's own DDL, if it has run any. */
  #changed: Catalog | undefined;
  #changedRouting: CatalogRouting | undefined;
  readonly #savepoints: Savepoint[] = [];
  /** The savepoints that each shard currently has. */
  readonly #savepointsByShard = new Map<number, readonly Savepoint[]>();
  /** For each shard, a promise for the end of its latest `send`. These promises never reject. */
  readonly #sends = new Map<number, Promise<unknown>>();
  #rolledBack = false;
  /** The running statement has read a system table. It must not wait for a shard, which may be locked or busy. */
  #inspected = false;

  constructor(transaction: TransactionProtocol, routing: RoutingCache) {
    this.#transaction = transaction;
    this.#routing = routing;
    this.#base = routing.latest;
  }

  get catalog(): Catalog {
    return this.#changed ?? this.#base.catalog;
  }

  get router(): Router {
    if (this.#changed === undefined) return this.#base.router;
    if (this.#changedRouting?.catalog !== this.#changed) {
      this.#changedRouting?.router.close();
      this.#changedRouting = this.#routing.routingFor(this.#changed, true);
    }
    return this.#changedRouting.router;
  }

  get anyShard(): number {
    return this.#transaction.anyShard(this.catalog.shards);
  }

  get wallMs(): number {
    return this.#transaction.wallMs;
  }

  get remainingMs(): number {
    return this.#transaction.remainingMs;
  }

  /** Whether a statement has rolled the whole transaction back, as `OR ROLLBACK` does. */
  get rolledBack(): boolean {
    return this.#rolledBack;
  }

  /**
   * If provisional placements must be withdrawn before a statement runs, returns the function that does so. Without a
   * statement, it withdraws them all.
   */
  withdrawalBefore(sql?: string): (() => Promise<void>) | undefined {
    const tables = this.#changed && dueForWithdrawal(this.#changed, sql);
    return tables?.length ? () => withdraw(this, tables) : undefined;
  }

  rollBack(): void {
    this.#rolledBack = true;
  }

  /** What must still be done on the shards before the transaction can commit, if anything. */
  get beforeCommit(): (() => Promise<void>) | undefined {
    const withdraw = this.withdrawalBefore();
    if (this.deferredChecks.length === 0) return withdraw;
    return async () => {
      await withdraw?.();
      await checkDeferred(this);
    };
  }

  send(shard: number, operations: readonly Operation[]): Promise<OperationResult[]> {
    const send = async (): Promise<OperationResult[]> => {
      const [output] = await this.roundTrip(shard, [[...operations]], true);
      if (output?.type === 'failed') throw errorOf(output);
      if (output?.type === 'spans') throw new SpansShards();
      if (output?.type !== 'results') throw new StaleCatalog();
      const results = output.results as OperationResult[];
      for (const { catalog } of results) if (catalog !== undefined) this.#changed = catalog;
      if (results.some(({ miscounted }) => miscounted)) this.deferredChecks.push({ needs: 'recount' });
      return results;
    };
    const sent = this.#sends.get(shard)?.then(send) ?? send();
    this.#sends.set(shard, Promise.allSettled([sent]));
    return sent;
  }

  /**
   * Runs groups of steps on a shard that has no other round trip in flight. If the steps were `planned` with the
   * catalog, the shard checks its version. The `last` round trip may commit the transaction.
   */
  async roundTrip(shard: number, groups: Step[][], planned: boolean, last = false): Promise<readonly GroupOutput[]> {
    const savepoints = [...this.#savepoints];
    const prelude = this.#syncSavepoints(shard, savepoints);
    const version = planned ? this.#base.catalog.version : null;
    const all = prelude.length > 0 ? [prelude, ...groups] : groups;
    const outputs = await this.#transaction[last ? 'lastRoundTrip' : 'roundTrip'](shard, all, version);
    const [first] = outputs;
    if (first?.type === 'stale') {
      const loading = this.#routing.adopt(first.catalog);
      this.#onStale(first.catalog);
      await loading;
    } else {
      this.#confirmed ||= planned;
      if (prelude.length > 0) this.#savepointsByShard.set(shard, savepoints);
    }
    if (prelude.length === 0) return outputs;
    if (first?.type === 'failed') this.#abandon(errorOf(first));
    return outputs.slice(1);
  }

  async inspect(table: SystemTable): Promise<Value[][]> {
    this.#inspected = true;
    const { rows, isShadowed } = await this.#transaction.readSystemTable(table);
    // The statement would have been planned for the application's table, so this finds the catalog stale.
    if (isShadowed) await this.send(this.anyShard, []);
    return rows;
  }

  /** Call this before planning a statement. It adopts the latest catalog, unless one has already been confirmed. */
  refresh(): void {
    this.#inspected = false;
    if (!this.#confirmed) this.#base = this.#routing.latest;
  }

  /**
   * Call this after a statement. It waits for the statement's sends. If the answer came from the cached catalog alone,
   * it has a shard confirm that catalog.
   */
  async conclude(): Promise<void> {
    await this.#drain();
    if (!this.#confirmed && !this.#inspected) await this.send(this.anyShard, []);
  }

  async atomically<Result>(steps: () => Promise<Result>): Promise<Result> {
    const depth = this.#savepoints.length;
    this.savepoint(undefined);
    try {
      return await steps();
    } catch (error) {
      await this.#drain();
      await this.#undoTo(depth);
      throw error;
    } finally {
      this.#savepoints.length = depth;
    }
  }

  savepoint(name: string | undefined): void {
    this.#savepoints.push({
      name: name?.toLowerCase(),
      catalog: this.#changed,
      deferredChecks: this.deferredChecks.length,
    });
  }

  release(name: string): void {
    this.#savepoints.length = this.#depthOf(name);
  }

  rollBackTo(name: string): Promise<void> {
    return this.#undoTo(this.#depthOf(name));
  }

  close(): void {
    if (this.#changed !== undefined) this.#routing.expired.note(this.#changed);
    this.#changedRouting?.router.close();
  }

  #depthOf(name: string): number {
    const depth = this.#savepoints.findLastIndex((savepoint) => savepoint.name === name.toLowerCase());
    if (depth < 0) throw new SprintError('SQLITE_ERROR', `no such savepoint: ${name}`);
    return depth;
  }

  async #undoTo(depth: number): Promise<void> {
    this.#savepoints.length = depth + 1;
    const savepoint = this.#savepoints[depth];
    const shards = [...this.#savepointsByShard].filter(([, stack]) => stack[depth] === savepoint);
    await Promise.all(
      shards.map(async ([shard]) => {
        const [output] = await this.roundTrip(shard, [[{ type: 'rollback' }]], false);
        if (output?.type === 'failed') this.#abandon(errorOf(output));
      }),
    );
    this.#changed = savepoint?.catalog;
    this.deferredChecks.length = savepoint?.deferredChecks ?? 0;
  }

  /** Returns the steps that make the shard's stack of savepoints equal to the transaction's. */
  #syncSavepoints(shard: number, ours: readonly Savepoint[]): Step[] {
    const theirs = this.#savepointsByShard.get(shard) ?? [];
    const steps: Step[] = [];
    let common = 0;
    while (common < theirs.length && theirs[common] === ours[common]) common++;
    for (let depth = common; depth < theirs.length; depth++) steps.push({ type: 'release' });
    for (let depth = common; depth < ours.length; depth++) steps.push({ type: 'savepoint' });
    return steps;
  }

  #onStale(catalog: Catalog): void {
    // A confirmed catalog can become stale only if the transaction has lost a lock.
    if (this.#confirmed || catalog.version < this.#base.catalog.version) {
      this.#abandon(new SprintError('CONFLICT', 'The schema changed during the transaction. Run it again.'));
    }
  }

  /** Makes sure that nothing commits, because the shards' catalog or savepoints may no longer match the client's. */
  #abandon(error: SprintError): void {
    if (error.code === 'SQLITE_ABORT') {
      this.#rolledBack = true;
      return;
    }
    this.#transaction.abort(error);
    throw error;
  }

  async #drain(): Promise<void> {
    while (this.#sends.size > 0) {
      const sends = [...this.#sends];
      await Promise.all(sends.map(([, sent]) => sent));
      for (const [shard, sent] of sends) if (this.#sends.get(shard) === sent) this.#sends.delete(shard);
    }
  }
}
