// What a scenario works with: clusters and commands whose memory is watched, and a stopwatch.

import assert from 'node:assert/strict';
import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { once } from 'node:events';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { connect, type Database } from '../../src/client/index.js';
import { figure, sum } from '../../src/tools/harness/figures.js';
import {
  type PrivateCluster,
  type PrivateClusterOptions,
  startPrivateCluster,
} from '../../src/tools/local-cluster/private-cluster.js';

export const MEGABYTE = 2 ** 20;

/** For calls that are meant to wait their turn, however long the queue. */
export const PATIENT = { timeoutMs: 3_600_000 };

const COMMAND_LINE = fileURLToPath(new URL('../../src/cli/main.js', import.meta.url));

/** Throws on a miss, and otherwise says in a few words how it ended. */
export type Scenario = (trial: Trial) => Promise<string>;

/** What the application tells its watcher. */
export type Notice =
  | { readonly type: 'started'; readonly name: string; readonly pid: number }
  | { readonly type: 'holds'; readonly name: string; readonly dataBytes: number }
  | { readonly type: 'passed'; readonly note: string; readonly seconds: number }
  | { readonly type: 'failed'; readonly reason: string };

export function notify(notice: Notice): void {
  process.send?.(notice);
}

export interface Connected {
  readonly cluster: PrivateCluster;
  readonly db: Database;
}

export class Trial {
  /** Multiplies the number of requests. */
  readonly scale: number;
  /** The time of the steps that were timed. */
  seconds = 0;
  #connected: Connected | undefined;

  constructor(scale: number) {
    this.scale = scale;
  }

  /** Starts the scenario's cluster: three log nodes, two data nodes and four shards, unless told otherwise. */
  async cluster(options: PrivateClusterOptions = {}): Promise<Connected> {
    const cluster = await startPrivateCluster({ dataNodes: 2, ...options });
    for (const [name, pid] of Object.entries(cluster.pids)) notify({ type: 'started', name, pid });
    this.#connected = { cluster, db: await connect(cluster.configPath) };
    return this.#connected;
  }

  /** A place for a file or a folder, which the watcher removes. */
  path(name: string): string {
    return join(tmpdir(), name);
  }

  /** Starts `sprintdb`. The watcher knows the process by the name of the command. */
  start(command: string, ...args: string[]): ChildProcessByStdio<null, Readable, Readable> {
    const child = spawn(process.execPath, [COMMAND_LINE, command, ...args], { stdio: ['ignore', 'pipe', 'pipe'] });
    if (child.pid !== undefined) notify({ type: 'started', name: command, pid: child.pid });
    return child;
  }

  /** Runs `sprintdb` to its end, which must be a success. Gives the number of lines that it printed. */
  async run(command: string, ...args: string[]): Promise<number> {
    const child = this.start(command, ...args);
    let lines = 0;
    child.stdout.on('data', (bytes: Buffer) => {
      for (let at = bytes.indexOf('\n'); at >= 0; at = bytes.indexOf('\n', at + 1)) lines++;
    });
    const [errors, [code]] = await Promise.all([text(child.stderr), once(child, 'close')]);
    assert.equal(code, 0, `sprintdb ${command} failed: ${errors.trim().split('\n').at(-1)}`);
    return lines;
  }

  /** Declares the data of a process that embeds a database. Data nodes report their own. */
  holds(name: string, dataBytes: number): void {
    notify({ type: 'holds', name, dataBytes });
  }

  /** Times a step. It is a miss if the step takes more than `limitSeconds`. */
  async timed<Result>(step: () => Promise<Result>, limitSeconds = Number.POSITIVE_INFINITY): Promise<Result> {
    const startMs = performance.now();
    const result = await step();
    const seconds = (performance.now() - startMs) / 1000;
    this.seconds += seconds;
    assert.ok(seconds <= limitSeconds, `It took ${figure(seconds)} s, and may take ${limitSeconds} s.`);
    return result;
  }

  /** No node has died, and every shard commits. */
  async checkServing(): Promise<void> {
    if (this.#connected === undefined) return;
    const { cluster, db } = this.#connected;
    assert.equal(cluster.deaths.length, 0, cluster.deaths.join(' '));
    for (const [name, { meter }] of Object.entries(await cluster.usage())) {
      this.holds(name, sum(Object.values(meter.gauges.shard_memory_bytes ?? {})));
    }
    await db.exec('CREATE TABLE probe (id INTEGER PRIMARY KEY); PARTITION TABLE probe ON (id)');
    await db.exec('INSERT INTO probe VALUES (1), (2), (3), (4), (5), (6), (7), (8)');
    assert.deepEqual((await db.query('SELECT sum(id) AS total FROM probe')).rows, [{ total: 36 }]);
  }
}
