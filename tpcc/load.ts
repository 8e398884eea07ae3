// Fills empty TPC-C tables.

import type { Portion } from './population.js';
import { range } from './random.js';
import { DISTRICTS, type Scale } from './schema.js';
import type { System } from './system.js';

const PORTION_SIZE = { items: 5_000, stock: 2_500, customers: 1_000, orders: 500, warehouse: 1 };
const LOADERS = 4;

/** `progress` gets the fraction that is done. WAREHOUSE is filled last, so its rows show that a load was completed. */
export async function load(system: System, scale: Scale, progress: (share: number) => void = () => {}): Promise<void> {
  const date = Date.now();
  const warehouses = range(1, scale.warehouses);
  const portions = (kind: Portion['kind'], rows: number, warehouse: number, district = 0): Portion[] => {
    const size = PORTION_SIZE[kind];
    return range(1, Math.ceil(rows / size)).map((index) => {
      return {
        kind,
        scale,
        warehouse,
        district,
        date,
        first: (index - 1) * size + 1,
        last: Math.min(index * size, rows),
      };
    });
  };
  const contents = (warehouse: number): Portion[] => [
    ...portions('stock', scale.items, warehouse),
    ...range(1, DISTRICTS).flatMap((district) => [
      ...portions('customers', scale.customers, warehouse, district),
      ...portions('orders', scale.customers, warehouse, district),
    ]),
  ];
  // A phase is a list of queues. Each queue loads in the order of its keys, which leaves SQLite's pages full.
  const phases = [
    [portions('items', scale.items, 0), ...warehouses.map(contents)],
    [warehouses.flatMap((warehouse) => portions('warehouse', 1, warehouse))],
  ];

  const total = phases.flat(2).length;
  let done = 0;
  for (const queues of phases) {
    const loader = async (): Promise<void> => {
      for (let queue = queues.shift(); queue; queue = queues.shift()) {
        for (const portion of queue) {
          await system.populate(portion);
          progress(++done / total);
        }
      }
    };
    await Promise.all(Array.from({ length: LOADERS }, loader));
  }
}
