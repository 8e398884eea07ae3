// Log groups that run multicast and nothing else, with clients and receivers, in a simulated world. Group 1 is the nodes
// g1a, g1b and g1c. Each shard has a process of its own, such as shard1.

import { LeaderElection } from '#src/consensus/leader-election.js';
import { LogNode } from '#src/consensus/log-node.js';
import { Paxos } from '#src/consensus/paxos/paxos.js';
import { MulticastReceiver } from '#src/multicast/endpoint/receiver.js';
import { MulticastSender } from '#src/multicast/endpoint/sender.js';
import { MulticastHost } from '#src/multicast/host/host.js';
import { SimulatedWorld } from '../support/simulated-world.js';
import { OrderChecker } from './order-checker.js';

export class MulticastCluster {
  /** The number of each shard's present incarnation. */
  incarnations = [];
  /** When each message was delivered, by `${id} ${shard}`. */
  deliveredMs = new Map();
  #clients = 0;
  #messages = 0;

  /** Options: `protocol`, how many `groups` of what `size`, `shards`, `maxValueBytes`, `windowMs`, and the world's. */
  constructor({ protocol, groups = 3, size = 3, shards = groups, maxValueBytes = 2 ** 20, windowMs, ...options }) {
    this.world = new SimulatedWorld(options);
    this.network = this.world.network;
    this.groups = Array.from({ length: groups }, (_, group) => [...'abc'.slice(0, size)].map((n) => `g${group}${n}`));
    this.options = { protocol, windowMs, groups: this.groups.map((coordinators) => ({ coordinators })) };
    this.checker = new OrderChecker(protocol, this.groups);
    this.network.tap((envelope) => this.checker.observe(envelope));
    for (const members of this.groups) {
      const boot = (runtime) => {
        const logNode = new LogNode(runtime, { members });
        const paxos = new Paxos(runtime, { acceptors: members, maxValueBytes });
        const oracle = new LeaderElection(runtime, members);
        return { logNode, paxos, host: new MulticastHost(runtime, paxos, oracle, this.options) };
      };
      for (const name of members) this.world.start(name, boot, { synchronous: true });
    }
    for (let shard = 0; shard < shards; shard++) this.reincarnate(shard);
  }

  static async started(context, options) {
    const cluster = new MulticastCluster(options);
    context?.after(() => cluster.world.close());
    await cluster.serving();
    return cluster;
  }

  serving() {
    const isFounded = (name) => this.world.process(name).value.logNode.waitingFor === undefined;
    return this.world.until(() =>
      this.groups.every((members, group) => this.leaderOf(group) && members.every(isFounded)),
    );
  }

  leaderOf(group) {
    return this.groups[group].find((name) => {
      const { alive, value } = this.world.process(name);
      return alive && value.host.isServing;
    });
  }

  /** Starts the shard's next incarnation. The old one goes on listening, as a replaced one may. */
  reincarnate(shard) {
    const incarnation = (this.incarnations[shard] ?? 0) + 1;
    this.incarnations[shard] = incarnation;
    const deliver = (message) => {
      this.deliveredMs.set(`${message.id} ${shard}`, this.world.nowMs);
      this.checker.delivered(shard, incarnation, message);
    };
    const boot = (runtime) => new MulticastReceiver(runtime, this.options).receive(shard, incarnation, deliver);
    this.world.start(`shard${shard}${incarnation > 1 ? `.${incarnation}` : ''}`, boot, { synchronous: true });
  }

  /** `send` takes shards, and the keys that the message has on each. It gives the message's id. */
  client({ skewMs } = {}) {
    const name = `client${++this.#clients}`;
    const options = { client: true, synchronous: true, skewMs };
    const sender = this.world.start(name, (runtime) => new MulticastSender(runtime, this.options), options);
    const send = (shards, keys = ['key']) => {
      const parts = shards.map((shard) => ({ shard, incarnation: this.incarnations[shard], keys }));
      const message = { id: `message-${++this.#messages};`, parts };
      this.checker.sent(name, message);
      sender.send(message);
      return message.id;
    };
    return { name, send };
  }

  has(id, ...shards) {
    return shards.every((shard) => this.deliveredMs.has(`${id} ${shard}`));
  }

  /** The ids that the shard's present incarnation has got, in order. */
  orderAt(shard) {
    return this.checker.orderAt(shard, this.incarnations[shard]);
  }

  /** Waits for every delivery that is owed, and gives what the checker finds wrong. */
  async verdict(withinMs = 20_000) {
    const { world, checker } = this;
    const missing = () => checker.missing(this.incarnations, (client) => world.process(client).alive);
    for (const endMs = world.nowMs + withinMs; world.nowMs < endMs; ) {
      await world.run(100);
      if (missing().length === 0) break;
    }
    return [...checker.violations(), ...missing()];
  }
}
