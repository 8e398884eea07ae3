import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { test } from 'node:test';
import { ROOT, runProgram, typeCheck } from '../support/examples.js';

test('the package exports only what users need', async () => {
  assert.deepEqual(Object.keys(await import('sprintdb')), [
    'SprintError',
    'connect',
    'open',
    'procedure',
    'sql',
    'sqlAggregate',
    'sqlFunction',
  ]);
  assert.deepEqual(Object.keys(await import('sprintdb/kysely')), ['SprintDialect']);
  assert.deepEqual(Object.keys(await import('sprintdb/drizzle')), ['drizzle', 'migrate']);
});

test('importing it prints nothing, opens nothing and loads nothing heavy', async (t) => {
  const program = `
    import { readdirSync } from 'node:fs';
    import { createRequire } from 'node:module';
    import 'sprintdb';
    const heavy = Object.keys(createRequire(import.meta.url).cache).filter((path) => /pino|yargs|prom-client|\\/ws\\//.test(path));
    const open = process.getActiveResourcesInfo().filter((kind) => !/Req/.test(kind));
    console.log(JSON.stringify([heavy, open, readdirSync('.')]));`;
  assert.deepEqual(JSON.parse(await runProgram(t, program)), [[], [], ['main.mjs', 'node_modules']]);
});

test('a strict TypeScript project compiles against it', () => {
  assert.equal(typeCheck(ROOT, 'test/support/consumer.ts', 'test/support/typed-calls.ts'), '');
});

test('the tarball holds the binary, the types and the TPC-C, and no test', () => {
  const listing = execFileSync('npm', ['pack', '--dry-run', '--json', '--ignore-scripts'], {
    cwd: ROOT,
    stdio: 'pipe',
  });
  const paths = JSON.parse(listing)[0].files.map(({ path }) => path);
  for (const path of ['dist/src/cli/main.js', 'dist/src/client/index.d.ts', 'dist/tpcc/procedures.js', 'LICENSE']) {
    assert.ok(paths.includes(path), path);
  }
  assert.deepEqual(
    paths.filter((path) => /^(test|dist\/scripts)\/|^src.*\.ts$/.test(path)),
    [],
  );
});
