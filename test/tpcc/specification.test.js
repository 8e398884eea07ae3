import assert from 'node:assert/strict';
import { test } from 'node:test';
import { lastName } from '#tpcc/population.js';
import { fullScale } from '#tpcc/schema.js';
import { Terminal } from '#tpcc/terminal.js';
import { loadedBareSystem } from '../support/small-tpcc.js';

const near = (actual, expected, tolerance) =>
  assert.ok(Math.abs(actual - expected) <= tolerance, `${actual} is not within ${tolerance} of ${expected}`);
const nearShare = (expected, tolerance, items, matches) =>
  near(items.filter(matches).length / items.length, expected, tolerance);
const rowOf = (system, sql) => system.sqlite.prepare(sql).raw().get();
/** Builds an order's lines from one 'item supplier quantity' string for each. */
const linesOf = (...lines) => lines.map((line) => line.split(' ').map(Number));

test('a warehouse is loaded at full size', async () => {
  const system = await loadedBareSystem(fullScale(1));
  const count = (source) => rowOf(system, `SELECT count(*) FROM ${source}`)[0];
  assert.deepEqual(
    ['item', 'warehouse', 'stock', 'district', 'customer', 'history', 'orders', 'new_order'].map(count),
    [100_000, 1, 100_000, 10, 30_000, 30_000, 30_000, 9_000],
  );
  near(count('order_line'), 300_000, 3_000);
  near(count("item WHERE i_data GLOB '*ORIGINAL*'"), 10_000, 500);
  near(count("customer WHERE c_credit = 'BC'"), 3_000, 200);
  assert.equal(count('(SELECT DISTINCT o_d_id, o_c_id FROM orders)'), 30_000);
  assert.equal(count('(SELECT DISTINCT c_d_id, c_last FROM customer)'), 10_000);
  assert.deepEqual(rowOf(system, 'SELECT w_ytd FROM warehouse'), [300_000_00]);
  assert.deepEqual(rowOf(system, 'SELECT min(no_o_id), max(no_o_id) FROM new_order'), [2_101, 3_000]);
  assert.deepEqual(rowOf(system, 'SELECT min(length(c_data)), max(length(c_data)) FROM customer'), [300, 500]);
  assert.equal(lastName(371), 'PRICALLYOUGHT');
});

test('a terminal asks for the standard mix', () => {
  const terminal = new Terminal(fullScale(4), 7, 1, 8);
  const requests = Array.from({ length: 100_000 }, () => terminal.next(0));
  const inputs = (wanted) => requests.filter(({ type }) => type === wanted).map(({ input }) => input);
  const mix = { newOrder: 0.45, payment: 0.43, orderStatus: 0.04, delivery: 0.04, stockLevel: 0.04 };
  for (const [type, expected] of Object.entries(mix)) near(inputs(type).length / requests.length, expected, 0.005);
  assert.deepEqual(new Set(requests.map(({ input }) => input.warehouse)), new Set([2]));

  const orders = inputs('newOrder');
  const lines = orders.flatMap((order) => order.lines);
  near(lines.length / orders.length, 10, 0.1);
  nearShare(0.01, 0.002, orders, (order) => order.lines.at(-1)[0] > 100_000);
  nearShare(0.01, 0.001, lines, ([, supplier]) => supplier !== 2);
  nearShare(0.15, 0.01, inputs('payment'), (payment) => payment.customerWarehouse !== 2);
  nearShare(0.6, 0.01, inputs('payment'), (payment) => typeof payment.customer === 'string');

  // Uniform draws would reach 99% of the items. NURand keeps coming back to a few.
  assert.ok(new Set(lines.map(([item]) => item)).size < 60_000);
});

test('fewer terminals than warehouses still use them all', () => {
  const homesOf = (index) => {
    const terminal = new Terminal(fullScale(5), 1, index, 2);
    return new Set(Array.from({ length: 100 }, () => terminal.next(0).input.warehouse));
  };
  assert.deepEqual([homesOf(0), homesOf(1)], [new Set([1, 3, 5]), new Set([2, 4])]);
});

test('New-Order restocks below ten, and each line takes its text from the warehouse that supplies it', async () => {
  const system = await loadedBareSystem({ warehouses: 3, items: 20, customers: 10 });
  system.sqlite.exec(`UPDATE stock SET s_quantity = 15, s_dist_04 = s_w_id || '/' || s_i_id;
    UPDATE item SET i_price = 200; UPDATE warehouse SET w_tax = 1000; UPDATE district SET d_tax = 500;
    UPDATE customer SET c_discount = 5000`);
  const lines = linesOf('1 2 5', '2 1 6', '3 3 1', '4 2 8');
  const output = await system.transactions.newOrder({ warehouse: 1, district: 4, customer: 1, date: 1, lines });
  assert.equal(output.order, 11);
  assert.equal(output.total, 2300);
  assert.equal(output.lines.map((line) => line[1]).join(), '10,100,14,98');
  const [texts] = rowOf(system, 'SELECT group_concat(ol_dist_info) FROM order_line WHERE ol_o_id = 11');
  assert.equal(texts, '2/1,1/2,3/3,2/4');
  assert.deepEqual(rowOf(system, 'SELECT o_all_local FROM orders WHERE o_id = 11'), [0]);
});

test('Payment by last name finds the middle customer, and notes it for one with bad credit', async () => {
  const system = await loadedBareSystem();
  const payment = { warehouse: 1, district: 2, customerWarehouse: 2, customerDistrict: 3, amount: 150, date: 1 };
  for (const [namesakes, middle] of Object.entries({ 1: 1, 2: 2, 3: 2, 4: 3, 5: 3 })) {
    system.sqlite.exec(
      `UPDATE customer SET c_last = 'SAME', c_first = 9 - c_id, c_credit = 'BC' WHERE c_id <= ${namesakes}`,
    );
    const { payer } = await system.transactions.payment({ ...payment, customer: 'SAME' });
    assert.equal(payer.id, middle);
    assert.ok(payer.notes.startsWith(`${middle} 3 2 2 1 150 | `));
  }
});

test('Delivery takes the oldest order of each district, and skips a district that has none', async () => {
  const system = await loadedBareSystem();
  system.sqlite.exec('DELETE FROM new_order WHERE no_d_id > 2 OR (no_d_id = 2 AND no_o_id < 25)');
  const delivered = await system.transactions.delivery({ warehouse: 2, carrier: 3, date: 1 });
  assert.deepEqual(Object.fromEntries(delivered), { 1: 22, 2: 25 });
});

test('Order-Status and Stock-Level see the latest order', async () => {
  const system = await loadedBareSystem();
  const place = { warehouse: 1, district: 1 };
  system.sqlite.exec('UPDATE stock SET s_quantity = 20');
  const lines = linesOf('5 1 4', '5 1 4', '6 1 5', '7 1 6');
  const { order } = await system.transactions.newOrder({ ...place, customer: 9, date: 1, lines });
  const status = await system.transactions.orderStatus({ ...place, customer: 9 });
  assert.equal(status.order.o_id, order);
  assert.equal(status.lines.map((line) => line.ol_i_id).join(), '5,5,6,7');
  assert.equal(await system.transactions.stockLevel({ ...place, threshold: 15 }), 2);
});
