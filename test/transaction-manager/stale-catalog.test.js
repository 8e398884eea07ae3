// A client plans with the catalog that it last heard of, and another may have changed the schema since.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SimulatedCluster, TERMINATIONS } from '../support/simulated-cluster.js';

const WAYS = {
  byQuery: (db, sql) => db.query(sql),
  byBatch: (db, sql) => db.batch([sql]),
  byScript: (db, sql) => db.exec(sql),
  byCallback: (db, sql) => db.transaction((tx) => tx.query(sql)),
};

for (const termination of TERMINATIONS) {
  test(`${termination}: a client writes on several shards to a column that it has not heard of`, async (t) => {
    const cluster = new SimulatedCluster({ termination });
    t.after(() => cluster.close());
    const { world } = cluster;
    const [migrator, db] = [cluster.connect(), cluster.connect({ timeoutMs: 500 })];
    await world.until(
      migrator.exec(
        'CREATE TABLE t (id INTEGER PRIMARY KEY); PARTITION TABLE t ON (id); INSERT INTO t VALUES (0), (1)',
      ),
    );
    for (const [column, write] of Object.entries(WAYS)) {
      await world.until(db.query('SELECT * FROM t'));
      await world.until(migrator.exec(`ALTER TABLE t ADD COLUMN ${column}`));
      await world.until(write(db, `UPDATE t SET ${column} = 1`));
      assert.deepEqual((await world.until(migrator.query(`SELECT sum(${column}) AS n FROM t`))).rows, [{ n: 2 }]);
    }
  });
}
