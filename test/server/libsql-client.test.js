import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { createClient } from '@libsql/client/web';
import { procedure } from 'sprintdb';
import { serverFor } from './support.js';

const procedures = {
  deposit: procedure({
    key: ({ id }) => id,
    run: (shard, { id, amount }) => {
      if (amount < 0) throw new Error('A deposit must be positive');
      return shard.get('UPDATE account SET balance = balance + ? WHERE id = ? RETURNING balance', [amount, id]);
    },
  }),
};

const transfer = (from, to, amount) => [
  ['UPDATE account SET balance = balance + ? WHERE id = ?', [amount, to]],
  ['UPDATE account SET balance = balance - ? WHERE id = ?', [amount, from]],
];
const arrays = ({ rows }) => rows.map((row) => Array.from(row));
const balances = async (client) => arrays(await client.execute('SELECT balance FROM account ORDER BY id')).flat();

for (const scheme of ['http', 'ws']) {
  async function clientFor(t, options) {
    const { url, db } = await serverFor(t, { procedures });
    const client = createClient({ url: url.replace('http', scheme), ...options });
    t.after(() => client.close());
    return { client, db };
  }

  describe(`@libsql/client over ${scheme}`, () => {
    test('results have declared types, 64-bit integers, blobs, counts and ids', async (t) => {
      const { client } = await clientFor(t, { intMode: 'bigint' });
      await client.execute(
        'CREATE TABLE item (id INTEGER PRIMARY KEY, big BIGINT, price REAL, name VARCHAR(9), data BLOB)',
      );
      await client.execute('PARTITION TABLE item ON (id)');
      const row = [2n ** 62n + 1n, -(2n ** 63n), 2, 'é\0😀', Uint8Array.of(0, 255, 1, 2).buffer];
      const inserted = await client.execute('INSERT INTO item VALUES (?, ?, ?, ?, ?)', row);
      assert.deepEqual([inserted.rowsAffected, inserted.lastInsertRowid], [1, row[0]]);
      for (const tail of ['', `WHERE id = ${row[0]}`, 'ORDER BY name']) {
        const result = await client.execute(`SELECT *, price * 2 FROM item ${tail}`);
        assert.deepEqual(arrays(result), [[...row, 4]]);
        assert.deepEqual(result.columns, ['id', 'big', 'price', 'name', 'data', 'price * 2']);
        assert.deepEqual(result.columnTypes, ['INTEGER', 'BIGINT', 'REAL', 'VARCHAR(9)', 'BLOB', '']);
        assert.deepEqual([result.rowsAffected, result.lastInsertRowid], [0, undefined]);
      }
      assert.equal((await client.execute('UPDATE account SET balance = 1')).rowsAffected, 4);
      assert.deepEqual(arrays(await client.execute('SELECT :a, @a, $b', { a: 1n, $b: 'x' })), [[1n, 1n, 'x']]);
      assert.deepEqual(arrays(await client.execute('PRAGMA foreign_keys')), [[1n]]);
      await assert.rejects(client.execute('SELECT :a', { b: 1 }), /no parameter named "b"/);
      await assert.rejects(client.execute('SELECT ?', [1, 2]), /1 parameter, and 2 given/);
      await assert.rejects(client.execute('SELECT 1; SELECT 2'), /more than one statement/);
      await assert.rejects(client.execute('SELECT * FROM missing'), { code: 'SQLITE_ERROR', message: /no such table/ });
    });

    test('a batch is atomic, and names the statement that failed', async (t) => {
      const { client } = await clientFor(t);
      const results = await client.batch([...transfer(1, 2, 30), 'SELECT sum(balance) FROM account'], 'write');
      assert.deepEqual([results[0].rowsAffected, arrays(results[2])], [1, [[400]]]);
      for (const to of [1, 2])
        await assert.rejects(client.batch(transfer(1, to, 500).toReversed()), {
          code: 'SQLITE_CONSTRAINT',
          statementIndex: 0,
        });
      await assert.rejects(client.batch(transfer(1, 2, 500)), { message: /CHECK constraint/, statementIndex: 1 });
      await assert.rejects(client.batch(transfer(1, 2, 1), 'read'), { code: 'SQLITE_READONLY' });
      await assert.rejects(client.batch(['PRAGMA user_version = 3'], 'read'), { code: 'SQLITE_READONLY' });
      assert.deepEqual(await balances(client), [70, 130, 100, 100]);
      const [, id] = await client.batch(['INSERT INTO account VALUES (9, 0, NULL)', 'SELECT last_insert_rowid()']);
      assert.deepEqual(arrays(id), [[9]]);
    });

    test('batches that conflict are run again, with and without savepoints', async (t) => {
      const { client } = await clientFor(t, { concurrency: 40 });
      const steps = (index) => transfer(1 + (index % 4), 1 + ((index + 1) % 4), 1);
      const batchOf = (index) => (index % 8 < 4 ? steps(index) : ['SAVEPOINT s', ...steps(index), 'RELEASE s']);
      await Promise.all(Array.from({ length: 40 }, (_, index) => client.batch(batchOf(index), 'write')));
      assert.deepEqual(await balances(client), [100, 100, 100, 100]);
    });

    test('a transaction commits, rolls back and has savepoints, in each mode', async (t) => {
      const { client } = await clientFor(t);
      for (const mode of ['write', 'deferred']) {
        const tx = await client.transaction(mode);
        await tx.batch(transfer(1, 2, 10).map(([sql, args]) => ({ sql, args })));
        await tx.executeMultiple('SAVEPOINT s; DELETE FROM account; ROLLBACK TO s');
        await assert.rejects(tx.execute("UPDATE account SET owner = 'Ada' WHERE id = 2"), /UNIQUE constraint/);
        await (mode === 'write' ? tx.commit() : tx.rollback());
      }
      const tx = await client.transaction('read');
      assert.deepEqual(await balances(tx), [90, 110, 100, 100]);
      await assert.rejects(tx.execute('DELETE FROM account'), { code: 'SQLITE_READONLY' });
      await tx.commit();
    });

    test('a transaction that loses a conflict gets SQLITE_BUSY, and commits nothing more', async (t) => {
      const { client } = await clientFor(t);
      const [older, younger] = [await client.transaction(), await client.transaction()];
      await older.execute('UPDATE account SET balance = 1 WHERE id = 1');
      await younger.execute('UPDATE account SET balance = 2 WHERE id = 2');
      await older.execute('UPDATE account SET balance = 1 WHERE id = 2');
      for (const id of [3, 4])
        await assert.rejects(younger.execute(`UPDATE account SET balance = 2 WHERE id = ${id}`), {
          code: 'SQLITE_BUSY',
        });
      await assert.rejects(younger.commit(), { code: 'SQLITE_BUSY' });
      await older.commit();
      assert.deepEqual(await balances(client), [1, 1, 100, 100]);
    });

    test('a script stops at its first error, and a migration keeps a placement', async (t) => {
      const { client, db } = await clientFor(t);
      await assert.rejects(
        client.executeMultiple(`
          CREATE TABLE card (id INTEGER PRIMARY KEY, account INTEGER REFERENCES account ON DELETE CASCADE);
          REPLICATE TABLE card; INSERT INTO card VALUES (1, 1);
          BEGIN; INSERT INTO card VALUES (2, 2); INSERT INTO card VALUES (3, 99); COMMIT; DROP TABLE card`),
        /FOREIGN KEY constraint failed/,
      );
      await client.migrate([
        'CREATE TABLE next (id INTEGER PRIMARY KEY, balance INTEGER)',
        'INSERT INTO next SELECT id, balance FROM account',
        'DROP TABLE account',
        '-- nothing',
        'ALTER TABLE next RENAME TO account',
      ]);
      assert.deepEqual(arrays(await client.execute('SELECT * FROM card')), [[1, 1]]);
      assert.notEqual(await db.locate('account', 1), await db.locate('account', 2));
    });

    test('CALL runs a procedure, alone or in a transaction', async (t) => {
      const { client } = await clientFor(t);
      const deposit = (id, amount) => ['CALL deposit(?)', [JSON.stringify({ id, amount })]];
      assert.equal(
        (await client.execute(`call "deposit"('{"id": 1, "amount": 5}');`)).rows[0].result,
        '{"balance":105}',
      );
      await client.batch([deposit(2, 1), deposit(3, 2)]);
      await assert.rejects(client.batch([deposit(4, 1), deposit(1, -1)]), { code: 'PROCEDURE', message: /positive/ });
      await assert.rejects(client.batch([deposit(4, 1)], 'read'), { code: 'SQLITE_READONLY' });
      await assert.rejects(client.execute("CALL deposit('{')"), /must be JSON text/);
      await assert.rejects(client.execute('CALL deposit(1, 2)'), /Write CALL name/);
      assert.deepEqual(await balances(client), [105, 101, 102, 100]);
    });
  });
}
