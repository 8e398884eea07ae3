import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Workload } from '#tpcc/workload.js';
import { failedChecks, loadedBareSystem, runFor, SMALL } from '../support/small-tpcc.js';

const system = await loadedBareSystem();
const workload = await Workload.begin(system, SMALL, 1);
await runFor(workload, 600);

const LAST_ORDER =
  'o_w_id = 1 AND o_d_id = 1 AND o_id = (SELECT max(o_id) FROM orders WHERE o_w_id = 1 AND o_d_id = 1)';
const FIRST_ORDER = 'o_w_id = 2 AND o_d_id = 3 AND o_id = 1';
const FIRST_LINE = 'ol_w_id = 2 AND ol_d_id = 3 AND ol_o_id = 1 AND ol_number = 1';
const LAST_PAYMENT = 'rowid = (SELECT max(rowid) FROM history)';
const CUSTOMER = 'c_w_id = 2 AND c_d_id = 10 AND c_id = 30';
const STOCK = 's_w_id = 2 AND s_i_id = 7';
const openOrder = (which) =>
  `no_w_id = 1 AND no_d_id = 1 AND no_o_id = (SELECT ${which} FROM new_order WHERE no_w_id = 1 AND no_d_id = 1)`;

const DAMAGE = [
  ['condition 1', 'UPDATE district SET d_ytd = d_ytd + 1 WHERE d_w_id = 2 AND d_id = 4'],
  ['condition 1', 'DELETE FROM warehouse WHERE w_id = 2'],
  ['condition 2', 'UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = 1 AND d_id = 9'],
  ['condition 2', `DELETE FROM new_order WHERE ${openOrder('max(no_o_id)')}`],
  ['condition 3', `DELETE FROM new_order WHERE ${openOrder('max(no_o_id) - 1')}`],
  ['condition 4', `DELETE FROM order_line WHERE ${FIRST_LINE}`],
  ['condition 5', `UPDATE orders SET o_carrier_id = 1 WHERE ${LAST_ORDER}`],
  ['condition 5', `UPDATE orders SET o_carrier_id = NULL WHERE ${FIRST_ORDER}`],
  ['condition 6', `UPDATE order_line SET ol_o_id = 2, ol_number = 99 WHERE ${FIRST_LINE}`],
  ['condition 7', `UPDATE order_line SET ol_delivery_d = NULL WHERE ${FIRST_LINE}`],
  ['condition 8', 'UPDATE warehouse SET w_ytd = w_ytd - 1 WHERE w_id = 1'],
  ['condition 9', `UPDATE history SET h_d_id = h_d_id % 10 + 1 WHERE ${LAST_PAYMENT}`],
  ['condition 10', `UPDATE history SET h_c_w_id = 3 - h_c_w_id WHERE ${LAST_PAYMENT}`],
  ['condition 10', `UPDATE customer SET c_balance = NULL WHERE ${CUSTOMER}`],
  ['condition 11', `DELETE FROM new_order WHERE ${openOrder('min(no_o_id)')}`],
  ['condition 12', `UPDATE customer SET c_ytd_payment = c_ytd_payment + 1 WHERE ${CUSTOMER}`],
  ['stock sold', `UPDATE stock SET s_ytd = s_ytd + 1 WHERE ${STOCK}`],
  ['stock sold', 'UPDATE stock SET s_ytd = s_ytd + 2 * s_i_id - 3 WHERE s_w_id = 1 AND s_i_id IN (1, 2)'],
  ['stock orders', `UPDATE stock SET s_order_cnt = s_order_cnt + 1 WHERE ${STOCK}`],
  ['stock remote', `UPDATE stock SET s_remote_cnt = s_remote_cnt + 1 WHERE ${STOCK}`],
  ['orders', `DELETE FROM orders WHERE ${LAST_ORDER}`],
  ['orders', `UPDATE orders SET o_id = o_id + 1 WHERE ${LAST_ORDER}`],
  ['payments', `DELETE FROM history WHERE ${LAST_PAYMENT}`],
  ['payments', `INSERT INTO history SELECT * FROM history WHERE ${LAST_PAYMENT}`],
  ['payments', `UPDATE history SET h_c_id = h_c_id % 30 + 1 WHERE ${LAST_PAYMENT}`],
  ['deliveries', `UPDATE customer SET c_delivery_cnt = c_delivery_cnt + 1 WHERE ${CUSTOMER}`],
];

test('a sound database passes every check, and each of them has damage below', async () => {
  const checks = await workload.check();
  assert.deepEqual(await failedChecks(workload), []);
  assert.deepEqual(new Set(checks.map(({ name }) => name)), new Set(DAMAGE.map(([name]) => name)));
});

for (const [check, damage] of DAMAGE) {
  test(`${check} fails after ${damage.slice(0, 70)}`, async (context) => {
    system.sqlite.exec('BEGIN');
    context.after(() => system.sqlite.exec('ROLLBACK'));
    assert.ok(system.sqlite.prepare(damage).run().changes > 0);
    assert.ok((await failedChecks(workload)).includes(check));
  });
}

/** Every tenth writing transaction commits and then ends in an error, which `didCommit` answers with `verdict`. */
async function runLosingAnswers(verdict) {
  const sound = await loadedBareSystem();
  let writes = 0;
  const losing = (type) => async (input) => {
    const output = await sound.transactions[type](input);
    if (++writes % 10 === 0) throw Object.assign(new Error('no answer'), { code: 'OUTCOME_UNKNOWN' });
    return output;
  };
  const transactions = { ...sound.transactions };
  for (const type of ['newOrder', 'payment', 'delivery']) transactions[type] = losing(type);
  const lossy = await Workload.begin({ ...sound, transactions, didCommit: async () => verdict }, SMALL, 2);
  const run = await runFor(lossy, 1000);
  assert.equal(run.errors.OUTCOME_UNKNOWN.count, Math.floor(writes / 10));
  return failedChecks(lossy);
}

test('a transaction whose answer was lost counts once it is found to have committed', async () => {
  assert.deepEqual(await runLosingAnswers(true), []);
});

test('a transaction that is stored although it was reported as aborted fails the checks', async () => {
  assert.deepEqual(await runLosingAnswers(false), ['orders', 'payments', 'deliveries']);
});

test('an order that is refused for an item that should exist ends the run', async () => {
  const damaged = await loadedBareSystem();
  damaged.sqlite.exec('DELETE FROM item WHERE i_id = 64');
  await assert.rejects(runFor(await Workload.begin(damaged, SMALL, 3), 5000), /Item number is not valid/);
});
