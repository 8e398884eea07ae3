// The production roles, real SQLite included, and production clients, in a simulated world.
//
//   const cluster = new SimulatedCluster({ seed: 3, termination: 'uncoordinated' });
//   const db = cluster.connect();
//   await cluster.world.until(db.exec('CREATE TABLE t (a)'));
//   cluster.world.crash(cluster.hostOf(0));

import { Database } from '#src/client/database.js';
import { startRoles } from '#src/cluster/node/roles.js';
import { allCoordinators } from '#src/cluster/topology.js';
import { Directory } from '#src/transaction-manager/requests/directory.js';
import { SimulatedReadThread } from './simulated-read-thread.js';
import { SimulatedWorld } from './simulated-world.js';

export const TERMINATIONS = ['coordinated', 'uncoordinated'];

export const names = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}${index + 1}`);

/** Groups of `size` nodes that are acceptors and coordinators: log1 to log3, log4 to log6, and so on. */
export function logGroups(count, size = 3) {
  return Array.from({ length: count }, (_, group) => {
    const members = names('log', count * size).slice(group * size, (group + 1) * size);
    return { acceptors: members, coordinators: members };
  });
}

export class SimulatedCluster {
  #procedures;
  #loaderFor;
  #window;
  #clients = new Map();
  #operators = 0;
  #roles = [];

  /**
   * Takes the world's options and the topology's, with counts of `logNodes` and `dataNodes`, and
   * `procedures` by name, a `loaderFor` each runtime's later versions, and a pool's `window`. With `combined`, the data nodes are the first of the log nodes.
   * With a count of `groups`, each has `logNodes` nodes.
   * `extraCoordinators` counts the coordinators that are no acceptors, and `beforeStart` gets the world while it is empty.
   */
  constructor(options = {}) {
    const { termination = 'coordinated', shards = 2, standbys = 0, logNodes = 3, dataNodes = 2 } = options;
    const { maxProposalBytes = 2 ** 20, checkpointBytes = 2 ** 26, procedures = {}, combined = false } = options;
    this.#loaderFor = options.loaderFor;
    this.#window = options.window ?? 16;
    const acceptors = names('log', logNodes);
    const coordinators = [...acceptors, ...names('coordinator', options.extraCoordinators ?? 0)];
    this.world = new SimulatedWorld(options);
    this.topology = {
      termination,
      shards,
      standbys,
      acceptors,
      coordinators,
      ...(options.groups > 1 && { groups: logGroups(options.groups, logNodes) }),
      dataNodes: combined ? acceptors.slice(0, dataNodes) : names('data', dataNodes),
      rounds: options.rounds,
      sites: options.sites,
      multicast: options.multicast,
      maxProposalBytes,
      checkpointBytes,
    };
    this.nodes = [...new Set([...allCoordinators(this.topology), ...this.topology.dataNodes])];
    this.#procedures = new Map(Object.entries(procedures));
    options.beforeStart?.(this.world);
    for (const node of this.nodes) this.world.start(node, (runtime) => this.#boot(runtime), { synchronous: true });
  }

  /** A Database in a new process, which is named client1, client2 and so on. */
  connect({ timeoutMs, skewMs } = {}) {
    const name = `client${this.#clients.size + 1}`;
    const runtime = this.world.start(name, undefined, { client: true, skewMs });
    const connection = { runtime, topology: this.topology, onFailure: () => {}, close: async () => {} };
    const db = new Database(connection, { ...this.#codeFor(runtime), timeoutMs });
    this.#clients.set(db, name);
    return db;
  }

  /** A new process that sends commands to the supervisor, as `sprintdb rebalance` does. */
  directory() {
    const runtime = this.world.start(`operator${++this.#operators}`, undefined, { client: true });
    return new Directory(
      runtime,
      () => this.topology.coordinators,
      () => {},
    );
  }

  nameOf(db) {
    return this.#clients.get(db);
  }

  /** The node and number of the latest incarnation that has begun to serve the shard. */
  serverOf(shard) {
    const servers = this.world.logs
      .filter(({ message, fields }) => message === 'serving a shard' && fields.shard === shard)
      .map(({ node, fields }) => ({ node, incarnation: fields.incarnation }));
    return servers.sort((a, b) => a.incarnation - b.incarnation).at(-1);
  }

  hostOf(shard) {
    return this.serverOf(shard)?.node;
  }

  /** Whether the node runs and waits for nothing. */
  isReady(node) {
    const { alive, value: roles } = this.world.process(node);
    // A fault can strike at a message that the node sends while its roles are still being built.
    return alive && roles !== undefined && roles.waitingFor() === undefined;
  }

  /** Makes the coordinator nodes take a node for dead, though it runs on and can use the log. Returns what ends that. */
  suspect(node) {
    const { network } = this.world;
    const isOfSupervision = ({ service }) => ['heartbeat', 'assignment', 'election'].includes(service);
    this.world.after(5, () => {
      for (const coordinator of allCoordinators(this.topology))
        if (coordinator !== node) network.hint(coordinator, node);
    });
    return network.hold((envelope) => [envelope.from, envelope.to].includes(node) && isOfSupervision(envelope)).discard;
  }

  /** Kills every node at one instant, and starts them again. */
  restartAll(crashOptions) {
    for (const node of this.nodes) this.world.crash(node, crashOptions);
    for (const node of this.nodes) this.world.restart(node);
  }

  /** Frees the SQLite databases of every life of every node. */
  close() {
    this.world.close();
    for (const roles of this.#roles.splice(0)) roles.close();
  }

  #codeFor(runtime) {
    return { procedures: this.#procedures, loader: this.#loaderFor?.(runtime) };
  }

  #boot(runtime) {
    const readThread = new SimulatedReadThread(runtime);
    const roles = startRoles(runtime, this.topology, { ...this.#codeFor(runtime), window: this.#window, readThread });
    this.#roles.push(roles, readThread);
    return roles;
  }
}
