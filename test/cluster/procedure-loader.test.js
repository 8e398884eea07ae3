import assert from 'node:assert/strict';
import { mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { fileLoader } from '#src/procedures/loader/file-loader.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const entry = (imports, value) => `
  import { procedure } from '${import.meta.resolve('sprintdb')}';
  ${imports}
  export const value = procedure({ key: () => 0, run: () => ${value} });`;

function project(files, folder = temporaryFolder()) {
  const write = (changed) => {
    for (const [name, text] of Object.entries(changed)) {
      mkdirSync(dirname(join(folder, name)), { recursive: true });
      writeFileSync(join(folder, name), text);
    }
  };
  write(files);
  const url = pathToFileURL(join(folder, 'main.mjs')).href;
  const loader = fileLoader(() => [url]);
  const load = async (isUntried = false) => {
    const { procedures, ...rest } = await new Promise((done) => loader(isUntried, done));
    return { ...rest, value: procedures?.get('value').run() };
  };
  return { url, write, load };
}

const WAYS = {
  'an import of an import': {
    'main.mjs': entry("import { n } from './lib/a.mjs';", 'n'),
    'lib/a.mjs': "export * from '../n.mjs';",
    'n.mjs': 'export const n = 1;',
  },
  'an awaited import': {
    'main.mjs': entry("const { n } = await import('./n.mjs');", 'n'),
    'n.mjs': 'export const n = 1;',
  },
  'a subpath import': {
    'main.mjs': entry("import { n } from '#n';", 'n'),
    'package.json': '{ "imports": { "#n": "./n.mjs" } }',
    'n.mjs': 'export const n = 1;',
  },
  JSON: { 'main.mjs': entry("import n from './n.json' with { type: 'json' };", 'n'), 'n.json': '1' },
  CommonJS: {
    'main.mjs': entry("import { n } from './a.cjs';", 'n'),
    'a.cjs': "exports.n = require('./n.cjs');",
    'n.cjs': 'module.exports = 1;',
  },
  createRequire: {
    'main.mjs': entry(
      "import { createRequire } from 'node:module'; const n = createRequire(import.meta.url)('./n.json');",
      'n',
    ),
    'n.json': '1',
  },
};

for (const [way, files] of Object.entries(WAYS)) {
  test(`a file that comes through ${way} is loaded anew, and is part of the version`, async () => {
    const [name, text] = Object.entries(files).at(-1);
    const { url, write, load } = project(files);
    await import(url);
    const versions = [];
    for (const n of [2, 1, 2]) {
      write({ [name]: text.replace('1', n) });
      const loaded = await load();
      assert.equal(loaded.value, n, loaded.problem);
      versions.push(loaded.version);
    }
    assert.notEqual(versions[0], versions[1]);
    assert.equal(versions[0], versions[2]);
    assert.equal((await project(files).load()).version, versions[1], 'another folder gives the same version');
  });
}

test('an installed package is loaded once, and so are files that have not changed', async () => {
  const main = (value) => entry("import { loads } from 'counter'; loads.push(0);", value);
  const { write, load } = project({
    'main.mjs': main('loads.length'),
    'node_modules/counter/index.js': 'exports.loads = [];',
  });
  assert.equal((await load()).value, 1);
  assert.equal((await load()).value, 1);
  write({ 'main.mjs': main('loads.length + 0') });
  assert.equal((await load()).value, 2);
});

test('a symbolic link leads to the release that it names now', async () => {
  const current = join(temporaryFolder(), 'current');
  const { load } = project({}, current);
  for (const n of [1, 2]) {
    const release = temporaryFolder();
    project({ 'main.mjs': entry('', n) }, release);
    rmSync(current, { force: true });
    symlinkSync(release, current);
    assert.equal((await load()).value, n);
  }
});

test('a module that cannot be loaded gives the reason, and the process goes on', async () => {
  const { write, load } = project({ 'esm.mjs': 'export const n = 1;', 'a.cjs': "require('./esm.mjs');" });
  assert.match((await load()).problem, /no such file/);
  for (const [text, isUntried, problem] of [
    ['export const = 1;', false, /Unexpected token/],
    ["import './absent.mjs';", false, /absent\.mjs/],
    ["throw new Error('not today');", false, /not today/],
    ["import './a.cjs';", false, /esm\.mjs anew/],
    ['process.exit(3);', true, /exits/],
  ]) {
    write({ 'main.mjs': text });
    assert.match((await load(isUntried)).problem, problem);
  }
  write({ 'main.mjs': entry('', 7) });
  assert.equal((await load()).value, 7);
});
