// A coordinator node's view of the cluster. The directory server tells clients which node serves each shard, and runs
// the supervisor while this node is the leader.

import type { LeaderOracle } from '../../consensus/consensus.js';
import { type ClusterStatus, DIRECTORY, DIRECTORY_REPLIES, isServed } from '../../protocol/directory-messages.js';
import type { ClusterView } from '../../resource-manager/recovery/cluster-view.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { Resharder } from '../../transaction-manager/reshard/resharder.js';
import type { Topology } from '../topology.js';
import { type HostedCopy, NodeRegistry } from './node-registry.js';
import { serverAmong } from './shard-plan.js';
import { Supervisor } from './supervisor.js';

const MAX_WAITING_CLIENTS = 4096;

export interface DirectoryOptions {
  /** Whether a shard's server also keeps its read copy, as in an embedded database. */
  readonly isOwnStandby: boolean;
  /** Only in log group 0. The other groups need the view for their checkpoints. */
  readonly maySupervise: boolean;
  /** Why the log has fallen back to classic rounds, if it has. */
  fallback(): string | undefined;
}

export class DirectoryServer implements ClusterView {
  readonly #runtime: Runtime;
  readonly #topology: Topology;
  readonly #oracle: LeaderOracle;
  readonly #standbyStage: HostedCopy['stage'];
  readonly #fallback: DirectoryOptions['fallback'];
  readonly #maySupervise: boolean;
  readonly #registry: NodeRegistry;
  readonly #cancels: readonly Cancel[];
  /**
   * Each client's status request that was answered while a shard had no server. It is answered again once every shard
   * has one.
   */
  readonly #waiting = new Map<NodeId, number>();
  #supervisor: Supervisor | undefined;
  #resharder: Resharder | undefined;

  constructor(
    runtime: Runtime,
    topology: Topology,
    oracle: LeaderOracle,
    { isOwnStandby, maySupervise, fallback }: DirectoryOptions,
  ) {
    this.#maySupervise = maySupervise;
    this.#fallback = fallback;
    this.#standbyStage = isOwnStandby ? 'serving' : 'ready';
    this.#runtime = runtime;
    this.#topology = topology;
    this.#oracle = oracle;
    this.#registry = new NodeRegistry(runtime, topology, (reporter) => this.#onRegistryChange(reporter));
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
    return this.#copiesByShard.every(serverAmong);
  }

  get incarnations(): number {
    return this.#registry.shards.reduce((sum, shard) => sum + this.#registry.incarnationOf(shard), 0);
  }

  get hosts(): NodeId[] {
    return this.#registry.hosts;
  }

  serverOf(shard: number): NodeId | undefined {
    return serverAmong(this.#registry.copiesOf(shard))?.node;
  }

  isLoadingBelow(shard: number, progress: number): boolean {
    return this.#registry
      .copiesOf(shard)
      .some((copy) => (copy.stage === 'loading' || copy.stage === 'starting') && (copy.progress ?? 0) < progress);
  }

  close(): void {
    for (const cancel of this.#cancels) cancel();
    this.#registry.close();
    this.#stopReshard();
  }

  get #copiesByShard(): HostedCopy[][] {
    return this.#registry.shards.map((shard) => this.#registry.copiesOf(shard));
  }

  #onStatus(client: NodeId, request: number): void {
    const status = this.#status();
    this.#runtime.network.send(client, DIRECTORY_REPLIES, { type: 'status', request, status });
    if (!isServed(status) && this.#waiting.size < MAX_WAITING_CLIENTS) this.#waiting.set(client, request);
  }

  #onRegistryChange(reporter: NodeId | undefined): void {
    this.#supervisor?.review(reporter);
    this.#superviseReshard();
    if (this.#waiting.size === 0) return;
    const status = this.#status();
    if (!isServed(status)) return;
    for (const [client, request] of this.#waiting) {
      this.#runtime.network.send(client, DIRECTORY_REPLIES, { type: 'status', request, status });
    }
    this.#waiting.clear();
  }

  #onLeaderChange(): void {
    if (!this.#maySupervise || this.#oracle.leader !== this.#runtime.network.self) this.#supervisor = undefined;
    else this.#supervisor ??= new Supervisor(this.#runtime, this.#topology, this.#registry);
    this.#superviseReshard();
  }

  /** The leader carries a reshard out, so that it depends on no client. */
  #superviseReshard(): void {
    const isWanted = this.#supervisor !== undefined && this.#registry.layout.reshard !== undefined;
    if (isWanted) this.#resharder ??= new Resharder(this.#runtime, this.#topology);
    else this.#stopReshard();
  }

  #stopReshard(): void {
    this.#resharder?.close();
    this.#resharder = undefined;
  }

  #status(): ClusterStatus {
    const registry = this.#registry;
    const { shards, reshard } = registry.layout;
    const fallback = this.#fallback();
    const all = registry.shards.map((id) => {
      const copies = registry.copiesOf(id);
      return {
        id,
        node: serverAmong(copies)?.node ?? null,
        incarnation: registry.incarnationOf(id),
        standbys: copies.filter(({ stage }) => stage === this.#standbyStage).map(({ node }) => node),
      };
    });
    return {
      termination: this.#topology.termination,
      rounds: this.#topology.rounds ?? 'classic',
      ...(this.#topology.multicast && { multicast: this.#topology.multicast }),
      ...(fallback !== undefined && { fallback }),
      leader: this.#oracle.leader ?? null,
      nodes: registry.nodes.map((name) => {
        const hosting = registry.reportOf(name)?.hosting;
        return { name, up: hosting !== undefined, ...(hosting === 'drained' && { drained: true as const }) };
      }),
      shards: all.slice(0, shards),
      ...(all.length > shards && { retired: all.slice(shards) }),
      ...(reshard && { reshard }),
      ...(this.#topology.standbys > 0 && { wantedStandbys: this.#topology.standbys }),
      ...(registry.deployment && { procedures: registry.deployment.version }),
    };
  }
}
