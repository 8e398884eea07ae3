// Stock-Level (clause 2.8): counts the items of a district's last twenty orders that are running low.

import { finalBatch, only, type Steps } from '../steps.js';

export interface StockLevelInput {
  readonly warehouse: number;
  readonly district: number;
  readonly threshold: number;
}

const NEXT_ORDER = 'SELECT d_next_o_id FROM district WHERE d_w_id = ? AND d_id = ?';
const LOW_STOCK = `SELECT count(DISTINCT s_i_id) AS low
  FROM order_line JOIN stock ON s_w_id = ol_w_id AND s_i_id = ol_i_id
  WHERE ol_w_id = ? AND ol_d_id = ? AND ol_o_id >= ? AND ol_o_id < ? AND s_quantity < ?`;

export function* stockLevel({ warehouse, district, threshold }: StockLevelInput): Steps<number> {
  const [districtRows] = yield [[NEXT_ORDER, [warehouse, district]]];
  const next = only<{ d_next_o_id: number }>(districtRows).d_next_o_id;
  const [counted] = yield finalBatch([[LOW_STOCK, [warehouse, district, next - 20, next, threshold]]]);
  return only<{ low: number }>(counted).low;
}
