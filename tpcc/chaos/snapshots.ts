// Reads snapshots during a chaos run. A payment adds one amount to a warehouse and to a customer, who may be on another
// shard, so the two totals agree only if a snapshot has every payment whole.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Database, SnapshotView } from 'sprintdb';
import { type Check, verdict } from '../checks/conditions.js';

const PERIOD_MS = 500;
const TIMEOUT_MS = 120_000;
const MAX_PROBLEMS = 10;

const FIRST_WAREHOUSE = 'SELECT w_ytd FROM warehouse WHERE w_id = 1';
const TAKEN = 'SELECT sum(w_ytd) FROM warehouse';
const PAID = 'SELECT sum(c_ytd_payment) FROM customer';

export class Snapshots {
  readonly #problems: string[] = [];
  #read = 0;

  async watch(db: Database, stop: AbortSignal): Promise<void> {
    for (; !stop.aborted; await sleep(PERIOD_MS)) await this.#look(db);
  }

  check(): Check {
    const claim = `every snapshot had each payment whole, and all that was read before it (snapshots: ${this.#read})`;
    return verdict('snapshots', claim, this.#problems);
  }

  async #look(db: Database): Promise<void> {
    const options = { timeoutMs: TIMEOUT_MS };
    const before = await db.transaction((tx) => amountOf(tx, FIRST_WAREHOUSE), options);
    const { first, taken, paid } = await db.snapshot(
      async (view) => ({
        first: await amountOf(view, FIRST_WAREHOUSE),
        taken: await amountOf(view, TAKEN),
        paid: await amountOf(view, PAID),
      }),
      options,
    );
    this.#read++;
    if (this.#problems.length >= MAX_PROBLEMS) return;
    if (taken !== paid) this.#problems.push(`the warehouses had taken ${taken}, and the customers had paid ${paid}`);
    if (first < before) this.#problems.push(`warehouse 1 had taken ${first}, after an earlier read of ${before}`);
  }
}

async function amountOf(view: SnapshotView, sql: string): Promise<number> {
  const { rows } = await view.query(sql, [], { rowMode: 'array' });
  return Number(rows[0]?.[0]);
}
