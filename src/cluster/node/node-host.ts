// Runs one node of a cluster in this process, from start to stop. It owns the node's folder, listening port and real
// runtime, and starts the node's roles on them.

import { chmodSync, unwatchFile, watchFile } from 'node:fs';
import type { Logger } from 'pino';
import { fileLoader } from '../../procedures/loader/file-loader.js';
import { loadProcedures } from '../../protocol/procedure.js';
import type { NodeId } from '../../runtime/network.js';
import { CountingMeter } from '../../runtime/process/counting-meter.js';
import { createProcessRuntime, type ProcessRuntime } from '../../runtime/process/process-runtime.js';
import { RealClock } from '../../runtime/process/real-clock.js';
import { WorkQueue } from '../../runtime/process/work-queue.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Refusal } from '../../runtime/sockets/handshake.js';
import { NodeServer } from '../../runtime/sockets/node-server.js';
import { type DialSettings, SocketNetwork } from '../../runtime/sockets/socket-network.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { loadSqlite } from '../../runtime/sqlite-binary.js';
import { addressesOf, type Config, loadConfig, type NodeConfig, nodeOf } from '../config/config.js';
import { nodeCredentials, nodeDialSettings, serverSettings } from '../config/credentials.js';
import { startRelay } from '../sideline/relay.js';
import { Sideline } from '../sideline/sideline.js';
import { NodeBlame } from '../supervisor/node-blame.js';
import { startHeartbeatThread } from '../supervisor/start-heartbeat-thread.js';
import { allCoordinators } from '../topology.js';
import { loadEngine } from './consensus-engine.js';
import { serveEndpoint } from './endpoints.js';
import { rotateLog } from './log-file.js';
import { processLogger } from './logger.js';
import { NodeFolder } from './node-folder.js';
import type { NodeReport } from './node-report.js';
import { writePidFile } from './pid-file.js';
import { WorkerReadThread } from './read-thread.js';
import { type ConsensusEngine, type Roles, startRoles } from './roles.js';

const CONFIG_POLL_MS = 1000;
const LOG_POLL_MS = 1000;

/** The longest that a handover may take. It is below the 90 s after which systemd kills a service. */
export const HAND_OVER_MS = 80_000;

export interface HostOptions {
  /** False keeps the log in memory, for benchmarks. */
  readonly durable?: boolean;
  /** Changes the runtime that the roles see, for benchmarks. */
  readonly wrap?: (runtime: Runtime) => Runtime;
  /** Takes the place of the configured engine, for benchmarks. */
  readonly engine?: ConsensusEngine | undefined;
}

export class NodeHost {
  readonly logger: Logger;
  /**
   * Resolves when the node has stopped. The value is the error that stopped it, or undefined after a requested stop.
   */
  readonly stopped: Promise<Error | undefined>;
  #config: Config;
  readonly #node: NodeConfig;
  readonly #options: HostOptions;
  readonly #dialSettings: DialSettings;
  readonly #folder: NodeFolder;
  readonly #removePidFile: () => void;
  readonly #meter = new CountingMeter();
  readonly #network: SocketNetwork;
  readonly #runtime: ProcessRuntime;
  readonly #readThread: WorkerReadThread;
  readonly #server: NodeServer;
  /** The latest reason for which each peer refused a connection from this node. */
  readonly #refusals = new Map<NodeId, string>();
  #roles: Roles | undefined;
  #blame: NodeBlame | undefined;
  #sideline: Sideline | undefined;
  #stopHeartbeatThread: Cancel | undefined;
  #phase: 'running' | 'handing over' | 'stopped' = 'running';
  #resolveStopped: (cause: Error | undefined) => void = () => {};

  constructor(config: Config, name: string, options: HostOptions = {}) {
    this.#config = config;
    this.#options = options;
    this.#node = nodeOf(config, name);
    const listening = serverSettings(config, this.#node);
    this.#dialSettings = nodeDialSettings(config, name, nodeCredentials(config));
    loadSqlite();
    this.#folder = new NodeFolder(this.#node.folder);
    this.#folder.initializeOrCheck(name, config.topology);
    chmodSync(this.#folder.path, 0o700);
    this.#removePidFile = writePidFile(this.#folder.path);
    this.stopped = new Promise((resolve) => {
      this.#resolveStopped = resolve;
    });

    this.logger = processLogger(name, config.logLevel);
    const queue = new WorkQueue();
    const parts = { clock: new RealClock(queue), logger: this.logger, meter: this.#meter };
    // The cluster's identity is that of group 0's log. Its nodes never learn it from the first peer that connects.
    const hasLog = config.topology.acceptors.includes(name);
    this.#network = new SocketNetwork(this.#dialSettings, {
      ...parts,
      queue,
      identity: () => (hasLog ? this.#roles?.identity : this.#folder.identity),
      onIdentity: (identity) => hasLog || this.#folder.recordIdentity(identity),
      onRefusal: (peer, refusal) => this.#onRefusal(peer, refusal),
    });
    this.#runtime = createProcessRuntime({
      ...parts,
      network: this.#network,
      diskFolder: options.durable === false ? undefined : this.#folder.store,
      scratchFolder: this.#folder.scratch,
      onHalt: (cause) => this.stop(cause),
    });
    this.#readThread = new WorkerReadThread(parts.clock);
    this.#server = new NodeServer(listening, this.#network, this.#meter, (request, response) => {
      void serveEndpoint(request, response, () => this.report());
    });
  }

  async start(): Promise<void> {
    const { name, listen, roles } = this.#node;
    const config = this.#config;
    const procedures = await loadProcedures(roles.includes('data') ? config.procedures : []);
    const engine = this.#options.engine ?? (await loadEngine(config, this.#node));
    await this.#server.open().catch((error: NodeJS.ErrnoException) => {
      const remedy =
        error.code === 'EADDRINUSE'
          ? 'Stop what is using that port, or give the node another.'
          : `If others reach this machine by an address that is not its own, set "nodes.${name}.listen".`;
      throw new SprintError('CONFIG', `${name} cannot listen on ${listen} (${error.code}). ${remedy}`);
    });
    if (this.#phase !== 'running') return;

    const dataNodes = (): readonly NodeId[] => this.#config.topology.dataNodes;
    const topology = {
      ...config.topology,
      get dataNodes() {
        return dataNodes();
      },
    };
    const blame = roles.includes('data') ? new NodeBlame(this.#network, topology.coordinators) : undefined;
    this.#blame = blame;
    const runtime = { ...(this.#options.wrap?.(this.#runtime) ?? this.#runtime), blame };
    const loader = fileLoader(() => this.#currentProcedures());
    this.#roles = startRoles(runtime, topology, { procedures, loader, engine, readThread: this.#readThread });
    const { inspector } = this.#roles;
    if (roles.includes('coordinator')) startRelay(this.#network, this.#runtime.clock);
    if (blame && inspector) {
      inspector.slowLog.thresholdMs = config.slowStatementMs;
      this.#sideline = new Sideline(runtime.clock, inspector, topology.coordinators);
      const shared = { running: blame.running, sideline: this.#sideline.farEnd, registries: allCoordinators(topology) };
      this.#stopHeartbeatThread = startHeartbeatThread(runtime, this.#dialSettings, topology.coordinators, shared);
    }
    if (config.path !== undefined) watchFile(config.path, { interval: CONFIG_POLL_MS }, this.reload);
    this.#runtime.clock.every(LOG_POLL_MS, () => rotateLog(this.#node));
    this.logger.info({ listen, roles }, 'Started');
  }

  report(): NodeReport {
    const { user, system } = process.cpuUsage();
    return {
      name: this.#node.name,
      pid: process.pid,
      waitingFor: this.#waitingFor() ?? null,
      canVote: this.#phase === 'running' && this.#roles?.canVote === true,
      leads: this.#phase === 'running' && this.#roles?.leads === true,
      groupWaitingFor: this.#roles?.groupWaitingFor,
      canHost: this.#phase === 'running' && this.#roles?.canHost === true,
      hasOtherCode: this.#roles?.hasOtherCode === true,
      uptimeMs: Math.round(process.uptime() * 1000),
      cpuMs: (user + system) / 1000,
      rssBytes: process.memoryUsage.rss(),
      meter: this.#meter.read(),
    };
  }

  /** Rereads the other nodes' addresses, the list of data nodes, the log's settings and the certificate from the file. */
  readonly reload = (): void => {
    const { path } = this.#config;
    if (path === undefined) return;
    try {
      const config = loadConfig(path);
      const { tls } = serverSettings(config, nodeOf(config, this.#node.name));
      const terms = (of: Config): string => JSON.stringify(nodeDialSettings(of, this.#node.name, {}).terms);
      if (terms(config) !== terms(this.#config))
        throw new Error('It changes the name, shards, termination, rounds, multicast or acceptors');
      if (tls) this.#server.renewCertificate(tls);
      this.#config = config;
    } catch (error) {
      this.logger.warn({ problem: (error as Error).message }, 'Kept the old configuration: the new one cannot be used');
      return;
    }
    this.#network.configure(addressesOf(this.#config));
    this.logger.level = this.#config.logLevel;
    const slowLog = this.#roles?.inspector?.slowLog;
    if (slowLog) slowLog.thresholdMs = this.#config.slowStatementMs;
    this.logger.info({}, 'Read the configuration again');
  };

  /** Passes shards and leadership to other nodes, and then stops. A second call stops the node at once. */
  handOver(): void {
    if (this.#phase !== 'running' || !this.#roles) {
      this.stop();
      return;
    }
    this.#phase = 'handing over';
    this.logger.info({}, 'Handing over before stopping');
    this.#runtime.clock.after(HAND_OVER_MS, () => this.stop());
    this.#roles.handOver(() => this.stop());
  }

  stop(cause?: Error): void {
    if (this.#phase === 'stopped') return;
    this.#phase = 'stopped';
    if (cause) this.logger.fatal({}, cause.message);
    if (this.#config.path !== undefined) unwatchFile(this.#config.path, this.reload);
    this.#server.close();
    this.#stopHeartbeatThread?.();
    this.#sideline?.close();
    this.#blame?.close();
    // An error may have interrupted the roles in the middle of a step, so it is not safe to call them again.
    if (!cause) this.#roles?.close();
    void Promise.all([this.#runtime.close(), this.#readThread.close()]).then(() => {
      this.#removePidFile();
      this.#folder.release();
      if (!cause) this.logger.info({}, 'Stopped');
      this.#resolveStopped(cause);
    });
  }

  /** A deploy may follow a change of the setting at once, before the node has noticed that the file has changed. */
  #currentProcedures(): readonly string[] {
    const { path, procedures } = this.#config;
    return path === undefined ? procedures : loadConfig(path).procedures;
  }

  #waitingFor(): string | undefined {
    if (this.#phase !== 'running') return 'its handover to end, before it stops';
    const waitingFor = this.#roles ? this.#roles.waitingFor() : 'its roles to start';
    for (const peer of this.#network.connectedPeers()) this.#refusals.delete(peer);
    const [refusal] = this.#refusals;
    return waitingFor && refusal ? `${waitingFor}; it cannot connect to ${refusal[0]}: ${refusal[1]}` : waitingFor;
  }

  #onRefusal(peer: NodeId, { reason }: Refusal): void {
    if (this.#refusals.get(peer) !== reason) this.logger.warn({ peer }, `Cannot connect to ${peer}: ${reason}`);
    this.#refusals.set(peer, reason);
  }
}
