import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { WriteWorkload } from '#microbench/writes.js';
import { sprintdb } from '../support/command-line.js';
import { temporaryFolder } from '../support/temporary-folder.js';

test('microbench with the disk off says that it is not durable, and leaves nothing behind', async () => {
  const folder = temporaryFolder();
  const args = '--bytes 500 --participants 2 --shards 2 --clients 3 --seconds 0.3 --warmup 0 --disk off --json';
  const { status, stdout, stderr } = await sprintdb(['microbench', ...args.split(' ')], { env: { TMPDIR: folder } });
  assert.equal(status, 0, stderr);
  assert.match(stderr, /NOTHING IS DURABLE/);
  const { durable, profile, completed, histogram, perTransaction } = JSON.parse(stdout);
  assert.deepEqual({ durable, profile }, { durable: false, profile: 'today' });
  assert.equal(
    completed,
    histogram.reduce((sum, { count }) => sum + count, 0),
  );
  assert.ok(perTransaction.logBytes > 1000, 'both payloads reach the log every time');
  assert.deepEqual(readdirSync(folder), []);
});

test('a write that nobody acknowledged fails the micro-benchmark', async (context) => {
  const db = await open(':memory:', { shards: 2 });
  context.after(() => db.close());
  const writes = await WriteWorkload.create(db);
  await writes.run({ bytes: 10, participants: 2 }, { clients: 2, seconds: 0.01 });
  await writes.verify();
  await db.query('UPDATE microbench SET writes = writes + 1 WHERE id = 1');
  await assert.rejects(writes.verify(), /acknowledged, but \d+ are stored/);
});

test('options that cannot work are refused before anything starts', async () => {
  const refusals = {
    'microbench --participants 3 --shards 2': /3 participants need as many shards/,
    'compare --out /dev/null/report.html': /Cannot write \/dev\/null\/report.html/,
    'compare --what rounds --rounds fast,quick': /--rounds must list some of classic, fast, .* not "quick"/,
    'compare --rounds fast': /--rounds does not apply to --what termination/,
    'chaos --rounds byzantine': /a cluster cannot use "byzantine" rounds/,
    'tpcc --multicast tree': /a cluster cannot use the multicast "tree"/,
    'microbench --cross 10': /--cross needs --multicast/,
    'tpcc --seconds never': /--seconds must be a number/,
  };
  for (const [line, message] of Object.entries(refusals)) {
    const { status, stderr } = await sprintdb(line.split(' '));
    assert.equal(status, 1);
    assert.match(stderr, message);
  }
});
