// What the server runs again, and what it must not.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { createClient } from '@libsql/client/web';
import { SprintError } from 'sprintdb';
import { Database } from '#src/client/database.js';
import { newConnectionState } from '#src/query/connection-state.js';
import { OpenTransaction } from '#src/server/streams/open-transaction.js';
import { eventually } from '../support/eventually.js';
import { serverFor } from './support.js';

const add = (id) => `UPDATE account SET balance = balance + 1 WHERE id = ${id}`;
const total = async (db) => (await db.sql`SELECT sum(balance) AS n FROM account`).rows[0].n;

for (const [name, batch] of [
  ['on one shard', [add(1)]],
  ['on several shards', [add(2), add(1)]],
  ['with a savepoint', ['SAVEPOINT s', add(2), add(1)]],
]) {
  test(`a cancelled batch ${name} does not run again`, async (t) => {
    const { url, db } = await serverFor(t);
    const holder = await db.begin();
    await holder.query(add(1));
    const ended = createClient({ url })
      .batch(batch, 'write')
      .catch((error) => error);
    const { id } = await eventually(
      async () => (await db.query("SELECT id FROM sprintdb_activity WHERE state = 'waiting'")).rows[0],
    );
    assert.equal(await db.cancel(id), true);
    await holder.rollback();
    assert.deepEqual([(await ended).code, await total(db)], ['CANCELLED', 400]);
  });
}

test("a statement's error gives way to a conflict, after which its reads cannot be confirmed (rule 5)", async (t) => {
  const { db } = await serverFor(t);
  const manager = Database.managerOf(db);
  const older = await db.begin();
  await older.query(add(1));
  const beginning = { readOnly: false, savepoint: undefined, deadlineMs: manager.client.clock.nowMs() + 60_000 };
  const failed = new OpenTransaction(manager, newConnectionState(), beginning).run(async (statements) => {
    await statements.statement({ sql: add(2) });
    await older.query(add(2));
    throw new SprintError('SQLITE_CONSTRAINT', 'It may rest on rows that never commit.');
  });
  await assert.rejects(failed, { code: 'CONFLICT' });
  await older.rollback();
});
