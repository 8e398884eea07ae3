// Tests how SprintDB copes with the file-system errors of other operating systems, and with a full disk.

import assert from 'node:assert/strict';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { test } from 'node:test';
import { open } from '#src/client/index.js';
import { exportFile } from '#src/tools/transfer/export/export.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { newJob } from '../transfer/support.js';

const systemError = (code, text) => Object.assign(new Error(`${code}: ${text}`), { code });

function replaceInFs(t, name, implementation) {
  const { mock } = t.mock.method(fs, name, implementation);
  syncBuiltinESMExports();
  const restore = () => [mock.restore(), syncBuiltinESMExports()];
  t.after(restore);
  return restore;
}

function fillDisk(t, name) {
  return replaceInFs(t, name, () => {
    throw systemError('ENOSPC', 'no space left on device, write');
  });
}

function isFullDiskAt(path) {
  return ({ name, code, message }) => {
    assert.deepEqual([name, code], ['SprintError', 'UNAVAILABLE']);
    assert.ok(message.includes(path) && message.includes('The disk is full'), message);
    return true;
  };
}

test('a database opens and commits where a folder cannot be synced, as on Windows', async (t) => {
  // The addons choose their binaries by the platform, so they are loaded first.
  await (await open(temporaryFolder())).close();
  const { platform } = process;
  Object.defineProperty(process, 'platform', { value: 'win32' });
  t.after(() => Object.defineProperty(process, 'platform', { value: platform }));
  const { fsync, fsyncSync } = fs;
  const refusal = systemError('EPERM', 'operation not permitted, fsync');
  replaceInFs(t, 'fsync', (file, done) => (fs.fstatSync(file).isDirectory() ? done(refusal) : fsync(file, done)));
  replaceInFs(t, 'fsyncSync', (file) => (fs.fstatSync(file).isDirectory() ? assert.fail(refusal) : fsyncSync(file)));

  const folder = join(temporaryFolder(), 'data');
  const first = await open(folder);
  await first.exec('CREATE TABLE t (n); INSERT INTO t VALUES (1)');
  await first.close();
  const second = await open(folder);
  assert.deepEqual((await second.query('SELECT n FROM t').finally(() => second.close())).rows, [{ n: 1 }]);
});

for (const call of ['mkdirSync', 'writeFileSync', 'writeSync']) {
  test(`open names the folder when ${call} finds the disk full, and works once there is room`, async (t) => {
    const folder = join(temporaryFolder(), 'data');
    const makeRoom = fillDisk(t, call);
    await assert.rejects(open(folder), isFullDiskAt(folder));
    makeRoom();
    await (await open(folder)).close();
  });
}

test('a backup names its file when the disk is full, and leaves nothing behind', async (t) => {
  const db = await open(':memory:');
  t.after(() => db.close());
  const folder = temporaryFolder();
  const path = join(folder, 'today.backup');
  fillDisk(t, 'appendFileSync');
  await assert.rejects(exportFile(db, path, newJob(), { backup: true }), isFullDiskAt(path));
  assert.deepEqual(fs.readdirSync(folder), []);
});
