// A private cluster with so many megabytes of rows, and the ways of watching it that the sections share.

import { setTimeout as sleep } from 'node:timers/promises';
import { connect, type Database } from '../../../src/client/index.js';
import { nodeOf } from '../../../src/cluster/config/config.js';
import { sum } from '../../../src/tools/harness/figures.js';
import { folderBytes } from '../../../src/tools/harness/folder-bytes.js';
import { update } from '../../../src/tools/harness/progress.js';
import type { Defer } from '../../../src/tools/harness/scoped.js';
import {
  type PrivateCluster,
  type PrivateClusterOptions,
  startPrivateCluster,
} from '../../../src/tools/local-cluster/private-cluster.js';
import { BODY_BYTES, BUCKET_ROWS, SCHEMA } from './procedures.js';

export const MEGABYTE = 1_000_000;

const BUCKETS_PER_MEGABYTE = MEGABYTE / (BODY_BYTES * BUCKET_ROWS);
const WRITERS = 8;
const TIMEOUT_MS = 600_000;

export class Rig {
  readonly cluster: PrivateCluster;
  readonly db: Database;
  readonly #buckets: number;
  #acknowledged = 0;

  private constructor(cluster: PrivateCluster, db: Database, megabytes: number) {
    this.cluster = cluster;
    this.db = db;
    this.#buckets = megabytes * BUCKETS_PER_MEGABYTE;
  }

  static async start(defer: Defer, megabytes: number, options: PrivateClusterOptions): Promise<Rig> {
    const procedures = new URL('./procedures.js', import.meta.url).href;
    const cluster = await startPrivateCluster({ dataNodes: 2, ...options, procedures });
    defer(() => cluster.stop());
    const db = await connect(cluster.configPath, { timeoutMs: TIMEOUT_MS });
    defer(() => db.close());
    await db.exec(SCHEMA);
    const rig = new Rig(cluster, db, megabytes);
    await rig.#write('fill', megabytes);
    return rig;
  }

  /** Overwrites rows as fast as the cluster allows. */
  async rewrite(megabytes: number): Promise<void> {
    this.#acknowledged += await this.#write('rewrite', megabytes);
  }

  /** The longest that any of a few steady writers waited for one commit, while `event` happened. */
  async longestPauseMs(event: () => Promise<unknown>): Promise<number> {
    let longestMs = 0;
    let running = true;
    const writers = Array.from({ length: WRITERS }, async (_, bucket) => {
      while (running) {
        const startMs = performance.now();
        await this.touch(bucket);
        longestMs = Math.max(longestMs, performance.now() - startMs);
        await sleep(10);
      }
    });
    await sleep(500);
    longestMs = 0;
    await event();
    await sleep(500);
    running = false;
    await Promise.all(writers);
    return longestMs;
  }

  async touch(bucket: number): Promise<void> {
    await this.db.call('touch', bucket);
    this.#acknowledged++;
  }

  /** Kills the nodes, and times their return up to a commit on every shard. */
  async restartSeconds(nodes: readonly string[]): Promise<number> {
    await Promise.all(nodes.map((node) => this.cluster.kill(node)));
    const startMs = performance.now();
    await Promise.all(nodes.map((node) => this.cluster.start(node)));
    await this.touchEveryShard();
    return (performance.now() - startMs) / 1000;
  }

  async touchEveryShard(): Promise<void> {
    await Promise.all(Array.from({ length: this.cluster.config.topology.shards }, (_, bucket) => this.touch(bucket)));
  }

  /** Waits until every node is ready, and no checkpoint or copy keeps one busy. */
  async settle(): Promise<void> {
    await this.cluster.ready();
    const cpuMs = async (): Promise<number> => sum(Object.values(await this.cluster.usage()).map((node) => node.cpuMs));
    for (let before = Number.NEGATIVE_INFINITY, now = await cpuMs(); now - before > 200; now = await cpuMs()) {
      before = now;
      await sleep(1000);
    }
  }

  async leader(): Promise<string> {
    for (;;) {
      const { leader } = await this.db.status();
      if (leader) return leader;
    }
  }

  async hostOf(shard: number): Promise<string> {
    for (;;) {
      const node = (await this.db.status()).shards[shard]?.node;
      if (node) return node;
    }
  }

  async gauge(node: string, name: string): Promise<number> {
    return sum(Object.values((await this.cluster.usage())[node]?.meter.gauges[name] ?? {}));
  }

  diskBytes(node: string): number {
    return folderBytes(nodeOf(this.cluster.config, node).folder);
  }

  /** A figure counts only if no row and no commit was lost or doubled on the way to it. */
  async check(): Promise<void> {
    const [items, tallies] = await this.db.batch([
      'SELECT count(*) AS n FROM item',
      'SELECT sum(count) AS n FROM tally',
    ]);
    const found = `${items?.rows[0]?.n} rows and ${tallies?.rows[0]?.n} commits`;
    const expected = `${this.#buckets * BUCKET_ROWS} rows and ${this.#acknowledged} commits`;
    if (found !== expected) throw new Error(`The database holds ${found}, not ${expected}.`);
    if (this.cluster.deaths.length > 0) throw new Error(this.cluster.deaths.join('\n'));
  }

  async #write(procedure: 'fill' | 'rewrite', megabytes: number): Promise<number> {
    const calls = Math.round(megabytes * BUCKETS_PER_MEGABYTE);
    let next = 0;
    const writer = async (): Promise<void> => {
      while (next < calls) {
        update(`Writing: ${Math.round(next / BUCKETS_PER_MEGABYTE)} of ${megabytes} MB`);
        await this.db.call(procedure, next++ % this.#buckets);
      }
    };
    await Promise.all(Array.from({ length: WRITERS }, writer));
    return calls;
  }
}
