import assert from 'node:assert/strict';
import { hostname } from 'node:os';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { HotKeys } from '#src/resource-manager/inspection/hot-keys.js';
import { withoutLiterals } from '#src/resource-manager/inspection/slow-log.js';
import { StatementUsage } from '#src/resource-manager/inspection/statement-usage.js';
import { add, balances, openBank } from '../support/bank.js';
import { eventually } from '../support/eventually.js';
import { SimulatedCluster } from '../support/simulated-cluster.js';

const ADD = 'UPDATE account SET balance = balance + ? WHERE id = ?';

const arrays = async (db, text, params) => (await db.query(text, params, { rowMode: 'array' })).rows;

test('activity and locks show who blocks whom, and a timeout names the holder', async (t) => {
  const db = await openBank(t, { clientName: 'billing "east"' });
  const holder = await db.begin();
  await holder.query('SELECT * FROM account WHERE id = 2');
  await holder.query(ADD, [5, 1]);
  const waiter = db.query('DELETE FROM account WHERE id = ?', [1]);
  const waiting = "SELECT * FROM sprintdb_activity WHERE state = 'waiting'";
  const second = await eventually(async () => (await db.query(waiting)).rows[0]);
  const [first] = (await db.query('SELECT * FROM sprintdb_activity ORDER BY age_ms DESC, waits_for')).rows;
  const client = 'billing "east"';
  assert.deepEqual(
    { ...first, age_ms: 0, statement_ms: 0 },
    {
      id: second.waits_for,
      client,
      age_ms: 0,
      state: 'idle',
      statement: ADD,
      statement_ms: 0,
      waits_for: null,
      shards: '0, 1',
    },
  );
  assert.equal(second.statement, 'DELETE FROM account WHERE id = ?');
  const locks = `SELECT state, shard, table_name, key, mode, granted
    FROM sprintdb_locks JOIN sprintdb_activity USING (id) ORDER BY granted, key`;
  assert.deepEqual(await arrays(db, locks), [
    ['waiting', 1, 'account', 1, 'write', 0],
    ['idle', 1, 'account', 1, 'write', 1],
    ['idle', 0, 'account', 2, 'read', 1],
  ]);

  const holds = `held by transaction ${first.id} of client "billing \\"east\\"", which began `;
  const names = ({ code, message }) => {
    assert.equal(code, 'TIMEOUT');
    assert.match(message, /lock on key 1 of table account, .* began \d+\.\d s ago/);
    return message.includes(holds);
  };
  const options = { timeoutMs: 300 };
  await Promise.all([
    assert.rejects(db.query(ADD, [1, 1], options), names),
    assert.rejects(db.query('SELECT sum(balance) FROM account', [], options), names),
    assert.rejects(
      db.transaction((tx) => add(tx, 1, 1), options),
      names,
    ),
    assert.rejects(
      db.transaction((tx) => tx.query(ADD, [1, 1], { commit: true }), options),
      names,
    ),
  ]);
  await holder.rollback();
  await waiter;
  assert.deepEqual(await arrays(db, 'SELECT * FROM sprintdb_locks'), []);
  assert.deepEqual(await arrays(db, 'SELECT table_name, key, shard FROM sprintdb_hot_keys WHERE lock_waits >= 5'), [
    ['account', 1, 1],
  ]);
  const waited = 'SELECT conflicts, wait_ms > 500 FROM sprintdb_statements WHERE statement = ?';
  assert.deepEqual(await arrays(db, waited, [ADD]), [[3, 1]]);
});

test('the system tables can be read while a schema change holds every shard, and inside a transaction', async (t) => {
  const db = await openBank(t);
  const migration = await db.begin();
  await migration.exec('CREATE INDEX by_balance ON account (balance)');
  for (const reader of [db, migration]) {
    assert.deepEqual(await arrays(reader, 'SELECT client, shard, table_name, mode FROM sprintdb_locks ORDER BY 2'), [
      [`${hostname().slice(0, 53)}:${process.pid}`, 0, null, 'exclusive'],
      [`${hostname().slice(0, 53)}:${process.pid}`, 1, null, 'exclusive'],
    ]);
  }
  for (const table of ['activity', 'statements', 'tables', 'hot_keys'])
    assert.ok((await db.query(`SELECT * FROM SprintDB_${table}`)).rows.length > 0, table);
  await assert.rejects(db.query(ADD, [1, 1], { timeoutMs: 100 }), /lock on shard 1, .* held by transaction/);
});

test('a statement counts once under its own text, however many shards it needs', async (t) => {
  const db = await openBank(t);
  const average = 'SELECT avg(balance) FROM account';
  for (const id of [0, 1, 2]) await db.query(ADD, [1, id]);
  await assert.rejects(db.query(ADD, [-1000, 0]));
  await db.transaction((tx) => tx.query(ADD, [1, 3]));
  await db.query(average);
  await db.transaction((tx) => tx.query(average));
  await db.query('UPDATE account SET balance = balance - 1');
  await db.call('deposit', { id: 1, amount: 1 });
  const ours = `SELECT statement, calls, errors, rows FROM sprintdb_statements
    WHERE substr(statement, 1, 4) IN ('CALL', 'SELE', 'UPDA') AND 0 < mean_ms AND mean_ms <= max_ms AND max_ms <= total_ms
    ORDER BY 1`;
  assert.deepEqual(await arrays(db, ours), [
    ['CALL deposit', 1, 0, 1],
    [average, 2, 0, 2],
    ['UPDATE account SET balance = balance + ? WHERE id = ?', 5, 1, 4],
    ['UPDATE account SET balance = balance - 1', 1, 0, 4],
  ]);
});

test('sizes cover every shard', async (t) => {
  const db = await openBank(t);
  await db.exec(`
    CREATE TABLE item (id INTEGER PRIMARY KEY, code TEXT UNIQUE, body); PARTITION TABLE item ON (id);
    CREATE TABLE word (text PRIMARY KEY) WITHOUT ROWID; REPLICATE TABLE word;
    WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 601)
      INSERT INTO item SELECT i, 'code' || i, zeroblob(1000) FROM n;
    INSERT INTO word SELECT printf('%50d', id) FROM item;
    INSERT INTO note VALUES (1, 'only on shard 0');`);
  assert.deepEqual(await arrays(db, 'SELECT table_name, shard, rows FROM sprintdb_tables ORDER BY 1, 2'), [
    ['account', 0, 2],
    ['account', 1, 2],
    ['item', 0, 300],
    ['item', 1, 301],
    ['note', 0, 1],
    ['word', 0, 601],
    ['word', 1, 601],
  ]);
  const one = async (text) => (await arrays(db, text))[0][0];
  const wordBytes = await one("SELECT sum(bytes) FROM sprintdb_tables WHERE table_name = 'word'");
  assert.equal(await one("SELECT sum(pgsize) FROM dbstat WHERE name = 'word'"), wordBytes);
  assert.deepEqual(await arrays(db, "SELECT pgsize FROM dbstat WHERE aggregate = TRUE AND name = 'word'"), [
    [wordBytes],
  ]);
  assert.ok((await one("SELECT sum(payload) FROM dbstat('main') WHERE name = 'item'")) > 601_000);
  const pages = await one('PRAGMA page_count');
  assert.ok(pages * 4096 > (await one('SELECT sum(bytes) FROM sprintdb_tables')));
  assert.equal(await one('SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size()'), pages * 4096);
  await db.exec('DROP TABLE item');
  assert.ok((await one('PRAGMA freelist_count')) * 4096 > 601_000);
  await assert.rejects(db.query('INSERT INTO note (text) SELECT name FROM dbstat'), { code: 'UNSUPPORTED' });
});

test('a system table is only read, and gives way to a table of the application', async (t) => {
  const db = await openBank(t);
  for (const text of [
    'DELETE FROM sprintdb_activity',
    'INSERT INTO note (text) SELECT id FROM sprintdb_activity',
    'SELECT * FROM sprintdb_hot_keys JOIN account ON key = id',
  ])
    await assert.rejects(db.query(text), { code: 'UNSUPPORTED', message: /is a system table/ }, text);
  assert.deepEqual(await arrays(db, "WITH t AS (SELECT 'sprintdb_locks' AS sprintdb_tables) SELECT * FROM t"), [
    ['sprintdb_locks'],
  ]);
  await db.exec("CREATE TABLE sprintdb_locks (name); INSERT INTO sprintdb_locks VALUES ('mine')");
  assert.deepEqual(await arrays(db, 'SELECT * FROM sprintdb_locks'), [['mine']]);
  await assert.rejects(open(':memory:', { clientName: 'x'.repeat(65) }), { code: 'MISUSE', message: /clientName/ });
});

test("a new client sees the application's table, and a silent node hides no other's activity", async (t) => {
  const cluster = new SimulatedCluster();
  t.after(() => cluster.close());
  const { world } = cluster;
  const db = cluster.connect();
  await world.until(db.exec("CREATE TABLE sprintdb_tables (name); INSERT INTO sprintdb_tables VALUES ('mine')"));
  assert.deepEqual(await world.until(arrays(cluster.connect(), 'SELECT * FROM sprintdb_tables')), [['mine']]);

  const holder = await db.begin();
  await world.until(holder.query('DELETE FROM sprintdb_tables'));
  world.network.hold(({ to, service }) => to === cluster.hostOf(1) && service === 'inspection');
  assert.deepEqual(await world.until(arrays(db, 'SELECT state, shards FROM sprintdb_activity')), [
    ['no answer', '1'],
    ['idle', '0'],
  ]);
  await assert.rejects(world.until(db.query('SELECT * FROM sprintdb_locks', [], { timeoutMs: 5000 })), {
    code: 'TIMEOUT',
    message: /node of shard 1 did not answer/,
  });
});

test('EXPLAIN ANALYZE times the steps that ran, and undoes a write', async (t) => {
  const db = await openBank(t);
  const analyze = async (text, params) => {
    const { rows } = await db.query(`EXPLAIN ANALYZE ${text}`, params);
    for (const { ms } of rows) assert.ok(ms >= 0 && ms <= rows.at(-1).ms && rows.at(-1).ms > 0);
    return rows.map(({ step, shards, rows }) => [step, shards, rows]);
  };
  assert.deepEqual(await analyze('SELECT * FROM account WHERE id = ?', [1]), [
    ['run', '1', 1],
    ['total', null, 1],
  ]);
  assert.deepEqual(await analyze('SELECT avg(balance) FROM account'), [
    ['push down', '0, 1', 2],
    ['finish', 'client', 1],
    ['total', null, 1],
  ]);
  assert.deepEqual((await analyze('UPDATE account SET balance = 0')).at(-1), ['total', null, 4]);
  await db.transaction(async (tx) => {
    await add(tx, 0, 1);
    await tx.query('EXPLAIN ANALYZE DELETE FROM account WHERE id = 0');
  });
  assert.deepEqual(await balances(db), [101, 100, 100, 100]);
  await assert.rejects(db.query('EXPLAIN ANALYZE UPDATE account SET balance = -1'), {
    code: 'SQLITE_CONSTRAINT_CHECK',
  });
});

test('the tables of statements and keys are bounded, and keep what matters', () => {
  const statements = new StatementUsage();
  const keys = new HotKeys();
  Object.assign(statements.of('slow'), { calls: 1, totalMs: 50 });
  statements.ofCall('evicted');
  for (let step = 0; step < 50_000; step++) {
    if (step < 5000) statements.of(`SELECT ${step}`.padEnd(2000)).calls++;
    const weight = keys.sample(step / 20);
    if (weight > 0) keys.access(0, 'account', step % 5 === 0 ? 'hot' : step, weight);
  }
  assert.ok(statements.rows.length <= 1000 && statements.rows.every(([text]) => text.length <= 1000));
  statements.ofCall('evicted').calls++;
  for (const kept of ['slow', 'CALL evicted']) assert.ok(statements.rows.some(([text]) => text === kept));
  const rows = keys.rows(3000).sort((one, other) => other[3] - one[3]);
  assert.ok(rows.length <= 1000);
  assert.equal(rows[0][1], 'hot');
  assert.ok(Math.abs(rows[0][3] - 10_000) < 2000, String(rows[0][3]));
  assert.equal(keys.rows(61_000).length, rows.length);
  assert.deepEqual(keys.rows(121_000), []);
});

test('the slow log shows no literal', () => {
  assert.equal(
    withoutLiterals(
      `SELECT "it's", t1.x, ?1, :a1 /* don't */ FROM t1 WHERE a IN ('o''x', x'00', -1.5e-3, 0x1F, .5) -- 'n\n OR b = 'cut`,
    ),
    `SELECT "it's", t1.x, ?1, :a1 /* don't */ FROM t1 WHERE a IN (?, ?, -?, ?, ?) -- 'n\n OR b = ?`,
  );
});
