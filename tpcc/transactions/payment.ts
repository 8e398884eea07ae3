// Payment (clause 2.5): a customer, who may belong to another warehouse, pays at a district.

import { finalBatch, inserter, only, type Statement, type Steps } from '../steps.js';
import { type Customer, lookUp, numberOf } from './customer.js';

export interface PaymentInput {
  readonly warehouse: number;
  readonly district: number;
  readonly customerWarehouse: number;
  readonly customerDistrict: number;
  readonly customer: Customer;
  readonly amount: number;
  readonly date: number;
}

export interface Payer {
  readonly id: number;
  /** Name, address and phone. */
  readonly contact: string;
  readonly since: number;
  readonly credit: string;
  readonly credit_limit: number;
  readonly discount: number;
  readonly balance: number;
  /** Only for a customer with bad credit. */
  readonly notes: string | null;
}

export interface PaymentOutput {
  readonly warehouseAddress: string;
  readonly districtAddress: string;
  readonly payer: Payer;
}

interface Office {
  readonly name: string;
  readonly address: string;
}

const address = (prefix: string): string =>
  ['street_1', 'street_2', 'city', 'state', 'zip'].map((part) => `${prefix}_${part}`).join(` || ', ' || `);

const WAREHOUSE = `UPDATE warehouse SET w_ytd = w_ytd + ? WHERE w_id = ?
  RETURNING w_name AS name, ${address('w')} AS address`;
const DISTRICT = `UPDATE district SET d_ytd = d_ytd + ? WHERE d_w_id = ? AND d_id = ?
  RETURNING d_name AS name, ${address('d')} AS address`;
const CUSTOMER = `UPDATE customer
  SET c_balance = c_balance - ?, c_ytd_payment = c_ytd_payment + ?, c_payment_cnt = c_payment_cnt + 1,
    c_data = CASE c_credit WHEN 'BC' THEN substr(? || c_data, 1, 500) ELSE c_data END
  WHERE c_w_id = ? AND c_d_id = ? AND c_id = ?
  RETURNING c_id AS id,
    c_first || ' ' || c_middle || ' ' || c_last || ', ' || ${address('c')} || ', ' || c_phone AS contact,
    c_since AS since, c_credit AS credit, c_credit_lim AS credit_limit, c_discount AS discount,
    c_balance AS balance, CASE c_credit WHEN 'BC' THEN substr(c_data, 1, 200) END AS notes`;
const insertHistory = inserter('history');

function charge(input: PaymentInput, number: number): Statement {
  const { warehouse, district, customerWarehouse, customerDistrict, amount } = input;
  const note = `${number} ${customerDistrict} ${customerWarehouse} ${district} ${warehouse} ${amount} | `;
  return [CUSTOMER, [amount, amount, note, customerWarehouse, customerDistrict, number]];
}

/** The part at the warehouse of a remote customer. */
export function* chargeCustomer(input: PaymentInput): Steps<Payer> {
  const [sameName] = yield lookUp(input.customerWarehouse, input.customerDistrict, input.customer);
  const [rows] = yield [charge(input, numberOf(input.customer, sameName))];
  return only<Payer>(rows);
}

/** The part at the home warehouse. A remote customer must be given by number, and then there is no `payer`. */
export function* payment(input: PaymentInput): Steps<Omit<PaymentOutput, 'payer'> & { readonly payer: Payer | null }> {
  const { warehouse, district, customerWarehouse, customerDistrict, customer, amount, date } = input;
  const [warehouseRows, districtRows, sameName] = yield [
    [WAREHOUSE, [amount, warehouse]],
    [DISTRICT, [amount, warehouse, district]],
    ...lookUp(customerWarehouse, customerDistrict, customer),
  ];
  const home = only<Office>(warehouseRows);
  const branch = only<Office>(districtRows);
  const number = numberOf(customer, sameName);
  const names = `${home.name}    ${branch.name}`;
  const [, charged] = yield finalBatch([
    insertHistory([[warehouse, district, customerWarehouse, customerDistrict, number, date, amount, names]]),
    ...(customerWarehouse === warehouse ? [charge(input, number)] : []),
  ]);
  return { warehouseAddress: home.address, districtAddress: branch.address, payer: charged ? only(charged) : null };
}
