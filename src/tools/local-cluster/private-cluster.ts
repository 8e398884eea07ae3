// A private cluster is a cluster of real processes for one benchmark or test. It uses a temporary folder and free
// ports, and it is removed however the process that started it ends.

import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { type ClusterSettings, type Config, loadConfig, nodeOf, type Role } from '../../cluster/config/config.js';
import { ETCD_IS_COORDINATED } from '../../cluster/config/consensus.js';
import { findGroupsConflict } from '../../cluster/config/groups.js';
import { fittedDataNodes, layOutNodes, type PlacedNode } from '../../cluster/config/layout.js';
import type { MulticastSetting } from '../../cluster/config/multicast.js';
import { findRoundsConflict } from '../../cluster/config/rounds.js';
import type { ByzantineSettings } from '../../cluster/node/byzantine-engine.js';
import type { NodeReport } from '../../cluster/node/node-report.js';
import { dealKeys } from '../../consensus/byzantine/keyring.js';
import { BYZANTINE_ACCEPTORS, type ByzantineMode, isByzantine } from '../../consensus/byzantine/mode-names.js';
import type { RoundsMode } from '../../consensus/rounds/mode-names.js';
import type { TerminationMode } from '../../log-service/log-service.js';
import type { NodeId } from '../../runtime/network.js';
import { atExit, exitOnSignals } from '../../runtime/process/at-exit.js';
import { replaceFile } from '../../runtime/process/files.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { performance, sleep } from '../../runtime/timers.js';
import { ChildNode } from './child-node.js';
import { type ReservedPort, reservePort } from './ports.js';
import { PrivateEtcd } from './private-etcd.js';
import type { RuntimeWrapper } from './private-node.js';

const READY_MS = 120_000;
const POLL_MS = 20;

export interface PrivateClusterOptions {
  readonly shards?: number | undefined;
  readonly termination?: TerminationMode | undefined;
  /** 'etcd' also starts an etcd of three members. */
  readonly consensus?: 'paxos' | 'etcd' | undefined;
  /** A Byzantine mode is not written to the configuration, which refuses it. Each node is told of it directly. */
  readonly rounds?: RoundsMode | ByzantineMode | undefined;
  readonly multicast?: MulticastSetting | undefined;
  /** The site of each node that has one. */
  readonly sites?: Readonly<Record<NodeId, string>> | undefined;
  readonly standbys?: number | undefined;
  readonly groups?: number | undefined;
  /** In each log group. */
  readonly logNodes?: number | undefined;
  readonly dataNodes?: number | undefined;
  /** The name and the roles of each node, in place of the usual log1, …, data1, …. */
  readonly roles?: Readonly<Record<NodeId, Role[]>> | undefined;
  /** The modules of procedures, as in the configuration. Paths are relative to the working directory. */
  readonly procedures?: string | readonly string[] | undefined;
  /** 'off' keeps the log in memory: nothing is durable. */
  readonly disk?: 'on' | 'off' | undefined;
  /** Any other keys of the configuration. */
  readonly settings?: Omit<ClusterSettings, 'nodes'> | undefined;
  readonly wrap?: RuntimeWrapper | undefined;
}

/** Resolves when every node is ready. */
export async function startPrivateCluster(options: PrivateClusterOptions = {}): Promise<PrivateCluster> {
  const { rounds, consensus = 'paxos' } = options;
  const { logNodes = isByzantine(rounds) ? BYZANTINE_ACCEPTORS[rounds] : 3 } = options;
  const { dataNodes = fittedDataNodes(options.shards ?? 4) } = options;
  const nodes = options.roles
    ? Object.entries(options.roles).map(([name, roles]) => ({ name, roles }))
    : layOutNodes(logNodes, dataNodes, options.groups);
  const cluster = new PrivateCluster(options);
  try {
    await cluster.place(...nodes);
    const { topology } = cluster.config;
    const conflict =
      findGroupsConflict([], consensus, topology) ??
      (isByzantine(rounds) &&
        (topology.groups
          ? `"${rounds}" rounds need a single log group`
          : findRoundsConflict(rounds, consensus, topology)));
    if (conflict) throw new SprintError('CONFIG', `${conflict}.`);
    if (consensus === 'etcd') await cluster.startEtcd();
    await Promise.all(cluster.nodes.map((node) => cluster.start(node)));
    await cluster.ready();
    return cluster;
  } catch (error) {
    await cluster.stop();
    throw error;
  }
}

export class PrivateCluster {
  readonly folder = mkdtempSync(join(tmpdir(), 'sprintdb-'));
  readonly configPath = join(this.folder, 'cluster.config.json');
  #options: PrivateClusterOptions;
  readonly #placed: ClusterSettings['nodes'] = {};
  readonly #ports: ReservedPort[] = [];
  readonly #children = new Map<NodeId, ChildNode>();
  readonly #remove: () => void;
  readonly #keySeed = randomUUID();
  #etcd: PrivateEtcd | undefined;

  constructor(options: PrivateClusterOptions) {
    this.#options = options;
    exitOnSignals();
    this.#remove = atExit(() => {
      for (const child of this.#children.values()) child.signal('SIGKILL');
      rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 });
    });
  }

  get config(): Config {
    return loadConfig(this.configPath);
  }

  get etcd(): PrivateEtcd | undefined {
    return this.#etcd;
  }

  get nodes(): NodeId[] {
    return Object.keys(this.#placed);
  }

  /** The process ids of the nodes that are running or paused. */
  get pids(): Record<NodeId, number> {
    return Object.fromEntries([...this.#children].flatMap(([name, { pid }]) => (pid ? [[name, pid]] : [])));
  }

  /** Adds nodes to the configuration, or gives them new addresses. Running nodes read the file by themselves. */
  async place(...nodes: readonly PlacedNode[]): Promise<void> {
    for (const { name, roles, group = this.#placed[name]?.group } of nodes) {
      const port = await reservePort();
      this.#ports.push(port);
      this.#placed[name] = { address: port.address, roles, group, site: this.#options.sites?.[name] };
    }
    this.#writeConfig();
  }

  /** Starts a private etcd to hold the log. Call this before any node has started. */
  async startEtcd(): Promise<void> {
    const { termination, disk } = this.#options;
    if (termination === 'uncoordinated') throw new SprintError('CONFIG', `${ETCD_IS_COORDINATED}.`);
    if (disk === 'off') throw new SprintError('CONFIG', 'etcd always syncs its log, so the disk cannot be off.');
    this.#etcd = await PrivateEtcd.start(this.folder);
    this.#writeConfig();
  }

  /** Changes the mode in the configuration. A node takes it when it next starts. */
  setRounds(rounds: RoundsMode): void {
    this.#options = { ...this.#options, rounds };
    this.#writeConfig();
  }

  /** Takes a node out of the configuration. */
  remove(node: NodeId): void {
    delete this.#placed[node];
    this.#writeConfig();
  }

  /** Starts a node that is down. Resolves when it runs, which may be before it is ready. */
  async start(node: NodeId): Promise<void> {
    const { name } = nodeOf(this.config, node);
    if (this.#children.get(name)?.pid !== undefined) return;
    const { disk, wrap } = this.#options;
    const byzantine = this.#byzantineSettings(name);
    const child = new ChildNode({ configPath: this.configPath, name, durable: disk !== 'off', wrap, byzantine });
    this.#children.set(name, child);
    await child.report();
  }

  /** Waits until the given nodes, or else all that run, are ready. */
  async ready(nodes: readonly NodeId[] = Object.keys(this.pids)): Promise<void> {
    const deadlineMs = performance.now() + READY_MS;
    for (; ; await sleep(POLL_MS)) {
      const reports = await Promise.all(nodes.map((node) => this.#child(node).report()));
      const waits = reports.flatMap(({ name, waitingFor }) => (waitingFor ? [`${name} waits for ${waitingFor}`] : []));
      if (waits.length === 0) return;
      if (performance.now() > deadlineMs) throw new SprintError('UNAVAILABLE', `Not ready: ${waits.join('; ')}.`);
    }
  }

  /** Ends the node with SIGKILL. */
  kill(node: NodeId): Promise<void> {
    return this.#child(node).end('SIGKILL');
  }

  /** Ends the node with SIGTERM, so that it hands its work over before it exits. */
  terminate(node: NodeId): Promise<void> {
    return this.#child(node).end('SIGTERM');
  }

  pause(node: NodeId): void {
    this.#child(node).signal('SIGSTOP');
  }

  resume(node: NodeId): void {
    this.#child(node).signal('SIGCONT');
  }

  /** Kills the node if it runs, and deletes its folder. */
  async wipe(node: NodeId): Promise<void> {
    await this.kill(node);
    rmSync(nodeOf(this.config, node).folder, { recursive: true, force: true });
  }

  /** Returns the metrics, CPU time and memory of each node that runs and is not paused. */
  async usage(): Promise<Record<NodeId, NodeReport>> {
    const running = [...this.#children.values()].filter((child) => child.pid !== undefined && !child.isPaused);
    const reports = await Promise.all(running.map((child) => child.report()));
    return Object.fromEntries(reports.map((report) => [report.name, report]));
  }

  /** Returns the last part of what the node's latest process has printed. */
  output(node: NodeId): string {
    return this.#child(node).output;
  }

  /** Has the exit reason of each node that is down although nobody stopped it. */
  get deaths(): string[] {
    return [...this.#children.values()].flatMap((child) => child.death ?? []);
  }

  async stop(): Promise<void> {
    await Promise.all([...this.#children.values()].map((child) => child.end('SIGKILL')));
    await this.#etcd?.stop();
    for (const port of this.#ports.splice(0)) port.release();
    this.#remove();
  }

  #byzantineSettings(node: NodeId): ByzantineSettings | undefined {
    const { rounds: mode } = this.#options;
    if (!isByzantine(mode)) return undefined;
    return { mode, keys: dealKeys(this.#keySeed, this.nodes)(node), isNew: !this.#children.has(node) };
  }

  #writeConfig(): void {
    const { shards, termination, rounds, standbys, procedures = [], settings } = this.#options;
    const modules = [procedures].flat().map((module) => (module.startsWith('.') ? resolve(module) : module));
    const etcd = this.#etcd && { engine: 'etcd', endpoints: this.#etcd.endpoints, prefix: '/sprintdb' };
    const file = {
      shards,
      termination,
      consensus: { ...etcd, rounds: isByzantine(rounds) ? undefined : rounds },
      multicast: this.#options.multicast,
      standbys,
      procedures: modules,
      dataDir: '.',
      ...settings,
      nodes: this.#placed,
    };
    replaceFile(this.configPath, JSON.stringify(file, null, 2));
  }

  #child(node: NodeId): ChildNode {
    const child = this.#children.get(node);
    if (!child)
      throw new SprintError('MISUSE', `${node} has never been started. The nodes are ${this.nodes.join(', ')}.`);
    return child;
  }
}
