// Runs TPC-C against a loaded system, any number of times, and then checks what is stored.

import { type Load, type Measurement, runClosedLoop } from '../src/tools/harness/closed-loop.js';
import { type Check, checkConditions } from './checks/conditions.js';
import { Receipts } from './checks/receipts.js';
import { range } from './random.js';
import type { Scale } from './schema.js';
import type { System } from './system.js';
import { partnersOf, type Request, Terminal } from './terminal.js';
import { UNUSED_ITEM } from './transactions/new-order.js';

export interface Run extends Measurement {
  /** Those that roll back as they are meant to count, as in the specification. */
  readonly newOrdersPerMinute: number;
  /** Of the completed transactions, from 0 to 1. */
  readonly multiShardShare: number;
  readonly rollbacks: number;
  readonly retries: number;
  /** The errors that reached the application, by code, with the first message of each. */
  readonly errors: Record<string, { count: number; readonly message: string }>;
}

export interface WatchedLoad extends Load {
  /** Told of each transaction that completes, with the shard of its home warehouse. */
  readonly onCompleted?: (shard: number) => void;
}

export class Workload {
  readonly #system: System;
  readonly #scale: Scale;
  readonly #receipts: Receipts;
  /** The shard of each warehouse, from the first. */
  readonly #shards: readonly number[];
  #seed: number;

  private constructor(system: System, scale: Scale, seed: number, receipts: Receipts, shards: readonly number[]) {
    this.#system = system;
    this.#scale = scale;
    this.#seed = seed;
    this.#receipts = receipts;
    this.#shards = shards;
  }

  static async begin(system: System, scale: Scale, seed: number): Promise<Workload> {
    const shards = await Promise.all(range(1, scale.warehouses).map((warehouse) => system.shardOf(warehouse)));
    return new Workload(system, scale, seed, await Receipts.begin(system, scale), shards);
  }

  /** `system` can be another way into the same tables, such as the other style. */
  async run(load: WatchedLoad, system: System = this.#system): Promise<Run> {
    const seed = this.#seed++;
    const retriesBefore = system.retries;
    const errors: Run['errors'] = {};
    let rollbacks = 0;
    let multiShard = 0;

    const measurement = await runClosedLoop(load, (index) => {
      const terminal = new Terminal(this.#scale, seed, index, load.clients);
      return async () => {
        const request = terminal.next(Math.max(Date.now(), this.#receipts.since + 1));
        try {
          await this.#execute(system, request);
        } catch (error) {
          if (this.#isRollback(request, error)) rollbacks++;
          else {
            if (await system.settle(error)) this.#recordUnanswered(request);
            const { code, message } = error as { code: string; message: string };
            errors[code] ??= { count: 0, message };
            errors[code].count++;
            return undefined;
          }
        }
        const home = this.#shards[request.input.warehouse - 1] ?? 0;
        if (partnersOf(request).some((warehouse) => this.#shards[warehouse - 1] !== home)) multiShard++;
        load.onCompleted?.(home);
        return request.type;
      };
    });
    return {
      ...measurement,
      newOrdersPerMinute: (60 * (measurement.byType.newOrder?.completed ?? 0)) / measurement.seconds,
      multiShardShare: multiShard / Math.max(measurement.completed, 1),
      rollbacks,
      retries: system.retries - retriesBefore,
      errors,
    };
  }

  async check(): Promise<Check[]> {
    return [...(await checkConditions(this.#system, this.#scale)), ...(await this.#receipts.check())];
  }

  async #execute({ transactions }: System, { type, input }: Request): Promise<unknown> {
    switch (type) {
      case 'newOrder':
        return this.#receipts.newOrder(input, await transactions.newOrder(input));
      case 'payment':
        return this.#receipts.payment(input, await transactions.payment(input));
      case 'delivery':
        return this.#receipts.delivery(await transactions.delivery(input));
      case 'orderStatus':
        return transactions.orderStatus(input);
      case 'stockLevel':
        return transactions.stockLevel(input);
    }
  }

  #recordUnanswered({ type, input }: Request): void {
    if (type === 'newOrder') this.#receipts.newOrder(input);
    else if (type === 'payment') this.#receipts.payment(input);
    else if (type === 'delivery') this.#receipts.delivery();
  }

  /** A sound order that is refused for its items has met a damaged ITEM table, and must not pass as a rollback. */
  #isRollback({ type, input }: Request, error: unknown): boolean {
    const doomed = type === 'newOrder' && input.lines.some(([item]) => item > this.#scale.items);
    return doomed && error instanceof Error && error.message.includes(UNUSED_ITEM);
  }
}
