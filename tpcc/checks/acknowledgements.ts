// Records every write that a client was told had committed, and later matches those one for one with the stored rows.
// This finds a commit that was lost, and one that was applied twice.

import { range } from '../random.js';
import { DISTRICTS, type Scale } from '../schema.js';
import type { System } from '../system.js';
import type { DeliveryOutput } from '../transactions/delivery.js';
import type { NewOrderInput, NewOrderOutput } from '../transactions/new-order.js';
import type { PaymentInput, PaymentOutput } from '../transactions/payment.js';
import { type Check, verdict } from './conditions.js';

/** Stands in for the number that the answer would have given, when a commit is known only from `db.outcome`. */
const UNKNOWN = 0;

/** The columns that identify a write of each kind. The first is its date, and the last comes from its answer. */
const KINDS = {
  order: {
    columns: ['o_entry_d', 'o_c_id', 'o_ol_cnt', 'o_id'],
    source: 'orders WHERE o_w_id = ? AND o_d_id = ? AND o_entry_d > ?',
  },
  payment: {
    columns: ['h_date', 'h_amount', 'h_c_w_id', 'h_c_d_id', 'h_c_id'],
    source: 'history WHERE h_w_id = ? AND h_d_id = ? AND h_date > ?',
  },
} as const;

type Kind = keyof typeof KINDS;

export class Acknowledgements {
  /**
   * The latest date that was stored before the run. The run's requests must have later dates, whatever the clock says.
   */
  readonly since: number;
  readonly #system: System;
  readonly #scale: Scale;
  /** For each district, its rows flattened into one array of numbers, because a long run has millions of them. */
  readonly #rows: Record<Kind, number[][]> = { order: [], payment: [] };
  #deliveries: number;
  #unansweredDeliveries = 0;

  private constructor(system: System, scale: Scale, since: number, deliveries: number) {
    this.#system = system;
    this.#scale = scale;
    this.since = since;
    this.#deliveries = deliveries;
  }

  static async begin(system: System, scale: Scale): Promise<Acknowledgements> {
    const since = Math.max(
      ...(await eachWarehouse(system, scale, 'SELECT max(o_entry_d) FROM orders WHERE o_w_id = ?')),
      ...(await eachWarehouse(system, scale, 'SELECT max(h_date) FROM history WHERE h_w_id = ?')),
    );
    return new Acknowledgements(system, scale, since, await storedDeliveries(system, scale));
  }

  newOrder(input: NewOrderInput, output?: NewOrderOutput): void {
    const { warehouse, district, date, customer, lines } = input;
    this.#of('order', warehouse, district).push(date, customer, lines.length, output?.order ?? UNKNOWN);
  }

  payment(input: PaymentInput, output?: PaymentOutput): void {
    const { warehouse, district, date, amount, customerWarehouse, customerDistrict } = input;
    const payer = output?.payer.id ?? UNKNOWN;
    this.#of('payment', warehouse, district).push(date, amount, customerWarehouse, customerDistrict, payer);
  }

  delivery(output?: DeliveryOutput): void {
    if (output) this.#deliveries += output.length;
    else this.#unansweredDeliveries++;
  }

  async check(): Promise<Check[]> {
    const extra = (await storedDeliveries(this.#system, this.#scale)) - this.#deliveries;
    const deliveriesAgree = extra >= 0 && extra <= DISTRICTS * this.#unansweredDeliveries;
    return [
      await this.#match('order'),
      await this.#match('payment'),
      verdict(
        'deliveries',
        'as many orders were delivered as were acknowledged',
        deliveriesAgree ? [] : [`the stored count is off by ${extra}`],
      ),
    ];
  }

  #of(kind: Kind, warehouse: number, district: number): number[] {
    const index = (warehouse - 1) * DISTRICTS + district - 1;
    this.#rows[kind][index] ??= [];
    return this.#rows[kind][index];
  }

  async #match(kind: Kind): Promise<Check> {
    const { columns, source } = KINDS[kind];
    const problems: string[] = [];
    let count = 0;
    for (const warehouse of range(1, this.#scale.warehouses)) {
      for (const district of range(1, DISTRICTS)) {
        const flat = this.#of(kind, warehouse, district);
        const width = columns.length;
        const acknowledged = range(1, flat.length / width).map((end) => flat.slice((end - 1) * width, end * width));
        const sql = `SELECT ${columns.join(', ')} FROM ${source}`;
        const { missing, extra } = pair(acknowledged, await this.#system.query(sql, [warehouse, district, this.since]));
        const describe = (row: number[]): string =>
          `warehouse ${warehouse}, district ${district}, ${columns.map((name, at) => `${name} ${row[at]}`).join(', ')}`;
        for (const row of missing) problems.push(`acknowledged but not stored: ${describe(row)}`);
        for (const row of extra) problems.push(`stored but not acknowledged: ${describe(row)}`);
        count += acknowledged.length;
      }
    }
    const claim = `the ${kind}s stored are the ${count.toLocaleString('en-US')} acknowledged, each once`;
    return verdict(`${kind}s`, claim, problems);
  }
}

function pair(acknowledged: number[][], stored: number[][]): { missing: number[][]; extra: number[][] } {
  const byRequest = new Map<string, number[][]>();
  const candidatesFor = (row: number[]): number[][] => {
    const request = row.slice(0, -1).join();
    const candidates = byRequest.get(request) ?? [];
    byRequest.set(request, candidates);
    return candidates;
  };
  for (const row of stored) candidatesFor(row).push(row);
  // Rows with an UNKNOWN number are matched last. Otherwise one could take the only stored row that another matches.
  const ordered = acknowledged.toSorted((first, second) => +(first.at(-1) === UNKNOWN) - +(second.at(-1) === UNKNOWN));
  const missing = ordered.filter((row) => {
    const candidates = candidatesFor(row);
    const found = candidates.findIndex((candidate) => row.at(-1) === UNKNOWN || row.at(-1) === candidate.at(-1));
    if (found >= 0) candidates.splice(found, 1);
    return found < 0;
  });
  return { missing, extra: [...byRequest.values()].flat() };
}

async function storedDeliveries(system: System, scale: Scale): Promise<number> {
  const counts = await eachWarehouse(system, scale, 'SELECT sum(c_delivery_cnt) FROM customer WHERE c_w_id = ?');
  return counts.reduce((sum, count) => sum + count, 0);
}

async function eachWarehouse(system: System, scale: Scale, sql: string): Promise<number[]> {
  return (await Promise.all(range(1, scale.warehouses).map((warehouse) => system.query(sql, [warehouse])))).flat(2);
}
