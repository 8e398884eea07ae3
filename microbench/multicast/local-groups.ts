// Log groups that run a multicast and nothing else, all in this process, with their logs in memory. Each group is a site
// with three log nodes, one shard and its clients. So any protocol and many groups can run on a small machine, and the
// emulated links decide the latency. The rate is that of one thread.

import { setTimeout as sleep } from 'node:timers/promises';
import { DEFAULT_MAX_PROPOSAL_BYTES } from '../../src/cluster/config/schema.js';
import { LeaderElection } from '../../src/consensus/leader-election.js';
import { LogNode } from '../../src/consensus/log-node.js';
import { Paxos } from '../../src/consensus/paxos/paxos.js';
import { MulticastReceiver } from '../../src/multicast/endpoint/receiver.js';
import { MulticastSender } from '../../src/multicast/endpoint/sender.js';
import { type HostSettings, MulticastHost } from '../../src/multicast/host/host.js';
import type { MulticastProtocol } from '../../src/multicast/multicast.js';
import type { NodeId } from '../../src/runtime/network.js';
import { LocalNetwork } from '../../src/runtime/process/local-network.js';
import { createProcessRuntime } from '../../src/runtime/process/process-runtime.js';
import { RealClock } from '../../src/runtime/process/real-clock.js';
import { silentLogger, silentMeter } from '../../src/runtime/process/silence.js';
import { WorkQueue } from '../../src/runtime/process/work-queue.js';
import type { Runtime } from '../../src/runtime/runtime.js';
import type { Defer } from '../../src/tools/harness/scoped.js';
import { type Conditions, emulate } from '../emulation.js';

const GROUP_SIZE = 3;
const INCARNATION = 1;
const STALL_MS = 30_000;

export interface GroupsLayout {
  readonly protocol: MulticastProtocol;
  readonly groups: number;
  /** The one-way delay of every link, and the further one between groups. */
  readonly linkDelayMs: number;
  readonly groupDelayMs: number;
  /** The waiting window of `optimistic`. */
  readonly windowMs: number;
}

export class LocalGroups {
  readonly #defer: Defer;
  readonly #queue = new WorkQueue({ onError: (error) => this.#fail(error) });
  readonly #members = new Map<NodeId, LocalNetwork>();
  readonly #sites: Record<NodeId, string> = {};
  readonly #conditions: Conditions;
  readonly #hosts: MulticastHost[] = [];
  readonly #senders: MulticastSender[] = [];
  /** What each node has counted, by the counter's name. */
  readonly #counts: Map<string, number>[] = [];
  readonly #waiting = new Map<string, { parts: number; settle(error?: unknown): void }>();
  #failure: unknown;
  #sent = 0;

  private constructor(defer: Defer, { protocol, groups, linkDelayMs, groupDelayMs, windowMs }: GroupsLayout) {
    const members = Array.from({ length: groups }, (_, group) => ({
      coordinators: Array.from({ length: GROUP_SIZE }, (_, index) => `log${group}-${index}`),
    }));
    const settings = { protocol, groups: members, windowMs };
    this.#defer = defer;
    this.#conditions = { instanceSyncMs: 0, linkDelayMs, siteDelayMs: groupDelayMs, sites: this.#sites };
    for (const [group, { coordinators }] of members.entries()) {
      for (const node of coordinators) this.#startLogNode(this.#runtimeOf(node, group), coordinators, settings);
      const runtime = this.#runtimeOf(`shard${group}`, group);
      new MulticastReceiver(runtime, settings).receive(group, INCARNATION, ({ id }) => this.#onDelivery(id));
      this.#senders.push(new MulticastSender(runtime, settings));
    }
  }

  static async start(defer: Defer, layout: GroupsLayout): Promise<LocalGroups> {
    const started = new LocalGroups(defer, layout);
    const endMs = performance.now() + STALL_MS;
    while (started.#hosts.filter(({ isServing }) => isServing).length < layout.groups) {
      if (started.#failure) throw started.#failure;
      if (performance.now() > endMs) throw new Error('A group has elected no leader. Is the machine overloaded?');
      await sleep(10);
    }
    return started;
  }

  /** Sends a message from beside the first of the groups. Resolves when the shards of all have got it. */
  multicast(groups: readonly number[], key: number): Promise<void> {
    const id = `${++this.#sent}`;
    const parts = groups.map((shard) => ({ shard, incarnation: INCARNATION, keys: [key] }));
    return new Promise((resolve, reject) => {
      if (this.#failure) return reject(this.#failure);
      const timer = setTimeout(() => this.#fail(new Error(`A message was not delivered in ${STALL_MS} ms.`)), STALL_MS);
      const settle = (error?: unknown): void => {
        clearTimeout(timer);
        this.#waiting.delete(id);
        if (error) reject(error);
        else resolve();
      };
      this.#waiting.set(id, { parts: parts.length, settle });
      this.#senders[groups[0] ?? 0]?.send({ id, parts });
    });
  }

  /** A counter's value on each node. */
  read(name: string): number[] {
    return this.#counts.map((counts) => counts.get(name) ?? 0);
  }

  #onDelivery(id: string): void {
    const waiting = this.#waiting.get(id);
    if (waiting === undefined) this.#fail(new Error('A message was delivered twice.'));
    else if (--waiting.parts === 0) waiting.settle();
  }

  #fail(error: unknown): void {
    this.#failure ??= error;
    for (const { settle } of this.#waiting.values()) settle(this.#failure);
  }

  /** Closing the runtime stops these parts. */
  #startLogNode(runtime: Runtime, members: readonly NodeId[], settings: HostSettings): void {
    new LogNode(runtime, { members });
    const paxos = new Paxos(runtime, { acceptors: members, maxValueBytes: DEFAULT_MAX_PROPOSAL_BYTES });
    this.#hosts.push(new MulticastHost(runtime, paxos, new LeaderElection(runtime, members), settings));
  }

  #runtimeOf(node: NodeId, group: number): Runtime {
    const counts = new Map<string, number>();
    const runtime = createProcessRuntime({
      clock: new RealClock(this.#queue),
      network: new LocalNetwork(node, this.#queue, this.#members),
      logger: silentLogger,
      meter: { ...silentMeter, count: (name, amount = 1) => void counts.set(name, (counts.get(name) ?? 0) + amount) },
      diskFolder: undefined,
      scratchFolder: undefined,
      onHalt: (cause) => this.#fail(cause),
    });
    this.#counts.push(counts);
    this.#sites[node] = `${group}`;
    this.#defer(() => runtime.close());
    return emulate(runtime, () => this.#conditions);
  }
}
