import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { test } from 'node:test';
import { startSprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { temporaryFolder } from '../support/temporary-folder.js';

test('Ctrl-C removes the private cluster', async () => {
  const folder = temporaryFolder();
  const run = startSprintdb(['tpcc'], { env: { TMPDIR: folder } });
  await eventually(() => run.stderr.includes('Started 3 log nodes and 2 data nodes'));
  assert.equal(readdirSync(folder).length, 1);
  run.child.kill('SIGINT');
  assert.equal((await run.ended).status, 130);
  assert.deepEqual(readdirSync(folder), []);
});
