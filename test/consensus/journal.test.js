import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Journal } from '#src/consensus/journal/journal.js';
import { frameRecord, parseRecord } from '#src/consensus/journal/record.js';
import { decode } from '#src/runtime/codec.js';
import { SimulatedWorld } from '../support/simulated-world.js';

const segments = (disk) => disk.list().filter((name) => name.startsWith('journal-'));

/** A journal of numbered records on one simulated disk. */
class Notebook {
  appended = [];
  synced = 0;

  constructor(context, seed, segmentBytes = 600) {
    this.world = new SimulatedWorld({ seed });
    this.disk = this.world.disk('node');
    this.world.start('node');
    this.segmentBytes = segmentBytes;
    context.after(() => this.world.close());
  }

  /** Crashes, and gives the values that the journal then holds. */
  async reopen(unsynced) {
    const values = [];
    const runtime = this.world.restart('node', { unsynced });
    const failed = (cause) => {
      assert.ok(this.disk.failingSyncs, cause);
      this.failed = true;
    };
    this.failed = false;
    this.journal = new Journal(runtime, { segmentBytes: this.segmentBytes, failed });
    this.journal.open([{ replay: (_, value) => values.push(Buffer.from(value).toString('hex')), copyForward() {} }]);
    await this.sync();
    return values;
  }

  append(count) {
    const { random } = this.world;
    for (let left = count; left > 0; left--) {
      const value = Buffer.from(Array.from({ length: random.integer(0, 200) }, () => random.integer(0, 255)));
      const total = this.appended.push(value.toString('hex'));
      this.journal.append(['note'], value);
      this.journal.afterSync(() => {
        this.synced = total;
      });
    }
  }

  sync() {
    let synced = false;
    this.journal.afterSync(() => {
      synced = true;
    });
    return this.world.until(() => synced || this.failed);
  }

  static async filled(context, seed) {
    const notebook = new Notebook(context, seed);
    await notebook.reopen();
    for (let batch = 0; batch < 6; batch++) {
      notebook.append(3);
      await notebook.sync();
    }
    notebook.world.crash('node', { unsynced: 'kept' });
    return notebook;
  }
}

test('a crash at any moment leaves a prefix with all that was synced, and never looks like damage', async (t) => {
  let cuts = 0;
  for (let seed = 0; seed < 60; seed++) {
    const notebook = new Notebook(t, seed);
    const { random } = notebook.world;
    await notebook.reopen();
    for (let life = 0; life < 8; life++) {
      for (let burst = random.integer(1, 3); burst > 0; burst--) {
        notebook.append(random.integer(1, 12));
        await notebook.world.run(random.between(0, 4));
      }
      const values = await notebook.reopen();
      assert.ok(values.length >= notebook.synced, `seed ${seed}`);
      assert.deepEqual(values, notebook.appended.slice(0, values.length), `seed ${seed}`);
      if (notebook.appended.splice(values.length).length > 0) cuts++;
    }
  }
  assert.ok(cuts > 100);
});

test('what a restart reads back after failed syncs is then on the disk, and survives a power cut', async (t) => {
  for (let seed = 0; seed < 30; seed++) {
    const notebook = await Notebook.filled(t, seed);
    const { disk, world } = notebook;
    await notebook.reopen('kept');
    disk.failingSyncs = true;
    notebook.append(world.random.integer(1, 12));
    await notebook.sync();
    for (let restarts = seed % 3; restarts > 0; restarts--) await notebook.reopen('kept');
    assert.ok(notebook.failed);
    disk.repair();
    assert.deepEqual(await notebook.reopen('kept'), notebook.appended, `seed ${seed}`);
    assert.deepEqual(await notebook.reopen('lost'), notebook.appended, `seed ${seed}`);
  }
});

test('changed bytes anywhere are reported with file and offset, or cost nothing', async (t) => {
  let reported = 0;
  for (let seed = 0; seed < 500; seed++) {
    const notebook = await Notebook.filled(t, seed);
    const { disk, world } = notebook;
    const name = world.random.pick(segments(disk));
    const padded = disk.bytes(name);
    const bytes = padded.subarray(0, padded.findLastIndex((byte) => byte !== 0) + 1);
    const offset = world.random.integer(0, bytes.length - 1);
    // A run stops short of the last sync record: with that gone too, nothing tells damage from a torn tail.
    const runEnd = Math.min(offset + 100, bytes.length - 30);
    if (seed % 2 && offset < runEnd) bytes.fill(world.random.pick([0, 0xff]), offset, runEnd);
    else disk.damage(name, offset);
    const result = await notebook.reopen().catch((error) => error);
    if (Array.isArray(result)) assert.deepEqual(result, notebook.appended, `seed ${seed}`);
    else {
      const [, file, at] = /^The journal file node\/(\S+) is damaged at offset (\d+)$/.exec(result.message);
      assert.equal(file, name);
      assert.ok(at < offset + 100 && offset - at < 300, `seed ${seed}`);
      reported++;
    }
  }
  assert.ok(reported > 400);
});

test('damage to the very last synced record is not taken for a torn tail', async (t) => {
  const notebook = await Notebook.filled(t, 1);
  const name = segments(notebook.disk).at(-1);
  notebook.disk.damage(name, notebook.disk.bytes(name).lastIndexOf('note'));
  await assert.rejects(notebook.reopen(), { name: 'JournalDamage' });
});

test('a missing segment is reported, be it the first, the last or one between', async (t) => {
  for (const position of [0, 1, -1]) {
    const notebook = await Notebook.filled(t, 1);
    const name = segments(notebook.disk).at(position);
    notebook.disk.mount().remove(name);
    await assert.rejects(notebook.reopen(), { message: `The journal file node/${name} is missing` });
  }
});

test('a finished segment that was cut short is reported', async (t) => {
  const notebook = await Notebook.filled(t, 1);
  notebook.disk.mount().open('journal-0000000002').truncate(31);
  await assert.rejects(notebook.reopen(), /journal-0000000002 is damaged at offset 31/);
});

test('a journal that lost its end, sync records and all, is reported', async (t) => {
  const notebook = new Notebook(t, 1, 1 << 20);
  await notebook.reopen();
  await notebook.world.run(1000);
  notebook.append(10);
  await notebook.sync();
  notebook.world.crash('node', { unsynced: 'kept' });
  notebook.disk.mount().open('journal-0000000001').truncate(200);
  await assert.rejects(notebook.reopen(), { name: 'JournalDamage' });
});

for (const [when, rest] of [
  ['a close', ({ journal, world }) => journal.close() ?? world.run(20)],
  ['an idle second', ({ world }) => world.run(1000)],
]) {
  test(`after ${when}, the loss of even the last record is reported`, async (t) => {
    const notebook = new Notebook(t, 1, 1 << 20);
    await notebook.reopen();
    for (let batch = 0; batch < 5; batch++) {
      notebook.append(1);
      await notebook.sync();
    }
    await rest(notebook);
    notebook.world.crash('node', { unsynced: 'lost' });
    const name = 'journal-0000000001';
    notebook.disk.mount().open(name).truncate(notebook.disk.bytes(name).lastIndexOf('note'));
    await assert.rejects(notebook.reopen('kept'), { name: 'JournalDamage' });
  });
}

test('a copy of the journal inside a torn value does not pass for sync records', async (t) => {
  const notebook = new Notebook(t, 1, 1 << 20);
  await notebook.reopen();
  const later = frameRecord({ segment: 1, offset: 0 }, ['synced', 1, 1_000_000], new Uint8Array());
  const { offset } = notebook.journal.append(['note'], later);
  notebook.journal.read([{ segment: 1, offset, length: 18 + later.length }]);
  notebook.world.crash('node', { unsynced: 'kept' });
  notebook.disk.damage('journal-0000000001', offset);
  assert.deepEqual(await notebook.reopen(), []);
});

test('a newer format is refused by name', async (t) => {
  const notebook = new Notebook(t, 1);
  const header = frameRecord({ segment: 1, offset: 0 }, ['sprintdb-journal', 3], new Uint8Array());
  notebook.disk.mount().open('journal-0000000001').append([header]);
  await assert.rejects(notebook.reopen('kept'), { code: 'CONFIG', message: /journal format 3.*reads format 2/ });
});

test('a journal of format 1 gets a header of format 2 before anything is appended, and not before', async (t) => {
  const notebook = new Notebook(t, 1, 10_000);
  const name = 'journal-0000000001';
  const header = frameRecord({ segment: 1, offset: 0 }, ['sprintdb-journal', 1], new Uint8Array());
  notebook.disk.mount().open(name).append([header]);
  /** The headers and notes in the file. */
  const heads = () => {
    const bytes = Buffer.from(notebook.disk.bytes(name));
    const found = [];
    for (let offset = 0; ; ) {
      const record = parseRecord(bytes, offset, { segment: 1, offset });
      if (!record) return found.filter((head) => !head.startsWith('synced'));
      found.push(decode(record.head).join(' '));
      offset += record.length;
    }
  };
  await notebook.reopen('kept');
  assert.deepEqual(heads(), ['sprintdb-journal 1']);
  for (const _ of [1, 2]) {
    notebook.append(1);
    await notebook.sync();
    assert.deepEqual(await notebook.reopen('lost'), notebook.appended);
  }
  assert.deepEqual(heads(), ['sprintdb-journal 1', 'sprintdb-journal 2', 'note', 'note']);
});
