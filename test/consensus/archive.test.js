import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';
import { bytesOf, LogCluster, textOf } from '../support/log-cluster.js';

const CHUNK_BYTES = 256 << 10;
const LARGE = randomBytes(12 * CHUNK_BYTES + 5);

const label = (version) => ({ version, metadata: bytesOf(`about ${version}`) });
const filesOn = (cluster, name) =>
  cluster.world
    .disk(name)
    .list()
    .filter((file) => file.startsWith('archive-'));

function startPut(cluster, version, bytes, name) {
  const { archive, scratch } = cluster.archive(name);
  const file = scratch.create();
  file.append([bytes]);
  return new Promise((done) => archive.put('shard', label(version), file, done));
}

const put = (cluster, ...rest) => cluster.world.until(startPut(cluster, ...rest));

function startFetch(cluster, name) {
  return new Promise((done) => cluster.archive(name).archive.fetch('shard', done));
}

async function assertFetches(cluster, version, bytes, fetching = startFetch(cluster)) {
  const { entry, file } = await cluster.world.until(fetching);
  assert.deepEqual([entry.version, textOf(entry.metadata)], [version, `about ${version}`]);
  assert.ok(bytes.equals(file.read(0, file.sizeBytes)), 'the file is the one that was put');
}

test('a file crosses a bad network whole, also to log nodes without an acceptor', async (t) => {
  const cluster = await LogCluster.founded(t, {
    loss: 0.1,
    duplication: 0.1,
    reordering: 0.3,
    node: { acceptor: false },
  });
  assert.equal(await cluster.world.until(startFetch(cluster)), undefined);
  await put(cluster, 1, LARGE);
  await assertFetches(cluster, 1, LARGE);
});

test('a put is done only when a quorum has synced it', async (t) => {
  const cluster = await LogCluster.founded(t);
  cluster.world.crash('log3');
  cluster.world.disk('log2').syncMs = 1000;
  const startMs = cluster.world.nowMs;
  await put(cluster, 1, bytesOf('state'));
  assert.ok(cluster.world.nowMs - startMs > 1000);
  cluster.world.disk('log2').repair();
  cluster.world.crash('log1');
  for (const name of ['log2', 'log3']) cluster.world.restart(name, { unsynced: 'lost' });
  await assertFetches(cluster, 1, bytesOf('state'));
});

test('a download keeps only a few chunks in flight', async (t) => {
  const cluster = await LogCluster.founded(t);
  await put(cluster, 1, LARGE);
  const chunks = cluster.network.hold({ to: 'reader', type: 'chunk' });
  const fetching = startFetch(cluster, 'reader');
  await cluster.world.run(100);
  assert.equal(chunks.held.length, 8);
  chunks.release();
  await assertFetches(cluster, 1, LARGE, fetching);
});

test('a slow writer of an older version replaces nothing, and old files are deleted', async (t) => {
  const cluster = await LogCluster.founded(t);
  await put(cluster, 1, bytesOf('first'));
  const slowChunks = cluster.network.hold({ from: 'slow', type: 'chunk' });
  const slow = startPut(cluster, 2, bytesOf('second'), 'slow');
  await cluster.world.until(() => slowChunks.held.length > 0);
  await put(cluster, 3, bytesOf('third'));
  slowChunks.release();
  await cluster.world.until(slow);
  await assertFetches(cluster, 3, bytesOf('third'));
  await cluster.world.run(10_000);
  for (const name of cluster.members) assert.equal(filesOn(cluster, name).length, 1);
});

test('a reader in mid-download finishes its version although a newer one has come', async (t) => {
  const cluster = await LogCluster.founded(t);
  await put(cluster, 1, LARGE);
  await cluster.world.run(100);
  const chunks = cluster.network.hold({ to: 'reader', type: 'chunk' });
  const fetching = startFetch(cluster, 'reader');
  await cluster.world.until(() => chunks.held.length > 0);
  await put(cluster, 2, bytesOf('newer'));
  chunks.release();
  await assertFetches(cluster, 1, LARGE, fetching);
});

test('a new label sends no file, and is refused once the file has been replaced', async (t) => {
  const cluster = await LogCluster.founded(t);
  const first = await put(cluster, 1, bytesOf('idle'));
  await cluster.world.run(100);
  const { archive } = cluster.archive();
  const chunks = cluster.network.hold({ type: 'chunk' });
  await cluster.call((done) => archive.relabel(first, label(2), done));
  chunks.release();
  for (const name of cluster.members) cluster.world.restart(name);
  assert.equal((await cluster.call((done) => archive.latest('shard', done))).version, 2);
  await assertFetches(cluster, 2, bytesOf('idle'));

  await put(cluster, 3, bytesOf('changed'));
  await cluster.world.run(10_000);
  assert.equal(await cluster.call((done) => archive.relabel(first, label(4), done)), undefined);
  await assertFetches(cluster, 3, bytesOf('changed'));
});

test('a reader fails over from damaged copies, which are then replaced', async (t) => {
  const cluster = await LogCluster.founded(t);
  await put(cluster, 1, LARGE);
  await cluster.world.run(100);
  const [file] = filesOn(cluster, 'log1');
  cluster.world.disk('log1').damage(file, 3 * CHUNK_BYTES);
  cluster.world.disk('log2').damage(file, 10 * CHUNK_BYTES);
  const listings = cluster.network.hold({ to: 'log3', type: 'describe' });
  await assertFetches(cluster, 1, LARGE);
  listings.discard();

  await cluster.world.run(60_000);
  assert.match(
    cluster.world.logs.map(({ message }) => message).join('\n'),
    /log1\/archive-\w+ is damaged at offset 786432/,
  );
  for (const name of cluster.members) assert.ok(LARGE.equals(cluster.world.disk(name).bytes(file)), name);
});

test('an older version never stands in for a latest one whose copies are all damaged', async (t) => {
  const cluster = await LogCluster.founded(t);
  await put(cluster, 1, bytesOf('older'));
  await cluster.world.run(100);
  cluster.world.crash('log3');
  const { content } = await put(cluster, 2, bytesOf('latest'));
  for (const name of ['log1', 'log2']) cluster.world.disk(name).damage(`archive-${content}`, 0);
  cluster.world.restart('log3');
  assert.match((await cluster.world.until(startFetch(cluster))).message, /Every copy .* is damaged.*Restore a backup/);
});

test('a log node that missed a version catches up, and a wiped one copies it before it answers', async (t) => {
  const cluster = await LogCluster.founded(t);
  cluster.world.crash('log3');
  await put(cluster, 1, LARGE);
  cluster.world.restart('log3');
  await cluster.world.until(() => cluster.world.counts.archive_files_stored === 3);
  cluster.wipe('log1');
  await cluster.serving('log1');
  assert.ok(LARGE.equals(cluster.world.disk('log1').bytes(filesOn(cluster, 'log1')[0])));
});

test('a copy stops counting toward a put when its holder is wiped', async (t) => {
  const cluster = await LogCluster.founded(t);
  const offersTo = (to) => cluster.network.hold({ to, type: 'offer' });
  const [second] = [offersTo('log2'), offersTo('log3')];
  let done = false;
  startPut(cluster, 1, bytesOf('state')).then(() => {
    done = true;
  });
  await cluster.world.run(50);
  const first = offersTo('log1');
  cluster.wipe('log1');
  await cluster.serving('log1');
  second.release();
  await cluster.world.run(1000);
  assert.equal(done, false);
  first.release();
  await cluster.world.until(() => done);
});

test('a crash in mid-transfer leaves no partial file, and a full disk stops only that node', async (t) => {
  const cluster = await LogCluster.founded(t);
  cluster.world.disk('log2').capacityBytes = 2 * CHUNK_BYTES;
  await put(cluster, 1, LARGE);
  assert.match(cluster.world.process('log2').halted.message, /The disk is full/);
  cluster.network.isolate('log2');
  cluster.world.restart('log2');
  await cluster.world.run(100);
  assert.deepEqual(filesOn(cluster, 'log2'), []);
});
