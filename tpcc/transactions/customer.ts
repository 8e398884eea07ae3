// Payment and Order-Status choose a customer in the same two ways.

import { only, type Rows, type Statement } from '../steps.js';

/** A number, or a last name: then the middle one of those who bear it, in the order of their first names. */
export type Customer = number | string;

const NAMESAKES = 'SELECT c_id FROM customer WHERE c_w_id = ? AND c_d_id = ? AND c_last = ? ORDER BY c_first, c_id';

/** What `numberOf` needs the rows of, if anything. It can join another round. */
export function lookUp(warehouse: number, district: number, customer: Customer): Statement[] {
  return typeof customer === 'number' ? [] : [[NAMESAKES, [warehouse, district, customer]]];
}

export function numberOf(customer: Customer, namesakes: Rows = []): number {
  if (typeof customer === 'number') return customer;
  const middle = Math.ceil(namesakes.length / 2);
  return only<{ c_id: number }>(namesakes.slice(middle - 1, middle)).c_id;
}
