import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LogKeys } from '#src/consensus/etcd/keys.js';
import { writeNote } from '#src/consensus/etcd/notes.js';

/** A node whose scratch disk refuses the first two files. */
function withFullDisk() {
  const events = [];
  let refusals = 2;
  const create = () => {
    if (refusals-- > 0) throw new Error('disk full');
    return { remove: () => events.push('removed') };
  };
  const runtime = {
    scratch: { create },
    clock: { after: (_, done) => setImmediate(done) },
    logger: { error: ({ cause }) => events.push(cause) },
  };
  const archive = { put: (_name, _note, _file, done) => done(events.push('stored')) };
  const { floorNote } = new LogKeys('/test', 'log');
  return { events, write: (wanted) => writeNote(runtime, archive, floorNote, { version: 1 }, wanted) };
}

test('a note waits for a full scratch disk, and logs the cause', async () => {
  const { events, write } = withFullDisk();
  assert.equal(await write(() => true), true);
  assert.deepEqual(events, ['disk full', 'disk full', 'stored', 'removed']);
});

test('a note that is given up says that it was not written', async () => {
  const { events, write } = withFullDisk();
  assert.equal(await write(() => events.length === 0), false);
  assert.deepEqual(events, ['disk full']);
});
