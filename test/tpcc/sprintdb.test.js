import assert from 'node:assert/strict';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { install } from '#tpcc/install.js';
import { createSprintSystem, hasProcedures, PROCEDURES_MODULE } from '#tpcc/sprint-system.js';
import { Terminal } from '#tpcc/terminal.js';
import { Workload } from '#tpcc/workload.js';
import { failedChecks, loadedBareSystem, runFor, SMALL } from '../support/small-tpcc.js';

async function database(context, options = { procedures: PROCEDURES_MODULE }) {
  const db = await open(':memory:', { shards: 2, ...options });
  context.after(() => db.close());
  return db;
}

/** The two databases were loaded at different moments. */
const withoutDates = (value) => JSON.stringify(value).replace(/\b\d{13}\b/g, 'date');

for (const style of ['procedures', 'sql']) {
  test(`the ${style} style answers as one bare SQLite does, and stays consistent under many clients`, async (context) => {
    const db = await database(context);
    await install(db, SMALL);
    const [system, bare] = [createSprintSystem(db, style), await loadedBareSystem()];
    const terminal = new Terminal(SMALL, 5, 0, 1);
    for (let date = 1; date <= 200; date++) {
      const { type, input } = terminal.next(date);
      const answerOf = ({ transactions }) => transactions[type](input).catch((error) => error.message);
      assert.equal(withoutDates(await answerOf(system)), withoutDates(await answerOf(bare)));
    }

    const workload = await Workload.begin(system, SMALL, 1);
    const run = await runFor(workload, 500, { clients: 8 });
    assert.deepEqual(run.errors, {});
    assert.ok(run.multiShardShare > 0.05 && run.multiShardShare < 0.2, `${run.multiShardShare} crossed shards`);
    assert.deepEqual(await failedChecks(workload), []);

    await db.query('UPDATE stock SET s_remote_cnt = s_remote_cnt + 1 WHERE s_w_id = 2 AND s_i_id = 1');
    assert.deepEqual(await failedChecks(workload), ['stock remote']);
  });
}

test('its own tables are reused, and loaded again when they are partial or of another size', async (context) => {
  const db = await database(context, {});
  assert.equal(await hasProcedures(db), false);
  assert.equal(await install(db, SMALL), 'loaded');
  assert.equal(await install(db, SMALL), 'reused');
  await db.query('DELETE FROM warehouse');
  assert.equal(await install(db, SMALL), 'loaded');
  assert.equal(await install(db, { ...SMALL, warehouses: 1 }), 'loaded');
  assert.deepEqual((await db.query('SELECT count(*) AS count FROM customer')).rows, [{ count: 300 }]);
});

test("somebody else's table is never overwritten, even among its own", async (context) => {
  const db = await database(context);
  await install(db, SMALL);
  await db.exec("DROP TABLE orders; CREATE TABLE Orders (note TEXT); INSERT INTO Orders VALUES ('mine')");
  await assert.rejects(install(db, SMALL), { code: 'MISUSE', message: /table "Orders", which it did not make/ });
  assert.deepEqual((await db.query('SELECT note FROM orders')).rows, [{ note: 'mine' }]);
  assert.deepEqual((await db.query('SELECT count(*) AS count FROM warehouse')).rows, [{ count: 2 }]);
});
