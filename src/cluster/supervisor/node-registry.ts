// What a coordinator node knows from heartbeats: which nodes are up, and which shards each one holds. Every coordinator
// node keeps a registry, so any of them can tell clients where shards are, and a new supervisor starts with the current
// state.

import { MAX_SHARDS } from '../../log-service/limits.js';
import type { Mark } from '../../runtime/blame.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { type Deployment, laterDeployment } from '../../sql/catalog/catalog.js';
import { allAcceptors, allCoordinators, type Topology } from '../topology.js';
import { AdaptiveTimeout } from './adaptive-timeout.js';
import type { Layout } from './messages.js';
import { HEARTBEAT_PERIOD_MS, HEARTBEATS, type Report, type ShardReport } from './messages.js';

/** A live node's copy of a shard. */
export interface HostedCopy extends ShardReport {
  readonly node: NodeId;
}

interface Member {
  report: Report;
  /** The report's shards, by number. */
  copies: ReadonlyMap<number, HostedCopy>;
  up: boolean;
  reportedAtMs: number;
  /** When the last heartbeat came, from the main thread or the heartbeat thread. */
  heardAtMs: number;
  /** The request that the node's main thread has announced since its last report. */
  running?: Mark | undefined;
  /** The request that the node's heartbeat thread marked in its last heartbeat. */
  suspected?: Mark | undefined;
}

const SILENCE_MS = 2000;
const LONGEST_SILENCE_MS = 6000;
/** A needless failover to a standby costs little, so it is not worth a long wait to avoid one. */
const LONGEST_SILENCE_WITH_STANDBYS_MS = 2500;
/** Longer than the default deadline, so that the request that blocks a node has expired when the shard fails over. */
const STUCK_MS = 45_000;
const LONGEST_STUCK_MS = 30 * 60_000;
const AWAIT_DATA_NODES_MS = 3000;
const MAX_MEMBERS = 1024;
const MAX_CULPRITS = 64;

export class NodeRegistry {
  readonly #runtime: Runtime;
  readonly #topology: Topology;
  readonly #logNodes: readonly NodeId[];
  readonly #changed: (reporter?: NodeId) => void;
  readonly #members = new Map<NodeId, Member>();
  /**
   * The blamed requests, oldest first. The key is the `life` of the process that went down while it ran the request.
   */
  readonly #culprits = new Map<string, Mark>();
  #incarnations: number[] = [];
  #layout: Layout;
  readonly #silenceTimeout: AdaptiveTimeout;
  readonly #stuckTimeout = new AdaptiveTimeout(STUCK_MS, LONGEST_STUCK_MS);
  readonly #cancels: readonly Cancel[];
  /** Counted in ticks. If this node used the clock, it would find all other nodes silent after a pause of its own. */
  #awakeMs = 0;
  #awaitDataNodesUntilMs = 0;
  /** The cluster whose log gave out `#incarnations`. */
  #cluster: string | undefined;
  #deployment: Deployment | undefined;

  /** `changed` runs after every report, naming its sender, and whenever a node goes down. */
  constructor(runtime: Runtime, topology: Topology, changed: (reporter?: NodeId) => void) {
    this.#runtime = runtime;
    this.#topology = topology;
    this.#logNodes = [...allAcceptors(topology), ...allCoordinators(topology)];
    this.#changed = changed;
    this.#silenceTimeout = new AdaptiveTimeout(
      SILENCE_MS,
      topology.standbys > 0 ? LONGEST_SILENCE_WITH_STANDBYS_MS : LONGEST_SILENCE_MS,
    );
    this.#layout = layoutAtCreation(topology);
    this.#cancels = [
      runtime.network.listen(HEARTBEATS, (from, heartbeat) => {
        if (heartbeat.type === 'report') this.#onReport(from, heartbeat);
        else if (heartbeat.type === 'running') this.#onRunning(from, heartbeat.mark);
        else this.#onBusy(heartbeat.node, heartbeat.busyMs, heartbeat.mark);
      }),
      runtime.network.onDisconnect((peer) => this.#markDown(peer, 'disconnected')),
      runtime.clock.every(HEARTBEAT_PERIOD_MS, () => this.#tick()),
    ];
  }

  /** The nodes of the configuration, and any other node while it is up. */
  get nodes(): NodeId[] {
    const up = [...this.#members.keys()].filter((node) => this.reportOf(node));
    return [...new Set([...this.#logNodes, ...this.#topology.dataNodes, ...up])];
  }

  /** The data nodes that are up. */
  get hosts(): NodeId[] {
    return this.nodes.filter((node) => (this.reportOf(node)?.hosting ?? 'none') !== 'none');
  }

  /**
   * True while the first data node has only just come up and others are expected. That node should not get every shard.
   */
  get isAwaitingDataNodes(): boolean {
    return this.#awakeMs < this.#awaitDataNodesUntilMs;
  }

  /** A time that stands still while this node is stalled. */
  get awakeMs(): number {
    return this.#awakeMs;
  }

  /** The requests that were running when their nodes went down. */
  get culprits(): Mark[] {
    return [...this.#culprits.values()];
  }

  get layout(): Layout {
    return this.#layout;
  }

  /** The number of every shard that needs a node, retired ones included. */
  get shards(): number[] {
    return Array.from({ length: this.#layout.opened }, (_, shard) => shard);
  }

  /** The latest deployment that any node has reported. */
  get deployment(): Deployment | undefined {
    return this.#deployment;
  }

  /**
   * The data nodes that get no shard because they lack the deployed procedures. If all that stay lack them, there are none:
   * the shards must be served for SQL, and for the deploy that mends this.
   */
  get unfitHosts(): NodeId[] {
    const unfit = this.hosts.filter((node) => this.reportOf(node)?.hasOtherCode);
    const canServe = (node: NodeId): boolean => !unfit.includes(node) && this.reportOf(node)?.hosting !== 'leaving';
    return unfit.length > 0 && this.hosts.some(canServe) ? unfit : [];
  }

  /** Returns undefined for a node that is down. */
  reportOf(node: NodeId): Report | undefined {
    const member = this.#members.get(node);
    return member?.up ? member.report : undefined;
  }

  isDataNode(node: NodeId): boolean {
    return this.#topology.dataNodes.includes(node) || this.hosts.includes(node);
  }

  /** The shard's highest incarnation that any node has reported. */
  incarnationOf(shard: number): number {
    return this.#incarnations[shard] ?? 0;
  }

  /** The shard's copies on nodes that are up, except incarnations that are known to be replaced. */
  copiesOf(shard: number): HostedCopy[] {
    const copies: HostedCopy[] = [];
    for (const member of this.#members.values()) {
      const copy = member.up ? member.copies.get(shard) : undefined;
      if (copy && (copy.incarnation === 0 || copy.incarnation === this.incarnationOf(shard))) copies.push(copy);
    }
    return copies;
  }

  close(): void {
    for (const cancel of this.#cancels) cancel();
  }

  #onReport(node: NodeId, report: Report): void {
    const member = this.#members.get(node);
    if (member?.report.life === report.life) {
      if (report.version < member.report.version) return;
      this.#culprits.delete(report.life);
      this.#silenceTimeout.learn(this.#awakeMs - member.heardAtMs, this.#awakeMs);
      this.#stuckTimeout.learn(this.#awakeMs - member.reportedAtMs, this.#awakeMs);
    }
    if (!member && !this.#makeRoom()) return;
    if (!member?.up && this.hosts.length === 0) this.#awaitDataNodesUntilMs = this.#awakeMs + AWAIT_DATA_NODES_MS;
    const copies = new Map(report.shards.map((held) => [held.shard, { node, ...held }]));
    this.#members.set(node, { report, copies, up: true, reportedAtMs: this.#awakeMs, heardAtMs: this.#awakeMs });
    if (this.#topology.dataNodes.every((expected) => this.reportOf(expected))) this.#awaitDataNodesUntilMs = 0;
    // Until a cluster is founded, it accepts reports from the nodes of an earlier cluster. If their incarnation numbers
    // were kept, every new incarnation would look replaced, and its shard would fail over again and again.
    if (report.cluster !== undefined && report.cluster !== this.#cluster) {
      this.#cluster = report.cluster;
      this.#incarnations = [];
      this.#layout = layoutAtCreation(this.#topology);
      this.#deployment = undefined;
    }
    if (report.cluster !== undefined) this.#deployment = laterDeployment(this.#deployment, report.deployment);
    for (const { shard, incarnation } of report.shards) {
      if (shard < MAX_SHARDS && incarnation > this.incarnationOf(shard)) this.#incarnations[shard] = incarnation;
    }
    if (report.layout) this.#learnLayout(report.layout, copies.get(0));
    this.#changed(node);
  }

  /** Any copy can tell that more shards need a node. For the rest, only the shard's server is sure to be up to date. */
  #learnLayout(layout: Layout, copy: HostedCopy | undefined): void {
    const isCurrent = copy?.stage === 'serving' && copy.incarnation === this.incarnationOf(0);
    this.#layout = { ...(isCurrent ? layout : this.#layout), opened: Math.max(this.#layout.opened, layout.opened) };
  }

  #makeRoom(): boolean {
    for (const [node, { up }] of this.#members)
      if (!up && this.#members.size >= MAX_MEMBERS) this.#members.delete(node);
    return this.#members.size < MAX_MEMBERS;
  }

  #onRunning(node: NodeId, mark: Mark | undefined): void {
    const member = this.#members.get(node);
    if (!member) return;
    member.running = mark;
    member.suspected = undefined;
  }

  #onBusy(node: NodeId, busyMs: number, mark: Mark | undefined): void {
    const member = this.#members.get(node);
    if (!member) return;
    member.heardAtMs = this.#awakeMs;
    member.suspected = mark;
    if (busyMs > this.#stuckTimeout.limitMs(this.#awakeMs)) this.#markDown(node, 'stuck');
  }

  #tick(): void {
    this.#awakeMs += HEARTBEAT_PERIOD_MS;
    const nowMs = this.#awakeMs;
    for (const [node, { heardAtMs, reportedAtMs }] of this.#members) {
      if (nowMs - heardAtMs > this.#silenceTimeout.limitMs(nowMs)) this.#markDown(node, 'silent');
      else if (nowMs - reportedAtMs > this.#stuckTimeout.limitMs(nowMs)) this.#markDown(node, 'stuck');
    }
  }

  #markDown(node: NodeId, cause: 'disconnected' | 'silent' | 'stuck'): void {
    const member = this.#members.get(node);
    if (!member?.up) return;
    member.up = false;
    if (member.report.hosting !== 'leaving') this.#runtime.logger.warn({ peer: node, cause }, 'a node is down');
    const mark = member.running ?? member.suspected;
    if (mark) this.#blame(node, member.report.life, mark);
    this.#changed();
  }

  #blame(node: NodeId, life: string, mark: Mark): void {
    const [oldest] = this.#culprits.set(life, mark).keys();
    if (oldest !== undefined && this.#culprits.size > MAX_CULPRITS) this.#culprits.delete(oldest);
    this.#runtime.logger.warn({ peer: node }, 'no other node will run the request that the node was running');
  }
}

function layoutAtCreation({ shards }: Topology): Layout {
  return { shards, opened: shards };
}
