// Fetches one SQLite file for each shard, all as of one cut. The `SnapshotServer` on a coordinator node builds the
// files by replaying the log up to that cut.

import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { ClusterStatus } from '../protocol/directory-messages.js';
import {
  SNAPSHOT_REPLIES,
  SNAPSHOT_TRANSFERS,
  SNAPSHOTS,
  type SnapshotAnswer,
  type SnapshotQuestion,
} from '../protocol/snapshot-messages.js';
import { FileTransfer, type Manifest } from '../runtime/file-transfer.js';
import type { NodeId } from '../runtime/network.js';
import type { Clock } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import { sleep } from '../runtime/timers.js';
import { unfinishedError, unfinishedLoadIn } from '../sql/catalog/unfinished-load.js';
import { checkCancelled, checkLimits, type Job } from './job.js';
import { catalogInFile, type ShardSet } from './merge.js';
import { Questions } from './questions.js';
import type { Source } from './source.js';

const ATTEMPTS = 4;
const RESEND_MS = 1000;
const PATIENCE_MS = 15_000;
const STATUS_TIMEOUT_MS = 30_000;
const CUT_RETRY_MS = 250;
const TURN_POLL_MS = 20;
const RESHARDED = 'The number of shards has changed.';

/** The copies of one client take turns, since a service has only one listener. */
const fetching = new WeakSet<Source['runtime']>();

export function shardPath(folder: string, shard: number): string {
  return join(folder, `shard-${shard}`);
}

export async function fetchShards(source: Source, folder: string, job: Job): Promise<ShardSet> {
  const { runtime } = source;
  const deadlineMs = runtime.clock.nowMs() + job.timeoutMs;
  for (; fetching.has(runtime); await sleep(TURN_POLL_MS)) checkLimits(job, runtime.clock, deadlineMs);
  fetching.add(runtime);
  return fetchWithRetries(source, folder, job).finally(() => fetching.delete(runtime));
}

async function fetchWithRetries(source: Source, folder: string, job: Job): Promise<ShardSet> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await attemptFetch(source, folder, job);
    } catch (error) {
      checkCancelled(job);
      if (!(error instanceof SprintError) || error.code !== 'CONFLICT' || attempt === ATTEMPTS) throw error;
      job.note(`Starting again. ${error.message}`);
    }
  }
}

async function attemptFetch(source: Source, folder: string, job: Job): Promise<ShardSet> {
  const status = await statusOf(source, job);
  const files = new ShardFiles(source, status, status.shards.length, job);
  try {
    job.progress('Copying the shards from the log');
    const cut = await makeCut(source, files, job);
    const first = await files.fetch(0, cut, folder);
    const catalog = catalogInFile(first);
    if (unfinishedLoadIn(catalog)) throw unfinishedError('MISUSE', 'The database cannot be copied');
    if (catalog.shards > files.shards) throw new SprintError('CONFLICT', RESHARDED);
    const paths = [first];
    while (paths.length < catalog.shards) paths.push(await files.fetch(paths.length, cut, folder));
    return { catalog, paths };
  } finally {
    files.close();
  }
}

async function makeCut(source: Source, files: ShardFiles, job: Job): Promise<string> {
  for (; ; await sleep(CUT_RETRY_MS)) {
    const reader = source.runtime.random.token();
    await files.expect(reader);
    const { leader, shards } = await statusOf(source, job);
    if (shards.length > files.shards) throw new SprintError('CONFLICT', RESHARDED);
    const cut = leader === null ? undefined : await source.client.cuts.cut(leader, reader, files.shards);
    if (cut !== undefined) return cut;
    job.progress('Waiting for every shard to be served');
  }
}

function statusOf({ client }: Source, { timeoutMs, signal }: Job): Promise<ClusterStatus> {
  return client.directory.status(Math.min(timeoutMs, STATUS_TIMEOUT_MS), undefined, signal);
}

/** The files of the shards below a number, which a coordinator node is making. */
export class ShardFiles {
  readonly shards: number;
  readonly #node: NodeId;
  readonly #job: Job;
  readonly #clock: Clock;
  readonly #deadlineMs: number;
  readonly #questions: Questions<SnapshotQuestion, SnapshotAnswer>;
  readonly #transfer: FileTransfer;

  constructor({ runtime, topology }: Source, { leader, nodes }: ClusterStatus, shards: number, job: Job) {
    // Prefer a coordinator that is not the leader, because the leader is the busiest.
    const idle = nodes.find(({ name, up }) => up && name !== leader && topology.coordinators.includes(name));
    const node = idle?.name ?? leader ?? '';
    const snapshot = runtime.random.token();
    const send = (request: number, question: SnapshotQuestion): void =>
      runtime.network.send(node, SNAPSHOTS, { request, snapshot, question });
    this.shards = shards;
    this.#node = node;
    this.#job = job;
    this.#clock = runtime.clock;
    this.#deadlineMs = runtime.clock.nowMs() + job.timeoutMs;
    this.#questions = new Questions(runtime, { node, patienceMs: PATIENCE_MS, replies: SNAPSHOT_REPLIES, send }, job);
    this.#transfer = new FileTransfer(runtime, this.#questions.retrier, SNAPSHOT_TRANSFERS, 'client');
  }

  /** Waits until the files have caught up with the log. They will end at the reader's cut, which may then be asked for. */
  async expect(reader: string): Promise<void> {
    await this.#questions.ask({ type: 'follow', reader, shards: this.shards }, this.#deadlineMs);
  }

  /** Waits until the shard's file is ready, writes it into the folder, and returns its path. */
  async fetch(shard: number, cut: string, folder: string): Promise<string> {
    const describe = (): Promise<SnapshotAnswer> =>
      this.#questions.ask({ type: 'describe', shard, cut }, this.#deadlineMs);
    const path = shardPath(folder, shard);
    let fetchedBytes = 0;
    const write = (chunk: Uint8Array): void => {
      appendFileSync(path, chunk);
      fetchedBytes += chunk.length;
      this.#job.progress(`Fetching shard ${shard + 1} of ${this.shards}: ${Math.round(fetchedBytes / 1e6)} MB`);
    };
    writeFileSync(path, '', { mode: 0o600 });
    const answer = await describe();
    if (answer.type === 'file' && (await this.#pull(answer.manifest, write))) return path;
    // If the server knows why the download failed, this throws the reason.
    await describe();
    throw new SprintError('CONFLICT', `${this.#node} did not deliver an intact copy of shard ${shard}.`);
  }

  close(): void {
    this.#transfer.close();
    this.#questions.close({ type: 'discard' });
  }

  /** Resolves to whether the whole file arrived. */
  #pull(manifest: Manifest, write: (chunk: Uint8Array) => void): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const writeChunk = (chunk: Uint8Array, next: () => void): void => {
        try {
          checkLimits(this.#job, this.#clock, this.#deadlineMs);
          write(chunk);
        } catch (error) {
          // This runs in a message handler, where an exception would end the process.
          return reject(error);
        }
        next();
      };
      const sources = [{ node: this.#node, side: 'store' as const }];
      this.#transfer.download(manifest, sources, { write: writeChunk, end: resolve }, RESEND_MS);
    });
  }
}
