// A write that takes a shortcut must give the result, the log and the undo that it would give with capture triggers.
// "OR ABORT" changes nothing in what a statement does, but keeps it from any shortcut.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { partition, run, statement, TestShard } from './test-shard.js';

const TYPES = ['', 'BIGINT', 'FLOATING POINT', 'VARCHAR(9)', 'BLOB', 'DOUBLE', 'DECIMAL(9, 2)'];
const NUMBERS = [0, -0, 7, 2.5, 1e300, -Infinity, Number.NaN, 5n, -(2n ** 31n) - 1n, 2n ** 53n + 1n, -(2n ** 63n)];
const VALUES = [...NUMBERS, null, '12', '\u00e9'.repeat(70), 'a\0b', '\ud800', '\ufffd', Buffer.from('12')];

class Twins {
  quick = new TestShard();
  slow = new TestShard();

  define(...operations) {
    for (const shard of [this.quick, this.slow]) shard.run(...operations);
  }

  /** Aborts the statement once, and then commits it. Tells whether it kept a shortcut. */
  write(sql, params = [], exact = false) {
    const triggered = sql.replace(' ', ' OR ABORT ');
    for (const [shard, text] of [
      [this.quick, sql],
      [this.slow, triggered],
    ]) {
      const before = rowsOf(shard);
      const local = shard.begin();
      outcomeOf(local, statement(text, params, { exact }));
      local.abort();
      assert.deepEqual(rowsOf(shard), before, text);
    }

    const [quick, slow] = [this.quick.begin('one-shot'), this.slow.begin('one-shot')];
    assert.deepEqual(
      [outcomeOf(quick, statement(sql, params, { exact })), this.quick.commit(quick)],
      [outcomeOf(slow, statement(triggered, params, { exact })), this.slow.commit(slow)],
      `${sql} -- ${params}`,
    );
    return quick.prepare(sql).compiled.shortcut !== undefined;
  }

  finish() {
    assert.deepEqual(this.quick.contents(), this.slow.contents());
    this.quick.assertDurable();
  }
}

function rowsOf(shard) {
  return shard.run(statement('SELECT * FROM t', [], { exact: true })).rows;
}

function outcomeOf(local, operation) {
  try {
    return run(local, operation);
  } catch (error) {
    if (error.code === undefined) throw error;
    return error.code;
  }
}

test('a column with an empty quoted type stores numbers as NUMERIC does', () => {
  const twins = new Twins();
  for (const type of ['""', "''", '``', '[]', '"" TEXT']) {
    twins.define('DROP TABLE IF EXISTS t', `CREATE TABLE t (id INTEGER PRIMARY KEY, e ${type})`);
    twins.write('INSERT INTO t VALUES (?, ?)', [1n, '007'], true);
    twins.write('UPDATE t SET e = ? WHERE id = 1 RETURNING e', [3], true);
    assert.deepEqual(twins.quick.rows("UPDATE t SET e = '12' RETURNING e"), [[12]], type);
    twins.slow.run("UPDATE t SET e = '12'");
  }
  twins.finish();
});

test('every kind of value is logged as a column of each affinity stores it', () => {
  const twins = new Twins();
  let shortcuts = 0;
  for (const type of TYPES) {
    for (const [index, value] of VALUES.entries()) {
      twins.define('DROP TABLE IF EXISTS t', `CREATE TABLE t (id INTEGER PRIMARY KEY, a ${type}, b ${type})`);
      const exact = index % 2 === 1;
      shortcuts += twins.write('INSERT INTO t (a, id) VALUES (?, ?), (?, ?)', [null, 1n, value, 2n], exact);
      shortcuts += twins.write('UPDATE t SET b = ? WHERE id = 2 RETURNING b, a', [value], exact);
    }
  }
  assert.ok(shortcuts > TYPES.length * VALUES.length && shortcuts < 2 * TYPES.length * VALUES.length, `${shortcuts}`);
  twins.finish();
});

test('only a statement whose changes can be foreseen keeps a shortcut', () => {
  const cases = [
    [true, 'INSERT INTO main.t VALUES (?, ?, ?, ?) RETURNING *', [9, 1, 'x', 1]],
    [true, 'INSERT INTO t (id, k, d) VALUES (:a, :b, :a), (:b, :b, :b)', [8, 9]],
    [true, 'INSERT INTO t (id, k, d) VALUES (?, ?, ?), (?, ?, ?)', [8, 1, 1, 2, 1, 1]],
    [false, 'INSERT INTO t (id, k) VALUES (?, ?)', [9, 1]],
    [false, 'INSERT INTO t (id, k, d) VALUES (?, ?, ?)', [null, 1, 1]],
    [false, 'INSERT INTO t (id, k, d) VALUES (?, ?, ? + 1)', [9, 1, 1]],
    [false, 'INSERT INTO t (id, k, d) VALUES (?, ?, ?) ON CONFLICT DO NOTHING', [1, 1, 1]],
    [false, 'INSERT INTO t (id, k, d) VALUES (?, ?, ?) RETURNING ?', [9, 1, 1, 5]],
    [true, 'UPDATE t SET d = d + ?2, s = s || d WHERE id = ?1 RETURNING d, "S" AS d, k * ?2 AS s, rowid', [2, 5]],
    [true, 'UPDATE t SET d = d WHERE id = 1 RETURNING d'],
    [true, 'UPDATE t SET d = d + 1 WHERE id = 7 RETURNING d'],
    [true, 'UPDATE t NOT INDEXED SET d = 40 * id'],
    [true, 'UPDATE t SET d = abs(-9223372036854775806 - id) % 9'],
    [true, 'UPDATE t SET d = 0 WHERE d < (SELECT max(d) FROM t)'],
    [true, "UPDATE t SET d = 5 WHERE id = 1 RETURNING json('{')"],
    [false, 'UPDATE t SET d = iif(id < 3, 5, 5.0)'],
    [false, "UPDATE t SET s = iif(id < 3, 'x', CAST(x'ff' AS TEXT))"],
    [false, 'UPDATE t SET d = random() * 0'],
    [false, 'UPDATE t SET d = (SELECT sum(d) FROM t)'],
    [false, 'UPDATE t SET d = 1, d = 2'],
    [false, "UPDATE t SET (d, s) = (1, 'x')"],
    [false, 'UPDATE t SET d = value FROM json_each(json_array(4, 4))'],
    [true, 'UPDATE t SET d = 5 RETURNING id'],
    [true, 'UPDATE t SET d = d + 1 WHERE id = 1 RETURNING (SELECT sum(d) FROM t)'],
    [true, 'UPDATE t SET d = d + 1 RETURNING (SELECT sum(d) FROM t), ?', [1]],
    [true, 'UPDATE t SET d = 5 WHERE id = 1 RETURNING d + 1'],
    [true, "UPDATE t SET d = 5 WHERE id = 1 RETURNING 'd'"],
    [true, 'UPDATE t SET d = 5 WHERE id = 1 RETURNING k alias'],
    [true, 'UPDATE t SET d = 5 WHERE id = 1 RETURNING *'],
  ];
  const twins = new Twins();
  for (const [index, [keeps, sql, params]] of cases.entries()) {
    twins.define(
      'DROP TABLE IF EXISTS t',
      'CREATE TABLE t (id INTEGER PRIMARY KEY, k INTEGER, s TEXT, d INTEGER DEFAULT 3 CHECK (d < 100))',
      ...(index % 2 === 0 ? [partition('t', 'k')] : []),
      "INSERT INTO t VALUES (1, 1, 'a', 1), (2, 1, 'b', 2), (3, 1, 'c', 3)",
      'CREATE INDEX by_k ON t (k)',
    );
    assert.equal(twins.write(sql, params), keeps, sql);
    twins.write('INSERT INTO t (k) VALUES (1)');
  }
  twins.finish();
});

test('a shortcut gives way once another statement has made triggers for what it writes', () => {
  const twins = new Twins();
  const insert = 'INSERT INTO t VALUES (?, ?, ?)';
  const [setA, setB] = ['UPDATE t SET a = a + 1', 'UPDATE t SET b = b + 1'];
  twins.define('CREATE TABLE t (id PRIMARY KEY, a, b) WITHOUT ROWID');
  assert.deepEqual([twins.write(insert, [1, 1, 1]), twins.write(setA), twins.write(setB)], [true, true, true]);
  twins.write('INSERT INTO t SELECT 1, 0, 0 WHERE 1 ON CONFLICT DO UPDATE SET a = 9');
  assert.deepEqual([twins.write(insert, [2, 1, 1]), twins.write(setA), twins.write(setB)], [false, false, true]);
  twins.finish();
});

test('applied rows are logged as they are stored', () => {
  for (const after of [
    [1n, 2.5, 'x'],
    [1n, 2n, 3n],
    [null, null, null],
  ]) {
    const shard = new TestShard();
    shard.run('CREATE TABLE t (id INTEGER PRIMARY KEY, a REAL, b TEXT)');
    const apply = { type: 'apply', images: [{ table: 't', columns: ['id', 'a', 'b'], rows: [{ after }] }] };
    const local = shard.begin();
    run(local, apply);
    local.abort();
    assert.deepEqual(rowsOf(shard), []);
    shard.run(apply);
    const [stored] = rowsOf(shard);
    shard.run('DELETE FROM t', statement('INSERT OR ABORT INTO t VALUES (?, ?, ?)', stored, { exact: true }));
    const record = shard.log[1].subarray(2);
    assert.deepEqual(shard.log[2].subarray(-record.length), record);
  }
});

test('integers and text keep their values at each edge of their encodings', () => {
  const edges = [0, 8, 10, 31, 32, 53].flatMap((bits) => [-1n, 0n, 1n].map((step) => 2n ** BigInt(bits) + step));
  const integers = [249n, 250n, 2n ** 63n - 1n, ...edges].flatMap((integer) => [integer, -integer]);
  const narrowed = integers.map((integer) => (Number.isSafeInteger(Number(integer)) ? Number(integer) : integer));
  const texts = [12, 13, 42, 43, 127, 128, 4095, 4096].flatMap((length) => [
    'x'.repeat(length),
    '\u20ac'.repeat(length),
  ]);
  const shard = new TestShard();
  shard.run('CREATE TABLE t (id INTEGER PRIMARY KEY, a)');
  for (const [id, value] of [...narrowed, ...texts].entries()) shard.rows('INSERT INTO t VALUES (?, ?)', [id, value]);
  assert.deepEqual(shard.rows('SELECT a FROM t').flat(), [...narrowed, ...texts]);
  assert.deepEqual(
    rowsOf(shard.replayed()).map(([, value]) => value),
    [...integers, ...texts],
  );
});
