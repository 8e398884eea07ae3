// Installs the package outside the checkout, as users do, on each Node with the newest npm that it supports. Other
// versions of Node come from conda-forge. On Node 20 an install may compile SQLite, which takes minutes.

import assert from 'node:assert/strict';
import { execFileSync, spawnSync } from 'node:child_process';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { test } from 'node:test';
import { examplesOf, ROOT, typeCheck } from '../support/examples.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const NODES = [
  { name: 'Node 20', spec: 'nodejs=20', sqlite: '12' },
  { name: 'Node 22', spec: 'nodejs=22', sqlite: '13' },
  { name: 'the newest Node', spec: 'nodejs', sqlite: '13' },
];

const OWN_SPEC = `nodejs=${Number.parseInt(process.versions.node, 10)}`;
const withoutMicromamba = spawnSync('micromamba', ['--version']).status !== 0 && 'Another Node needs micromamba.';

/** Gives a function that runs a command, with these folders first on the PATH. */
function runnerWith(...folders) {
  const env = { ...process.env, PATH: [...folders, process.env.PATH].join(delimiter) };
  return (cwd, command, ...args) => execFileSync(command, args, { cwd, env, encoding: 'utf8', stdio: 'pipe' });
}

function installNodeAndNpm(spec) {
  const [nodeFolder, npmFolder] = [join(temporaryFolder(), 'node'), temporaryFolder()];
  const isOwn = spec === OWN_SPEC;
  if (!isOwn) runnerWith()(ROOT, 'micromamba', 'create', '--yes', '--prefix', nodeFolder, '-c', 'conda-forge', spec);
  const nodeBin = isOwn ? dirname(process.execPath) : join(nodeFolder, 'bin');
  // Given a range, npm takes the highest version whose "engines" this Node meets.
  runnerWith(nodeBin)(npmFolder, 'npm', 'install', '--prefix', npmFolder, 'npm@>=11');
  return runnerWith(join(npmFolder, 'node_modules', '.bin'), nodeBin);
}

/** Installs from `source` into a new project, tries it out, and gives the version of better-sqlite3 that came with it. */
function installAndUse(run, ...source) {
  const cwd = temporaryFolder();
  writeFileSync(join(cwd, 'package.json'), JSON.stringify({ type: 'module' }));
  run(cwd, 'npm', 'install', ...source, 'kysely@0.28', 'drizzle-orm');

  const { program, printed } = examplesOf('README.md');
  writeFileSync(join(cwd, 'main.js'), program);
  assert.equal(run(cwd, 'node', 'main.js'), printed);
  // The folder's lock would do without its addon, and say nothing.
  assert.equal(run(cwd, 'node', '-p', "typeof require('fs-native-extensions').tryLock"), 'function\n');

  copyFileSync(join(ROOT, 'test/support/consumer.ts'), join(cwd, 'consumer.ts'));
  assert.equal(typeCheck(cwd, 'consumer.ts'), '');

  const report = run(cwd, 'npx', '--no', 'sprintdb', 'tpcc', '--warehouses', '2', '--seconds', '2', '--json');
  assert.equal(JSON.parse(report).consistent, true);
  return JSON.parse(readFileSync(join(cwd, 'node_modules/better-sqlite3/package.json'), 'utf8')).version;
}

function pack() {
  const folder = temporaryFolder();
  const output = runnerWith()(ROOT, 'npm', 'pack', '--silent', '--pack-destination', folder);
  return join(folder, output.trim().split('\n').at(-1));
}

const tarball = pack();

for (const { name, spec, sqlite } of NODES) {
  test(`the tarball works on ${name}, with better-sqlite3 ${sqlite}`, {
    skip: spec !== OWN_SPEC && withoutMicromamba,
  }, (t) => {
    const run = installNodeAndNpm(spec);
    const version = installAndUse(run, tarball);
    const [node, npm] = ['node', 'npm'].map((command) => run(ROOT, command, '--version').trim());
    t.diagnostic(`Node ${node}, npm ${npm}, better-sqlite3 ${version}`);
    assert.equal(version.split('.')[0], sqlite);
  });
}

test('the package works when installed from a git URL', () => {
  installAndUse(runnerWith(), '--allow-git=all', `git+file://${ROOT}`);
});
