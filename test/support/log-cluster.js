// Log nodes and their clients in a simulated world, for the tests of consensus and the archive.

import { QuorumArchive } from '#src/consensus/archive/quorum-archive.js';
import { LogNode } from '#src/consensus/log-node.js';
import { Paxos } from '#src/consensus/paxos/paxos.js';
import { SimulatedWorld } from './simulated-world.js';

export const bytesOf = (text) => Buffer.from(text);
export const textOf = (bytes) => Buffer.from(bytes).toString();

/** Leads a log, and keeps what the events say. */
export function lead(consensus, log) {
  const leader = { next: undefined, decided: new Map(), deposed: false };
  leader.leadership = consensus.lead(log, {
    elected: (next) => {
      leader.next = next;
    },
    decided: (instance, value) => leader.decided.set(instance, textOf(value)),
    deposed: () => {
      leader.deposed = true;
    },
  });
  leader.propose = (text, ...learners) => {
    leader.leadership.propose(leader.next, bytesOf(text), ...learners);
    return leader.next++;
  };
  return leader;
}

export class LogCluster {
  #clients = 0;

  /** Options: `size`, those of `LogNode` as `node`, and those of the world. Nothing runs yet. */
  constructor(context, { size = 3, node = {}, ...options } = {}) {
    this.world = new SimulatedWorld(options);
    this.network = this.world.network;
    this.members = Array.from({ length: size }, (_, index) => `log${index + 1}`);
    this.nodeOptions = { members: this.members, ...node };
    context?.after(() => this.world.close());
  }

  static async founded(context, options) {
    const cluster = new LogCluster(context, options);
    cluster.start(...cluster.members);
    await cluster.serving();
    return cluster;
  }

  start(...names) {
    for (const name of names) this.world.start(name, (runtime) => new LogNode(runtime, this.nodeOptions));
  }

  node(name) {
    return this.world.process(name).value;
  }

  isServing(name) {
    return this.world.process(name).alive && this.node(name).waitingFor === undefined;
  }

  serving(...names) {
    return this.world.until(() => (names.length > 0 ? names : this.members).every((name) => this.isServing(name)));
  }

  wipe(name) {
    this.world.crash(name);
    this.world.disk(name).wipe();
    this.world.restart(name);
  }

  paxos(name = `client${++this.#clients}`) {
    return this.world.start(name, (runtime) => new Paxos(runtime, { acceptors: this.members, maxValueBytes: 2 << 20 }));
  }

  archive(name = `client${++this.#clients}`) {
    return this.world.start(name, (runtime) => ({
      archive: new QuorumArchive(runtime, { members: this.members }),
      scratch: runtime.scratch,
    }));
  }

  /** Waits for a callback, and gives its argument. */
  call(start) {
    return this.world.until(new Promise(start));
  }

  async leader(paxos = this.paxos(), log = 'log') {
    const leader = lead(paxos, log);
    await this.world.until(() => leader.next !== undefined);
    return leader;
  }

  async decide(leader, ...texts) {
    const instances = texts.map((text) => leader.propose(text));
    await this.world.until(() => instances.every((instance) => leader.decided.has(instance)));
  }

  /** What a new leader finds in the log. */
  async history(from = 0, log = 'log') {
    const paxos = this.paxos();
    const { next } = await this.leader(paxos, log);
    const texts = [];
    const deadlineMs = this.world.nowMs + 60_000;
    while (from + texts.length < next && this.world.nowMs < deadlineMs) {
      const page = await this.call((done) => paxos.read(log, from + texts.length, done));
      texts.push(...page.values.map(textOf));
    }
    paxos.close();
    return texts;
  }
}
