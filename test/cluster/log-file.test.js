import assert from 'node:assert/strict';
import { appendFileSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { reservePort } from '#src/tools/local-cluster/ports.js';
import { sprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { temporaryFolder } from '../support/temporary-folder.js';

test('a node in the background rotates its log, keeps the end of a flood, and goes on logging', async (t) => {
  const cwd = temporaryFolder();
  const nodes = { only: { address: (await reservePort()).address, roles: ['acceptor', 'coordinator', 'data'] } };
  const configPath = join(cwd, 'cluster.config.json');
  writeFileSync(configPath, JSON.stringify({ nodes }));
  t.after(() => sprintdb(['kill', 'only'], { cwd }));
  assert.equal((await sprintdb(['up'], { cwd })).status, 0);

  const log = join(cwd, '.sprintdb', 'only', 'node.log');
  appendFileSync(log, `${'x'.repeat(20e6)}the last line\n`);
  await eventually(() => existsSync(`${log}.1`) && statSync(log).size < 1e6);
  const kept = readFileSync(`${log}.1`);
  assert.deepEqual([kept.length, kept.includes('the last line')], [16 * 2 ** 20, true]);

  writeFileSync(configPath, 'a mistake, which the node logs');
  await eventually(() => readFileSync(log, 'latin1').includes('cluster.config.json'));
  assert.ok(statSync(log).size < 1e6);
  writeFileSync(configPath, JSON.stringify({ nodes }));
});
