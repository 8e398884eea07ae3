// Runs TPC-C against a loaded system, any number of times, and then checks what is stored.

import { type Load, type Measurement, runClosedLoop } from '../src/tools/harness/closed-loop.js';
import { Acknowledgements } from './checks/acknowledgements.js';
import { type Check, checkConditions } from './checks/conditions.js';
import { range } from './random.js';
import type { Scale } from './schema.js';
import type { System } from './system.js';
import { partnersOf, Terminal, type TerminalRequest } from './terminal.js';
import { UNUSED_ITEM } from './transactions/new-order.js';

export interface Run extends Measurement {
  /** As in the specification, this includes the orders that roll back on purpose. */
  readonly newOrdersPerMinute: number;
  /** The fraction of the completed transactions that used more than one shard. */
  readonly multiShardShare: number;
  readonly rollbacks: number;
  readonly retries: number;
  /** The errors that reached the application, by code, with the first message of each. */
  readonly errors: Record<string, { count: number; readonly message: string }>;
}

export interface WatchedLoad extends Load {
  /** Called for each transaction that completes, with the shard of its home warehouse and the time that it took. */
  readonly onCompleted?: (shard: number, latencyMs: number) => void;
}

export class Workload {
  readonly #system: System;
  readonly #scale: Scale;
  readonly #acknowledgements: Acknowledgements;
  #homes: readonly number[] = [];
  #seed: number;

  private constructor(system: System, scale: Scale, seed: number, acknowledgements: Acknowledgements) {
    this.#system = system;
    this.#scale = scale;
    this.#seed = seed;
    this.#acknowledgements = acknowledgements;
  }

  static async begin(system: System, scale: Scale, seed: number): Promise<Workload> {
    const workload = new Workload(system, scale, seed, await Acknowledgements.begin(system, scale));
    await workload.relocate();
    return workload;
  }

  /** The shard of each warehouse. Warehouse 1 is at index 0. */
  get homes(): readonly number[] {
    return this.#homes;
  }

  /** Looks up the warehouses' shards again, which a reshard changes. */
  async relocate(): Promise<readonly number[]> {
    this.#homes = await Promise.all(
      range(1, this.#scale.warehouses).map((warehouse) => this.#system.shardOf(warehouse)),
    );
    return this.#homes;
  }

  /** Runs one measurement. `system` may be another way to reach the same tables, such as the other style. */
  async run(load: WatchedLoad, system: System = this.#system): Promise<Run> {
    const seed = this.#seed++;
    const retriesBefore = system.retries;
    const errors: Run['errors'] = {};
    let rollbacks = 0;
    let multiShard = 0;

    const measurement = await runClosedLoop(load, (index) => {
      const terminal = new Terminal(this.#scale, seed, index, load.clients);
      return async () => {
        const request = terminal.next(Math.max(Date.now(), this.#acknowledgements.since + 1));
        const sentMs = load.onCompleted ? performance.now() : 0;
        try {
          await this.#execute(system, request);
        } catch (error) {
          if (this.#isRollback(request, error)) rollbacks++;
          else {
            if (await system.didCommit(error)) this.#recordUnanswered(request);
            const { code, message } = error as { code: string; message: string };
            errors[code] ??= { count: 0, message };
            errors[code].count++;
            return undefined;
          }
        }
        const home = this.#homes[request.input.warehouse - 1] ?? 0;
        if (partnersOf(request).some((warehouse) => this.#homes[warehouse - 1] !== home)) multiShard++;
        load.onCompleted?.(home, performance.now() - sentMs);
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
    return [...(await checkConditions(this.#system, this.#scale)), ...(await this.#acknowledgements.check())];
  }

  async #execute({ transactions }: System, { type, input }: TerminalRequest): Promise<unknown> {
    switch (type) {
      case 'newOrder':
        return this.#acknowledgements.newOrder(input, await transactions.newOrder(input));
      case 'payment':
        return this.#acknowledgements.payment(input, await transactions.payment(input));
      case 'delivery':
        return this.#acknowledgements.delivery(await transactions.delivery(input));
      case 'orderStatus':
        return transactions.orderStatus(input);
      case 'stockLevel':
        return transactions.stockLevel(input);
    }
  }

  #recordUnanswered({ type, input }: TerminalRequest): void {
    if (type === 'newOrder') this.#acknowledgements.newOrder(input);
    else if (type === 'payment') this.#acknowledgements.payment(input);
    else if (type === 'delivery') this.#acknowledgements.delivery();
  }

  /**
   * Whether this error is the rollback that the specification intends. If an order with valid items gets the same
   * message, the ITEM table is damaged, and that must count as an error.
   */
  #isRollback({ type, input }: TerminalRequest, error: unknown): boolean {
    const mustRollBack = type === 'newOrder' && input.lines.some(([item]) => item > this.#scale.items);
    return mustRollBack && error instanceof Error && error.message.includes(UNUSED_ITEM);
  }
}
