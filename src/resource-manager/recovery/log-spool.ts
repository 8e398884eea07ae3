// Lets a round of checkpoints take the shards one by one, and yet read a shared log only once. While the log is read
// for one shard, the updates of the shards that are still to come are kept in a scratch file.

import type {
  JointPage,
  JointStream,
  Position,
  UpdatePage,
  UpdateStream,
  Updates,
} from '../../log-service/log-service.js';
import { pageOf } from '../../log-service/paged-stream.js';
import { decode, encode } from '../../runtime/codec.js';
import type { ScratchFile } from '../../runtime/disk.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { UpdateSource } from './follower.js';

/**
 * A page of one shard's updates that is in the file: first the encoded list of their lengths, and then the updates
 * themselves. They are written as they are, since encoding a large transaction would hold it in memory once more.
 */
interface Spooled {
  readonly after: Updates;
  readonly offset: number;
  readonly lengthsBytes: number;
  readonly sizeBytes: number;
}

export class LogSpool implements UpdateSource {
  readonly #runtime: Runtime;
  readonly #log: UpdateSource;
  readonly #starts: readonly (Position | undefined)[];
  readonly #joint: JointStream;
  readonly #failed: (cause: Error) => void;
  /** The pages of each shard that the spool still serves. Pages without updates are not kept. */
  readonly #pages: Map<number, Spooled[]>;
  #file: ScratchFile | undefined;
  #fileBytes = 0;

  /**
   * `joint` is a stream of all shards' updates, from the positions in `starts`. `failed` is called if the scratch disk
   * cannot be used, and only `close` may follow it.
   */
  constructor(
    runtime: Runtime,
    log: UpdateSource,
    joint: JointStream,
    starts: readonly (Position | undefined)[],
    failed: (cause: Error) => void,
  ) {
    this.#runtime = runtime;
    this.#log = log;
    this.#starts = starts;
    this.#failed = failed;
    this.#joint = joint;
    this.#pages = new Map(starts.map((_, shard) => [shard, []]));
  }

  /**
   * Only one stream may be read at a time. If another leader has stored a later checkpoint of the shard meanwhile, the
   * stream bypasses the spool and reads the log.
   */
  updates(shard: number, after: Position | undefined): UpdateStream {
    if (!isSame(after, this.#starts[shard])) this.drop(shard);
    const pages = this.#pages.get(shard);
    if (pages === undefined) return this.#log.updates(shard, after);
    let next = 0;
    let cancelRead: Cancel | undefined;
    const readLog = (done: (page: UpdatePage) => void): void => {
      cancelRead = this.#joint.read((fetched) => {
        if (fetched === 'truncated') {
          this.#pages.clear();
          return done({ type: 'truncated' });
        }
        if (!this.#keep(fetched)) return;
        const page = fetched.get(shard);
        next = pages.length;
        if (page === undefined) readLog(done);
        else done(pageBefore(page.after, page.updates, page.after.caughtUp));
      });
    };
    return {
      read: (done) => {
        const spooled = pages[next++];
        if (spooled === undefined) readLog(done);
        else cancelRead = this.#runtime.clock.after(0, () => this.#readBack(spooled, done));
      },
      close: () => cancelRead?.(),
    };
  }

  /** Stops keeping updates for a shard, once its checkpoint is stored. */
  drop(shard: number): void {
    this.#pages.delete(shard);
    this.#joint.drop(shard);
  }

  /** Close the spool's streams first. */
  close(): void {
    this.#file?.remove();
  }

  #keep(fetched: ReadonlyMap<number, JointPage>): boolean {
    const chunks: Uint8Array[] = [];
    for (const [shard, { after, updates }] of fetched) {
      if (updates.length === 0) continue;
      const lengths = encode(updates.map(({ length }) => length));
      let sizeBytes = 0;
      for (const chunk of [lengths, ...updates]) {
        chunks.push(chunk);
        sizeBytes += chunk.length;
      }
      this.#pages.get(shard)?.push({ after, offset: this.#fileBytes, lengthsBytes: lengths.length, sizeBytes });
      this.#fileBytes += sizeBytes;
    }
    return chunks.length === 0 || this.#onScratch((file) => file.append(chunks));
  }

  #readBack({ after, offset, lengthsBytes, sizeBytes }: Spooled, done: (page: UpdatePage) => void): void {
    let bytes: Uint8Array | undefined;
    this.#onScratch((file) => {
      bytes = file.read(offset, sizeBytes);
    });
    if (bytes !== undefined) done(pageBefore(after, splitUpdates(bytes, lengthsBytes), false));
  }

  #onScratch(use: (file: ScratchFile) => void): boolean {
    try {
      this.#file ??= this.#runtime.scratch.create();
      use(this.#file);
      return true;
    } catch (cause) {
      this.#failed(cause as Error);
      return false;
    }
  }
}

function splitUpdates(bytes: Uint8Array, lengthsBytes: number): Uint8Array[] {
  let end = lengthsBytes;
  return (decode(bytes.subarray(0, lengthsBytes)) as number[]).map((length) => {
    end += length;
    return bytes.subarray(end - length, end);
  });
}

function pageBefore(after: Updates, updates: readonly Uint8Array[], caughtUp: boolean): Updates {
  const { progress, completeBelow } = after;
  return pageOf({ position: () => after.position, progress, completeBelow }, updates, caughtUp);
}

function isSame(a: Position | undefined, b: Position | undefined): boolean {
  return a === undefined || b === undefined ? a === b : Buffer.compare(a, b) === 0;
}
