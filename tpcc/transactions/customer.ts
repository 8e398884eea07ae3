// Payment and Order-Status choose a customer in the same two ways.

import { only, type Rows, type Statement } from '../steps.js';

/** A customer's number or last name. A name selects the middle customer of that name, ordered by first name. */
export type Customer = number | string;

const BY_LAST_NAME = 'SELECT c_id FROM customer WHERE c_w_id = ? AND c_d_id = ? AND c_last = ? ORDER BY c_first, c_id';

/** The query whose rows `numberOf` needs, if the customer is given by name. It can be added to another batch. */
export function lookUp(warehouse: number, district: number, customer: Customer): Statement[] {
  return typeof customer === 'number' ? [] : [[BY_LAST_NAME, [warehouse, district, customer]]];
}

export function numberOf(customer: Customer, sameName: Rows = []): number {
  if (typeof customer === 'number') return customer;
  const middle = Math.ceil(sameName.length / 2);
  return only<{ c_id: number }>(sameName.slice(middle - 1, middle)).c_id;
}
