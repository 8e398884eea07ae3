// Injects faults. Each strikes in the middle of a burst of work, often at a process that has just sent or
// is about to receive a message, lasts a while, and is repaired. Faults overlap. The only restraint is
// the one that SprintDB states: no second acceptor loses its disk before the first has caught up.

import { allAcceptors, groupsOf } from '#src/cluster/topology.js';
import { ofShard } from '#src/consensus/log-groups.js';

/** Shorter than any failure detector's patience, about as long, or longer. */
const DURATIONS_MS = [
  [0, 30],
  [30, 600],
  [1500, 3000],
];

/** About the size of a shard's file, which the log has to outgrow. */
const CHECKPOINT_BYTES_PER_SHARD = 24_000;

export class Nemesis {
  #cluster;
  #world;
  #workload;
  #random;
  #mix;
  /** The acceptor that lost its disk last. */
  #amnesiac;
  /** A node is ready before it has noticed, let alone mended, damage to a checkpoint. */
  #hasHiddenDamage = false;
  #leaving = new Set();

  /** `mix`: the number of `episodes`, the weights of `faults`, the share `atCheckpoints`, and a client's calls in a `burst`. */
  constructor(cluster, workload, random, mix) {
    this.#cluster = cluster;
    this.#world = cluster.world;
    this.#workload = workload;
    this.#random = random;
    this.#mix = mix;
  }

  /** Ends when every fault is repaired. */
  async run() {
    const episodes = [];
    for (let episode = 0; episode < this.#mix.episodes; episode++) {
      episodes.push(this.#episode().catch((error) => this.#world.fail(error)));
      // The next fault overlaps this one, or meets the recovery from it.
      await (this.#random.chance(0.2) ? episodes.at(-1) : this.#world.sleep(this.#durationMs() / 2));
    }
    await Promise.all(episodes);
    for (const node of this.#cluster.nodes) this.#revive(node);
  }

  async #episode() {
    const fault = this.#random.weighted(this.#mix.faults);
    const durationMs = this.#durationMs();
    if (this.#random.chance(this.#mix.atCheckpoints)) await this.#intoCheckpoint();
    this.#workload.burst(this.#mix.burst);
    const repair = await this.#atSomeMessage((involved) => {
      this.#world.note(`fault: ${fault} for ${Math.round(durationMs)} ms`);
      this.#world.count(`fault ${fault}`);
      return this[fault](involved, durationMs);
    });
    await this.#world.sleep(durationMs * 0.9);
    this.#workload.burst(this.#mix.burst / 2);
    await this.#world.sleep(durationMs * 0.1);
    this.#world.note(`repaired: ${fault}`);
    repair?.();
    this.#workload.burst(1);
  }

  // The faults. Each takes the processes of the message at hand and its duration, and returns its repair.

  crash(involved) {
    const node = this.#choose(involved, this.#cluster.nodes);
    this.#world.crash(node, { silent: this.#random.chance(0.25) });
    return () => this.#revive(node);
  }

  /** As on SIGTERM, the node first hands over its shards and its leadership. */
  shutdown(involved) {
    const node = this.#choose(involved, this.#cluster.nodes);
    const life = this.#world.process(node);
    if (this.#leaving.has(life)) return undefined;
    this.#leaving.add(life);
    const stop = () => life.alive && this.#world.crash(life.name, { unsynced: 'kept' });
    life.later(0, () => life.value.handOver(stop));
    return () => {
      stop();
      this.#revive(node);
    };
  }

  /** Of one group's log nodes, or of all nodes. */
  blackout() {
    const nodes = this.#random.pick([
      this.#cluster.nodes,
      ...groupsOf(this.#cluster.topology).map(({ acceptors }) => acceptors),
    ]);
    for (const node of nodes) this.#world.crash(node);
    return () => {
      for (const node of nodes) this.#revive(node);
    };
  }

  pause(involved) {
    const name = this.#choose(involved, this.#everybody);
    this.#world.pause(name);
    return () => this.#world.resume(name);
  }

  /** Two sides that hear nothing of each other, or only one of which hears the other. */
  partition(involved) {
    const random = this.#random;
    const side = [this.#choose(involved, this.#cluster.nodes), ...random.sample(this.#everybody, random.integer(0, 2))];
    const rest = this.#everybody.filter((name) => !side.includes(name));
    const outward = side.flatMap((from) => rest.map((to) => [from, to]));
    const inward = outward.map(([from, to]) => [to, from]);
    return this.#cut(random.pick([outward, inward, [...outward, ...inward]]), random.chance(0.5));
  }

  /** A data node is given up and replaced, while it and some clients still reach each other. */
  zombie() {
    const { shards, coordinators } = this.#cluster.topology;
    const node = this.#cluster.hostOf(this.#random.integer(0, shards - 1));
    const loyal = this.#workload.clients.map(({ name }) => name).filter(() => this.#random.chance(0.5));
    const links = coordinators.flatMap((coordinator) => [node, ...loyal].map((name) => [name, coordinator]));
    return this.#cut([...links, ...links.map(([from, to]) => [to, from])], true);
  }

  /** A node is replaced while it can still use the log. What it has under way may arrive amid the takeover. */
  suspicion(involved) {
    const [world, random] = [this.#world, this.#random];
    const node = this.#choose(involved, this.#cluster.nodes);
    const isLate = ({ from, service }) => from === node && ['acceptor', 'coordinator'].includes(service);
    if (random.chance(0.7)) world.after(random.between(5, 25), world.network.hold(isLate).release);
    world.after(random.between(0, 15), () => this.#workload.burst(2));
    return this.#cluster.suspect(node);
  }

  /** Messages on some of a process's links arrive after all the trouble that their absence caused. */
  delay(involved) {
    const name = this.#choose(involved, this.#everybody);
    const peers = this.#random.sample(this.#everybody, this.#random.integer(2, 6)).filter((peer) => peer !== name);
    const outward = this.#random.chance(0.5);
    const matches = ({ from, to }) => (outward ? from : to) === name && peers.includes(outward ? to : from);
    return this.#world.network.hold(matches).release;
  }

  /**
   * Requests to vote arrive late, so that the last participant has released its locks while an earlier one is
   * wounded, times out or is replaced.
   */
  lateVotes(_involved, durationMs) {
    const [world, random] = [this.#world, this.#random];
    const late = world.network.hold(({ message }) => message.body?.type === 'commit');
    let repair;
    let repaired = false;
    const strike = () => {
      if (!repaired) repair = this[random.pick(['crash', 'suspicion', 'reset'])]([late.held[0]?.to]);
    };
    for (const share of [0.1, 0.3]) world.after(durationMs * share, () => this.#workload.burst(2));
    if (random.chance(0.5)) world.after(random.between(0, durationMs / 2), strike);
    return () => {
      repaired = true;
      late.release();
      repair?.();
    };
  }

  /** What log groups tell each other arrives late, often after a shard has been replaced. */
  lateGroups(_involved, durationMs) {
    const [world, random] = [this.#world, this.#random];
    const { coordinators } = ofShard(random.integer(0, 59), this.#cluster.topology.groups);
    const side = random.pick(['from', 'to']);
    const late = world.network.hold(
      (envelope) => envelope.service === 'ledger-channel' && coordinators.includes(envelope[side]),
    );
    let repair;
    let repaired = false;
    const strike = () => {
      const host = this.#cluster.hostOf(random.integer(0, this.#cluster.topology.shards - 1));
      if (!repaired) repair = this[random.pick(['crash', 'suspicion'])]([host]);
    };
    world.after(durationMs * 0.1, () => this.#workload.burst(2));
    if (random.chance(0.7)) world.after(random.between(0, durationMs / 2), strike);
    return () => {
      repaired = true;
      random.pick([late.release, late.discard])();
      repair?.();
    };
  }

  /** The connections of a process close, though both ends live. */
  reset(involved) {
    this.#world.network.hangUp(this.#choose(involved, this.#everybody));
  }

  storm() {
    const { network } = this.#world;
    const add = (sign) => {
      for (const trouble of ['loss', 'duplication', 'reordering']) network[trouble] += sign * 0.125;
    };
    add(1);
    return () => add(-1);
  }

  wipe(involved) {
    return this.#harmDisk(involved, (disk) => disk.wipe());
  }

  damage(involved) {
    return this.#harmDisk(involved, (disk) => {
      const files = disk.list().filter((name) => disk.bytes(name).length > 0);
      if (files.length === 0) return;
      const file = this.#random.pick(files);
      disk.damage(file);
      this.#hasHiddenDamage ||= file.startsWith('archive-');
    });
  }

  /**
   * A log node moves to a new machine, whose address the others learn one by one. The old machine runs on,
   * or comes back with its disk. Real sockets would turn it away; here everybody listens to both.
   */
  replacement(involved, durationMs) {
    const [world, random] = [this.#world, this.#random];
    const node = this.#nextAmnesiac(involved);
    if (node === undefined) return this.crash(involved);
    const old = world.replaceMachine(node);
    if (random.chance(0.5)) world.crash(old);
    world.after(random.between(0, durationMs / 2), () => this.#revive(old));
    const uninformed = this.#everybody.filter(() => random.chance(0.4));
    const informs = uninformed.map((name) => world.network.redirect(name, node, old));
    for (const inform of informs) world.after(random.between(0, 2 * durationMs), inform);
    return () => {
      for (const inform of informs) inform();
      world.crash(old);
    };
  }

  /** A disk fills up, fails its syncs or becomes slow. */
  disk(involved) {
    const node = this.#choose(involved, allAcceptors(this.#cluster.topology));
    const disk = this.#world.disk(node);
    const trouble = this.#random.pick(['full', 'failing', 'slow']);
    if (trouble === 'full') disk.fill();
    else if (trouble === 'failing') disk.failingSyncs = true;
    else disk.syncMs = [20, 300];
    return () => {
      disk.repair();
      if (this.#world.process(node).halted) this.#revive(node);
    };
  }

  move() {
    const { shards, dataNodes, standbys } = this.#cluster.topology;
    const { db } = this.#random.pick(this.#workload.clients);
    const [shard, node] = [this.#random.integer(0, shards - 1), this.#random.pick(dataNodes)];
    const named = this.#random.sample(
      dataNodes.filter((other) => other !== node),
      standbys,
    );
    const moved =
      standbys > 0 && this.#random.chance(0.5)
        ? this.#cluster.directory().command({ type: 'move', shard, node, standbys: named }, 1500)
        : db.move(shard, node, { timeoutMs: 1500 });
    moved.then(
      () => this.#world.count('moves'),
      // A reshard may have retired the shard.
      (error) =>
        ['TIMEOUT', 'UNAVAILABLE'].includes(error.code) || /no shard/.test(error.message) || this.#world.fail(error),
    );
  }

  clientCrash() {
    const client = this.#random.pick(this.#workload.clients.filter(({ hasty }) => hasty));
    if (client) this.#workload.crashClient(client, { silent: this.#random.chance(0.5) });
  }

  clockJump(involved) {
    this.#world.process(this.#choose(involved, this.#everybody)).skewMs += this.#random.between(-60_000, 60_000);
  }

  get #everybody() {
    return [...this.#cluster.nodes, ...this.#workload.clients.map(({ name }) => name)];
  }

  #durationMs() {
    return this.#random.duration(this.#random.pick(DURATIONS_MS));
  }

  /** Makes a checkpoint due, and waits for one of its steps. Few faults would meet one by chance. */
  async #intoCheckpoint() {
    const step = this.#random.pick(['offer', 'truncate', 'truncate']);
    let reached = false;
    const untap = this.#world.network.tap(({ message }) => {
      reached ||= message.type === step;
    });
    this.#workload.bloat(CHECKPOINT_BYTES_PER_SHARD * this.#cluster.topology.shards);
    for (let waitedMs = 0; !reached && waitedMs < 1000; waitedMs += 2) await this.#world.sleep(2);
    untap();
    if (reached) this.#world.count(`faults at a checkpoint's ${step}`);
  }

  /** Strikes in the middle of a handler, so that some of its messages have left and others never do. */
  async #atSomeMessage(strike) {
    let left = this.#random.integer(1, this.#random.pick([30, 300]));
    let struck;
    const untap = this.#world.network.tap(({ from, to }) => {
      if (--left !== 0) return;
      untap();
      struck = { repair: strike([from, to]) };
    });
    await this.#world.sleep(40);
    untap();
    return struck ? struck.repair : strike([]);
  }

  #choose(involved, candidates) {
    const near = involved.filter((name) => candidates.includes(name));
    return this.#random.pick(near.length > 0 && this.#random.chance(0.6) ? near : candidates);
  }

  #cut(links, noticed) {
    const { network } = this.#world;
    for (const [from, to] of noticed ? links : []) if (from !== to) network.hint(to, from);
    const mends = links.map(([from, to]) => network.cut(from, to));
    return () => {
      for (const mend of mends) mend();
    };
  }

  #nextAmnesiac(involved) {
    if (this.#hasHiddenDamage) return undefined;
    if (this.#amnesiac !== undefined && !this.#cluster.isReady(this.#amnesiac)) return undefined;
    this.#amnesiac = this.#choose(involved, allAcceptors(this.#cluster.topology));
    this.#world.count('lost disks');
    return this.#amnesiac;
  }

  #harmDisk(involved, harm) {
    const node = this.#nextAmnesiac(involved);
    if (node === undefined) return this.crash(involved);
    this.#world.crash(node);
    harm(this.#world.disk(node));
    return () => this.#revive(node);
  }

  #revive(node) {
    if (!this.#world.process(node).alive) this.#world.restart(node);
  }
}
