// Fetches one SQLite file for each shard, all as of the same moment. A marker transaction, which locks every shard,
// fixes that moment. The `SnapshotServer` on a coordinator node builds the files by replaying the log up to the marker.

import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Database } from '../../../client/database.js';
import {
  SNAPSHOT_REPLIES,
  SNAPSHOTS,
  type SnapshotAnswer,
  type SnapshotQuestion,
} from '../../../protocol/snapshot-messages.js';
import type { NodeId } from '../../../runtime/network.js';
import type { ClientRuntime } from '../../../runtime/runtime.js';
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
      for (let offset = 0, more = true; more; ) {
        const answer = await snapshot.ask({ type: 'read', shard, offset });
        if (answer.type !== 'piece') continue;
        appendFileSync(path, answer.bytes);
        offset += answer.bytes.length;
        more = !answer.last;
        job.progress(`Fetching shard ${shard + 1} of ${paths.length}: ${Math.round(offset / 1e6)} MB`);
      }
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
  /**
   * All snapshots share this counter, so that a late answer to an earlier snapshot cannot match a request of this one.
   */
  static #requests = 0;

  constructor(runtime: ClientRuntime, node: NodeId, timeoutMs: number) {
    this.marker = `snapshot ${runtime.random.token()}`;
    this.#runtime = runtime;
    this.#node = node;
    this.#deadlineMs = runtime.clock.nowMs() + timeoutMs;
  }

  /** Repeats the question for as long as the server answers that it is still waiting. */
  async ask(question: SnapshotQuestion): Promise<SnapshotAnswer> {
    while (this.#runtime.clock.nowMs() < this.#deadlineMs) {
      const answer = await this.#exchange(question);
      if (answer.type === 'failed') throw new SprintError(answer.code, answer.message);
      if (answer.type !== 'waiting') return answer;
      await sleep(POLL_MS);
    }
    throw new SprintError(
      'TIMEOUT',
      'The copy was not ready in time. Check "sprintdb status", end transactions that stay open, or raise --timeout.',
    );
  }

  close(): void {
    this.#send(++SnapshotClient.#requests, { type: 'discard' });
  }

  #exchange(question: SnapshotQuestion): Promise<SnapshotAnswer> {
    const { network, clock } = this.#runtime;
    const request = ++SnapshotClient.#requests;
    return new Promise((resolve) => {
      let resends = 0;
      const finish = (answer: SnapshotAnswer): void => {
        stopListening();
        stopResending();
        resolve(answer);
      };
      const stopListening = network.listen(SNAPSHOT_REPLIES, (_, reply) => {
        if (reply.request === request) finish(reply.answer);
      });
      const stopResending = clock.every(RESEND_MS, () => {
        if (++resends <= MAX_RESENDS) this.#send(request, question);
        else finish({ type: 'failed', code: 'CONFLICT', message: `${this.#node} stopped answering.` });
      });
      this.#send(request, question);
    });
  }

  #send(request: number, question: SnapshotQuestion): void {
    this.#runtime.network.send(this.#node, SNAPSHOTS, { request, marker: this.marker, question });
  }
}
