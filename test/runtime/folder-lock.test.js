import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { test } from 'node:test';
import { Worker } from 'node:worker_threads';
import { lockFolder } from '#src/runtime/process/folder-lock.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const IN_USE = { code: 'CONFIG', message: /is in use/ };
const LOCK_MODULE = JSON.stringify(import.meta.resolve('#src/runtime/process/folder-lock.js'));

const WAYS_TO_LOCK = {
  'this release': 'const lock = lockFolder;',
  'a system without the addon': `
    new Sqlite(':memory:');
    Object.defineProperty(process, 'arch', { value: 'unknown' });
    const lock = lockFolder;`,
  'release 0.1': `
    const lock = (folder) => {
      globalThis.held = new Sqlite(folder + '/sprintdb.lock', { timeout: 0 });
      held.exec('PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE');
    };`,
};

/** Another process, which answers each order with "done" or an error's message. */
function startRival(t, way, folder) {
  const source = `
    import { cpSync } from 'node:fs';
    import { createInterface } from 'node:readline';
    import Sqlite from ${JSON.stringify(import.meta.resolve('better-sqlite3'))};
    import { lockFolder } from ${LOCK_MODULE};
    ${WAYS_TO_LOCK[way]}
    const [folder, copy] = process.argv.slice(1);
    for await (const order of createInterface(process.stdin)) {
      try {
        if (order === 'lock') lock(folder);
        else cpSync(folder, copy, { recursive: true });
        console.log('done');
      } catch (error) {
        console.log(error.message);
      }
    }`;
  const child = spawn(process.execPath, ['--input-type=module', '-e', source, folder, temporaryFolder()]);
  t.after(() => child.kill('SIGKILL'));
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  return {
    async ask(order) {
      child.stdin.write(`${order}\n`);
      return (await answers.next()).value;
    },
    async kill() {
      child.kill('SIGKILL');
      await once(child, 'exit');
    },
  };
}

for (const way of Object.keys(WAYS_TO_LOCK)) {
  test(`an owner that copied its folder keeps out ${way}, and is kept out by it until kill -9`, async (t) => {
    const folder = temporaryFolder();
    const release = lockFolder(folder);
    assert.throws(() => lockFolder(folder), IN_USE);
    const copy = temporaryFolder();
    cpSync(folder, copy, { recursive: true });
    lockFolder(copy)();

    const rival = startRival(t, way, folder);
    assert.match(await rival.ask('lock'), /is in use|is locked/);
    release();
    assert.equal(await rival.ask('lock'), 'done');
    assert.throws(() => lockFolder(folder), IN_USE);
    await rival.kill();
    lockFolder(folder)();
  });
}

test('the lock outlasts a copy on a system without the addon too', async (t) => {
  const folder = temporaryFolder();
  const [owner, rival] = [0, 1].map(() => startRival(t, 'a system without the addon', folder));
  assert.deepEqual([await owner.ask('lock'), await owner.ask('copy')], ['done', 'done']);
  assert.match(await rival.ask('lock'), /is in use/);
  await owner.kill();
  assert.equal(await rival.ask('lock'), 'done');
});

test('a worker thread holds a folder with a long path until the thread ends', async () => {
  const folder = join(temporaryFolder(), ...Array(4).fill('long'.repeat(50)));
  mkdirSync(folder, { recursive: true });
  const source = `
    const { parentPort, workerData } = require('node:worker_threads');
    import(${LOCK_MODULE}).then(({ lockFolder }) => {
      lockFolder(workerData);
      parentPort.on('message', () => {}).postMessage('held');
    });`;
  const worker = new Worker(source, { eval: true, workerData: folder });
  await once(worker, 'message');
  assert.throws(() => lockFolder(folder), IN_USE);
  await worker.terminate();
  lockFolder(folder)();
});

test('a second release leaves the next owner its lock', () => {
  const folder = temporaryFolder();
  const stale = lockFolder(folder);
  stale();
  const release = lockFolder(folder);
  stale();
  assert.throws(() => lockFolder(folder), IN_USE);
  release();
});
