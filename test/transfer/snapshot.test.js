// How an export fetches the shards' files from the node that made them.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Database } from '#src/client/database.js';
import { SNAPSHOT_TRANSFERS } from '#src/protocol/snapshot-messages.js';
import { exportFile } from '#src/tools/transfer/export/export.js';
import { everythingIn, importInto, newJob, newPath, openEmpty, sqliteFileOf } from './support.js';

test('an export copies no damaged chunk, and can be run again after it has failed', async (t) => {
  // The shard's file takes more chunks than a download has in flight.
  const source = sqliteFileOf('CREATE TABLE picture (bytes); INSERT INTO picture VALUES (randomblob(2400000))');
  const db = await openEmpty(t);
  await importInto(db, source);
  const { network } = Database.connectionOf(db).runtime;
  const listen = network.listen.bind(network);
  let isDamaging = () => false;
  t.mock.method(network, 'listen', (service, receive) =>
    listen(service, (from, message) => {
      const isDamaged = service === SNAPSHOT_TRANSFERS.client && message.chunk === 3 && message.bytes && isDamaging();
      receive(from, isDamaged ? { ...message, bytes: message.bytes.with(9000, message.bytes[9000] ^ 1) } : message);
    }),
  );

  const failing = newJob((line) => assert.doesNotMatch(line, /^Fetching/, 'the disk is full'));
  await assert.rejects(exportFile(db, newPath('db'), failing), /the disk is full/);

  isDamaging = () => true;
  await assert.rejects(exportFile(db, newPath('db'), newJob()), {
    code: 'CONFLICT',
    message: /intact copy of shard 0/,
  });

  const [path, job] = [newPath('db'), newJob()];
  isDamaging = () => job.notes.length === 0;
  await exportFile(db, path, job);
  assert.match(job.notes[0], /^Starting again/);
  assert.deepEqual(everythingIn(path), everythingIn(source));
});
