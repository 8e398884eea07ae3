// Runs either consensus engine in real time, with three log nodes and any number of coordinators in this process.

import { setTimeout as sleep } from 'node:timers/promises';
import { QuorumArchive } from '#src/consensus/archive/quorum-archive.js';
import { Etcd } from '#src/consensus/etcd/etcd.js';
import { LogNode } from '#src/consensus/log-node.js';
import { Paxos } from '#src/consensus/paxos/paxos.js';
import { LocalNetwork } from '#src/runtime/process/local-network.js';
import { createProcessRuntime } from '#src/runtime/process/process-runtime.js';
import { RealClock } from '#src/runtime/process/real-clock.js';
import { silentLogger, silentMeter } from '#src/runtime/process/silence.js';
import { WorkQueue } from '#src/runtime/process/work-queue.js';
import { HOW_TO_INSTALL_ETCD, isEtcdInstalled, PrivateEtcd } from '#src/tools/local-cluster/private-etcd.js';
import { eventually } from '../support/eventually.js';
import { lead, textOf } from '../support/log-cluster.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const MEMBERS = ['log1', 'log2', 'log3'];
const MAX_VALUE_BYTES = 1 << 20;

/** The `skip` option of a test that needs etcd. */
export const withoutEtcd = isEtcdInstalled() ? false : `etcd's tests are skipped. ${HOW_TO_INSTALL_ETCD}`;

export const startEtcd = (options) => PrivateEtcd.start(temporaryFolder(), options);

let prefixes = 0;

export class Rig {
  /** The errors with which nodes have halted. */
  halts = [];
  #queue = new WorkQueue();
  #networks = new Map();
  #closers = [];

  /** If `etcd` holds that engine's settings, the log is kept in etcd. Otherwise it is kept by Paxos. */
  constructor(context, etcd) {
    this.etcd = etcd && { prefix: `/test/${++prefixes}`, maxValueBytes: MAX_VALUE_BYTES, ...etcd };
    for (const name of MEMBERS) new LogNode(this.#runtime(name), { members: MEMBERS, acceptor: !etcd });
    context.after(() => Promise.all(this.#closers.reverse().map((close) => close())));
  }

  /** Starts the engine on a new node. */
  open(settings) {
    const runtime = this.#runtime(`node${this.#networks.size}-${this.#closers.length}`);
    const consensus = this.etcd
      ? new Etcd(runtime, new QuorumArchive(runtime, { members: MEMBERS }), { ...this.etcd, ...settings })
      : new Paxos(runtime, { acceptors: MEMBERS, maxValueBytes: MAX_VALUE_BYTES });
    this.#closers.push(() => consensus.close());
    return consensus;
  }

  async leader(consensus = this.open(), log = 'log') {
    const leader = lead(consensus, log);
    await eventually(() => leader.next !== undefined);
    return leader;
  }

  async decide(leader, ...texts) {
    const instances = texts.map((text) => leader.propose(text));
    await eventually(() => instances.every((instance) => leader.decided.has(instance)));
  }

  /** Reads on a new node until it has `count` values. */
  async read(count, { from = 0, log = 'log', onPage } = {}) {
    const consensus = this.open();
    const texts = [];
    while (texts.length < count) {
      const page = await new Promise((done) => consensus.read(log, from + texts.length, done));
      onPage?.(page);
      texts.push(...page.values.map(textOf));
      if (!page.more) await sleep(10);
    }
    return texts;
  }

  #runtime(name) {
    const runtime = createProcessRuntime({
      clock: new RealClock(this.#queue),
      network: new LocalNetwork(name, this.#queue, this.#networks),
      logger: silentLogger,
      meter: silentMeter,
      onHalt: (cause) => this.halts.push(cause),
    });
    this.#closers.push(() => runtime.close());
    return runtime;
  }
}

/** One call of etcd's JSON gateway, as an operator would make it. */
export async function askEtcd(endpoint, path, body) {
  const response = await fetch(`${endpoint}/v3/${path}`, { method: 'POST', body: JSON.stringify(body) });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.message);
  return answer;
}

export const base64 = (text) => Buffer.from(text).toString('base64');

export async function keysUnder(endpoint, prefix) {
  const range = { key: base64(`${prefix}/`), range_end: base64(`${prefix}0`), keys_only: true };
  const { kvs = [] } = await askEtcd(endpoint, 'kv/range', range);
  return kvs.map(({ key }) =>
    Buffer.from(key, 'base64')
      .toString()
      .slice(prefix.length + 1),
  );
}
