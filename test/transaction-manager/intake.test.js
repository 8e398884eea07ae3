import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Intake } from '#src/query/executor/intake.js';
import { ShardDatabase } from '#src/resource-manager/storage/shard-database.js';
import { TemporaryFiles } from '#src/sqlite/temporary-files.js';
import { openWith, rowsOf } from '../sql/twins.js';
import { partition, run, statement, steppingClock } from '../sqlite/test-shard.js';

const LIMIT = { rows: 100, bytes: 20_000, message: 'Too much.' };

/** Real shards with so many rows each, and a count of the rows that they have sent. */
function shardsWith(t, counts) {
  const locals = counts.map((count, shard) => {
    const database = ShardDatabase.create({ shard, shards: counts.length }, steppingClock());
    const local = database.begin('interactive');
    t.after(() => {
      local.abort();
      database.close();
    });
    run(local, 'CREATE TABLE item (shard)', partition('item', 'shard'));
    for (let row = 0; row < count; row++) run(local, statement('INSERT INTO item VALUES (?)', [shard]));
    return local;
  });
  const session = {
    sentRows: 0,
    async send(shard, operations) {
      const result = run(locals[shard], ...operations);
      session.sentRows += result.rows.length;
      return [result];
    },
  };
  return {
    session,
    shards: [...counts.keys()],
    expected: counts.flatMap((count, shard) => Array(count).fill([shard])),
  };
}

for (const [method, sql, rowsIn] of [
  ['read', 'SELECT shard FROM item', (rows) => rows],
  ['write', 'DELETE FROM item RETURNING shard', (results) => results.flatMap(({ rows }) => rows)],
]) {
  test(`a ${method} that fits gives all its rows in the order of the shards, however they are spread`, async (t) => {
    for (const counts of [
      [25, 25, 25, 25],
      [0, 100, 0, 0],
      [60, 1, 30, 9],
    ]) {
      const { session, shards, expected } = shardsWith(t, counts);
      assert.deepEqual(rowsIn(await new Intake(session, LIMIT)[method](shards, () => statement(sql))), expected);
    }
  });

  test(`a ${method} that does not fit is refused before more than the limit has been sent`, async (t) => {
    for (const [counts, text] of [
      [[25, 25, 26, 25], sql],
      [[90, 90, 90, 90], sql],
      [[9, 9, 9, 9], sql.replace('shard', 'zeroblob(1000)')],
    ]) {
      const { session, shards } = shardsWith(t, counts);
      const taken = new Intake(session, LIMIT)[method](shards, () => statement(text));
      await assert.rejects(taken, { code: 'LIMIT', message: 'Too much.' });
      assert.ok(session.sentRows <= (text === sql ? 100 : 20));
    }
  });
}

test('a read of all shards has a total bound, though no shard passes its own', async (t) => {
  const db = await openWith(t, 'CREATE TABLE item (id INTEGER PRIMARY KEY); PARTITION TABLE item ON (id)');
  await db.exec('INSERT INTO item VALUES (0), (1), (2)');
  assert.equal(new Set(await Promise.all([0, 1, 2].map((id) => db.locate('item', id)))).size, 3);
  await assert.rejects(db.query('SELECT zeroblob(90000000) FROM item'), {
    code: 'LIMIT',
    message: /all shards.*256 MB/,
  });
  assert.deepEqual(await rowsOf(db, 'SELECT count(*) FROM item'), [[3]]);
});

test("a statement's temporary files are bounded, and leave room on their disk", () => {
  const usage = { bytes: 500, diskIsNearlyFull: true };
  const files = new TemporaryFiles(() => usage, 100);
  files.check(false);
  usage.bytes = 600;
  assert.throws(() => files.check(true), { code: 'LIMIT', message: /nearly full/ });
  usage.diskIsNearlyFull = false;
  files.check(false);
  usage.bytes = 601;
  assert.throws(() => files.check(false), { code: 'LIMIT', message: /temporary files to sort/ });
  files.check(true);
});
