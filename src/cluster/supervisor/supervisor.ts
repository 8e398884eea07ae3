// Assigns shards to data nodes. The supervisor runs on the leading coordinator node. Its plans follow from heartbeats
// and from requests that clients repeat, so the next supervisor rebuilds them without disturbing a served shard. Two
// supervisors at once can cause a needless failover but nothing worse, because the log decides which node serves.

import { groupOf } from '../../consensus/log-groups.js';
import type { NodeId } from '../../runtime/network.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Topology } from '../topology.js';
import { ASSIGNMENTS, type Assignment } from './messages.js';
import type { HostedCopy, NodeRegistry } from './node-registry.js';
import { type Relocation, Relocations } from './relocations.js';
import { isFollower, ShardPlan, serverAmong } from './shard-plan.js';

/** Within this time, clients have repeated to a new supervisor the moves that they had asked of the previous one. */
const REPEAT_MS = 5000;

export class Supervisor {
  readonly #runtime: Runtime;
  readonly #topology: Topology;
  readonly #registry: NodeRegistry;
  #plans: readonly ShardPlan[] = [];
  readonly #relocations: Relocations;
  readonly #startedAtMs: number;
  /** The last assignment to each data node that is up, as text. */
  #sent = new Map<NodeId, string>();

  constructor(runtime: Runtime, topology: Topology, registry: NodeRegistry) {
    this.#runtime = runtime;
    this.#topology = topology;
    this.#registry = registry;
    this.#relocations = new Relocations(runtime.network, topology.standbys, registry);
    this.#startedAtMs = runtime.clock.nowMs();
    this.review();
  }

  relocate(client: NodeId, request: Relocation): void {
    this.#relocations.receive(client, request);
    this.review();
  }

  /**
   * Revises every plan, and sends each data node its assignment if that has changed. `reporter` gets its assignment in
   * any case, since the previous one may have been lost.
   */
  review(reporter?: NodeId): void {
    const hosts = this.#registry.hosts;
    this.#plans = this.#registry.shards.map((shard) => this.#plans[shard] ?? new ShardPlan());
    this.#relocations.answerFinished();
    const unfit = this.#registry.unfitHosts;
    const staying = hosts.filter(
      (node) => this.#registry.reportOf(node)?.hosting !== 'leaving' && !unfit.includes(node),
    );
    const open = staying.filter((node) => !this.#relocations.isDrained(node));
    const drained = staying.filter((node) => !open.includes(node));
    // A retired shard is empty, so it counts for nothing.
    const inUse = this.#plans.slice(0, this.#registry.layout.shards);
    const load = (node: NodeId, as: 'owner' | 'standby'): number =>
      inUse.filter((plan) => plan.owner === node || (as === 'standby' && plan.standbys.includes(node))).length;

    const copiesOf = (shard: number): HostedCopy[] =>
      this.#registry.copiesOf(shard).filter((copy) => !(unfit.includes(copy.node) && isFollower(copy)));
    const situations = this.#plans.map((plan, shard) => ({ plan, shard, copies: copiesOf(shard) }));
    // Served shards come first, so that a new supervisor counts them when it places the rest.
    situations.sort((a, b) => Number(!serverAmong(a.copies)) - Number(!serverAmong(b.copies)));
    const isAwaitingDataNodes = this.#registry.isAwaitingDataNodes;
    const nowMs = this.#runtime.clock.nowMs();
    const groupOfShard = (shard: number): number => groupOf(shard, this.#topology.groups?.length ?? 1);
    const recovering = new Set(
      situations.flatMap(({ shard, copies }) => (serverAmong(copies) ? [] : groupOfShard(shard))),
    );
    const shared = {
      standbys: this.#topology.standbys,
      keepsExtraFollowers: nowMs - this.#startedAtMs < REPEAT_MS,
      nowMs,
      load,
    };
    for (const { plan, shard, copies } of situations) {
      const move = this.#relocations.moveOf(shard);
      const hasToWait = isAwaitingDataNodes && copies.length === 0;
      const choice = hasToWait ? { open: [], drained: [] } : { open, drained };
      const wishes = { destination: move?.node, namedStandbys: move?.standbys ?? [] };
      const isRecovering = recovering.has(groupOfShard(shard));
      plan.revise({
        copies,
        isRecovering,
        ...choice,
        ...wishes,
        ...shared,
        ...(shard >= inUse.length && { standbys: 0 }),
      });
    }

    const sent = new Map<NodeId, string>();
    for (const node of hosts) sent.set(node, this.#assign(node, open, node === reporter));
    this.#sent = sent;
  }

  #assign(node: NodeId, open: readonly NodeId[], mustAnswer: boolean): string {
    const report = this.#registry.reportOf(node);
    if (!report) return '';
    const assignment: Assignment = {
      life: report.life,
      version: report.version,
      duties: this.#plans.flatMap((plan, shard) => {
        const duty = plan.dutyOf(node);
        return duty ? [{ shard, duty }] : [];
      }),
      drained: this.#relocations.isDrained(node),
      alone: open.every((other) => other === node),
      culprits: this.#registry.culprits,
      deployment: this.#registry.deployment,
    };
    const text = JSON.stringify(assignment);
    if (mustAnswer || text !== this.#sent.get(node)) this.#runtime.network.send(node, ASSIGNMENTS, assignment);
    return text;
  }
}
