// Payment and Order-Status choose a customer in the same two ways.

import type { Statement, Value } from '../steps.js';

/** A number, or a last name: then the middle one of those who bear it, in the order of their first names. */
export type Customer = number | string;

const NAMESAKES = 'FROM customer WHERE c_w_id = ? AND c_d_id = ? AND c_last = ?';
const BY_NUMBER = 'c_w_id = ? AND c_d_id = ? AND c_id = ?';
const BY_NAME = `c_w_id = ? AND c_d_id = ? AND c_id =
  (SELECT c_id ${NAMESAKES} ORDER BY c_first, c_id LIMIT 1 OFFSET (SELECT (count(*) - 1) / 2 ${NAMESAKES}))`;

/** Makes statements from a text around the condition that finds a customer. `leading` binds what comes before it. */
export function forCustomer(
  text: (condition: string) => string,
): (warehouse: number, district: number, customer: Customer, ...leading: Value[]) => Statement {
  const byNumber = text(BY_NUMBER);
  const byName = text(BY_NAME);
  return (warehouse, district, customer, ...leading) =>
    typeof customer === 'number'
      ? [byNumber, [...leading, warehouse, district, customer]]
      : [byName, [...leading, warehouse, district, warehouse, district, customer, warehouse, district, customer]];
}
