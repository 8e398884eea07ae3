// Installs the dependencies if they are missing or out of date, then builds. It is plain JavaScript
// because it runs before there is a compiler.

import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

const root = join(import.meta.dirname, '..');

function packagesOf(lockfile) {
  const path = join(root, lockfile);
  return existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')).packages : {};
}

function isInstalled() {
  const installed = packagesOf('node_modules/.package-lock.json');
  const locked = packagesOf('package-lock.json');
  const { dependencies, devDependencies } = locked[''];
  // docs/platforms.md has users of a recent Node replace the driver, which also replaces the packages that only it needs.
  const names = installed['node_modules/better-sqlite3']?.version.startsWith('13.')
    ? Object.keys({ ...dependencies, ...devDependencies })
        .filter((name) => name !== 'better-sqlite3')
        .map((name) => `node_modules/${name}`)
    : Object.keys(locked).filter((name) => name !== '' && !locked[name].optional);
  return names.every((name) => installed[name]?.version === locked[name].version);
}

function npm(command) {
  // All output goes to standard error, which leaves standard output to the command that follows.
  const { status } = spawnSync(`npm ${command}`, { cwd: root, shell: true, stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

if (isInstalled()) {
  npm('run --silent build');
} else {
  console.error('Installing dependencies. SQLite can take two minutes to compile.');
  npm('ci --include=dev');
}
