// A node's disk, which outlives its processes. A crash keeps what was synced and, by the seed, some
// of the rest: the first few changes of names, and the start of each file's tail, perhaps garbled.

const RESERVED_BYTES = 100;

const systemError = (code, text) => Object.assign(new Error(`${code}: ${text}`), { code });

class Contents {
  buffer;
  size;
  synced;
  /** What the file held before a truncation that is not durable yet. */
  untruncated;
  truncations = 0;
  /** Where the zeros end that were written ahead. A crash may leave them as part of the file. */
  reserved = 0;
  /** Ranges that a failed sync gave up on, as Linux does. They can be read, but no later sync writes them. */
  dropped = [];

  constructor(bytes = Buffer.alloc(0)) {
    this.buffer = Buffer.from(bytes);
    this.size = this.synced = bytes.length;
  }

  append(bytes) {
    if (this.size + bytes.length > this.buffer.length) {
      const larger = Buffer.allocUnsafe(2 * (this.size + bytes.length));
      this.buffer.copy(larger, 0, 0, this.size);
      this.buffer = larger;
    }
    this.buffer.set(bytes, this.size);
    this.size += bytes.length;
  }

  truncate(size) {
    this.reserved = 0;
    if (size > this.size) return this.append(Buffer.alloc(size - this.size));
    if (size < this.synced) this.untruncated ??= Buffer.from(this.buffer.subarray(0, this.synced));
    this.size = size;
    this.synced = Math.min(this.synced, size);
    this.truncations++;
    this.rewrite(size);
  }

  rewrite(offset) {
    this.dropped = this.dropped.filter(([from]) => from < offset).map(([from, to]) => [from, Math.min(to, offset)]);
  }

  copy() {
    const { synced, untruncated } = this;
    const dropped = [...this.dropped];
    const copy = new Contents(this.buffer.subarray(0, this.size)).paddedTo(this.reserved);
    return Object.assign(copy, { synced, untruncated, dropped });
  }

  paddedTo(size) {
    if (size > this.size) this.append(Buffer.alloc(size - this.size));
    this.synced = this.size;
    return this;
  }

  afterPowerCut(random, tail) {
    const survivor = this.#written(random, tail);
    return tail === 'lost' ? survivor : survivor.paddedTo(this.reserved);
  }

  #written(random, tail) {
    const written = Buffer.from(this.buffer.subarray(0, this.size));
    for (const [from, to] of this.dropped) written.fill(0, from, to);
    if (tail === 'whole') return new Contents(written);
    if (this.untruncated && tail === 'lost') return new Contents(this.untruncated);
    const size = tail === 'lost' ? this.synced : random.integer(this.synced, this.size);
    const survivor = new Contents(written.subarray(0, size));
    if (size > this.synced && random.chance(0.5)) {
      survivor.buffer.fill(random.pick([0, 0xa5]), random.integer(this.synced, size));
    }
    return survivor;
  }
}

/** What one process sees. A crash leaves it to the dead process, whose last writes then go nowhere. */
class Folder {
  constructor(files = new Map()) {
    this.files = files;
    this.durable = new Map(files);
    /** The folder after each change of names that is not durable yet. */
    this.pending = [];
  }

  changed() {
    this.pending.push(new Map(this.files));
  }

  copy() {
    const copies = new Map();
    const copyOf = (contents) => copies.get(contents) ?? copies.set(contents, contents.copy()).get(contents);
    const [files, durable, ...pending] = [this.files, this.durable, ...this.pending].map(
      (names) => new Map([...names].map(([name, contents]) => [name, copyOf(contents)])),
    );
    return Object.assign(new Folder(files), { durable, pending });
  }
}

export class SimulatedDisk {
  /** Appends past this many bytes in all throw ENOSPC. */
  capacityBytes = Number.POSITIVE_INFINITY;
  /** While set, every sync reports EIO, and drops what it should have made durable. */
  failingSyncs = false;
  /** How long this disk's syncs take, if not as long as the world's. */
  syncMs;
  syncs = 0;
  #node;
  #random;
  #folder = new Folder();

  constructor(node, random) {
    this.#node = node;
    this.#random = random;
  }

  get usedBytes() {
    return [...this.#folder.files.values()].reduce((total, contents) => total + contents.size, 0);
  }

  list() {
    return [...this.#folder.files.keys()].sort();
  }

  /** The file's bytes themselves: a test may change them. */
  bytes(name) {
    const contents = this.#folder.files.get(name);
    return contents.buffer.subarray(0, contents.size);
  }

  /** Flips one bit. */
  damage(name, offset = this.#random.integer(0, this.bytes(name).length - 1)) {
    this.bytes(name)[offset] ^= 1 << this.#random.integer(0, 7);
  }

  fill() {
    this.capacityBytes = this.usedBytes;
  }

  /** Makes a full, failing or slow disk sound again. */
  repair() {
    this.capacityBytes = Number.POSITIVE_INFINITY;
    this.failingSyncs = false;
    this.syncMs = undefined;
  }

  /** For a node that is down. */
  wipe() {
    this.#folder = new Folder();
  }

  /** `unsynced` writes are 'lost' or 'torn' by a power cut, or 'kept', and still unsynced, if only the process died. */
  crash(unsynced = this.#random.pick(['lost', 'torn', 'torn', 'kept'])) {
    if (unsynced === 'kept') {
      this.#folder = this.#folder.copy();
      return;
    }
    const random = this.#random;
    const { durable, pending } = this.#folder;
    const names = unsynced === 'lost' ? durable : random.pick([durable, ...pending]);
    const tail = () => (unsynced === 'lost' ? 'lost' : random.pick(['lost', 'whole', 'torn', 'torn']));
    this.#folder = new Folder(new Map([...names].map(([name, old]) => [name, old.afterPowerCut(random, tail())])));
  }

  /** The `Disk` of one process. `later(delayMs, run)` runs in that process. */
  mount(later, defaultSyncMs) {
    const folder = this.#folder;
    const sync = (done, makeDurable) => {
      this.syncs++;
      later(this.#random.duration(this.syncMs ?? defaultSyncMs), () => {
        if (this.failingSyncs) return done(systemError('EIO', 'i/o error, fdatasync'));
        makeDurable();
        done();
      });
    };
    return {
      describe: (name) => `${this.#node}/${name}`,
      list: () => [...folder.files.keys()].sort(),
      open: (name) => {
        if (!folder.files.has(name)) {
          folder.files.set(name, new Contents());
          folder.changed();
        }
        return this.#file(folder.files.get(name), sync);
      },
      rename: (from, to) => {
        const contents = folder.files.get(from);
        if (!contents) throw systemError('ENOENT', `no such file or directory, rename '${from}'`);
        folder.files.delete(from);
        folder.files.set(to, contents);
        folder.changed();
      },
      remove: (name) => {
        if (folder.files.delete(name)) folder.changed();
      },
      syncNames: (done) => {
        const latest = folder.pending.at(-1);
        sync(done, () => {
          folder.durable = folder.pending.splice(0, folder.pending.indexOf(latest) + 1).at(-1) ?? folder.durable;
        });
      },
    };
  }

  #file(contents, sync) {
    let closed = false;
    const opened = () => {
      if (closed) throw systemError('EBADF', 'bad file descriptor');
      return contents;
    };
    return {
      get sizeBytes() {
        return contents.size;
      },
      append: (chunks) => {
        for (const chunk of chunks) {
          const room = Number.isFinite(this.capacityBytes) ? this.capacityBytes - this.usedBytes : chunk.length;
          opened().append(room < chunk.length ? chunk.subarray(0, Math.max(room, 0)) : chunk);
          if (room < chunk.length) throw systemError('ENOSPC', 'no space left on device, write');
        }
      },
      reserve: (appendBytes) => {
        const end = opened().size + appendBytes;
        if (end > contents.reserved) contents.reserved = end + RESERVED_BYTES;
      },
      read: (offset, length) => Buffer.from(opened().buffer.subarray(offset, Math.min(offset + length, contents.size))),
      truncate: (sizeBytes) => opened().truncate(sizeBytes),
      rewrite: (offset) => opened().rewrite(offset),
      sync: (done) => {
        const { size, truncations } = opened();
        const report = (error) => {
          if (error && contents.synced < contents.size) contents.dropped.push([contents.synced, contents.size]);
          done(error);
        };
        sync(report, () => {
          if (truncations !== contents.truncations) return;
          contents.synced = Math.max(contents.synced, size);
          contents.untruncated = undefined;
        });
      },
      close: () => {
        closed = true;
      },
    };
  }
}
