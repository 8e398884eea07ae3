// Proof that the comparison of the twins can fail.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Twins } from './twins.js';

test('the twins accept only an error that is marked', async (t) => {
  const twins = await Twins.open(t, 'CREATE TABLE t (a)');
  await twins.agree('/* fails: no such column */ SELECT b FROM t');
  for (const sql of [
    'SELECT b FROM t',
    '/* fails: no such table */ SELECT b FROM t',
    '/* fails: no */ SELECT a FROM t',
  ]) {
    await assert.rejects(twins.agree(sql), /The mark does not fit/, sql);
  }
});

test('the twins compare the order of rows exactly where a statement asks for one', async (t) => {
  const twins = await Twins.open(t, 'CREATE TABLE t (a, place)');
  await twins.db.exec('INSERT INTO t VALUES (1, 1), (2, 2)');
  twins.plain.exec('INSERT INTO t VALUES (2, 1), (1, 2)');
  await twins.agree("SELECT a, 'ORDER BY' FROM t; SELECT a FROM t WHERE a IN (SELECT a FROM t ORDER BY a)");
  for (const sql of [
    'SELECT a FROM t ORDER BY abs(place)',
    "SELECT a, '(' FROM t order by place LIMIT (SELECT 2)",
    '/* ordered */ SELECT a FROM (SELECT a FROM t ORDER BY place)',
  ]) {
    await assert.rejects(twins.agree(sql), /"ours"/, sql);
  }
});
