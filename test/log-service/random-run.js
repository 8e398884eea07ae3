// One seeded run of a log service under faults. Shards vote, fence, reincarnate and checkpoint at random,
// and at the end all that anybody was told must agree with what the log replays.

import assert from 'node:assert/strict';
import { FIVE_LOG_NODES, LogCluster, nameOf, TERMINATIONS, THREE_SITES, updatesOf } from './log-cluster.js';

const SHARDS = [0, 1, 2];
const DATA_NODES = ['data1', 'data2', 'data3'];
const FAULTY_MS = 2500;

/** Reads a shard from its latest checkpoint until `isDone`, and starts again if truncation overtakes it. */
function follow(run, runtime, service, shard, isDone, done) {
  const checkpoint = run.checkpoints[shard];
  const names = [...checkpoint.names];
  const stream = service.updates(shard, checkpoint.position);
  let { progress } = checkpoint;
  const onPage = (page) => {
    if (page.type === 'truncated') {
      stream.close();
      assert.notEqual(run.checkpoints[shard], checkpoint, 'the latest checkpoint can be recovered');
      return follow(run, runtime, service, shard, isDone, done);
    }
    assert.ok(page.progress >= progress, 'progress never falls');
    progress = page.progress;
    names.push(...page.updates.map(nameOf));
    if (!isDone(page)) return runtime.clock.after(page.caughtUp ? 30 : 0, () => stream.read(onPage));
    stream.close();
    run.replays.push({ shard, names });
    done({ names, position: page.position, progress });
  };
  stream.read(onPage);
}

/** Plays a resource manager: it recovers, and then serves until it is replaced. */
class Shard {
  state = 'claiming';
  /** The votes whose outcome it has not been told. */
  open = new Set();
  #casts = 0;
  #singleShard = [];

  constructor(run, shard, node) {
    Object.assign(this, { run, shard, node, process: run.world.process(node) });
    const service = run.cluster.service(node);
    const begun = (number) => {
      this.number = number;
      run.latest[shard] = Math.max(run.latest[shard], number);
      const isComplete = (page) => page.completeBelow >= number;
      follow(run, this.process.runtime, service, shard, isComplete, ({ names }) => {
        this.recovered = names;
        if (this.state === 'claiming') this.state = 'serving';
      });
    };
    const replaced = () => {
      this.state = 'replaced';
    };
    this.log = service.incarnate(shard, { begun, replaced });
  }

  get isLive() {
    return this.process.alive && this.state !== 'replaced';
  }

  /** Runs a step within the shard's process, so the step waits or is lost while that process is paused or dead. */
  later(delayMs, step) {
    this.process.runtime.clock.after(delayMs, () => this.state === 'serving' && step());
  }

  voteSingleShard() {
    const vote = this.#cast();
    this.#singleShard.push(vote);
    this.log.voteSingleShard(vote.updates, () => {
      assert.equal(this.#singleShard.shift(), vote, 'single-shard votes commit in order');
      this.#end(vote, 'commit');
    });
  }

  vote(transaction, participants) {
    const vote = this.#cast(transaction);
    // Only older transactions, so that dependencies form no cycle.
    const isOlder = (open) => open.transaction?.index < transaction.index;
    if (this.run.cluster.groups) vote.dependency = [...this.open].findLast(isOlder);
    if (vote.dependency) this.run.world.count('dependencies');
    const decided = (outcome) => this.#end(vote, outcome);
    this.log.vote(transaction.name, participants, vote.updates, decided, vote.dependency?.transaction.name);
    const timeoutMs = this.run.world.random.chance(0.1) ? this.run.world.random.between(0, 5) : 300;
    this.later(timeoutMs, () => this.log.suspect(transaction.name));
  }

  fence() {
    const [fence, latest, earlier] = [{}, this.run.latest[this.shard], this.#singleShard.at(-1)];
    this.open.add(fence);
    this.log.fence(() => {
      assert.equal(latest, this.number, 'a fence passes only if no later incarnation had begun');
      assert.ok(earlier === undefined || earlier.outcome, 'a fence passes only after the single-shard votes before it');
      this.open.delete(fence);
    });
  }

  #cast(transaction) {
    const { random } = this.run.world;
    const name = `${this.shard}/${this.number}/${this.#casts++}`;
    const updates = updatesOf(name, random.chance(0.03) ? random.integer(0, 12_000) : 0);
    const vote = { name, updates, transaction, life: this, order: this.#casts };
    this.run.votes.set(name, vote);
    transaction?.votes.push(vote);
    this.open.add(vote);
    return vote;
  }

  #end(vote, outcome) {
    assert.ok(this.state === 'serving' && this.open.delete(vote), 'a vote ends once, and not after replacement');
    vote.outcome = outcome;
  }
}

class RandomRun {
  lives = [];
  votes = new Map();
  transactions = [];
  replays = [];
  latest = SHARDS.map(() => 0);
  checkpoints = SHARDS.map(() => ({ names: [], position: undefined, progress: 0 }));

  constructor(kind, seed) {
    const faults = { loss: [0, 0.02, 0.1][seed % 3], duplication: 0.03, reordering: seed % 2 === 0 ? 0.1 : 0 };
    const options = { seed, shards: SHARDS.length, maxValueBytes: 600, window: seed % 5 === 0 ? 8 : 16, ...faults };
    const shape = {
      members: seed % 4 === 0 ? FIVE_LOG_NODES : undefined,
      sites: seed % 7 > 1 ? THREE_SITES : undefined,
    };
    this.cluster = TERMINATIONS.includes(kind)
      ? new LogCluster(kind, options)
      : new LogCluster('coordinated', {
          ...options,
          ...(kind === 'log-groups' ? { groups: 3 } : { ...shape, rounds: kind }),
        });
    this.world = this.cluster.world;
  }

  async play() {
    const { world } = this;
    const { random } = world;
    this.#replaceTheDead();
    await world.until(() => this.lives.every((life) => life.state === 'serving'));
    let faulty = true;
    const repeat = (meanMs, step) =>
      world.after(random.between(0, 2 * meanMs), () => {
        if (!faulty) return;
        step();
        repeat(meanMs, step);
      });
    repeat(12, () => this.#work());
    repeat(250, () => this.#disturb());
    repeat(200, () => this.#replaceTheDead());
    repeat(300, () => this.#checkpoint());
    await world.run(FAULTY_MS);
    faulty = false;
    Object.assign(world.network, { loss: 0, duplication: 0, reordering: 0 });
    await world.run(1000);
    for (const life of this.lives) life.later(0, () => life.fence());
    await world.run(1);
    await world.until(() => this.lives.every((life) => !life.isLive || (life.state === 'serving' && !life.open.size)));
    const last = SHARDS.map((shard) => this.#incarnate(shard));
    await world.until(() => last.every((life) => life.recovered));
    this.#check(last.map((life) => life.recovered));
  }

  #incarnate(shard) {
    const nodes = DATA_NODES.filter((node) => this.world.process(node).alive);
    if (nodes.length > 0) this.lives.push(new Shard(this, shard, this.world.random.pick(nodes)));
    return this.lives.at(-1);
  }

  #replaceTheDead() {
    for (const shard of SHARDS)
      if (!this.lives.some((life) => life.shard === shard && life.isLive)) this.#incarnate(shard);
  }

  #work() {
    const { random } = this.world;
    const serving = SHARDS.map((shard) => this.lives.filter((l) => l.shard === shard && l.isLive && l.recovered));
    const lives = serving.filter((some) => some.length > 0 && random.chance(0.7)).map((some) => random.pick(some));
    if (lives.length > 1 && random.chance(0.7)) this.#transact(lives);
    for (const life of lives.filter(() => random.chance(0.4))) {
      for (let count = random.chance(0.05) ? 20 : 1; count > 0; count--) {
        life.later(random.between(0, 2), () => (random.chance(0.25) ? life.fence() : life.voteSingleShard()));
      }
    }
  }

  #transact(lives) {
    const { random } = this.world;
    const index = this.transactions.length;
    const transaction = { name: `t${index}`, index, size: lives.length, votes: [] };
    this.transactions.push(transaction);
    const participants = [];
    const finish = (life) => {
      if (random.chance(0.03)) life.log.release(transaction.name);
      else if (random.chance(0.98)) life.vote(transaction, participants);
    };
    for (const life of lives) {
      life.later(random.between(0, 10), () => {
        const ticket = life.log.reserve(transaction.name, () => {});
        if (ticket === undefined) return;
        participants.push({ shard: life.shard, node: life.node, incarnation: life.number, ticket });
        if (participants.length < lives.length) return;
        for (const each of lives) each.later(random.between(0, random.chance(0.05) ? 400 : 5), () => finish(each));
      });
    }
  }

  #disturb() {
    const { world } = this;
    const { random, network } = world;
    const node = random.pick([...this.cluster.members, ...DATA_NODES, this.cluster.leader]);
    const undo = (step) => world.after(random.between(0, 900), step);
    const victim = world.process(node);
    const fault = random.pick(['crash', 'pause', 'isolate', 'cut', 'duel', 'duel']);
    if (fault === 'duel') this.#incarnate(random.pick(SHARDS));
    if (fault === 'isolate') network.isolate(node);
    if (fault === 'cut') network.cut(node, random.pick(world.names));
    if (fault === 'isolate' || fault === 'cut') undo(() => network.heal());
    if (fault === 'pause' && victim.alive) {
      world.pause(node);
      undo(() => world.resume(node));
    }
    if (fault === 'crash' && victim.alive) {
      world.crash(node, { silent: random.chance(0.3) });
      undo(() => world.restart(node));
    }
  }

  /** Several checkpointers may be at work, and each truncates with the positions that it found. */
  #checkpoint() {
    const { random } = this.world;
    const { alive, runtime, value } = this.world.process(random.pick(DATA_NODES));
    const positions = [];
    const next = (shard) => {
      if (shard === SHARDS.length) return value.service.truncate(positions, () => {});
      const isDone = (page) => page.caughtUp || random.chance(0.2);
      follow(this, runtime, value.service, shard, isDone, (checkpoint) => {
        if (checkpoint.progress >= this.checkpoints[shard].progress) this.checkpoints[shard] = checkpoint;
        positions.push(checkpoint.position);
        runtime.clock.after(random.between(0, 60), () => next(shard + 1));
      });
    };
    if (alive) next(0);
  }

  #check(histories) {
    const replayed = new Set(histories.flat());
    for (const { shard, names } of this.replays) {
      assert.deepEqual(names, histories[shard].slice(0, names.length), 'every follower replays the same history');
    }
    const inOrder = (one, other) => one.life.number - other.life.number || one.order - other.order;
    const expected = [...this.votes.values()].filter(({ name }) => replayed.has(name)).sort(inOrder);
    const historyOf = (shard, below) =>
      expected.filter(({ life }) => life.shard === shard && life.number < below).map(({ name }) => name);
    for (const shard of SHARDS) assert.deepEqual(histories[shard], historyOf(shard, Infinity), 'once each, in order');
    for (const { shard, number, recovered } of this.lives.filter((life) => life.recovered)) {
      const older = recovered.filter((name) => this.votes.get(name).life.number < number);
      assert.deepEqual(older, historyOf(shard, number), 'an incarnation starts from all that its predecessors commit');
    }
    const broken = new Set();
    for (const { name, outcome, life, transaction, dependency } of this.votes.values()) {
      assert.ok(!dependency || !replayed.has(name) || replayed.has(dependency.name), `${name} outlives its dependency`);
      if (outcome) assert.equal(replayed.has(name), outcome === 'commit', `${name} was told ${outcome}`);
      assert.ok(!replayed.has(name) || !broken.has(life), `${name} follows a single-shard vote that was lost`);
      if (!replayed.has(name) && transaction === undefined) broken.add(life);
    }
    for (const { name, size, votes } of this.transactions) {
      const applied = votes.filter((vote) => replayed.has(vote.name)).length;
      assert.ok(applied === 0 || applied === size, `${name} is applied on ${applied} of ${size} shards`);
    }
  }
}

/**
 * `kind` is a termination, a mode of the coordinated log, or 'log-groups' for three of those. Gives what the meters
 * counted, and how many votes were told each outcome.
 */
export async function randomRun(kind, seed) {
  const run = new RandomRun(kind, seed);
  try {
    await run.play();
  } catch (error) {
    error.message = `${error.message}\nReplay with: npm run simulate:log -- ${kind} ${seed} 1`;
    throw error;
  } finally {
    run.world.close();
  }
  for (const { outcome, transaction } of run.votes.values()) {
    run.world.count(`${transaction ? 'multi-shard' : 'single-shard'} ${outcome ?? 'unheard'}`);
  }
  return run.world.counts;
}
