import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { Database } from '#src/client/database.js';
import { startEmbedded } from '#src/cluster/connect/embedded.js';
import { eventually } from '../support/eventually.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { Ledger } from './ledger.js';
import { SimulatedBank } from './simulated-bank.js';

function folderBytes(folder) {
  const sizeOf = (name) => statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0;
  return readdirSync(folder, { recursive: true }).reduce((sum, name) => sum + sizeOf(name), 0);
}

test('an embedded database that is killed again and again keeps every acknowledged payment', async (t) => {
  const folder = temporaryFolder();
  const ledger = new Ledger();
  for (let life = 0; life < 3; life++) {
    const child = fork(new URL('./embedded-payer.js', import.meta.url), [folder, life], { serialization: 'advanced' });
    t.after(() => child.kill('SIGKILL'));
    const closed = once(child, 'close');
    const isEnough = ledger.grows(150);
    child.on('message', (entries) => {
      assert.ok(Array.isArray(entries), entries);
      ledger.acknowledged.set(entries[0].payment, entries);
      if (isEnough()) child.kill('SIGKILL');
    });
    assert.deepEqual(await closed, [null, 'SIGKILL']);
  }
  const db = await open(folder);
  t.after(() => db.close());
  await ledger.check(db);
});

test('an embedded database keeps its folder small, and opens again from its checkpoints', async (t) => {
  const folder = temporaryFolder();
  const db = new Database(await startEmbedded(folder, { shards: 2, checkpointBytes: 2 ** 20, procedures: new Map() }));
  t.after(() => db.close());
  const ledger = await Ledger.create(db);
  await db.exec('CREATE TABLE churn (id INTEGER PRIMARY KEY, noise BLOB)');
  for (let megabytes = 0; megabytes < 60; megabytes++) {
    await db.query('REPLACE INTO churn VALUES (1, randomblob(1000000))');
    await ledger.pay(db);
  }
  await eventually(() => folderBytes(folder) < 40_000_000);
  const { rows } = await db.query('SELECT * FROM churn');
  await db.close();

  const reopened = await open(folder);
  t.after(() => reopened.close());
  await ledger.check(reopened);
  assert.deepEqual((await reopened.query('SELECT * FROM churn')).rows, rows);
});

test('a node with every role survives a sleep of a day without reincarnating', async (t) => {
  const bank = await SimulatedBank.open(t, { logNodes: 1, dataNodes: 1, combined: true });
  const client = bank.nameOf(bank.db);
  await bank.startPaying();
  await bank.audit();
  for (const process of ['log1', client]) bank.world.pause(process);
  await bank.world.run(24 * 3600_000);
  for (const process of ['log1', client]) bank.world.resume(process);
  await bank.startPaying();
  await bank.audit();
  assert.equal(bank.incarnations, 4);
});

for (const [damage, sql] of Object.entries({
  'a lost payment': 'DELETE FROM entry WHERE payment = 1',
  'a payment made twice': 'INSERT INTO entry SELECT * FROM entry WHERE payment = 1',
  'half a transfer': 'INSERT INTO entry (account, payment, amount) VALUES (0, 100, 5)',
  'a value made up again': 'UPDATE entry SET nonce = random() WHERE payment = 2',
  'a wrong balance': 'UPDATE account SET balance = balance + 1 WHERE id = 3',
})) {
  test(`the ledger's check finds ${damage}`, async (t) => {
    const db = await open(':memory:');
    t.after(() => db.close());
    const ledger = await Ledger.create(db);
    await ledger.pay(db);
    await ledger.pay(db);
    await ledger.check(db);
    await db.exec(sql);
    await assert.rejects(ledger.check(db), { code: 'ERR_ASSERTION' });
  });
}
