// A terminal is TPC-C's word for one client. It draws requests in the standard mix, with the inputs that clauses 2.4.1
// to 2.8.1 of the specification prescribe.

import type { Transactions } from './parts.js';
import { LAST_NAME_LOAD_CONSTANT, lastName, lastNames } from './population.js';
import { Random, range } from './random.js';
import { DISTRICTS, type Scale } from './schema.js';
import type { Customer } from './transactions/customer.js';
import type { Line, NewOrderInput } from './transactions/new-order.js';
import type { PaymentInput } from './transactions/payment.js';

export type TransactionType = keyof Transactions;

export type TerminalRequest = {
  [Type in TransactionType]: { readonly type: Type; readonly input: Parameters<Transactions[Type]>[0] };
}[TransactionType];

/** The warehouses that supply the order, or that the paying customer belongs to. */
export function partnersOf(request: TerminalRequest): number[] {
  if (request.type === 'newOrder') return request.input.lines.map((line) => line[1]);
  return request.type === 'payment' ? [request.input.customerWarehouse] : [];
}

export class Terminal {
  readonly #scale: Scale;
  readonly #random: Random;
  readonly #constants: { readonly lastName: number; readonly customer: number; readonly item: number };
  readonly #homes: readonly number[];
  readonly #district: number;

  /**
   * Makes terminal `index` of `count`, counting from 0. Each has one home warehouse, or several if there are more
   * warehouses than terminals.
   */
  constructor(scale: Scale, seed: number, index: number, count: number) {
    this.#scale = scale;
    this.#random = new Random(seed, index + 1);
    const shared = new Random(seed);
    const distance = shared.pick(range(65, 119).filter((delta) => delta !== 96 && delta !== 112));
    this.#constants = {
      lastName: LAST_NAME_LOAD_CONSTANT + distance,
      customer: shared.integer(0, 1023),
      item: shared.integer(0, 8191),
    };
    const stride = Math.min(count, scale.warehouses);
    this.#homes = range(1, scale.warehouses).filter((warehouse) => (warehouse - 1) % stride === index % stride);
    this.#district = (Math.floor(index / stride) % DISTRICTS) + 1;
  }

  next(date: number): TerminalRequest {
    const random = this.#random;
    const warehouse = random.pick(this.#homes);
    const district = random.integer(1, DISTRICTS);
    const draw = random.integer(1, 100);
    if (draw <= 45) return { type: 'newOrder', input: this.#newOrder(warehouse, district, date) };
    if (draw <= 88) return { type: 'payment', input: this.#payment(warehouse, district, date) };
    if (draw <= 92) return { type: 'orderStatus', input: { warehouse, district, customer: this.#customer() } };
    if (draw <= 96) return { type: 'delivery', input: { warehouse, carrier: random.integer(1, 10), date } };
    return { type: 'stockLevel', input: { warehouse, district: this.#district, threshold: random.integer(10, 20) } };
  }

  #newOrder(warehouse: number, district: number, date: number): NewOrderInput {
    const random = this.#random;
    const { items } = this.#scale;
    const mustRollBack = random.percent(1);
    const lines: Line[] = [];
    for (let left = random.integer(5, 15); left > 0; left--) {
      const item = mustRollBack && left === 1 ? items + 1 : random.nonUniform(8191, this.#constants.item, 1, items);
      lines.push([item, random.percent(1) ? this.#otherThan(warehouse) : warehouse, random.integer(1, 10)]);
    }
    // Sort by item, because a system that locks rows could deadlock if orders took their items in different orders.
    lines.sort((first, second) => first[0] - second[0]);
    return { warehouse, district, customer: this.#customerNumber(), date, lines };
  }

  #payment(warehouse: number, district: number, date: number): PaymentInput {
    const random = this.#random;
    const remote = random.percent(15);
    return {
      warehouse,
      district,
      customerWarehouse: remote ? this.#otherThan(warehouse) : warehouse,
      customerDistrict: remote ? random.integer(1, DISTRICTS) : district,
      customer: this.#customer(),
      amount: random.integer(1_00, 5_000_00),
      date,
    };
  }

  #customer(): Customer {
    if (!this.#random.percent(60)) return this.#customerNumber();
    return lastName(this.#random.nonUniform(255, this.#constants.lastName, 0, lastNames(this.#scale) - 1));
  }

  #customerNumber(): number {
    return this.#random.nonUniform(1023, this.#constants.customer, 1, this.#scale.customers);
  }

  #otherThan(warehouse: number): number {
    const { warehouses } = this.#scale;
    return warehouses === 1 ? warehouse : ((warehouse - 1 + this.#random.integer(1, warehouses - 1)) % warehouses) + 1;
  }
}
