// Order-Status (clause 2.6): reads a customer's last order.

import { finalBatch, only, type Rows, type Steps } from '../steps.js';
import { type Customer, lookUp, numberOf } from './customer.js';

export interface OrderStatusInput {
  readonly warehouse: number;
  readonly district: number;
  readonly customer: Customer;
}

export interface OrderStatusOutput {
  readonly customer: { readonly c_id: number };
  readonly order: { readonly o_id: number };
  readonly lines: Rows;
}

const CUSTOMER = `SELECT c_id, c_first, c_middle, c_last, c_balance FROM customer
  WHERE c_w_id = ? AND c_d_id = ? AND c_id = ?`;
const ORDER = `SELECT o_id, o_entry_d, o_carrier_id FROM orders WHERE o_w_id = ? AND o_d_id = ? AND o_c_id = ?
  ORDER BY o_id DESC LIMIT 1`;
const LINES = `SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line
  WHERE ol_w_id = ? AND ol_d_id = ? AND ol_o_id = ? ORDER BY ol_number`;

export function* orderStatus(input: OrderStatusInput): Steps<OrderStatusOutput> {
  const { warehouse, district } = input;
  const [sameName] = yield lookUp(warehouse, district, input.customer);
  const key = [warehouse, district, numberOf(input.customer, sameName)];
  const [customerRows, orderRows] = yield [
    [CUSTOMER, key],
    [ORDER, key],
  ];
  const order = only<{ o_id: number }>(orderRows);
  const [lines = []] = yield finalBatch([[LINES, [warehouse, district, order.o_id]]]);
  return { customer: only(customerRows), order, lines };
}
