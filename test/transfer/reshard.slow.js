// Exports and backups share the copy that this checks.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fetchWhole } from '#src/tools/transfer/export/export.js';
import { SWITCH } from '#src/transaction-manager/reshard/transfer.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { everythingIn, newJob, openEmpty } from './support.js';

test('an export during a reshard, or after it, has each row once and no hidden table', async (t) => {
  const { rows } = SWITCH;
  SWITCH.rows = 40;
  t.after(() => Object.assign(SWITCH, { rows }));
  const db = await openEmpty(t, 2);
  await db.exec(`
    CREATE TABLE customer (id INTEGER PRIMARY KEY AUTOINCREMENT, email UNIQUE);
    CREATE TABLE country (name);
    PARTITION TABLE customer ON (id);
    REPLICATE TABLE country;
    INSERT INTO country VALUES ('Peru');
    WITH RECURSIVE n(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n WHERE id < 1000)
    INSERT INTO customer (id, email) SELECT id, id FROM n`);
  let duringTransfers = 0;
  const exported = async () => {
    const { catalog, path: whole } = await fetchWhole(db, temporaryFolder(), newJob());
    if (catalog.resharding?.transfer) duringTransfers++;
    return everythingIn(whole);
  };
  const before = await exported();
  for (let round = 0; round < 2 || duringTransfers === 0; round++) {
    const shards = round % 2 === 0 ? 4 : 1;
    let isMoving = true;
    const reshard = db.reshard(shards).finally(() => {
      isMoving = false;
    });
    while (isMoving) assert.deepEqual(await exported(), before);
    await reshard;
    assert.deepEqual(await exported(), before);
  }
});
