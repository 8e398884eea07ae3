// Fetches one SQLite file for each shard, all as of one cut. The `SnapshotServer` on a coordinator node builds the
// files by replaying the log up to that cut.

import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Database } from '../../../client/database.js';
import {
  SNAPSHOT_REPLIES,
  SNAPSHOT_TRANSFERS,
  SNAPSHOTS,
  type SnapshotAnswer,
  type SnapshotQuestion,
} from '../../../protocol/snapshot-messages.js';
import { FileTransfer, type Manifest } from '../../../runtime/file-transfer.js';
import type { NodeId } from '../../../runtime/network.js';
import { Requests } from '../../../runtime/requests.js';
import { Retrier } from '../../../runtime/retrier.js';
import type { Cancel, ClientRuntime } from '../../../runtime/runtime.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import { sleep } from '../../../runtime/timers.js';
import type { Catalog } from '../../../sql/catalog/catalog.js';
import { unfinishedError, unfinishedLoadIn } from '../../../sql/catalog/unfinished-load.js';
import { catalogInFile } from '../catalog.js';
import type { Job } from '../job.js';

const ATTEMPTS = 4;
const POLL_MS = 10;
const RESEND_MS = 1000;
const MAX_RESENDS = 15;
const CUT_RETRY_MS = 250;

export interface SnapshotFiles {
  /** The catalog at the cut. */
  readonly catalog: Catalog;
  /** One file for each of the catalog's shards, in their order. */
  readonly paths: string[];
}

export async function fetchSnapshot(database: Database, folder: string, job: Job): Promise<SnapshotFiles> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await attemptSnapshot(database, folder, job);
    } catch (error) {
      if (!(error instanceof SprintError) || error.code !== 'CONFLICT' || attempt === ATTEMPTS) throw error;
      job.note(`Starting again. ${error.message}`);
    }
  }
}

async function attemptSnapshot(database: Database, folder: string, job: Job): Promise<SnapshotFiles> {
  const { runtime, topology } = Database.connectionOf(database);
  const { leader, nodes, shards } = await database.status();
  // Prefer a coordinator that is not the leader, because the leader is the busiest.
  const idle = nodes.find(({ name, up }) => up && name !== leader && topology.coordinators.includes(name));
  const snapshot = new SnapshotClient(runtime, idle?.name ?? leader ?? '', job.timeoutMs);
  try {
    job.progress('Copying the shards from the log');
    const cut = await makeCut(database, snapshot, shards.length, job);
    const fetch = async (shard: number): Promise<string> => {
      const path = join(folder, `shard-${shard}`);
      writeFileSync(path, '', { mode: 0o600 });
      let fetchedBytes = 0;
      await snapshot.download(shard, cut, (chunk) => {
        appendFileSync(path, chunk);
        fetchedBytes += chunk.length;
        job.progress(`Fetching shard ${shard + 1} of ${shards.length}: ${Math.round(fetchedBytes / 1e6)} MB`);
      });
      return path;
    };
    const first = await fetch(0);
    const catalog = catalogInFile(first);
    if (unfinishedLoadIn(catalog)) throw unfinishedError('MISUSE', 'The database cannot be copied');
    if (catalog.shards > shards.length) throw new SprintError('CONFLICT', RESHARDED);
    const paths = [first];
    while (paths.length < catalog.shards) paths.push(await fetch(paths.length));
    return { catalog, paths };
  } finally {
    snapshot.close();
  }
}

const RESHARDED = 'The number of shards has changed.';

async function makeCut(database: Database, snapshot: SnapshotClient, shards: number, job: Job): Promise<string> {
  const { random } = Database.connectionOf(database).runtime;
  const { cuts } = Database.managerOf(database).client;
  for (;;) {
    const reader = random.token();
    await snapshot.ask({ type: 'follow', reader, shards });
    const status = await database.status();
    if (status.shards.length !== shards) throw new SprintError('CONFLICT', RESHARDED);
    const cut = status.leader === null ? undefined : await cuts.cut(status.leader, reader, shards);
    if (cut !== undefined) return cut;
    job.progress('Waiting for every shard to be served');
    await sleep(CUT_RETRY_MS);
  }
}

class SnapshotClient {
  readonly #name: string;
  readonly #runtime: ClientRuntime;
  readonly #node: NodeId;
  readonly #deadlineMs: number;
  readonly #retrier: Retrier;
  readonly #requests: Requests<NodeId, SnapshotAnswer>;
  readonly #transfer: FileTransfer;
  readonly #stopListening: Cancel;

  constructor(runtime: ClientRuntime, node: NodeId, timeoutMs: number) {
    this.#name = runtime.random.token();
    this.#runtime = runtime;
    this.#node = node;
    this.#deadlineMs = runtime.clock.nowMs() + timeoutMs;
    this.#retrier = new Retrier(runtime.clock);
    this.#requests = new Requests(this.#retrier, runtime.random);
    this.#transfer = new FileTransfer(runtime, this.#retrier, SNAPSHOT_TRANSFERS, 'client');
    this.#stopListening = runtime.network.listen(SNAPSHOT_REPLIES, (from, { request, answer }) =>
      this.#requests.deliver(request, from, answer),
    );
  }

  /** Repeats the question for as long as the server answers that it is still waiting. */
  async ask(question: SnapshotQuestion): Promise<SnapshotAnswer> {
    for (;;) {
      this.#checkDeadline();
      const answer = await this.#exchange(question);
      if (answer.type === 'failed') throw new SprintError(answer.code, answer.message);
      if (answer.type !== 'waiting') return answer;
      await sleep(POLL_MS);
    }
  }

  /** Waits until the shard's file is ready, and passes its chunks to `write` in order. */
  async download(shard: number, cut: string, write: (chunk: Uint8Array) => void): Promise<void> {
    const answer = await this.ask({ type: 'describe', shard, cut });
    if (answer.type === 'file' && (await this.#pull(answer.manifest, write))) return;
    // If the server knows why the download failed, this throws the reason.
    await this.ask({ type: 'describe', shard, cut });
    throw new SprintError('CONFLICT', `${this.#node} did not deliver an intact copy of shard ${shard}.`);
  }

  close(): void {
    this.#send(this.#requests.newId(), { type: 'discard' });
    this.#stopListening();
    this.#transfer.close();
    this.#retrier.close();
  }

  #checkDeadline(): void {
    if (this.#runtime.clock.nowMs() < this.#deadlineMs) return;
    throw new SprintError('TIMEOUT', 'The copy was not ready in time. Check "sprintdb status", or raise --timeout.');
  }

  /** Resolves to whether the whole file arrived. */
  #pull(manifest: Manifest, write: (chunk: Uint8Array) => void): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const writeChunk = (chunk: Uint8Array, next: () => void): void => {
        try {
          this.#checkDeadline();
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

  #exchange(question: SnapshotQuestion): Promise<SnapshotAnswer> {
    return new Promise((resolve) => {
      let sends = 0;
      const finish = (answer: SnapshotAnswer): void => {
        end();
        resolve(answer);
      };
      const end = this.#requests.start(
        (request) => {
          if (sends++ <= MAX_RESENDS) this.#send(request, question);
          else finish({ type: 'failed', code: 'CONFLICT', message: `${this.#node} stopped answering.` });
        },
        (_from, answer) => finish(answer),
        RESEND_MS,
      );
    });
  }

  #send(request: number, question: SnapshotQuestion): void {
    this.#runtime.network.send(this.#node, SNAPSHOTS, { request, snapshot: this.#name, question });
  }
}
