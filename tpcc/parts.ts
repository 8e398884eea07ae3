// Builds the five TPC-C transactions from parts. A part is the work that a transaction does at one warehouse, and most
// transactions have only one. A transaction with several runs them in as few round trips as their data dependencies
// allow. The home warehouse goes last, because its rows are the most contended.

import { populate } from './population.js';
import type { Rows, Steps } from './steps.js';
import { type DeliveryInput, type DeliveryOutput, delivery } from './transactions/delivery.js';
import { type NewOrderInput, type NewOrderOutput, newOrder, supplyOrder } from './transactions/new-order.js';
import { type OrderStatusInput, type OrderStatusOutput, orderStatus } from './transactions/order-status.js';
import { chargeCustomer, type PaymentInput, type PaymentOutput, payment } from './transactions/payment.js';
import { type StockLevelInput, stockLevel } from './transactions/stock-level.js';

const generators = { newOrder, supplyOrder, payment, chargeCustomer, orderStatus, delivery, stockLevel, populate };

export type PartName = keyof typeof generators;
export type PartInput<Name extends PartName> = Parameters<(typeof generators)[Name]>[0];
export type PartOutput<Name extends PartName> =
  ReturnType<(typeof generators)[Name]> extends Steps<infer Output> ? Output : never;

export const PARTS: { [Name in PartName]: (input: PartInput<Name>) => Steps<PartOutput<Name>> } = generators;

/** Runs one part. `last` promises that no statement will follow that part's, so the commit may travel with them. */
export type RunPart = <Name extends PartName>(
  name: Name,
  input: PartInput<Name>,
  last?: boolean,
) => Promise<PartOutput<Name>>;

/** Runs two parts, neither of which needs the other's output, as one transaction. */
export type RunBoth = <First extends PartName, Second extends PartName>(
  first: [First, PartInput<First>],
  second: [Second, PartInput<Second>],
) => Promise<[PartOutput<First>, PartOutput<Second>]>;

/** The ways in which a system under test runs parts. */
interface PartRunner {
  /** Runs one part as a transaction of its own. */
  readonly alone: RunPart;
  /** Runs all the parts that `body` starts as one transaction. */
  together<Output>(body: (run: RunPart) => Promise<Output>): Promise<Output>;
  /** Optional: a faster way than `together` to run two independent parts. */
  readonly both?: RunBoth | undefined;
}

/** The five transactions. */
export interface Transactions {
  newOrder(input: NewOrderInput): Promise<NewOrderOutput>;
  payment(input: PaymentInput): Promise<PaymentOutput>;
  orderStatus(input: OrderStatusInput): Promise<OrderStatusOutput>;
  delivery(input: DeliveryInput): Promise<DeliveryOutput>;
  stockLevel(input: StockLevelInput): Promise<number>;
}

export function transactionsOf(runner: PartRunner): Transactions {
  return {
    newOrder: (input) =>
      input.lines.every((line) => line[1] === input.warehouse)
        ? runner.alone('newOrder', input)
        : runner.together((run) => remoteOrder(run, input)),
    payment: (input) =>
      input.customerWarehouse === input.warehouse
        ? (runner.alone('payment', input) as Promise<PaymentOutput>)
        : remotePayment(runner, input),
    orderStatus: (input) => runner.alone('orderStatus', input),
    delivery: (input) => runner.alone('delivery', input),
    stockLevel: (input) => runner.alone('stockLevel', input),
  };
}

async function remoteOrder(run: RunPart, input: NewOrderInput): Promise<NewOrderOutput> {
  const remote = input.lines.filter((line) => line[1] !== input.warehouse);
  const supplied: Rows[] = [];
  await Promise.all(
    [...new Set(remote.map((line) => line[1]))].map(async (warehouse) => {
      const lines = remote.filter((line) => line[1] === warehouse);
      const stock = await run('supplyOrder', { warehouse, district: input.district, lines });
      for (const [index, line] of lines.entries()) supplied[remote.indexOf(line)] = stock[index] ?? [];
    }),
  );
  return run('newOrder', { ...input, supplied }, true);
}

/** The HISTORY row needs the customer's number. So only a payment by name must wait for the customer's warehouse. */
async function remotePayment(runner: PartRunner, input: PaymentInput): Promise<PaymentOutput> {
  const [payer, receipt] =
    typeof input.customer === 'number' && runner.both !== undefined
      ? await runner.both(['chargeCustomer', input], ['payment', input])
      : await runner.together(async (run) => {
          const charging = run('chargeCustomer', input);
          const customer = typeof input.customer === 'number' ? input.customer : (await charging).id;
          return Promise.all([charging, run('payment', { ...input, customer }, true)]);
        });
  return { ...receipt, payer };
}
