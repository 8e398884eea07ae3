// Delivery (clause 2.7): delivers the oldest open order of each district. The client waits for it, where the
// specification would let it be queued.

import { range } from '../random.js';
import { DISTRICTS } from '../schema.js';
import { finalBatch, only, type Statement, type Steps } from '../steps.js';

export interface DeliveryInput {
  readonly warehouse: number;
  readonly carrier: number;
  readonly date: number;
}

/** A district without an open order is left out. */
export type DeliveryOutput = readonly (readonly [district: number, order: number])[];

const TAKE_OLDEST = `DELETE FROM new_order WHERE no_w_id = ? AND no_d_id = ?
    AND no_o_id = (SELECT min(no_o_id) FROM new_order WHERE no_w_id = ? AND no_d_id = ?)
  RETURNING no_d_id, no_o_id`;
const ORDER = 'UPDATE orders SET o_carrier_id = ? WHERE o_w_id = ? AND o_d_id = ? AND o_id = ? RETURNING o_c_id';
const LINES = 'UPDATE order_line SET ol_delivery_d = ? WHERE ol_w_id = ? AND ol_d_id = ? AND ol_o_id = ?';
const TOTAL = 'SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = ? AND ol_d_id = ? AND ol_o_id = ?';
const CUSTOMER = `UPDATE customer SET c_balance = c_balance + ?, c_delivery_cnt = c_delivery_cnt + 1
  WHERE c_w_id = ? AND c_d_id = ? AND c_id = ?`;

export function* delivery({ warehouse, carrier, date }: DeliveryInput): Steps<DeliveryOutput> {
  const taken = yield range(1, DISTRICTS).map((district) => [TAKE_OLDEST, [warehouse, district, warehouse, district]]);
  const open = taken.flat() as { no_d_id: number; no_o_id: number }[];
  const orders = open.map(({ no_d_id, no_o_id }) => [no_d_id, no_o_id] as const);

  const results = yield orders.flatMap(([district, order]): Statement[] => [
    [ORDER, [carrier, warehouse, district, order]],
    [LINES, [date, warehouse, district, order]],
    [TOTAL, [warehouse, district, order]],
  ]);

  const credits = orders.map(([district], index): Statement => {
    const { o_c_id } = only<{ o_c_id: number }>(results[3 * index]);
    const { total } = only<{ total: number }>(results[3 * index + 2]);
    return [CUSTOMER, [total, warehouse, district, o_c_id]];
  });
  yield finalBatch(credits);
  return orders;
}
