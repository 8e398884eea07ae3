// An open transaction as its statements see it: its catalog, which its own DDL changes, and its
// savepoints, which a shard hears of only when it is next used.

import type { Operation, OperationResult } from '../../protocol/operations.js';
import type { Output, Step } from '../../protocol/shard-messages.js';
import type { Session } from '../../query/route.js';
import type { Router } from '../../query/router.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { errorOf } from '../requests/cluster-client.js';
import type { OpenTransaction } from './interactive-transaction.js';
import { type Planner, type Schema, schemaOf } from '../routing-cache.js';

/** Nothing has run, and the statement has to be planned again. */
export class StaleCatalog extends Error {}

interface Savepoint {
  /** In lower case. Those of `atomically` have none. */
  readonly name: string | undefined;
  readonly catalog: Catalog | undefined;
}

export class TransactionSession implements Session {
  defersForeignKeys = false;
  readonly #transaction: OpenTransaction;
  readonly #planner: Planner;
  #base: Schema;
  /** A shard has agreed with the base catalog, and its lock keeps that so. */
  #confirmed = false;
  #changed: Catalog | undefined;
  #changedSchema: Schema | undefined;
  readonly #savepoints: Savepoint[] = [];
  readonly #savepointsByShard = new Map<number, readonly Savepoint[]>();
  /** The last of each shard's sends. Never rejects. */
  readonly #sends = new Map<number, Promise<unknown>>();
  #rolledBack = false;

  constructor(transaction: OpenTransaction, planner: Planner) {
    this.#transaction = transaction;
    this.#planner = planner;
    this.#base = planner.schema;
  }

  get catalog(): Catalog {
    return this.#changed ?? this.#base.catalog;
  }

  get router(): Router {
    if (this.#changed === undefined) return this.#base.router;
    if (this.#changedSchema?.catalog !== this.#changed) {
      this.#changedSchema?.router.close();
      this.#changedSchema = schemaOf(this.#changed);
    }
    return this.#changedSchema.router;
  }

  get anyShard(): number {
    return this.#transaction.anyShard;
  }

  get remainingMs(): number {
    return this.#transaction.remainingMs;
  }

  /** A statement has ended the transaction, as `OR ROLLBACK` does. */
  get rolledBack(): boolean {
    return this.#rolledBack;
  }

  rollBack(): void {
    this.#rolledBack = true;
  }

  send(shard: number, operations: readonly Operation[]): Promise<OperationResult[]> {
    const send = async (): Promise<OperationResult[]> => {
      const [output] = await this.turn(shard, [[...operations]], true);
      if (output?.type === 'failed') throw errorOf(output);
      if (output?.type !== 'results') throw new StaleCatalog();
      const results = output.results as OperationResult[];
      for (const { catalog } of results) if (catalog !== undefined) this.#changed = catalog;
      return results;
    };
    const sent = this.#sends.get(shard)?.then(send) ?? send();
    this.#sends.set(shard, Promise.allSettled([sent]));
    return sent;
  }

  /**
   * Runs groups of steps on a shard that has no other turn under way. `planned` steps rely on the catalog.
   * The `last` turn may commit the transaction.
   */
  async turn(shard: number, groups: Step[][], planned: boolean, last = false): Promise<readonly Output[]> {
    const savepoints = [...this.#savepoints];
    const prelude = this.#catchUp(shard, savepoints);
    const version = planned ? this.#base.catalog.version : null;
    const all = prelude.length > 0 ? [prelude, ...groups] : groups;
    const outputs = await this.#transaction[last ? 'lastTurn' : 'turn'](shard, all, version);
    const [first] = outputs;
    if (first?.type === 'stale') {
      this.#onStale(first.catalog);
    } else {
      this.#confirmed ||= planned;
      if (prelude.length > 0) this.#savepointsByShard.set(shard, savepoints);
    }
    if (prelude.length === 0) return outputs;
    if (first?.type === 'failed') this.#giveUp(errorOf(first));
    return outputs.slice(1);
  }

  /** Before a statement is planned. */
  refresh(): void {
    if (!this.#confirmed) this.#base = this.#planner.schema;
  }

  /** After a statement: waits for its sends. An answer that only the catalog gave needs a shard to vouch for it. */
  async conclude(): Promise<void> {
    await this.#drain();
    if (!this.#confirmed) await this.send(this.anyShard, []);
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
    this.#savepoints.push({ name: name?.toLowerCase(), catalog: this.#changed });
  }

  release(name: string): void {
    this.#savepoints.length = this.#depthOf(name);
  }

  rollBackTo(name: string): Promise<void> {
    return this.#undoTo(this.#depthOf(name));
  }

  close(): void {
    this.#changedSchema?.router.close();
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
        const [output] = await this.turn(shard, [[{ type: 'rollback' }]], false);
        if (output?.type === 'failed') this.#giveUp(errorOf(output));
      }),
    );
    this.#changed = savepoint?.catalog;
  }

  /** What turns the shard's stack of savepoints into ours. */
  #catchUp(shard: number, ours: readonly Savepoint[]): Step[] {
    const theirs = this.#savepointsByShard.get(shard) ?? [];
    const steps: Step[] = [];
    let common = 0;
    while (common < theirs.length && theirs[common] === ours[common]) common++;
    for (let depth = common; depth < theirs.length; depth++) steps.push({ type: 'release' });
    for (let depth = common; depth < ours.length; depth++) steps.push({ type: 'savepoint' });
    return steps;
  }

  #onStale(catalog: Catalog): void {
    this.#planner.adopt(catalog);
    // The schema can change under a transaction only once it has lost a lock.
    if (this.#confirmed || catalog.version < this.#base.catalog.version) {
      this.#giveUp(new SprintError('CONFLICT', 'The schema changed during the transaction. Run it again.'));
    }
  }

  /** Our savepoints can no longer be trusted, so nothing may commit. */
  #giveUp(error: SprintError): void {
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
