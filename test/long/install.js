// Installs the package outside the checkout, as users do. Each install compiles SQLite, which takes minutes.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { examplesOf, ROOT, typeCheck } from '../support/examples.js';

const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe' });

const SOURCES = {
  'the tarball': (cwd) =>
    `./${run(ROOT, 'npm', 'pack', '--silent', '--pack-destination', cwd).trim().split('\n').at(-1)}`,
  'a git URL': () => `git+file://${ROOT}`,
};

for (const [name, source] of Object.entries(SOURCES)) {
  test(`installed from ${name}, the README's example, the types and TPC-C work`, (t) => {
    const cwd = mkdtempSync(join(tmpdir(), 'sprintdb-install-'));
    t.after(() => rmSync(cwd, { recursive: true }));
    writeFileSync(join(cwd, 'package.json'), JSON.stringify({ type: 'module' }));
    run(cwd, 'npm', 'install', source(cwd), 'kysely@0.28', 'drizzle-orm');

    const { program, printed } = examplesOf('README.md');
    writeFileSync(join(cwd, 'main.js'), program);
    assert.equal(run(cwd, process.execPath, 'main.js'), printed);

    copyFileSync(join(ROOT, 'test/support/consumer.ts'), join(cwd, 'consumer.ts'));
    assert.equal(typeCheck(cwd, 'consumer.ts'), '');

    const report = run(cwd, 'npx', '--no', 'sprintdb', 'tpcc', '--warehouses', '2', '--seconds', '2', '--json');
    assert.equal(JSON.parse(report).consistent, true);
  });
}
