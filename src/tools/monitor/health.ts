// Checks a cluster's health for an operator. It compares the coordinators' view with each node's own report, and works
// out whether the cluster serves and whether it would survive another failure.

import { isDeepStrictEqual } from 'node:util';
import { addressesOf, type Config, loadConfig, type Role } from '../../cluster/config/config.js';
import { clientCredentials, dialSettings } from '../../cluster/config/credentials.js';
import type { NodeReport } from '../../cluster/node/node-report.js';
import { majorityOf } from '../../consensus/quorum.js';
import type { ClusterStatus } from '../../protocol/directory-messages.js';
import type { NodeId } from '../../runtime/network.js';
import { realRandom } from '../../runtime/process/real-random.js';
import type { Credentials } from '../../runtime/sockets/dial.js';
import { type DialRuntime, dialRuntime } from '../../runtime/sockets/dial-runtime.js';
import { clientName } from '../../runtime/sockets/handshake.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { Directory } from '../../transaction-manager/requests/directory.js';
import { NO_ANSWER, type Probe, probeNode, WRONG_TOKEN } from './probe.js';

const MAX_NAMED_SHARDS = 8;

export interface NodeView {
  readonly name: NodeId;
  readonly address: string;
  readonly roles: readonly Role[];
  readonly up: boolean;
  readonly ready: boolean;
  /** Whether it is a log node that can vote, even if it is not ready because other nodes are missing. */
  readonly canVote: boolean;
  /** Why the node is down, or what it is waiting for. */
  readonly note: string | null;
  readonly pid: number | null;
  readonly rssBytes: number | null;
}

export type ShardView = ClusterStatus['shards'][number] & {
  /** False if the shard has no node, and also if its node cannot commit because the log is unavailable. */
  readonly serving: boolean;
};

export interface ClusterHealth extends Omit<ClusterStatus, 'nodes' | 'shards' | 'procedures'> {
  /** The version of the procedures. It is null until the first deploy. */
  readonly procedures: string | null;
  readonly serving: boolean;
  /** Whether service would go on, or resume by itself, whichever one node failed next. */
  readonly survivesFailure: boolean;
  readonly summary: string;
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
      report && node.roles.includes('coordinator') ? node.name : [],
    );
    this.#latest = this.#refusal = undefined;
    const status = this.#answering.length > 0 ? await this.#askDirectory(timeoutMs) : undefined;
    const added = status?.nodes.filter(({ name }) => !configured.some((node) => node.name === name)) ?? [];
    probes.push(...(await probeAll(added.map(({ name }) => this.#locate(name, ['data'])))));

    const nodes = probes.map(([node, probe]) => viewOf(node, probe, status));
    const ifUp = (name: NodeId | null | undefined): NodeId | null =>
      nodes.find((node) => node.name === name && node.up)?.name ?? null;
    const leader = ifUp(status?.leader);
    const outage = logOutage(nodes, leader, status ? undefined : this.#refusal);
    this.#shardCount = status?.shards.length ?? this.#shardCount;
    const shards = Array.from({ length: this.#shardCount }, (_, id) => {
      const shard = status?.shards[id] ?? { id, node: null, incarnation: 0, standbys: [] };
      const node = ifUp(shard.node);
      return { ...shard, node, serving: node !== null && outage === undefined };
    });
    const observed = {
      termination: topology.termination,
      leader,
      procedures: status?.procedures ?? null,
      nodes,
      shards,
    };
    return {
      health: { ...summarize(nodes, outage ?? shardOutage(shards)), ...observed },
      reports: probes.flatMap(([, { report }]) => report ?? []),
    };
  }

  close(): void {
    this.#directory.close(new SprintError('MISUSE', 'The health checker is closed.'));
    this.#runtime.close();
  }

  /** Follows the configuration file, so that a checker that runs for long sees nodes removed and replaced. */
  #rereadNodes(): void {
    const { path, nodes } = this.#config;
    if (path === undefined) return;
    try {
      this.#config = { ...this.#config, nodes: loadConfig(path).nodes };
    } catch (error) {
      // The file may be half edited. The nodes keep their old configuration in that case too.
      if (!(error instanceof SprintError)) throw error;
    }
    if (!isDeepStrictEqual(nodes, this.#config.nodes)) this.#runtime.network.configure(addressesOf(this.#config));
  }

  #locate(name: NodeId, roles: readonly Role[]): ListedNode {
    return { name, roles, address: this.#runtime.network.addressOf(name) ?? '' };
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

type ListedNode = Pick<NodeView, 'name' | 'address' | 'roles'>;

function viewOf(node: ListedNode, { report, problem }: Probe, status: ClusterStatus | undefined): NodeView {
  if (report) {
    const note = report.waitingFor && `waiting for ${report.waitingFor}`;
    const { canVote, pid, rssBytes } = report;
    return { ...node, up: true, ready: note === null, canVote, note, pid, rssBytes };
  }
  const busy = problem === NO_ANSWER && status?.nodes.some(({ name, up }) => up && name === node.name) === true;
  const canVote = busy && node.roles.includes('acceptor');
  return { ...node, up: busy, ready: busy, canVote, note: busy ? 'busy' : problem, pid: null, rssBytes: null };
}

/** Says why no shard can commit, if that is so. */
function logOutage(nodes: readonly NodeView[], leader: NodeId | null, refusal: string | undefined): string | undefined {
  if (refusal !== undefined) return refusal;
  if (!nodes.some(({ up }) => up)) {
    const refusing = nodes.find(({ note }) => note === WRONG_TOKEN);
    return refusing ? `cannot connect to ${refusing.name}: ${WRONG_TOKEN}` : 'no node answers';
  }
  const acceptors = nodes.filter(({ roles }) => roles.includes('acceptor'));
  const quorum = majorityOf(acceptors.length);
  const voters = acceptors.filter(({ canVote }) => canVote);
  if (voters.length < quorum) return `${voters.length} of ${acceptors.length} log nodes ready, and ${quorum} needed`;
  if (leader === null) return 'there is no leader';
  const waiting = voters.filter(({ ready }) => !ready);
  return voters.length - waiting.length < quorum ? `${waiting[0]?.name} is ${waiting[0]?.note}` : undefined;
}

function shardOutage(shards: readonly ShardView[]): string | undefined {
  const unserved = shards.filter(({ node }) => node === null).map(({ id }) => id);
  if (unserved.length === 0) return undefined;
  const others = unserved.length - MAX_NAMED_SHARDS;
  return `no node serves shard ${unserved.slice(0, MAX_NAMED_SHARDS).join(', ')}${others > 0 ? ` and ${others} more` : ''}`;
}

function summarize(
  nodes: readonly NodeView[],
  outage: string | undefined,
): Pick<ClusterHealth, 'serving' | 'survivesFailure' | 'summary'> {
  if (outage !== undefined) return { serving: false, survivesFailure: false, summary: `Cannot serve: ${outage}.` };

  const nodesWith = (role: Role): NodeView[] => nodes.filter(({ roles }) => roles.includes(role));
  const voting = nodesWith('acceptor').filter(({ ready }) => ready).length;
  const quorum = majorityOf(nodesWith('acceptor').length);
  const isLast = (role: Role): boolean => nodesWith(role).filter(({ up }) => up).length === 1;
  const isNeeded = ({ roles, up, ready }: NodeView): boolean =>
    roles.some((role) => (role === 'acceptor' ? ready && voting === quorum : up && isLast(role)));
  const needed = nodes.filter(isNeeded).map(({ name }) => name);
  const summary =
    needed.length > 0
      ? `Serving, but cannot survive the failure of ${needed.join(' or ')}.`
      : 'Serving, and can survive the failure of any one node.';
  return { serving: true, survivesFailure: needed.length === 0, summary };
}
