// A coordinator node's view of the cluster. It tells clients where shards are, and runs the supervisor
// while this node leads.

import type { LeaderOracle } from '../../consensus/consensus.js';
import { type ClusterStatus, DIRECTORY, DIRECTORY_REPLIES } from '../../protocol/directory-messages.js';
import type { ClusterView } from '../../resource-manager/recovery/cluster-view.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Topology } from '../topology.js';
import { type Holder, Roster } from './roster.js';
import { serverAmong } from './shard-plan.js';
import { Supervisor } from './supervisor.js';

const MAX_WAITING_CLIENTS = 4096;

export class DirectoryServer implements ClusterView {
  readonly #runtime: Runtime;
  readonly #topology: Topology;
  readonly #oracle: LeaderOracle;
  readonly #roster: Roster;
  readonly #cancels: readonly Cancel[];
  /** Requests that were answered while a shard had no server. They are answered again once all have one. */
  readonly #waiting = new Map<NodeId, number>();
  #supervisor: Supervisor | undefined;

  constructor(runtime: Runtime, topology: Topology, oracle: LeaderOracle) {
    this.#runtime = runtime;
    this.#topology = topology;
    this.#oracle = oracle;
    this.#roster = new Roster(runtime, topology, (reporter) => this.#onRosterChange(reporter));
    this.#cancels = [
      oracle.onChange(() => this.#onLeaderChange()),
      runtime.network.listen(DIRECTORY, (client, message) => {
        if (message.type === 'status') this.#onStatus(client, message.request);
        else this.#supervisor?.relocate(client, message);
      }),
    ];
    this.#onLeaderChange();
  }

  get isServed(): boolean {
    return this.#holdersByShard.every(serverAmong);
  }

  get isLoading(): boolean {
    return this.#holdersByShard.flat().some(({ stage }) => stage === 'loading' || stage === 'starting');
  }

  get hosts(): NodeId[] {
    return this.#roster.hosts;
  }

  close(): void {
    for (const cancel of this.#cancels) cancel();
    this.#roster.close();
  }

  get #holdersByShard(): Holder[][] {
    return Array.from({ length: this.#topology.shards }, (_, shard) => this.#roster.holdersOf(shard));
  }

  #onStatus(client: NodeId, request: number): void {
    const status = this.#status();
    this.#runtime.network.send(client, DIRECTORY_REPLIES, { type: 'status', request, status });
    if (!isServed(status) && this.#waiting.size < MAX_WAITING_CLIENTS) this.#waiting.set(client, request);
  }

  #onRosterChange(reporter: NodeId | undefined): void {
    this.#supervisor?.review(reporter);
    if (this.#waiting.size === 0) return;
    const status = this.#status();
    if (!isServed(status)) return;
    for (const [client, request] of this.#waiting) {
      this.#runtime.network.send(client, DIRECTORY_REPLIES, { type: 'status', request, status });
    }
    this.#waiting.clear();
  }

  #onLeaderChange(): void {
    if (this.#oracle.leader !== this.#runtime.network.self) this.#supervisor = undefined;
    else this.#supervisor ??= new Supervisor(this.#runtime, this.#topology, this.#roster);
  }

  #status(): ClusterStatus {
    const roster = this.#roster;
    return {
      termination: this.#topology.termination,
      leader: this.#oracle.leader ?? null,
      nodes: roster.nodes.map((name) => ({ name, up: roster.reportOf(name) !== undefined })),
      shards: Array.from({ length: this.#topology.shards }, (_, id) => {
        const holders = roster.holdersOf(id);
        return {
          id,
          node: serverAmong(holders)?.node ?? null,
          incarnation: roster.incarnationOf(id),
          standbys: holders.filter(({ stage }) => stage === 'ready').map(({ node }) => node),
        };
      }),
    };
  }
}

function isServed(status: ClusterStatus): boolean {
  return status.shards.every(({ node }) => node !== null);
}
