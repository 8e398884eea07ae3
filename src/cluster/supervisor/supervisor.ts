// Assigns shards to data nodes, on the leading coordinator node. Its plans follow from heartbeats and from
// requests that clients repeat, so a successor rebuilds them without disturbing a shard that is served.
// Two supervisors at once can cause a needless failover, but nothing worse: the log decides who serves.

import type { NodeId } from '../../runtime/network.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Topology } from '../topology.js';
import { ASSIGNMENTS, type Assignment } from './messages.js';
import { type Relocation, Relocations } from './relocations.js';
import type { Roster } from './roster.js';
import { ShardPlan, serverAmong } from './shard-plan.js';

/** Ample for clients to repeat to a new supervisor what they had asked of the last. */
const REPEAT_MS = 5000;

export class Supervisor {
  readonly #runtime: Runtime;
  readonly #topology: Topology;
  readonly #roster: Roster;
  readonly #plans: readonly ShardPlan[];
  readonly #relocations: Relocations;
  readonly #startedAtMs: number;
  /** The last assignment to each data node that is up, as text. */
  #sent = new Map<NodeId, string>();

  constructor(runtime: Runtime, topology: Topology, roster: Roster) {
    this.#runtime = runtime;
    this.#topology = topology;
    this.#roster = roster;
    this.#plans = Array.from({ length: topology.shards }, () => new ShardPlan());
    this.#relocations = new Relocations(runtime.network, topology.shards, roster);
    this.#startedAtMs = runtime.clock.nowMs();
    this.review();
  }

  relocate(client: NodeId, request: Relocation): void {
    this.#relocations.receive(client, request);
    this.review();
  }

  /** Tells each data node what is new for it. `reporter` gets an answer anyway, in case the last was lost. */
  review(reporter?: NodeId): void {
    const hosts = this.#roster.hosts;
    this.#relocations.settle();
    const staying = hosts.filter((node) => this.#roster.reportOf(node)?.hosting !== 'leaving');
    const open = staying.filter((node) => !this.#relocations.isDrained(node));
    const reserve = staying.filter((node) => !open.includes(node));
    const load = (node: NodeId, as: 'owner' | 'standby'): number =>
      this.#plans.filter((plan) => plan.owner === node || (as === 'standby' && plan.standbys.includes(node))).length;

    const situations = this.#plans.map((plan, shard) => ({ plan, shard, holders: this.#roster.holdersOf(shard) }));
    // Served shards come first, so that a new supervisor counts them when it places the rest.
    situations.sort((a, b) => Number(!serverAmong(a.holders)) - Number(!serverAmong(b.holders)));
    const isGathering = this.#roster.isGathering;
    const sparesFollowers = this.#runtime.clock.nowMs() - this.#startedAtMs < REPEAT_MS;
    for (const { plan, shard, holders } of situations) {
      const destination = this.#relocations.destinationOf(shard);
      const hasToWait = isGathering && holders.length === 0;
      const choice = hasToWait ? { open: [], reserve: [] } : { open, reserve };
      plan.revise({ holders, ...choice, destination, standbys: this.#topology.standbys, sparesFollowers, load });
    }

    const sent = new Map<NodeId, string>();
    for (const node of hosts) sent.set(node, this.#assign(node, open, node === reporter));
    this.#sent = sent;
  }

  #assign(node: NodeId, open: readonly NodeId[], mustAnswer: boolean): string {
    const report = this.#roster.reportOf(node);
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
      culprits: this.#roster.culprits,
    };
    const text = JSON.stringify(assignment);
    if (mustAnswer || text !== this.#sent.get(node)) this.#runtime.network.send(node, ASSIGNMENTS, assignment);
    return text;
  }
}
