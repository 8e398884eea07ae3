// The workload of the paper's micro-benchmark. Each transaction writes one row of a given size on each of its shards.
// Every client has rows of its own, so transactions never conflict.

import { randomBytes } from 'node:crypto';
import type { Database } from 'sprintdb';
import { type Load, type Measurement, runClosedLoop } from '../src/tools/harness/closed-loop.js';

const SET_UP = `CREATE TABLE microbench (id INTEGER PRIMARY KEY, writes INTEGER NOT NULL DEFAULT 0, payload BLOB);
  PARTITION TABLE microbench ON (id)`;
const WRITE = 'UPDATE microbench SET writes = writes + 1, payload = ? WHERE id = ?';

export interface Shape {
  readonly bytes: number;
  /** The number of shards that one transaction writes to. */
  readonly participants: number;
}

export interface WriteLoad extends Load {
  /** The shards that the clients share out among themselves. The default is all. */
  readonly busyShards?: readonly number[];
  /** `shard` is the transaction's first participant. */
  readonly onCommit?: (shard: number, latencyMs: number) => void;
}

export class WriteWorkload {
  readonly #db: Database;
  /** For each shard, the ids of its rows. */
  readonly #ids: number[][];
  #lastId = 0;
  #acknowledged = 0;

  private constructor(db: Database, shards: number) {
    this.#db = db;
    this.#ids = Array.from({ length: shards }, () => []);
  }

  static async create(db: Database): Promise<WriteWorkload> {
    await db.exec(SET_UP);
    return new WriteWorkload(db, (await db.status()).shards.length);
  }

  async run({ bytes, participants }: Shape, load: WriteLoad): Promise<Measurement> {
    await this.#addRowsFor(load.clients);
    // Only changed columns reach the log, so each write must differ from the row's previous value.
    const fresh = randomBytes(bytes);
    const payloads = [fresh, fresh.map((byte) => ~byte)] as const;
    const { busyShards = [...this.#ids.keys()], onCommit } = load;
    return runClosedLoop(load, (client) => {
      const first = busyShards[client % busyShards.length] ?? 0;
      const shards = Array.from({ length: participants }, (_, offset) => (first + offset) % this.#ids.length);
      const ids = shards.flatMap((shard) => this.#ids[shard]?.[client] ?? []);
      let written = 0;
      return async () => {
        const sentMs = performance.now();
        await this.#write(ids, payloads[written++ % 2 === 0 ? 0 : 1]);
        this.#acknowledged += participants;
        onCommit?.(first, performance.now() - sentMs);
        return 'write';
      };
    });
  }

  /** Throws unless the rows have counted exactly the writes that were acknowledged. */
  async verify(): Promise<void> {
    const { rows } = await this.#db.query<{ stored: number }>('SELECT total(writes) AS stored FROM microbench');
    if (rows[0]?.stored !== this.#acknowledged) {
      throw new Error(`${this.#acknowledged} writes were acknowledged, but ${rows[0]?.stored} are stored.`);
    }
  }

  async #write(ids: readonly number[], payload: Uint8Array): Promise<unknown> {
    if (ids.length === 1) return this.#db.query(WRITE, [payload, ...ids]);
    const tx = await this.#db.begin();
    await Promise.all(ids.map((id) => tx.query(WRITE, [payload, id])));
    return tx.commit();
  }

  async #addRowsFor(clients: number): Promise<void> {
    const added: number[] = [];
    while (this.#ids.some((ids) => ids.length < clients)) {
      added.push(++this.#lastId);
      this.#ids[await this.#db.locate('microbench', this.#lastId)]?.push(this.#lastId);
    }
    while (added.length > 0) {
      const ids = added.splice(0, 500);
      await this.#db.query(`INSERT INTO microbench (id) VALUES ${ids.map(() => '(?)').join(', ')}`, ids);
    }
  }
}
