import assert from 'node:assert/strict';
import { test } from 'node:test';
import { RETENTION_MS } from '#src/protocol/shard-messages.js';
import { RequestTable } from '#src/resource-manager/request-table.js';

const COMMITTED = { type: 'committed', output: Buffer.from('result') };
const id = (client, sequence, stampMs) => ({ client, sequence, stampMs });
const reloaded = (table) => RequestTable.decode(table.encode());

test("a client's latest id gives its result, also from a checkpoint, and its earlier ones never run", () => {
  const table = new RequestTable();
  table.record(id('a', 5, 1000), COMMITTED, 1000);
  table.record(id('a', 4, 900), { type: 'released', output: null }, 1001);
  for (const copy of [table, reloaded(table)]) {
    assert.deepEqual(copy.find(id('a', 5, 1000)), COMMITTED);
    assert.deepEqual([copy.find(id('a', 4, 900)), copy.find(id('a', 6, 1100))], ['forgotten', 'new']);
  }
});

test('an id is kept for the retention time, and once forgotten never runs', () => {
  const table = new RequestTable();
  table.record(id('a', 1, 1000), COMMITTED, 2000);
  table.sweep(1999 + RETENTION_MS);
  assert.deepEqual(table.find(id('a', 1, 1000)), COMMITTED);
  table.sweep(2 * RETENTION_MS);
  for (const copy of [table, reloaded(table)]) {
    assert.deepEqual([copy.find(id('a', 1, 1000)), copy.find(id('b', 1, 1001))], ['forgotten', 'new']);
  }
});

test('a client whose clock runs ahead does not bar the others', () => {
  const table = new RequestTable();
  table.record(id('ahead', 1, 100 * RETENTION_MS), COMMITTED, 1000);
  table.sweep(3 * RETENTION_MS);
  assert.equal(table.find(id('b', 1, 3 * RETENTION_MS)), 'new');
});

test('a full table says that a new id has not run, and no copy of it runs once there is room', () => {
  const table = new RequestTable();
  table.record(id('a', 1, 1000), { type: 'aborted', code: 'LIMIT', message: 'x'.repeat(384 * 2 ** 20) }, 1000);
  assert.equal(table.find(id('b', 1, 2000)).code, 'LIMIT');
  table.record(id('a', 2, 2001), COMMITTED, 2001);
  assert.deepEqual([table.find(id('b', 1, 2000)).code, table.find(id('b', 2, 2001))], ['LIMIT', 'new']);
});
