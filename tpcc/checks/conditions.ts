// Checks the twelve consistency conditions of clause 3.3.2 of the specification, and also that the stock agrees with
// the order lines across warehouses. Every query reads one warehouse, so it is short and runs on one shard. Sums across
// warehouses are computed here.

import { range } from '../random.js';
import { deliveredAtLoad, type Scale } from '../schema.js';
import type { System } from '../system.js';

export interface Check {
  readonly name: string;
  readonly claim: string;
  readonly passed: boolean;
  /** The first few rows that break the claim. */
  readonly problems: readonly string[];
}

export function verdict(name: string, claim: string, problems: readonly string[]): Check {
  return { name, claim, passed: problems.length === 0, problems: problems.slice(0, 5) };
}

/**
 * A condition says that two sums are equal for every `subject`, such as every district. Each query runs once for each
 * warehouse, whose id is its `?`. Each of its rows has the columns that identify a subject, and then an amount. For
 * each subject, the amounts from the `left` queries must add up to those from the `right` ones.
 */
interface Condition {
  readonly name: string;
  readonly claim: string;
  readonly subject: readonly string[];
  readonly left: readonly string[];
  readonly right: readonly string[];
}

const WAREHOUSE = ['warehouse'];
const DISTRICT = ['warehouse', 'district'];
const ORDER = [...DISTRICT, 'order'];
const CUSTOMER = [...DISTRICT, 'customer'];

const byDistrict = (amount: string, table: string, prefix: string): string =>
  `SELECT ${prefix}_w_id, ${prefix}_d_id, ${amount} FROM ${table} WHERE ${prefix}_w_id = ?
    GROUP BY ${prefix}_w_id, ${prefix}_d_id`;
const byCustomer = (amount: string): string => `SELECT c_w_id, c_d_id, c_id, ${amount} FROM customer WHERE c_w_id = ?`;
/** There are too many orders to fetch, so this query returns only those for which `difference` is not zero. */
const inconsistentOrders = (difference: string): string =>
  `SELECT o_w_id, o_d_id, o_id, ${difference} FROM orders WHERE o_w_id = ? AND ${difference} <> 0`;

const WAREHOUSE_YTD = 'SELECT w_id, w_ytd FROM warehouse WHERE w_id = ?';
const LINES_OF_ORDER = 'FROM order_line WHERE ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id';
const DELIVERED_TO_CUSTOMER = `SELECT o_w_id, o_d_id, o_c_id, sum(ol_amount)
  FROM orders JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
  WHERE o_w_id = ? AND ol_delivery_d IS NOT NULL GROUP BY o_w_id, o_d_id, o_c_id`;

function conditionsOf(scale: Scale): Condition[] {
  // The amounts are weighted by item id, so that stock taken from the wrong item shows up.
  const stockAgrees = (name: string, claim: string, stock: string, lines: string): Condition => ({
    name,
    claim,
    subject: WAREHOUSE,
    left: [`SELECT s_w_id, sum(${stock} * s_i_id) FROM stock WHERE s_w_id = ? GROUP BY s_w_id`],
    right: [
      `SELECT ol_supply_w_id, sum(${lines} * ol_i_id) FROM order_line
        WHERE ol_w_id = ? AND ol_o_id > ${scale.customers} GROUP BY ol_supply_w_id`,
    ],
  });
  return [
    {
      name: 'condition 1',
      claim: "a warehouse's takings are the sum of its districts'",
      subject: WAREHOUSE,
      left: [WAREHOUSE_YTD],
      right: ['SELECT d_w_id, d_ytd FROM district WHERE d_w_id = ?'],
    },
    {
      name: 'condition 2',
      claim: "a district's next order number follows its last order, and its last open one",
      subject: [...DISTRICT, 'part'],
      left: [
        'SELECT d_w_id, d_id, 1, d_next_o_id - 1 FROM district WHERE d_w_id = ?',
        `SELECT d_w_id, d_id, 2, d_next_o_id - 1 FROM district
          WHERE d_w_id = ? AND EXISTS (SELECT 1 FROM new_order WHERE no_w_id = d_w_id AND no_d_id = d_id)`,
      ],
      right: [byDistrict('1, max(o_id)', 'orders', 'o'), byDistrict('2, max(no_o_id)', 'new_order', 'no')],
    },
    {
      name: 'condition 3',
      claim: 'open orders are numbered without gaps',
      subject: DISTRICT,
      left: [byDistrict('max(no_o_id) - min(no_o_id) + 1', 'new_order', 'no')],
      right: [byDistrict('count(*)', 'new_order', 'no')],
    },
    {
      name: 'condition 4',
      claim: 'a district has as many order lines as its orders say',
      subject: DISTRICT,
      left: [byDistrict('sum(o_ol_cnt)', 'orders', 'o')],
      right: [byDistrict('count(*)', 'order_line', 'ol')],
    },
    {
      name: 'condition 5',
      claim: 'an order is open exactly when it has no carrier',
      subject: ORDER,
      left: [
        inconsistentOrders(`CASE WHEN o_carrier_id IS NULL THEN 1 ELSE 0 END
          - (SELECT count(*) FROM new_order WHERE no_w_id = o_w_id AND no_d_id = o_d_id AND no_o_id = o_id)`),
      ],
      right: [],
    },
    {
      name: 'condition 6',
      claim: 'each order has as many lines as it says',
      subject: ORDER,
      left: [inconsistentOrders(`o_ol_cnt - (SELECT count(*) ${LINES_OF_ORDER})`)],
      right: [],
    },
    {
      name: 'condition 7',
      claim: 'a line has a delivery date exactly when its order has a carrier',
      subject: ORDER,
      left: [
        inconsistentOrders(`(SELECT count(*) ${LINES_OF_ORDER} AND (ol_delivery_d IS NULL) <> (o_carrier_id IS NULL))`),
      ],
      right: [],
    },
    {
      name: 'condition 8',
      claim: "a warehouse's takings are the sum of its history",
      subject: WAREHOUSE,
      left: [WAREHOUSE_YTD],
      right: ['SELECT h_w_id, sum(h_amount) FROM history WHERE h_w_id = ? GROUP BY h_w_id'],
    },
    {
      name: 'condition 9',
      claim: "a district's takings are the sum of its history",
      subject: DISTRICT,
      left: ['SELECT d_w_id, d_id, d_ytd FROM district WHERE d_w_id = ?'],
      right: [byDistrict('sum(h_amount)', 'history', 'h')],
    },
    {
      name: 'condition 10',
      claim: "a customer's balance is what was delivered, less what was paid at any warehouse",
      subject: CUSTOMER,
      left: [
        byCustomer('c_balance'),
        `SELECT h_c_w_id, h_c_d_id, h_c_id, sum(h_amount) FROM history WHERE h_w_id = ?
          GROUP BY h_c_w_id, h_c_d_id, h_c_id`,
      ],
      right: [DELIVERED_TO_CUSTOMER],
    },
    {
      // The specification's version holds only until the first Delivery. Adding the deliveries makes it hold always.
      name: 'condition 11',
      claim: `a district's closed orders are the ${deliveredAtLoad(scale)} loaded, and those delivered since`,
      subject: DISTRICT,
      left: [byDistrict('count(*)', 'orders', 'o')],
      right: [
        byDistrict('count(*)', 'new_order', 'no'),
        byDistrict(`${deliveredAtLoad(scale)} + sum(c_delivery_cnt)`, 'customer', 'c'),
      ],
    },
    {
      name: 'condition 12',
      claim: "a customer's balance and payments add up to what was delivered",
      subject: CUSTOMER,
      left: [byCustomer('c_balance + c_ytd_payment')],
      right: [DELIVERED_TO_CUSTOMER],
    },
    stockAgrees('stock sold', 'stock has given what the order lines of all warehouses took', 's_ytd', 'ol_quantity'),
    stockAgrees('stock orders', 'stock has counted every order line', 's_order_cnt', '1'),
    stockAgrees(
      'stock remote',
      'stock has counted every order line of another warehouse',
      's_remote_cnt',
      'CASE WHEN ol_supply_w_id = ol_w_id THEN 0 ELSE 1 END',
    ),
  ];
}

/** Nothing may write while this runs, because the queries are separate transactions. */
export async function checkConditions(system: Pick<System, 'query'>, scale: Scale): Promise<Check[]> {
  const checks: Check[] = [];
  for (const { name, claim, subject, left, right } of conditionsOf(scale)) {
    const differences = new Map<string, number>();
    const add = async (queries: readonly string[], sign: number, warehouse: number): Promise<void> => {
      for (const sql of queries) {
        for (const row of await system.query(sql, [warehouse])) {
          const key = row.slice(0, -1).join();
          differences.set(key, (differences.get(key) ?? 0) + sign * (row.at(-1) ?? Number.NaN));
        }
      }
    };
    for (const warehouse of range(1, scale.warehouses)) {
      await Promise.all([add(left, 1, warehouse), add(right, -1, warehouse)]);
    }
    const problems = [...differences]
      .filter(([, difference]) => difference !== 0)
      .map(([key, difference]) => {
        const place = key.split(',').map((value, index) => `${subject[index]} ${value}`);
        return `${place.join(', ')} is off by ${difference}`;
      });
    checks.push(verdict(name, claim, problems));
  }
  return checks;
}
