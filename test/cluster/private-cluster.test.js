import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync } from 'node:fs';
import { test } from 'node:test';
import { startOf } from '#src/cluster/node/pid-file.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { eventually } from '../support/eventually.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const roles = { solo: ['acceptor', 'coordinator', 'data'] };

for (const signal of ['SIGINT', 'SIGKILL']) {
  test(`nodes and folder are gone after their parent gets ${signal}`, async () => {
    const source = `import { startPrivateCluster } from ${JSON.stringify(import.meta.resolve('#src/tools/local-cluster/private-cluster.js'))};
      const { folder, pids } = await startPrivateCluster({ shards: 1, roles: ${JSON.stringify(roles)} });
      console.log(JSON.stringify({ folder, pids }));`;
    const parent = spawn(process.execPath, ['--input-type=module', '-e', source]);
    const { folder, pids } = JSON.parse(await once(parent.stdout, 'data'));
    assert.ok(existsSync(folder) && startOf(pids.solo));
    parent.kill(signal);
    await eventually(() => !existsSync(folder) && !startOf(pids.solo));
  });
}

test('a start that fails says why, and leaves nothing', async (t) => {
  const before = process.env.TMPDIR;
  process.env.TMPDIR = temporaryFolder();
  t.after(() => (before === undefined ? delete process.env.TMPDIR : Object.assign(process.env, { TMPDIR: before })));
  await assert.rejects(startPrivateCluster({ roles, procedures: './absent.js' }), /solo died .*absent\.js/);
  assert.deepEqual(readdirSync(process.env.TMPDIR), []);
});

test('a wrapped runtime is the one that the roles get, and without a disk nothing is stored', async (t) => {
  const module = `data:text/javascript,export function wrapRuntime(runtime, label) {
    const offer = (name) => (runtime.meter.count('opened', 1, label), runtime.disk.open(name));
    return { ...runtime, disk: new Proxy(runtime.disk, { get: (disk, key) => key === 'open' && offer || disk[key].bind(disk) }) };
  }`;
  const cluster = await startPrivateCluster({ shards: 1, roles, disk: 'off', wrap: { module, options: 'wrapped' } });
  t.after(() => cluster.stop());
  const { meter, cpuMs, rssBytes } = (await cluster.usage()).solo;
  assert.ok(meter.counters.opened.wrapped > 0 && cpuMs > 0 && rssBytes > 0);
  assert.deepEqual(readdirSync(`${cluster.config.nodes[0].folder}/store`), []);
});
