// Runs a read on the standbys, if they can serve it. A snapshot that loses a standby runs again. When none can be had
// in good time, the caller reads under locks instead, which gives the same answer.

import type { ClusterStatus } from '../../protocol/directory-messages.js';
import type { ConnectionState } from '../../query/connection-state.js';
import type { NodeId } from '../../runtime/network.js';
import type { ClientRuntime } from '../../runtime/runtime.js';
import { Attempt, runAttempt } from '../interactive/attempt.js';
import type { ClusterClient } from '../requests/cluster-client.js';
import type { RoutingCache } from '../routing-cache.js';
import { type SnapshotOptions, SnapshotTransaction } from './snapshot-transaction.js';
import { StandbyLinks } from './standby-links.js';

const MAX_ATTEMPTS = 3;
/** The standbys' own limit on readers. Further reads take locks. */
const MAX_OPEN = 1024;
/** How long a lone read waits for copies that are loading, lagging or held for others, before it takes locks. */
const LONE_PATIENCE_MS = 2000;
const STATUS_LIFE_MS = 1000;
const STATUS_WAIT_MS = 250;

export interface SnapshotReadOptions {
  readonly state: ConnectionState;
  readonly deadlineMs: number;
  readonly signal?: AbortSignal | undefined;
  /** The application asked for no snapshot, so it must see none of a snapshot's failures. */
  readonly isLone: boolean;
}

export class SnapshotReads {
  readonly #runtime: ClientRuntime;
  readonly #client: ClusterClient;
  readonly #routing: RoutingCache;
  readonly #links: StandbyLinks;
  readonly #isConfigured: boolean;
  /** A recent status in which every shard had a standby. */
  #recent: { readonly status: ClusterStatus; readonly untilMs: number } | undefined;
  #open = 0;

  /** `standbys` is the number in this client's configuration, which may lack the setting. */
  constructor(runtime: ClientRuntime, client: ClusterClient, routing: RoutingCache, standbys: number) {
    this.#runtime = runtime;
    this.#client = client;
    this.#routing = routing;
    this.#links = new StandbyLinks(runtime);
    this.#isConfigured = standbys > 0;
  }

  /** False if there is no sign of standbys, so that a read need not look for them. */
  get arePossible(): boolean {
    return this.#isConfigured || (this.#client.directory.latest?.shards[0]?.standbys.length ?? 0) > 0;
  }

  /** Resolves to undefined if the caller has to run `body` under locks. */
  async run<Result>(
    body: (attempt: Attempt) => Promise<Result>,
    options: SnapshotReadOptions,
  ): Promise<{ value: Result } | undefined> {
    if (!this.arePossible || this.#open >= MAX_OPEN) return undefined;
    this.#open++;
    try {
      return await this.#run(body, options);
    } finally {
      this.#open--;
    }
  }

  close(): void {
    this.#links.close();
  }

  async #run<Result>(
    body: (attempt: Attempt) => Promise<Result>,
    { state, deadlineMs, signal, isLone }: SnapshotReadOptions,
  ): Promise<{ value: Result } | undefined> {
    const { clock, random } = this.#runtime;
    for (let attempts = 0; attempts < MAX_ATTEMPTS; attempts++) {
      // Half of the time is kept for reading under locks.
      const patienceMs = Math.min((deadlineMs - clock.nowMs()) / 2, isLone ? LONE_PATIENCE_MS : Infinity);
      const nodes = patienceMs > 0 ? await this.#chooseNodes(Math.min(patienceMs, STATUS_WAIT_MS)) : undefined;
      if (nodes === undefined || this.#client.failure !== undefined) break;
      const options = { ...nodes, reader: random.token(), deadlineMs, signal };
      const snapshot = new SnapshotTransaction(this.#client, this.#routing, this.#links, options);
      await snapshot.begin(patienceMs);
      const outcome =
        snapshot.error === undefined
          ? await runAttempt(new Attempt(this.#client, this.#routing, state, () => snapshot), body)
          : { error: snapshot.error, conflict: snapshot.error.code === 'CONFLICT' };
      if ('value' in outcome) return outcome;
      if (!outcome.conflict && !(isLone && snapshot.setback === 'overflowed')) throw outcome.error;
      this.#recent = undefined;
      if (snapshot.setback === 'refused' || snapshot.setback === 'overflowed') break;
    }
    return undefined;
  }

  /** All clients choose the same standbys, so that the other standbys need no read copies. */
  async #chooseNodes(waitMs: number): Promise<Pick<SnapshotOptions, 'maker' | 'standbys'> | undefined> {
    const nowMs = this.#runtime.clock.nowMs();
    const recent = this.#recent && nowMs < this.#recent.untilMs ? this.#recent.status : undefined;
    const status = recent ?? (await this.#client.directory.status(waitMs).catch(() => undefined));
    if (status === undefined || status.leader === null) return undefined;
    const standbys: NodeId[] = [];
    // The catalog may be stale. If it has too few shards, the first read finds that out.
    for (const shard of status.shards.slice(0, this.#routing.latest.catalog.shards)) {
      const [standby] = shard.standbys.toSorted();
      if (standby === undefined || shard.node === null) return undefined;
      standbys.push(standby);
    }
    if (recent === undefined) this.#recent = { status, untilMs: nowMs + STATUS_LIFE_MS };
    return { maker: status.leader, standbys };
  }
}
