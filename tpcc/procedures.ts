// The procedures of TPC-C, exported as 'sprintdb/tpcc'. Name this module in a cluster's `procedures` setting.

import { type Procedure, procedure } from 'sprintdb';
import { PARTS, type PartInput, type PartName, type PartOutput } from './parts.js';
import { runSteps } from './steps.js';

function procedureOf<Name extends PartName>(
  name: Name,
  key: (input: PartInput<Name>) => number,
): Procedure<PartInput<Name>, PartOutput<Name>> {
  return procedure({
    key,
    run: (shard, input) => runSteps(PARTS[name](input), (sql, params) => shard.all(sql, params)),
  });
}

const home = (input: { readonly warehouse: number }): number => input.warehouse;

// The prefix keeps these apart from an application's own procedures on the same cluster.
export const tpcc_newOrder = procedureOf('newOrder', home);
export const tpcc_supplyOrder = procedureOf('supplyOrder', home);
export const tpcc_payment = procedureOf('payment', home);
export const tpcc_chargeCustomer = procedureOf('chargeCustomer', (input) => input.customerWarehouse);
export const tpcc_orderStatus = procedureOf('orderStatus', home);
export const tpcc_delivery = procedureOf('delivery', home);
export const tpcc_stockLevel = procedureOf('stockLevel', home);
export const tpcc_populate = procedureOf('populate', home);

/** Does nothing. Calling it shows whether a cluster has these procedures. */
export const tpcc_present = procedure({ key: () => 1, run: () => true });
