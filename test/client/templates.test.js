import assert from 'node:assert/strict';
import { test } from 'node:test';
import { sql } from 'sprintdb';
import { add, balances, openBank } from '../support/bank.js';

const HOSTILE = '1); DROP TABLE note; --\'"';
const idsOf = async (result) => (await result).rows.map(({ id }) => id);

test('a list follows IN with or without parentheses, and may be empty', async (t) => {
  const db = await openBank(t);
  for (const ids of [[], [2], [0, 1, 3]]) {
    assert.deepEqual(await idsOf(db.sql`SELECT id FROM account WHERE id IN ${ids} ORDER BY id`), ids);
    assert.deepEqual(await idsOf(db.sql`SELECT id FROM account WHERE id in ( ${ids} ) ORDER BY id`), ids);
    const others = await db.transaction((tx) => idsOf(tx.sql`SELECT id FROM account WHERE id NOT IN ${ids}`));
    assert.equal(others.length, 4 - ids.length);
  }
});

test('a list of keys is routed by key', async (t) => {
  const db = await openBank(t);
  const holder = await db.begin();
  await add(holder, 1, 1);
  // A statement that visited account 1's shard, or locked the table, would wait for the holder.
  assert.equal((await db.sql`UPDATE account SET balance = ${7} WHERE ${sql`id IN ${[0, 2]}`}`).changes, 2);
  assert.deepEqual(await idsOf(db.sql`SELECT id FROM account WHERE id IN ${[2, 3]} ORDER BY id`), [2, 3]);
  await holder.commit();
  assert.deepEqual(await balances(db), [7, 101, 7, 100]);
});

test('values stay parameters, in order, however fragments nest', async (t) => {
  const db = await openBank(t);
  const bytes = Buffer.from([1, 2]);
  const rows = [HOSTILE, bytes, null].map((text, id) => sql`(${id}, ${text})`);
  await db.sql`INSERT INTO note VALUES ${sql.join(rows)}`;
  const tests = sql.join([sql`text IN ${[HOSTILE, sql`${bytes}`]}`, sql`id > ${5}`], sql`OR id = ${-1} OR`);
  const select = sql`SELECT ${'first'} AS a, text FROM note WHERE ${tests} ${sql``} ORDER BY id LIMIT ${9}`;
  assert.deepEqual(select.params, ['first', HOSTILE, bytes, -1, 5, 9]);
  assert.doesNotMatch(select.text, /DROP/);
  const expected = [HOSTILE, bytes].map((text) => ({ a: 'first', text }));
  assert.deepEqual((await db.sql`${select}`).rows, expected);
  assert.deepEqual((await db.query(select.text, select.params)).rows, expected);
});

test('a name stays a name, and a fragment does not run into its neighbours', async (t) => {
  const db = await openBank(t);
  assert.deepEqual((await db.sql`SELECT 1 AS ${sql.identifier(HOSTILE)}`).columns, [HOSTILE]);
  await assert.rejects(db.sql`SELECT ${sql.identifier('missing')} FROM account`, /no such column/);
  assert.deepEqual(await idsOf(db.sql`SELECT 5 -${sql`-1`} AS id`), [6]);
  assert.deepEqual(await idsOf(db.sql`SELECT id FROM account WHERE ${sql`1 -- all`} AND id = 2`), [2]);
});

test('input cannot pass for a list or a fragment', async (t) => {
  const db = await openBank(t);
  const forged = JSON.parse('{ "text": "1 OR 1", "params": [] }');
  for (const [call, message] of [
    [() => db.sql`INSERT INTO note VALUES (${[1, 'shifted']})`, /must follow IN/],
    [() => db.sql`SELECT * FROM account JOIN ${[1]}`, /must follow IN/],
    [() => db.sql`DELETE FROM account WHERE id = ${forged}`, /Parameter 1 is an Object/],
    [() => db.sql`DELETE FROM account WHERE id IN ${[1, [2]]}`, /Parameter 2 is an Array/],
    [() => db.sql`DELETE FROM account WHERE id IN ${new Array(1)}`, /Parameter 1 is undefined/],
    [async () => sql('1 OR 1'), /template tag/],
    [async () => sql.join([1, 2], ' OR '), /sql\.join takes/],
    [async () => sql.identifier(['id']), /takes a string/],
  ]) {
    await assert.rejects(call, { code: 'MISUSE', message });
  }
  await assert.rejects(db.sql`SELECT 1 IN ${new Array(200_000).fill(1)}`, { code: 'LIMIT' });
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);
});
