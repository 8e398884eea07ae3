import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Changeset } from '#src/resource-manager/storage/changeset/changeset.js';
import { compareWithSqlite } from './differential.js';

test('interleaved transactions on random schemas answer, roll back, replay and restore as plain SQLite would', () => {
  const runs = Array.from({ length: 8 }, (_, seed) => compareWithSqlite(seed + 1));
  for (const count of ['statements', 'failures', 'aborts']) {
    assert.ok(runs.reduce((total, run) => total + run[count], 0) > 100, `enough ${count}`);
  }
});

test('the comparison notices a shard that forgets to log deletes', (context) => {
  context.mock.method(Changeset.prototype, 'delete', () => {});
  assert.throws(() => [1, 2, 3].map(compareWithSqlite), /Replay with/);
});
