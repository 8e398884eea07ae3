// Deploys new procedures in two steps. First every data node loads the code from its files, which changes nothing. Then
// one transaction on all shards writes the version into the catalog. It holds every shard's exclusive lock, as a schema
// change does, so any other transaction runs wholly before it or wholly after it.

import { groupOfNode, type LogGroup } from '../consensus/log-groups.js';
import { LOAD_REPLIES, LOADS, type LoadReply } from '../protocol/deploy-messages.js';
import type { ClusterStatus } from '../protocol/directory-messages.js';
import { newConnectionState } from '../query/connection-state.js';
import { allShards, groupBy, scatter } from '../query/plan.js';
import type { ShardAccess } from '../query/route.js';
import { checkSignal } from '../runtime/abort.js';
import type { NodeId } from '../runtime/network.js';
import type { ClientRuntime } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Deployment } from '../sql/catalog/catalog.js';
import type { Limits } from './requests/survey.js';
import type { TransactionManager } from './transaction-manager.js';

const POLL_MS = 50;
/** A coordinator node that has just started takes every node for down until its heartbeat arrives. */
const DOWN_MS = 1500;
/** The status follows the data nodes' heartbeats. */
const STATUS_MS = 2000;

export interface DeployResult {
  /** The version that is now in force. */
  readonly version: string;
  /** The version that was in force before. It is null at a cluster's first deploy. */
  readonly previous: string | null;
  /** The data nodes that have loaded it. */
  readonly nodes: readonly string[];
  /** The data nodes that were down. */
  readonly skipped: readonly string[];
}

interface ConfiguredNodes {
  readonly acceptors: readonly NodeId[];
  readonly coordinators: readonly NodeId[];
  readonly groups?: readonly LogGroup[];
  readonly dataNodes: readonly NodeId[];
}

type Answers = Map<NodeId, LoadReply['result']>;

export class Deployer {
  readonly #runtime: ClientRuntime;
  readonly #manager: TransactionManager;
  readonly #configured: ConfiguredNodes;
  /** The answers to each request that is under way, by its token. */
  readonly #answers = new Map<string, Answers>();

  constructor(runtime: ClientRuntime, manager: TransactionManager, configured: ConfiguredNodes) {
    this.#runtime = runtime;
    this.#manager = manager;
    this.#configured = configured;
    runtime.network.listen(LOAD_REPLIES, (node, { token, result }) => this.#answers.get(token)?.set(node, result));
  }

  async deploy(skipsDown: boolean, limits: Limits): Promise<DeployResult> {
    for (;;) {
      const before = await this.#inTransaction(limits, async ({ catalog }) => catalog.deployment);
      const { version, nodes, skipped } = await this.#loadEverywhere(skipsDown, limits);
      if (await this.#switchTo(version, before, limits)) {
        // The deploy has committed, whether or not the status shows it in time.
        await this.#manager.client.directory.status(STATUS_MS, (now) => now.procedures === version).catch(() => {});
        return { version, previous: before?.version ?? null, nodes, skipped };
      }
      await this.#pause();
    }
  }

  /** Returns false, and changes nothing, if the nodes have to load the code again. */
  async #switchTo(version: string, before: Deployment | undefined, limits: Limits): Promise<boolean> {
    try {
      return await this.#inTransaction(limits, async (access) => {
        // A deploy that has come between may have seen newer files, and this one must not undo it.
        if (access.catalog.deployment?.serial !== before?.serial) return false;
        await scatter(access, allShards(access.catalog), () => ({ type: 'deploy', version }));
        return true;
      });
    } catch (error) {
      // A shard is now served by a process that has not loaded the code.
      if (error instanceof SprintError && error.code === 'CONFIG' && !this.#manager.client.failure) return false;
      throw error;
    }
  }

  #inTransaction<Result>(limits: Limits, work: (access: ShardAccess) => Promise<Result>): Promise<Result> {
    return this.#manager.transaction(
      async ({ statements }) => {
        // The statement has a shard confirm the catalog.
        await statements.statement({ sql: 'SELECT 1', params: undefined });
        return work(statements.shardAccess);
      },
      { state: newConnectionState(), ...limits },
    );
  }

  async #loadEverywhere(skipsDown: boolean, { deadlineMs, signal }: Limits): Promise<Omit<DeployResult, 'previous'>> {
    const { clock, network, random } = this.#runtime;
    const token = random.token();
    const answers: Answers = new Map();
    this.#answers.set(token, answers);
    try {
      for (let anyUpAtMs = clock.nowMs(); ; await this.#pause()) {
        checkSignal(signal);
        const status = await this.#manager.client.directory.status(Math.max(1, Math.round(deadlineMs - clock.nowMs())));
        const silent = this.#dataNodesIn(status).filter((node) => !answers.has(node));
        const up = silent.filter((node) => status.nodes.some(({ name, up }) => up && name === node));
        const version = commonVersion(answers, up.length === 0);
        if (up.length > 0) anyUpAtMs = clock.nowMs();
        const areDown = clock.nowMs() - anyUpAtMs > DOWN_MS;
        if (version !== undefined && (silent.length === 0 || (areDown && skipsDown))) {
          return { version, nodes: [...answers.keys()].sort(), skipped: silent };
        }
        if (areDown) {
          const remedy = 'Start what is down, or leave it out with --skip-down';
          throw refusal('UNAVAILABLE', `The procedures cannot be checked on ${silent.join(', ')}. ${remedy}`);
        }
        if (clock.nowMs() > deadlineMs) {
          throw refusal('TIMEOUT', `The deadline passed before the procedures were loaded on ${silent.join(', ')}`);
        }
        for (const node of up) network.send(node, LOADS, { token });
      }
    } finally {
      this.#answers.delete(token);
    }
  }

  /** A node that this client's configuration does not name has been added since, and only data nodes can be. */
  #dataNodesIn({ nodes }: ClusterStatus): NodeId[] {
    const { groups = [this.#configured], dataNodes } = this.#configured;
    const others = nodes.map(({ name }) => name).filter((name) => groupOfNode(name, groups) === undefined);
    return [...new Set([...dataNodes, ...others])];
  }

  async #pause(): Promise<void> {
    const { client } = this.#manager;
    await client.pause(POLL_MS);
    if (client.failure) throw client.failure;
  }
}

/** Once the answers `areComplete`, returns the version that all nodes have loaded, and throws unless they agree. */
function commonVersion(answers: Answers, areComplete: boolean): string | undefined {
  if (!areComplete) return undefined;
  const versions = new Set<string>();
  for (const [node, result] of answers) {
    if ('problem' in result) throw refusal('CONFIG', `On node ${node}: ${result.problem.replace(/\.$/, '')}`);
    versions.add(result.version);
  }
  if (versions.size <= 1) return [...versions][0];
  const groups = groupBy([...answers].sort(), ([, result]) => ('version' in result ? result.version : ''));
  const listed = Array.from(groups, ([version, group]) => `${version} on ${group.map(([node]) => node).join(', ')}`);
  throw refusal('CONFIG', `The data nodes have different procedures: ${listed.join('; ')}. Copy the same files to all`);
}

function refusal(code: 'CONFIG' | 'UNAVAILABLE' | 'TIMEOUT', reason: string): SprintError {
  return new SprintError(code, `Nothing was deployed. ${reason}.`);
}
