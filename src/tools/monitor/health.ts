// Checks a cluster's health for an operator. It asks the coordinators for their view, and each node for its own report.

import { isDeepStrictEqual } from 'node:util';
import { addressesOf, type Config, loadConfig, type Role } from '../../cluster/config/config.js';
import { clientCredentials, dialSettings } from '../../cluster/config/credentials.js';
import type { NodeReport } from '../../cluster/node/node-report.js';
import { groupOf, placeOf } from '../../consensus/log-groups.js';
import type { ClusterStatus } from '../../protocol/directory-messages.js';
import type { NodeId } from '../../runtime/network.js';
import { realRandom } from '../../runtime/process/real-random.js';
import type { Credentials } from '../../runtime/sockets/dial.js';
import { type DialRuntime, dialRuntime } from '../../runtime/sockets/dial-runtime.js';
import { clientName } from '../../runtime/sockets/handshake.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { Directory } from '../../transaction-manager/requests/directory.js';
import { NO_ANSWER, type Probe, probeNode } from './probe.js';
import {
  type GroupView,
  groupsOutage,
  judge,
  logOutage,
  type NodeView,
  type ShardView,
  type Verdict,
} from './verdict.js';

export interface ClusterHealth extends Omit<ClusterStatus, 'nodes' | 'shards' | 'procedures' | 'fallback'>, Verdict {
  /** The mode that the cluster runs in, or the configured one if no coordinator answers. */
  readonly rounds: string;
  /** Why the log has fallen back to classic rounds, or null. */
  readonly fallback: string | null;
  readonly wantedStandbys: number;
  /** The version of the procedures. It is null until the first deploy. */
  readonly procedures: string | null;
  /** It is absent unless there are several log groups. `leader` is then that of group 0. */
  readonly groups?: readonly GroupView[];
  readonly nodes: readonly NodeView[];
  readonly shards: readonly ShardView[];
}

export class HealthChecker {
  #config: Config;
  readonly #credentials: Credentials;
  readonly #runtime: DialRuntime;
  readonly #directory: Directory;
  #answering: readonly NodeId[] = [];
  #latest: ClusterStatus | undefined;
  #refusal: string | undefined;
  /** The number of shards in the last status, which stands while no coordinator answers. */
  #shardCount: number;

  constructor(config: Config) {
    this.#config = config;
    this.#shardCount = config.topology.shards;
    this.#credentials = clientCredentials(config);
    const settings = dialSettings(config, clientName(realRandom.token()), this.#credentials);
    this.#runtime = dialRuntime(settings, (node, { reason }) => {
      this.#refusal = `cannot connect to ${node}: ${reason.replace(/\.$/, '')}`;
    });
    this.#directory = new Directory(
      this.#runtime,
      () => this.#answering,
      (status) => {
        this.#latest = status;
      },
    );
  }

  /** Each of the check's three steps waits for at most `timeoutMs`. */
  async check(timeoutMs: number): Promise<{ health: ClusterHealth; reports: NodeReport[] }> {
    this.#rereadNodes();
    const { nodes: configured, topology } = this.#config;
    const probeAll = (nodes: readonly ListedNode[]): Promise<[ListedNode, Probe][]> =>
      Promise.all(nodes.map(async (node) => [node, await probeNode(node, this.#credentials, timeoutMs)]));
    const probes = await probeAll(configured.map((node) => this.#locate(node.name, node.roles)));

    this.#answering = probes.flatMap(([node, { report }]) =>
      report && node.roles.includes('coordinator') && !node.group ? node.name : [],
    );
    this.#latest = this.#refusal = undefined;
    const status = this.#answering.length > 0 ? await this.#askDirectory(timeoutMs) : undefined;
    const added = status?.nodes.filter(({ name }) => !configured.some((node) => node.name === name)) ?? [];
    probes.push(...(await probeAll(added.map(({ name }) => this.#locate(name, ['data'])))));

    const nodes = probes.map(([node, probe]) => viewOf(node, probe, status));
    const ifUp = (name: NodeId | null | undefined): NodeId | null =>
      nodes.find((node) => node.name === name && node.up)?.name ?? null;
    const leader = ifUp(status?.leader);
    const refusal = status ? undefined : this.#refusal;
    const groups = topology.groups?.map((_, id): GroupView => {
      const claimant = probes.find(([{ group }, { report }]) => group === id && report?.leads)?.[0].name;
      const own = id === 0 ? leader : (claimant ?? null);
      const members = nodes.filter(({ group }) => group === id);
      const awaited = probes.find(([{ name }]) => name === own)?.[1].report?.groupWaitingFor;
      const outage = logOutage(members, own, undefined) ?? (awaited && `${own} is waiting for ${awaited}`);
      return { id, leader: own, outage: outage ?? null };
    });
    // With several groups, this is only what stops them all.
    const outage =
      groups && refusal === undefined && nodes.some(({ up }) => up) ? undefined : logOutage(nodes, leader, refusal);
    this.#shardCount = status?.shards.length ?? this.#shardCount;
    const shards = Array.from({ length: this.#shardCount }, (_, id) => {
      const shard = status?.shards[id] ?? { id, node: null, incarnation: 0, standbys: [] };
      const node = ifUp(shard.node);
      const canCommit = outage === undefined && !groups?.[groupOf(id, groups.length)]?.outage;
      return { ...shard, node, standbys: shard.standbys.filter(ifUp), serving: node !== null && canCommit };
    });
    const observed = {
      termination: topology.termination,
      rounds: (status ?? topology).rounds ?? 'classic',
      fallback: status?.fallback ?? null,
      ...(topology.multicast && { multicast: topology.multicast }),
      leader,
      wantedStandbys: status ? (status.wantedStandbys ?? 0) : topology.standbys,
      procedures: status?.procedures ?? null,
      ...(status?.reshard && { reshard: status.reshard }),
      ...(groups && { groups }),
      nodes,
      shards,
    };
    return {
      health: {
        ...judge({
          ...observed,
          outage: outage ?? groupsOutage(groups ?? [], shards),
          configuredRounds: topology.rounds,
        }),
        ...observed,
      },
      reports: probes.flatMap(([, { report }]) => report ?? []),
    };
  }

  close(): void {
    this.#directory.close(new SprintError('MISUSE', 'The health checker is closed.'));
    this.#runtime.close();
  }

  /** Follows the configuration file, so that a checker that runs for long sees nodes removed and replaced. */
  #rereadNodes(): void {
    const { path, nodes, topology } = this.#config;
    if (path === undefined) return;
    try {
      const read = loadConfig(path);
      this.#config = { ...this.#config, nodes: read.nodes, topology: { ...topology, rounds: read.topology.rounds } };
    } catch (error) {
      // The file may be half edited. The nodes keep their old configuration in that case too.
      if (!(error instanceof SprintError)) throw error;
    }
    if (!isDeepStrictEqual(nodes, this.#config.nodes)) this.#runtime.network.configure(addressesOf(this.#config));
  }

  #locate(name: NodeId, roles: readonly Role[]): ListedNode {
    const place = placeOf(name, this.#config.topology.groups);
    return { name, roles, address: this.#runtime.network.addressOf(name) ?? '', ...(place && { group: place.group }) };
  }

  /**
   * A coordinator that is cut off gives an incomplete status, so that is used only if no other gives a complete one in
   * time.
   */
  async #askDirectory(timeoutMs: number): Promise<ClusterStatus | undefined> {
    const isWhole = ({ leader, shards }: ClusterStatus): boolean => leader !== null && shards.every(({ node }) => node);
    return this.#directory.status(timeoutMs, isWhole).catch(() => this.#latest);
  }
}

type ListedNode = Pick<NodeView, 'name' | 'address' | 'roles' | 'group'>;

function viewOf(node: ListedNode, { report, problem }: Probe, status: ClusterStatus | undefined): NodeView {
  const listed = status?.nodes.find(({ name }) => name === node.name);
  const isHeard = listed?.up === true;
  const drained = listed?.drained === true;
  if (report) {
    const note = report.waitingFor && `waiting for ${report.waitingFor}`;
    const { canVote, canHost, hasOtherCode, pid, rssBytes } = report;
    const ready = note === null;
    const canLead = node.roles.includes('coordinator') && (ready || isHeard);
    return { ...node, up: true, ready, canVote, canLead, canHost, hasOtherCode, drained, note, pid, rssBytes };
  }
  const busy = problem === NO_ANSWER && isHeard;
  const can = (role: Role): boolean => busy && node.roles.includes(role);
  return {
    ...node,
    up: busy,
    ready: busy,
    canVote: can('acceptor'),
    canLead: can('coordinator'),
    canHost: can('data'),
    hasOtherCode: false,
    drained: busy && drained,
    note: busy ? 'busy' : problem,
    pid: null,
    rssBytes: null,
  };
}
