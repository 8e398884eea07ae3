import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { test } from 'node:test';
import { ROOT } from '../support/examples.js';
import { temporaryFolder } from '../support/temporary-folder.js';

function errorOfOpen(prelude, ...flags) {
  const source = `${prelude}
    import('sprintdb').then(({ open }) => open(process.argv[1])).catch((error) => console.log(error.code, error.message));`;
  return spawnSync(process.execPath, [...flags, '-e', source, temporaryFolder()], { cwd: ROOT, encoding: 'utf8' })
    .stdout;
}

test('a binary that cannot be loaded is named, and the folder is not blamed', () => {
  assert.match(errorOfOpen('', '--no-addons'), /^CONFIG SQLite's binary.*npm rebuild better-sqlite3.*bundler/);
});

test('better-sqlite3 13 is refused on Node 20, which it would crash', () => {
  const prelude = `
    require('better-sqlite3/package.json').version = '13.2.0';
    Object.defineProperty(process.versions, 'node', { value: '20.19.0' });`;
  assert.match(errorOfOpen(prelude), /^CONFIG better-sqlite3 13.2.0 needs Node 22.*better-sqlite3@12/);
});
