import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { CountingMeter } from '#src/runtime/process/counting-meter.js';
import { LocalNetwork } from '#src/runtime/process/local-network.js';
import { createProcessRuntime } from '#src/runtime/process/process-runtime.js';
import { RealClock } from '#src/runtime/process/real-clock.js';
import { WorkQueue } from '#src/runtime/process/work-queue.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const task = (name) => ({ module: import.meta.resolve('./tasks.js'), name });
const called = (start) => new Promise((resolve) => start(resolve));
const script = (source) => ['--input-type=module', '-e', source];
const moduleUrl = (name) => JSON.stringify(import.meta.resolve(`#src/runtime/process/${name}.js`));

function runtimeFor(t, parts = {}) {
  const queue = new WorkQueue();
  const network = new LocalNetwork('node', queue, new Map());
  const runtime = createProcessRuntime({ clock: new RealClock(queue), network, meter: new CountingMeter(), ...parts });
  const keepAlive = setInterval(() => {}, 1000);
  t.after(() => runtime.close().then(() => clearInterval(keepAlive)));
  return runtime;
}

for (const eager of [false, true]) {
  test(`deferred work waits for all input, and frames for both (eager: ${eager})`, async (t) => {
    t.mock.method(performance, 'now', () => 0);
    const queue = new WorkQueue({ eager });
    const order = [];
    queue.last(() => order.push('last'));
    queue.defer(() => order.push('deferred'));
    queue.push(() => queue.push(() => order.push('input')));
    await called((done) => queue.last(done));
    assert.deepEqual(order, ['input', 'deferred', 'last']);
  });

  test(`endless work starves neither timers nor deferred jobs (eager: ${eager})`, async () => {
    const queue = new WorkQueue({ eager });
    const ran = new Set();
    const again = () => ran.size < 2 && queue.push(again);
    again();
    queue.defer(() => ran.add('deferred'));
    setTimeout(() => ran.add('timer'), 5);
    while (ran.size < 2) await called((done) => queue.push(done));

    setTimeout(() => ran.add('timer during awaits'), 5);
    while (ran.size < 3) await called((done) => queue.push(done));
    assert.ok(ran.has('timer during awaits'));
  });
}

test('a timer that is cancelled after it was due does not run', async (t) => {
  const { clock } = runtimeFor(t);
  let ran = false;
  clock.after(0, () => cancel());
  const cancel = clock.after(0, () => (ran = true));
  clock.after(Number.POSITIVE_INFINITY, () => (ran = true));
  await called((done) => clock.after(5, done));
  assert.equal(ran, false);
});

test('after a halt no timer, message or sync calls back', async (t) => {
  const calls = [];
  const runtime = runtimeFor(t, { onHalt: (cause) => calls.push(cause.message) });
  const service = { name: 'service' };
  runtime.network.listen(service, () => calls.push('message'));
  runtime.network.send('node', service, {});
  runtime.clock.after(0, () => calls.push('timer'));
  runtime.clock.defer(() => calls.push('deferred'));
  runtime.disk.open('file').sync(() => calls.push('sync'));
  runtime.halt(new Error('first'));
  runtime.halt(new Error('second'));
  await called((done) => runtimeFor(t).clock.after(5, done));
  assert.deepEqual(calls, ['first']);
});

for (const kind of ['folder', 'memory']) {
  test(`a ${kind} disk appends, reads, truncates, rewrites, renames and removes`, async (t) => {
    const { disk } = runtimeFor(t, { diskFolder: kind === 'folder' ? temporaryFolder() : undefined });
    const bytes = Buffer.from(Array.from({ length: 200_000 }, (_, index) => index % 251));
    const file = disk.open('first');
    // More chunks than one system call takes.
    file.append(Array.from({ length: 2000 }, (_, index) => bytes.subarray(100 * index, 100 * index + 100)));
    assert.ok(bytes.subarray(60_000).equals(file.read(60_000, 1e9)));
    assert.equal(file.read(300_000, 10).length, 0);

    file.truncate(70_000);
    file.append([Buffer.from('end')]);
    file.rewrite(65_000);
    assert.ok(Buffer.concat([bytes.subarray(0, 70_000), Buffer.from('end')]).equals(file.read(0, 1e9)));
    const synced = called((done) => file.sync(done));
    file.close();
    assert.equal(await synced, undefined);

    disk.rename('first', 'second');
    assert.equal(await called((done) => disk.syncNames(done)), undefined);
    assert.deepEqual(disk.list(), ['second']);
    assert.equal(Buffer.from(disk.open('second').read(70_000, 10)).toString(), 'end');
    disk.remove('second');
    assert.deepEqual(disk.list(), []);
  });
}

test('a write that only partly fits throws, and is not counted', () => {
  const source = `
    import { FolderDisk } from ${moduleUrl('folder-disk')};
    const file = new FolderDisk(${JSON.stringify(temporaryFolder())}).open('journal');
    try { file.append([Buffer.alloc(100_000)]); } catch (error) { console.log(error.code, file.sizeBytes); }`;
  const limited = ['-c', 'ulimit -f 8 && exec "$@"', 'sh', process.execPath, ...script(source)];
  assert.equal(spawnSync('sh', limited, { encoding: 'utf8' }).stdout, 'EFBIG 0\n');
});

test('scratch is cleared at the start, of its own files only, and follows writes by path', (t) => {
  const scratchFolder = temporaryFolder();
  for (const name of ['scratch-7', 'notes.txt']) writeFileSync(join(scratchFolder, name), 'old');
  const { scratch } = runtimeFor(t, { scratchFolder });
  assert.deepEqual(readdirSync(scratchFolder), ['notes.txt']);
  const file = scratch.create();
  writeFileSync(file.path, 'by path, ');
  file.append([Buffer.from('appended')]);
  assert.equal(Buffer.from(file.read(0, file.sizeBytes)).toString(), 'by path, appended');
  assert.equal(statSync(file.path).mode & 0o077, 0);
});

test('a temporary scratch folder goes when the runtime closes', async (t) => {
  const runtime = runtimeFor(t);
  const folder = dirname(runtime.scratch.create().path);
  await runtime.close();
  assert.equal(existsSync(folder), false);
});

test('tasks run on another thread, whose errors and death fail one task each', async (t) => {
  const runtime = runtimeFor(t);
  const offload = (name, input) => called((done) => runtime.offload(task(name), input, done));
  runtime.offload(task('doubleElsewhere'), 1, () => assert.fail('it was cancelled'))();
  const results = await Promise.all([offload('failWithCode'), offload('exitThread'), offload('doubleElsewhere', 21)]);
  assert.ok(results[0] instanceof Error);
  assert.deepEqual([results[0].code, results[0].message], ['ENOSPC', 'the disk is full']);
  assert.match(results[1].message, /exited during a task/);
  assert.equal(results[2].doubled, 42);
  assert.notEqual(results[2].threadId, 0);
});

test('the worker thread does not keep a process alive', () => {
  const source = `import { Offloader } from ${moduleUrl('offloader')};
    const alive = setInterval(() => {}, 1000);
    new Offloader({ post: (run) => run() }).run(${JSON.stringify(task('doubleElsewhere'))}, 2, ({ doubled }) => {
      console.log(doubled);
      clearInterval(alive);
    });`;
  const { status, stdout } = spawnSync(process.execPath, script(source), { encoding: 'utf8', timeout: 60_000 });
  assert.deepEqual([status, stdout], [0, '4\n']);
});
