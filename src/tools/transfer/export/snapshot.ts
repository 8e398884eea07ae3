// Fetches one SQLite file for each shard, all as of the same moment. A marker transaction, which locks every shard,
// fixes that moment. The `SnapshotServer` on a coordinator node builds the files by replaying the log up to the marker.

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
import { unfinishedError, unfinishedLoadIn } from '../../../sql/catalog/unfinished-load.js';
import { catalogIn } from '../catalog.js';
import type { Job } from '../job.js';

const ATTEMPTS = 4;
const POLL_MS = 10;
const RESEND_MS = 1000;
const MAX_RESENDS = 15;
/**
 * While the marker transaction waits for one shard it blocks the others, so its timeout is short. Each retry adds this
 * much to the timeout.
 */
const MARKER_TIMEOUT_STEP_MS = 250;
const MAX_MARKER_TIMEOUT_MS = 2000;

/** Returns the paths of the files, in the order of the shards. */
export async function fetchSnapshot(database: Database, folder: string, job: Job): Promise<string[]> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await attemptSnapshot(database, folder, job);
    } catch (error) {
      if (!(error instanceof SprintError) || error.code !== 'CONFLICT' || attempt === ATTEMPTS) throw error;
      job.note(`Starting again. ${error.message}`);
    }
  }
}

async function attemptSnapshot(database: Database, folder: string, job: Job): Promise<string[]> {
  const { runtime, topology } = Database.connectionOf(database);
  const { leader, nodes } = await database.status();
  // Prefer a coordinator that is not the leader, because the leader is the busiest.
  const idle = nodes.find(({ name, up }) => up && name !== leader && topology.coordinators.includes(name));
  const snapshot = new SnapshotClient(runtime, idle?.name ?? leader ?? '', job.timeoutMs);
  try {
    job.progress('Copying the shards from the log');
    await snapshot.ask({ type: 'follow' });
    await commitMarker(database, snapshot, job);
    const paths = Array.from({ length: topology.shards }, (_, shard) => join(folder, `shard-${shard}`));
    for (const [shard, path] of paths.entries()) {
      writeFileSync(path, '', { mode: 0o600 });
      let fetchedBytes = 0;
      await snapshot.download(shard, (chunk) => {
        appendFileSync(path, chunk);
        fetchedBytes += chunk.length;
        job.progress(`Fetching shard ${shard + 1} of ${paths.length}: ${Math.round(fetchedBytes / 1e6)} MB`);
      });
    }
    return paths;
  } finally {
    snapshot.close();
  }
}

/** Setting `user_version` locks every shard, and puts the statement's text, with the marker in it, into the log. */
async function commitMarker(database: Database, snapshot: SnapshotClient, job: Job): Promise<void> {
  for (
    let timeoutMs = MARKER_TIMEOUT_STEP_MS;
    ;
    timeoutMs = Math.min(timeoutMs + MARKER_TIMEOUT_STEP_MS, MAX_MARKER_TIMEOUT_MS)
  ) {
    try {
      return await database.transaction(
        async (tx) => {
          if (unfinishedLoadIn(await catalogIn(tx))) throw unfinishedError('MISUSE', 'The database cannot be copied');
          const { rows } = await tx.query('PRAGMA user_version');
          await tx.query(`PRAGMA user_version = ${Number(rows[0]?.user_version)} /* ${snapshot.marker} */`);
        },
        { timeoutMs },
      );
    } catch (error) {
      const code = error instanceof SprintError ? error.code : undefined;
      if (code === 'OUTCOME_UNKNOWN') throw new SprintError('CONFLICT', 'The cluster went out of reach.');
      if (code !== 'TIMEOUT' && code !== 'UNAVAILABLE') throw error;
    }
    job.progress('Waiting for every shard to be served, and for older transactions to end');
    await sleep(2 * timeoutMs);
    await snapshot.ask({ type: 'follow' });
  }
}

class SnapshotClient {
  readonly marker: string;
  readonly #runtime: ClientRuntime;
  readonly #node: NodeId;
  readonly #deadlineMs: number;
  readonly #retrier: Retrier;
  readonly #requests: Requests<NodeId, SnapshotAnswer>;
  readonly #transfer: FileTransfer;
  readonly #stopListening: Cancel;

  constructor(runtime: ClientRuntime, node: NodeId, timeoutMs: number) {
    this.marker = `snapshot ${runtime.random.token()}`;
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
  async download(shard: number, write: (chunk: Uint8Array) => void): Promise<void> {
    const answer = await this.ask({ type: 'describe', shard });
    if (answer.type === 'file' && (await this.#pull(answer.manifest, write))) return;
    // If the server knows why the download failed, this throws the reason.
    await this.ask({ type: 'describe', shard });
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
    throw new SprintError(
      'TIMEOUT',
      'The copy was not ready in time. Check "sprintdb status", end transactions that stay open, or raise --timeout.',
    );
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
    this.#runtime.network.send(this.#node, SNAPSHOTS, { request, marker: this.marker, question });
  }
}
