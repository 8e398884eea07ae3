import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { connect } from '#src/client/index.js';
import { loadConfig } from '#src/cluster/config/config.js';
import { runningPid, startOf, writePidFile } from '#src/cluster/node/pid-file.js';
import { reservePort } from '#src/tools/local-cluster/ports.js';
import { stopNode } from '#src/tools/local-cluster/stop-node.js';
import { sprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { temporaryFolder } from '../support/temporary-folder.js';

/** A folder after `init`, with its nodes moved to free ports. */
async function project(t, ...options) {
  const cwd = temporaryFolder();
  const path = join(cwd, 'cluster.config.json');
  const run = (...args) => sprintdb(args, { cwd });
  assert.equal((await run('init', ...options)).status, 0);
  const settings = JSON.parse(readFileSync(path, 'utf8'));
  for (const node of Object.values(settings.nodes)) node.address = (await reservePort()).address;
  const configure = (changes) => writeFileSync(path, JSON.stringify({ ...settings, ...changes }));
  configure({});
  const { nodes } = loadConfig(path);
  t.after(() => Promise.all(nodes.map((node) => stopNode(node, 'SIGKILL'))));
  const json = async (...args) => {
    const { status, stdout } = await run(...args, '--json');
    return { status, ...JSON.parse(stdout) };
  };
  return { cwd, path, settings, configure, run, json };
}

function assertFails({ status, stderr }, message) {
  assert.equal(status, 1);
  assert.match(stderr, message);
  assert.doesNotMatch(stderr, /^\s+at /m);
}

test('an operator starts a cluster, moves shards, crashes nodes, and stops it with nothing lost', async (t) => {
  const { cwd, path, configure, run, json } = await project(t, '--shards', '2', '--data-nodes', '2');
  const up = await json('up');
  assert.deepEqual(
    up.nodes.map(({ started, waitingFor }) => [started, waitingFor]),
    Array(5).fill([true, null]),
  );
  assert.deepEqual(readdirSync(join(cwd, '.sprintdb')).sort(), ['data1', 'data2', 'log1', 'log2', 'log3']);
  assert.equal(statSync(join(cwd, '.sprintdb', 'log1')).mode & 0o077, 0);
  assert.match((await run('status')).stdout, /^Serving, and can survive the failure of any one node/);
  assertFails(await run('node', 'log1'), /log1 is in use/);

  const db = await connect(path, { timeoutMs: 60_000 });
  t.after(() => db.close());
  await db.exec("CREATE TABLE note (text TEXT); INSERT INTO note VALUES ('kept')");
  const hosts = async () => (await db.status()).shards.map(({ node }) => node).join();
  assert.equal((await run('drain', 'data1')).status, 0);
  await eventually(async () => (await hosts()) === 'data2,data2');
  assert.equal((await run('move', '1', '--to', 'data1')).status, 0);
  await eventually(async () => (await hosts()) === 'data2,data1');
  assertFails(await run('move', '0', '--to', 'log1'), /log1/);

  await run('kill', 'log1');
  await db.query("INSERT INTO note VALUES ('with one log node down')");
  const weakened = await eventually(async () => {
    const survey = await json('status');
    return survey.serving && survey;
  });
  assert.deepEqual([weakened.status, weakened.survivesFailure], [0, false]);
  await run('kill', 'log2');
  const broken = await json('status');
  assert.equal(broken.status, 1);
  assert.match(broken.summary, /Cannot serve: 1 of 3 log nodes ready, and 2 needed/);
  assert.ok(broken.shards.every(({ serving }) => !serving));
  assertFails(await run('kill', 'log2'), /not running/);

  assert.deepEqual((await json('down')).stopped, ['log3', 'data1', 'data2']);
  assert.deepEqual(
    up.nodes.filter(({ pid }) => startOf(pid)),
    [],
  );
  configure({ shards: 3 });
  assertFails(await run('up'), /"shards" is 3, but the data in .* was written with 2/);
  configure({ termination: 'uncoordinated' });
  assertFails(await run('node', 'log1'), /"termination" is "uncoordinated", but the data/);
  configure({});
  assert.equal((await run('up')).status, 0);
  assert.equal((await db.query('SELECT * FROM note')).rows.length, 2);
});

test('up says why a node died, and leaves none running', async (t) => {
  const { cwd, settings, run } = await project(t, '--log-nodes', '1', '--data-nodes', '1');
  const squatter = createServer((socket) => socket.destroy());
  squatter.listen(settings.nodes.data1.address.split(':')[1], '127.0.0.1');
  t.after(() => squatter.close());
  assertFails(await run('up'), /data1 could not start: data1 cannot listen on .*EADDRINUSE/);
  assert.equal(runningPid(join(cwd, '.sprintdb', 'log1')), undefined);
  assertFails(await run('init'), /exists. Add --force/);
});

test('a wrong call is explained', async () => {
  const cwd = temporaryFolder();
  assertFails(await sprintdb(['status'], { cwd }), /no configuration at .*sprintdb init/);
  assertFails(await sprintdb(['init', '--shards', 'many'], { cwd }), /shards.* must be a whole number/);
  assertFails(await sprintdb(['stauts'], { cwd }), /Did you mean status/);
  assertFails(await sprintdb(['sql', '--csv', '--json'], { cwd }), /Choose --csv or --json/);
  assert.deepEqual(readdirSync(cwd), []);
});

test('every command has an example in its help', async () => {
  const { default: yargs } = await import('yargs');
  const main = readFileSync(new URL(import.meta.resolve('#src/cli/main.js')), 'utf8');
  const names = [...main.matchAll(/\.command\((\w+)Command\)/g)].map(([, name]) => name);
  assert.ok(names.includes('dashboard'));
  for (const name of names) {
    const command = (await import(`#src/cli/${name}.js`))[`${name}Command`];
    const help = await yargs([name]).scriptName('sprintdb').command(command).getHelp();
    assert.match(help, new RegExp(`Examples:[^]*sprintdb ${name}`));
  }
});

test("a pid file that is stale, copied or damaged names nobody's process", (t) => {
  const [folder, copy] = ['node', 'copy'].map((name) => join(temporaryFolder(), name));
  mkdirSync(folder);
  writePidFile(folder);
  assert.equal(runningPid(folder), process.pid);
  cpSync(folder, copy, { recursive: true });
  assert.equal(runningPid(copy), undefined);

  const stranger = spawn('cat');
  t.after(() => stranger.kill());
  const file = join(folder, 'process.json');
  const entry = JSON.parse(readFileSync(file, 'utf8'));
  for (const text of [
    ...[stranger.pid, 0, -1].map((pid) => JSON.stringify({ ...entry, pid })),
    `${stranger.pid}`,
    '',
  ]) {
    writeFileSync(file, text);
    assert.equal(runningPid(folder), undefined);
  }
});
