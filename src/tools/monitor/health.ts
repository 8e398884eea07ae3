// Checks a cluster's health for an operator. It compares the coordinators' view with each node's own report, and works
// out whether the cluster serves and whether it would survive another failure.

import type { Config, Role } from '../../cluster/config/config.js';
import { clientCredentials, dialSettings } from '../../cluster/config/credentials.js';
import type { NodeReport } from '../../cluster/node/node-report.js';
import type { ClusterStatus } from '../../protocol/directory-messages.js';
import type { NodeId } from '../../runtime/network.js';
import { realRandom } from '../../runtime/process/real-random.js';
import type { Credentials } from '../../runtime/sockets/dial.js';
import { type DialRuntime, dialRuntime } from '../../runtime/sockets/dial-runtime.js';
import { clientName } from '../../runtime/sockets/handshake.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { Directory } from '../../transaction-manager/requests/directory.js';
import { NO_ANSWER, type Probe, probeNode } from './probe.js';

export interface NodeView {
  readonly name: NodeId;
  readonly address: string;
  readonly roles: readonly Role[];
  readonly up: boolean;
  readonly ready: boolean;
  /** Why the node is down, or what it is waiting for. */
  readonly note: string | null;
  readonly pid: number | null;
  readonly rssBytes: number | null;
}

export interface ClusterHealth extends Omit<ClusterStatus, 'nodes'> {
  readonly serving: boolean;
  /** Whether service would go on, or resume by itself, whichever one node failed next. */
  readonly survivesFailure: boolean;
  readonly summary: string;
  readonly nodes: readonly NodeView[];
}

export class HealthChecker {
  readonly #config: Config;
  readonly #credentials: Credentials;
  readonly #runtime: DialRuntime;
  readonly #directory: Directory;
  #answering: readonly NodeId[] = [];
  #latest: ClusterStatus | undefined;
  #refusal: string | undefined;

  constructor(config: Config) {
    this.#config = config;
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
    const shards = Array.from({ length: topology.shards }, (_, id) => {
      const shard = status?.shards[id];
      return { id, node: ifUp(shard?.node), incarnation: shard?.incarnation ?? 0, standbys: shard?.standbys ?? [] };
    });
    const observed = { termination: topology.termination, leader: ifUp(status?.leader), nodes, shards };
    return {
      health: { ...summarize(observed, status ? undefined : this.#refusal), ...observed },
      reports: probes.flatMap(([, { report }]) => report ?? []),
    };
  }

  close(): void {
    this.#directory.close(new SprintError('MISUSE', 'The health checker is closed.'));
    this.#runtime.close();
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
    return { ...node, up: true, ready: note === null, note, pid: report.pid, rssBytes: report.rssBytes };
  }
  const busy = problem === NO_ANSWER && status?.nodes.some(({ name, up }) => up && name === node.name) === true;
  return { ...node, up: busy, ready: busy, note: busy ? 'busy' : problem, pid: null, rssBytes: null };
}

function summarize(
  { leader, nodes, shards }: Pick<ClusterHealth, 'leader' | 'nodes' | 'shards'>,
  refusal: string | undefined,
): Pick<ClusterHealth, 'serving' | 'survivesFailure' | 'summary'> {
  const nodesWith = (role: Role): NodeView[] => nodes.filter(({ roles }) => roles.includes(role));
  const acceptors = nodesWith('acceptor').length;
  const voting = nodesWith('acceptor').filter(({ ready }) => ready).length;
  const quorum = Math.floor(acceptors / 2) + 1;
  const unserved = shards.filter(({ node }) => node === null).map(({ id }) => id);

  const obstacles = trueStatements([
    [refusal !== undefined, `${refusal}`],
    [!nodes.some(({ up }) => up), 'no node answers'],
    [voting < quorum, `${voting} of ${acceptors} log nodes ready, and ${quorum} needed`],
    [leader === null, 'there is no leader'],
    [unserved.length > 0, `no node serves shard ${unserved.join(', ')}`],
  ]);
  if (obstacles.length > 0)
    return { serving: false, survivesFailure: false, summary: `Cannot serve: ${obstacles[0]}.` };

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

function trueStatements(statements: readonly (readonly [boolean, string])[]): string[] {
  return statements.filter(([holds]) => holds).map(([, text]) => text);
}
