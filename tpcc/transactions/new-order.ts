// New-Order (clause 2.4): takes items from stock, some of them at other warehouses, and enters an order.

import { range } from '../random.js';
import { DISTRICTS, districtColumn } from '../schema.js';
import { finalBatch, inserter, only, type Rows, type Statement, type Steps } from '../steps.js';

/** The message with which one order in a hundred is meant to roll back. */
export const UNUSED_ITEM = 'Item number is not valid';

export type Line = readonly [item: number, supplyWarehouse: number, quantity: number];

export interface NewOrderInput {
  readonly warehouse: number;
  readonly district: number;
  readonly customer: number;
  readonly date: number;
  readonly lines: readonly Line[];
}

export interface NewOrderOutput {
  readonly order: number;
  readonly lastName: string;
  readonly credit: string;
  readonly discount: number;
  readonly warehouseTax: number;
  readonly districtTax: number;
  readonly total: number;
  readonly lines: readonly (readonly [name: string, stock: number, brand: 'B' | 'G', price: number, amount: number])[];
}

interface Stock {
  readonly s_quantity: number;
  readonly s_data: string;
  readonly s_dist: string;
}

const WAREHOUSE = 'SELECT w_tax FROM warehouse WHERE w_id = ?';
const DISTRICT = `UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = ? AND d_id = ?
  RETURNING d_next_o_id, d_tax`;
const CUSTOMER = 'SELECT c_last, c_credit, c_discount FROM customer WHERE c_w_id = ? AND c_d_id = ? AND c_id = ?';
const ITEM = 'SELECT i_name, i_price, i_data FROM item WHERE i_id = ?';
const TAKE_STOCK = range(1, DISTRICTS).map(
  (district) => `UPDATE stock
    SET s_quantity = s_quantity - ? + CASE WHEN s_quantity - ? >= 10 THEN 0 ELSE 91 END,
      s_ytd = s_ytd + ?, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + ?
    WHERE s_w_id = ? AND s_i_id = ?
    RETURNING s_quantity, s_data, ${districtColumn(district)} AS s_dist`,
);
const insertOrders = inserter('orders');
const insertNewOrders = inserter('new_order');
const insertLines = inserter('order_line');

function takeStock([item, supplyWarehouse, quantity]: Line, district: number, remote: 0 | 1): Statement {
  const sql = TAKE_STOCK[district - 1];
  if (sql === undefined) throw new RangeError(`There is no district ${district}`);
  return [sql, [quantity, quantity, quantity, remote, supplyWarehouse, item]];
}

/** The part at a warehouse that supplies `lines` of another warehouse's order. Returns each line's STOCK rows. */
export function* supplyOrder(input: Pick<NewOrderInput, 'warehouse' | 'district' | 'lines'>): Steps<Rows[]> {
  return yield input.lines.map((line) => takeStock(line, input.district, 1));
}

/** The part at the home warehouse. `supplied` holds the results of `supplyOrder` for the remote lines, in order. */
export function* newOrder(input: NewOrderInput & { readonly supplied?: readonly Rows[] }): Steps<NewOrderOutput> {
  const { warehouse, district, customer, date, lines, supplied = [] } = input;
  const batch: Statement[] = [
    [WAREHOUSE, [warehouse]],
    [DISTRICT, [warehouse, district]],
    [CUSTOMER, [warehouse, district, customer]],
  ];
  for (const line of lines) {
    batch.push([ITEM, [line[0]]]);
    if (line[1] === warehouse) batch.push(takeStock(line, district, 0));
  }
  const results = yield batch;
  const { w_tax } = only<{ w_tax: number }>(results.shift());
  const { d_next_o_id, d_tax } = only<{ d_next_o_id: number; d_tax: number }>(results.shift());
  const buyer = only<{ c_last: string; c_credit: string; c_discount: number }>(results.shift());
  const order = d_next_o_id - 1;

  const stored = [];
  const shown: NewOrderOutput['lines'][number][] = [];
  let remoteLines = 0;
  let sum = 0;
  for (const [item, supplyWarehouse, quantity] of lines) {
    const itemRows = results.shift();
    const stockRows = supplyWarehouse === warehouse ? results.shift() : supplied[remoteLines++];
    if (itemRows?.length === 0) continue;
    const { i_name, i_price, i_data } = only<{ i_name: string; i_price: number; i_data: string }>(itemRows);
    const { s_quantity, s_data, s_dist } = only<Stock>(stockRows);
    const amount = quantity * i_price;
    const brand = i_data.includes('ORIGINAL') && s_data.includes('ORIGINAL') ? 'B' : 'G';
    sum += amount;
    shown.push([i_name, s_quantity, brand, i_price, amount]);
    stored.push([warehouse, district, order, shown.length, item, supplyWarehouse, null, quantity, amount, s_dist]);
  }
  const isValid = stored.length === lines.length;
  const inserts = [
    insertOrders([[warehouse, district, order, customer, date, null, lines.length, remoteLines === 0 ? 1 : 0]]),
    insertNewOrders([[warehouse, district, order]]),
    insertLines(stored),
  ];
  yield finalBatch(inserts, isValid);
  // Clause 2.4.2.3 requires an order that will roll back to do the work for its valid items first.
  if (!isValid) throw new Error(UNUSED_ITEM);

  return {
    order,
    lastName: buyer.c_last,
    credit: buyer.c_credit,
    discount: buyer.c_discount,
    warehouseTax: w_tax,
    districtTax: d_tax,
    total: Math.round(sum * (1 - buyer.c_discount / 10_000) * (1 + (w_tax + d_tax) / 10_000)),
    lines: shown,
  };
}
