// Injects the faults that a cluster is meant to survive. A log node and a data node can be faulty at the same time, but
// never two nodes of one kind: the next fault waits until the previous victim is ready again. The seed fixes the order
// and length of the faults.

import { setTimeout as sleep } from 'node:timers/promises';
import { SprintError } from 'sprintdb';
import { allAcceptors } from '../../src/cluster/topology.js';
import type { Testbed } from '../../src/tools/harness/testbed.js';
import { Random } from '../random.js';
import type { Timeline } from './timeline.js';

/** A move loads the shard, which can outlast the default deadline on a busy machine. The shard serves meanwhile. */
const MOVE_MS = 120_000;
const RESHARD_REST_MS = 20_000;

type Fault = (random: Random) => Promise<void>;

export class Faults {
  readonly #testbed: Testbed;
  readonly #timeline: Timeline;
  readonly #stop: AbortSignal;

  /** After `stop` no fault begins, and those under way are healed. */
  constructor(testbed: Testbed, timeline: Timeline, stop: AbortSignal) {
    this.#testbed = testbed;
    this.#timeline = timeline;
    this.#stop = stop;
  }

  /**
   * Returns one promise for each kind of node, and one for the reshards. A promise rejects if a node dies by itself, or
   * does not come back. The `changes` take turns with the faults of data nodes.
   */
  inflict(seed: number, changes: readonly Fault[], reshard: Fault): Promise<void>[] {
    const { dataNodes, groups } = this.#testbed.topology;
    const acceptors = allAcceptors(this.#testbed.topology);
    const { db } = this.#testbed;
    const { etcd } = this.#testbed.cluster;
    const logNode = async (random: Random): Promise<string> => {
      const [any, wantsLeader] = [random.pick(acceptors), random.percent(50)];
      const group = groups?.find((each) => each.acceptors.includes(any));
      const { leader } = group ? { leader: await this.#leaderAmong(group.coordinators) } : await db.status();
      return wantsLeader && leader !== null ? leader : any;
    };
    const isServed = async (): Promise<boolean> => (await db.status()).shards.every(({ node }) => node !== null);
    let struckRecovery = false;
    const dataNode = async (random: Random): Promise<string> => {
      // One fault may strike a shard's recovery, but not two in a row: on a slow machine, a series of them would
      // restart the recovery until every call had passed its deadline.
      while (struckRecovery && !this.#stop.aborted && !(await isServed())) await this.#wait(100);
      struckRecovery = !(await isServed());
      const any = random.pick(dataNodes);
      return random.pick((await db.status()).shards).node ?? any;
    };
    const move: Fault = (random) => this.#move(random, dataNodes);
    return [
      this.#repeat(new Random(seed, 1), this.#outages(logNode)),
      this.#repeat(new Random(seed, 2), [...this.#outages(dataNode), move, move, ...changes]),
      this.#repeat(new Random(seed, 4), [(random) => reshard(random).then(() => this.#wait(RESHARD_REST_MS))]),
      ...(etcd ? [this.#repeat(new Random(seed, 3), this.#etcdOutages(etcd))] : []),
    ];
  }

  async #leaderAmong(nodes: readonly string[]): Promise<string | null> {
    return (await this.#testbed.reports()).find(({ name, leads }) => leads && nodes.includes(name))?.name ?? null;
  }

  /** Injects every fault once in a random order, and repeats that, so that even a short run has each kind. */
  async #repeat(random: Random, faults: readonly Fault[]): Promise<void> {
    for (;;) {
      for (const fault of random.shuffled(faults)) {
        await this.#wait(random.integer(1000, 4000));
        if (this.#stop.aborted) return;
        await fault(random);
      }
    }
  }

  #outages(choose: (random: Random) => Promise<string>): Fault[] {
    const { cluster, db } = this.#testbed;
    const restart = (node: string): Promise<void> => cluster.start(node);
    const outage =
      (verb: string, begin: (node: string) => unknown, end: (node: string) => unknown, longestMs: number): Fault =>
      async (random) => {
        const node = await choose(random);
        const { leader, shards } = await db.status();
        const served = shards.filter((shard) => shard.node === node);
        // A node that is restarted serves until it has handed its shards over.
        const cold = verb === 'restart' ? [] : served.filter(({ standbys }) => standbys.length === 0);
        for (const { id } of cold) this.#timeline.beginColdOutage(id);
        const duties = served.map((shard) => `shard ${shard.id}${cold.includes(shard) ? ' with no standby' : ''}`);
        if (leader === node) duties.unshift('leader');
        this.#timeline.note(`${verb} ${node}${duties.length > 0 ? ` (${duties.join(', ')})` : ''}`);
        this.#testbed.expectNoDeaths();
        await begin(node);
        await this.#wait(random.integer(0, longestMs));
        await end(node);
        await cluster.ready([node]);
        this.#timeline.note(`${node} is back`);
      };
    const kill = outage('kill', (node) => cluster.kill(node), restart, 3000);
    return [
      kill,
      kill,
      // Some pauses end before the node is marked down, and some after it has been replaced.
      outage(
        'pause',
        (node) => cluster.pause(node),
        (node) => cluster.resume(node),
        7000,
      ),
      outage('wipe', (node) => cluster.wipe(node), restart, 2000),
      outage('restart', (node) => cluster.terminate(node), restart, 0),
    ];
  }

  #etcdOutages(etcd: NonNullable<Testbed['cluster']['etcd']>): Fault[] {
    return [true, false].map((wantsLeader) => async (random) => {
      const [any, leader] = [random.pick(etcd.members), await etcd.leader()];
      const member = (wantsLeader && leader) || any;
      this.#timeline.note(`kill ${member}${member === leader ? " (etcd's leader)" : ''}`);
      await etcd.kill(member);
      await this.#wait(random.integer(0, 3000));
      await etcd.start(member);
      this.#timeline.note(`${member} is back`);
      // Each kill can cost etcd an election. Elections in close succession would leave little time for transactions.
      await this.#wait(random.integer(2000, 6000));
    });
  }

  async #move(random: Random, dataNodes: readonly string[]): Promise<void> {
    const { db } = this.#testbed;
    const shard = random.pick((await db.status()).shards);
    const node = random.pick(dataNodes.filter((name) => name !== shard.node));
    this.#timeline.note(`move shard ${shard.id} to ${node}`);
    try {
      await db.move(shard.id, node, { timeoutMs: MOVE_MS });
      this.#timeline.note(`shard ${shard.id} has moved`);
    } catch (error) {
      // The supervisor may be among the victims, or may not yet have heard that the node is back.
      // A reshard may have retired the shard.
      const isPassing =
        error instanceof SprintError && (error.code === 'UNAVAILABLE' || /no shard/.test(error.message));
      if (!isPassing) throw error;
      this.#timeline.note(`shard ${shard.id} did not move: ${error.message}`);
    }
  }

  async #wait(delayMs: number): Promise<void> {
    await sleep(delayMs, undefined, { signal: this.#stop }).catch(() => {});
  }
}
