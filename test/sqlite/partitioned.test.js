import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SimulatedRandom } from '../support/simulated-random.js';
import { partition, replicate, run, statement, TestShard } from './test-shard.js';

function ordersOn(shard, more = '') {
  shard.run(
    `CREATE TABLE orders (id INTEGER PRIMARY KEY ${more}, customer DEFAULT 2, total)`,
    partition('orders', 'customer'),
  );
  return shard;
}

test('a rowid that an undecided transaction freed is given to no other', () => {
  const shard = new TestShard();
  shard.run('CREATE TABLE t (k, a)', partition('t', 'k'), 'INSERT INTO t VALUES (1, 1)');
  const deleter = shard.begin();
  run(deleter, 'DELETE FROM t WHERE k = 1');
  shard.run('INSERT INTO t VALUES (2, 2)');
  deleter.abort();
  assert.deepEqual(shard.rows('SELECT rowid, k FROM t'), [
    [1, 1],
    [2, 2],
  ]);
  shard.assertDurable();
});

test("every form of INSERT, a trigger's too, generates ids that belong to this shard", () => {
  const shard = ordersOn(new TestShard({ shard: 2, shards: 3 }));
  shard.run(
    'CREATE TRIGGER again AFTER INSERT ON orders WHEN new.total = 9 BEGIN INSERT INTO orders (total) VALUES (0); END',
    'INSERT INTO orders DEFAULT VALUES',
    'INSERT INTO main.orders AS o (customer) VALUES (2), (5) ON CONFLICT DO NOTHING',
    statement('INSERT INTO orders VALUES (?, 2, 9)', [null]),
    'WITH one AS (SELECT 2 AS n) INSERT INTO orders (rowid, customer) SELECT NULL, n FROM one, orders LIMIT 1',
    'REPLACE INTO orders (customer) VALUES (2)',
    'INSERT INTO orders (customer) SELECT 2 FROM orders, orders WHERE 1 LIMIT 1',
    'INSERT INTO orders (customer) SELECT x.id FROM orders x, orders y WHERE x.id = 2 AND y.id < 3 RETURNING id',
  );
  assert.deepEqual(shard.rows('SELECT id FROM orders').flat(), [2, 5, 8, 11, 14, 17, 20, 23, 26]);
  assert.deepEqual(shard.rows('INSERT INTO orders (id) VALUES (100), (NULL) RETURNING id').flat(), [100, 101]);
});

test('a reserved id is never generated, after a rename and a restore either', () => {
  const shard = ordersOn(new TestShard({ shard: 1, shards: 2 }));
  shard.run({ type: 'reserve', table: 'orders', id: 41n }, 'ALTER TABLE orders RENAME TO sales');
  for (const copy of [shard.replayed(), shard.restored(), shard]) {
    assert.equal(copy.run('INSERT INTO sales (customer) VALUES (1)').lastInsertRowid, 43);
  }
});

test('transactions on different keys of one table interleave, and replay in the order of their seals', () => {
  for (let seed = 1; seed <= 10; seed++) {
    const random = new SimulatedRandom(seed);
    const shard = ordersOn(new TestShard({ shard: 1, shards: 2 }), random.pick(['', 'AUTOINCREMENT']));
    shard.run('CREATE UNIQUE INDEX totals ON orders (customer, total)');
    const rowsOf = (local, key) => run(local, `SELECT * FROM orders WHERE customer = ${key} ORDER BY id`).rows;
    const clients = [1, 3, 5].map((key) => ({ key, committed: [] }));
    const end = (client, commits) => {
      if (commits) client.committed = rowsOf(client.local, client.key);
      if (commits) shard.commit(client.local);
      else client.local.abort();
      client.local = undefined;
    };
    for (let step = 0; step < 300; step++) {
      const client = random.pick(clients);
      const { key } = client;
      if (client.local === undefined) {
        client.local = shard.begin();
        assert.deepEqual(rowsOf(client.local, key), client.committed);
      }
      const total = random.integer(1, 5);
      const sql = random.pick([
        `INSERT OR ${random.pick(['IGNORE', 'REPLACE'])} INTO orders (customer, total) VALUES (${key}, ${total})`,
        `UPDATE OR REPLACE orders SET total = 6 - total WHERE customer = ${key} AND total <= ${total}`,
        `DELETE FROM orders WHERE customer = ${key} AND total >= ${total}`,
      ]);
      run(client.local, sql);
      if (random.chance(0.3)) end(client, random.chance(0.6));
    }
    for (const client of clients) if (client.local) end(client, true);
    assert.deepEqual(shard.restored(20).contents().orders, shard.contents().orders);
  }
});

/** Two shards with replicated categories and partitioned products. A write runs on the first, and applies on the second. */
function catalogue(action) {
  const shards = [0, 1].map((shard) => new TestShard({ shard, shards: 2 }));
  for (const shard of shards) {
    shard.run(
      `CREATE TABLE category (id INTEGER PRIMARY KEY, name UNIQUE, parent REFERENCES category ${action})`,
      `CREATE TABLE product (k, category REFERENCES category ${action})`,
      'CREATE TABLE removed (k)',
      'CREATE TRIGGER removing AFTER DELETE ON product BEGIN INSERT INTO removed VALUES (old.k); END',
      "CREATE TRIGGER marked AFTER INSERT ON category BEGIN UPDATE category SET name = name || '!' WHERE id = new.id; END",
      replicate('category'),
      partition('product', 'k'),
      partition('removed', 'k'),
    );
  }
  const [first, second] = shards;
  const write = (sql) => {
    const images = first.run(statement(sql, [], { images: true })).images.filter(({ table }) => table === 'category');
    const local = second.begin();
    try {
      run(local, { type: 'apply', images, cascade: true });
      second.commit(local);
    } finally {
      local.abort();
    }
    assert.deepEqual(second.contents().category, first.contents().category);
    second.assertDurable();
    return second.rows('SELECT category FROM product ORDER BY k').flat();
  };
  write("INSERT INTO category VALUES (3, 'c', 2), (2, 'b', NULL), (4, 'd', NULL)");
  second.run('INSERT INTO product VALUES (1, 2), (3, 3), (5, 4)');
  return { second, write };
}

test("a replicated table's changes cascade to another shard's rows, and fire only their triggers", () => {
  const { second, write } = catalogue('ON DELETE CASCADE ON UPDATE CASCADE');
  assert.deepEqual(write('UPDATE category SET id = id - 1'), [1, 2, 3]);
  assert.deepEqual(write("REPLACE INTO category VALUES (3, 'e', NULL)"), [1, 2]);
  assert.deepEqual(write('DELETE FROM category WHERE id = 1'), []);
  assert.deepEqual(second.rows('SELECT k FROM removed ORDER BY k').flat(), [1, 3, 5]);
});

test("another shard's rows keep a replicated parent from being deleted, but not from being replaced", () => {
  const { write } = catalogue('');
  assert.deepEqual(write("REPLACE INTO category VALUES (4, 'e', NULL)"), [2, 3, 4]);
  assert.throws(() => write('DELETE FROM category WHERE id = 4'), { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' });
});

test('rows that move away fire nothing, in a transaction that shares the shard and in one that does not', () => {
  for (const first of ['SELECT 1', 'CREATE TABLE other (a)']) {
    const { second } = catalogue('ON DELETE CASCADE');
    const local = second.begin();
    const images = [{ table: 'category', columns: ['id'], rows: [{ before: [2n] }] }];
    run(local, first, { type: 'apply', images });
    assert.throws(() => run(local, { type: 'apply', images }), { code: 'CONFLICT' });
    assert.throws(() => run(local, 'INSERT INTO product VALUES (7, 2)'), { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' });
    second.commit(local);
    assert.deepEqual(second.rows('SELECT count(*) FROM product'), [[3]]);
    second.assertDurable();
  }
});

test('an apply that fails halfway leaves nothing', () => {
  for (const kind of ['interactive', 'one-shot']) {
    const shard = ordersOn(new TestShard());
    const rows = [1n, 1n].map((id) => ({ after: [id, 1n, 2.0] }));
    const local = shard.begin(kind);
    const operation = { type: 'apply', images: [{ table: 'orders', columns: ['id', 'customer', 'total'], rows }] };
    assert.throws(() => run(local, operation), { code: 'SQLITE_CONSTRAINT_PRIMARYKEY' });
    assert.equal(shard.commit(local), undefined);
    assert.deepEqual(shard.rows('SELECT * FROM orders'), []);
  }
});
