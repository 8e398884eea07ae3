// A log service of either kind on real Paxos in the simulated world: three log nodes, and data nodes on
// which a test plays the resource managers and followers by hand.

import assert from 'node:assert/strict';
import { runtimesOfGroups } from '#src/consensus/group-runtimes.js';
import { LeaderElection } from '#src/consensus/leader-election.js';
import { LogNode } from '#src/consensus/log-node.js';
import { Paxos } from '#src/consensus/paxos/paxos.js';
import { RoundsMember } from '#src/consensus/rounds/member.js';
import { RoundsSubmitter } from '#src/consensus/rounds/submitter.js';
import { CoordinatedLogService } from '#src/log-service/coordinated/coordinated-log-service.js';
import { Coordinator } from '#src/log-service/coordinated/coordinator.js';
import { FollowingCoordinator } from '#src/log-service/coordinated/following-coordinator.js';
import { LOG_NAME } from '#src/log-service/coordinated/records.js';
import { GroupedLogService } from '#src/log-service/grouped-log-service.js';
import { UncoordinatedLogService } from '#src/log-service/uncoordinated/uncoordinated-log-service.js';
import { logGroups } from '../support/simulated-cluster.js';
import { SimulatedWorld } from '../support/simulated-world.js';

export const TERMINATIONS = ['coordinated', 'uncoordinated'];
export const LOG_NODES = ['log1', 'log2', 'log3'];
export const FIVE_LOG_NODES = [...LOG_NODES, 'log4', 'log5'];
export const THREE_SITES = {
  log1: 'a',
  log2: 'b',
  log3: 'c',
  log4: 'a',
  log5: 'a',
  data1: 'a',
  data2: 'b',
  data3: 'c',
};
export const WINDOW = 16;

export const numbered = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}${index}`);

/** Updates that spell out their name and size, so that a replay shows any lost or misplaced byte. */
export function updatesOf(name, sizeBytes = 0) {
  const line = `${name} ${sizeBytes};`;
  return Buffer.alloc(Math.max(sizeBytes, line.length), line);
}

export function nameOf(updates) {
  const [name, sizeBytes] = Buffer.from(updates.subarray(0, 80)).toString().split(/[ ;]/);
  assert.ok(updatesOf(name, Number(sizeBytes) || 0).equals(updates), `the updates of ${name} come back as they were`);
  return name;
}

export class LogCluster {
  /** `members` are the acceptors, or else `groups` counts groups of three. Other options go to the world. */
  constructor(termination, options = {}) {
    const { shards = 2, window = WINDOW, maxValueBytes = 7500, members = LOG_NODES, ...rest } = options;
    const {
      dataNodes = ['data1', 'data2', 'data3'],
      coordinators = members,
      rounds: mode = 'classic',
      sites,
      groups: groupCount = 1,
      ...worldOptions
    } = rest;
    const rounds = mode === 'classic' ? undefined : { log: LOG_NAME, mode, coordinators, sites };
    const groups = groupCount > 1 ? logGroups(groupCount) : undefined;
    this.groups = groups;
    this.members = groups?.flatMap(({ acceptors }) => acceptors) ?? members;
    this.termination = termination;
    this.shards = shards;
    this.world = new SimulatedWorld(worldOptions);
    const boot = (runtime) => {
      const { self } = runtime.network;
      const coordinates = termination === 'coordinated' && coordinators.includes(self);
      const node = members.includes(self) ? { acceptor: new LogNode(runtime, { members }) } : {};
      const paxos = new Paxos(runtime, { acceptors: members, maxValueBytes });
      if (coordinates) {
        const oracle = new LeaderElection(runtime, coordinators);
        const canVote = () => node.acceptor !== undefined && node.acceptor.waitingFor === undefined;
        node.oracle = oracle;
        node.member = rounds && new RoundsMember(runtime, paxos, oracle, { ...rounds, canVote });
        node.coordinator = rounds
          ? new FollowingCoordinator(runtime, paxos, node.member, { shards })
          : new Coordinator(runtime, paxos, oracle, { shards, coordinators });
      }
      if (dataNodes.includes(self)) {
        const submitter = rounds && new RoundsSubmitter(runtime, maxValueBytes, rounds);
        node.service =
          termination === 'coordinated'
            ? new CoordinatedLogService(runtime, { shards, coordinators, submitter })
            : new UncoordinatedLogService(runtime, paxos, { shards, window });
      }
      return node;
    };
    const bootInGroups = (runtime) => {
      const own = groups.find(({ acceptors }) => acceptors.includes(runtime.network.self));
      if (own === undefined) {
        const open = (ofGroup, group) =>
          new CoordinatedLogService(ofGroup, { shards, ...groups[group], place: { group, groups: groupCount } });
        return { service: new GroupedLogService(runtimesOfGroups(runtime, groups).map(open)) };
      }
      const acceptor = new LogNode(runtime, { members: own.acceptors });
      const paxos = new Paxos(runtime, { ...own, maxValueBytes });
      const oracle = new LeaderElection(runtime, own.coordinators);
      return { acceptor, oracle, coordinator: new Coordinator(runtime, paxos, oracle, { shards, ...own, groups }) };
    };
    for (const name of new Set([...this.members, ...coordinators, ...dataNodes]))
      this.world.start(name, groups ? bootInGroups : boot, { synchronous: true });
  }

  service(node) {
    return this.world.process(node).value.service;
  }

  /** The coordinator that serves, or any acceptor where there is none. */
  get leader() {
    const leads = (name, { coordinator, member, oracle }) => (member ? oracle.leader === name : coordinator?.serving);
    const serves = (name) => this.world.process(name).alive && leads(name, this.world.process(name).value);
    return this.world.names.find(serves) ?? LOG_NODES[0];
  }

  async incarnate(shard, node) {
    const life = new Life(this, shard, node);
    await this.world.until(() => life.number);
    return life;
  }

  /** Shard 0 on data1, shard 1 on data2, and so on. */
  async incarnateAll() {
    const lives = Array.from({ length: this.shards }, (_, shard) => new Life(this, shard, `data${shard + 1}`));
    await this.world.until(() => lives.every((life) => life.number));
    return lives;
  }

  follow(shard, node, after) {
    return new Follower(this.world, this.service(node).updates(shard, after));
  }

  /** Returns what a node that takes the shard over finds in the log. */
  async recover(shard, node, after) {
    const life = await this.incarnate(shard, node);
    const follower = this.follow(shard, node, after);
    await follower.readUntil((page) => page.completeBelow >= life.number);
    follower.stream.close();
    return follower.names;
  }

  async truncate(node, positions) {
    let done = false;
    this.service(node).truncate(positions, () => {
      done = true;
    });
    await this.world.until(() => done);
  }

  async retainedBytes(node) {
    const answers = [];
    this.service(node).retainedBytes((bytes) => answers.push(bytes));
    await this.world.until(() => answers.length > 0);
    return answers[0];
  }
}

/** An incarnation that records every callback. The updates of a vote contain the name of its transaction. */
export class Life {
  number;
  replaced = false;
  committed = [];
  outcomes = {};
  expired = [];

  constructor(cluster, shard, node) {
    this.world = cluster.world;
    this.shard = shard;
    this.node = node;
    this.log = cluster.service(node).incarnate(shard, {
      begun: (number) => {
        this.number = number;
      },
      replaced: () => {
        this.replaced = true;
      },
    });
  }

  voteSingleShard(name, sizeBytes) {
    this.log.voteSingleShard(updatesOf(name, sizeBytes), () => this.committed.push(name));
  }

  async commitSingleShard(name, sizeBytes) {
    this.voteSingleShard(name, sizeBytes);
    await this.world.until(() => this.committed.at(-1) === name);
  }

  /**
   * Reserves an instance, and returns this shard's entry in the commit request. Returns undefined if there is no room.
   */
  reserve(name) {
    const ticket = this.log.reserve(name, () => this.expired.push(name));
    return ticket === undefined ? undefined : { shard: this.shard, node: this.node, incarnation: this.number, ticket };
  }

  vote(name, participants, sizeBytes, dependency) {
    const decided = (outcome) => {
      assert.equal(this.outcomes[name], undefined, 'an outcome is reported once');
      this.outcomes[name] = outcome;
    };
    this.log.vote(name, participants, updatesOf(name, sizeBytes), decided, dependency);
  }

  outcome(name) {
    return this.world.until(() => this.outcomes[name]);
  }

  fence() {
    const fence = { passed: false };
    this.log.fence(() => Object.assign(fence, { passed: true, committed: [...this.committed] }));
    return fence;
  }
}

export function reserveAll(lives, name) {
  return lives.map((life) => life.reserve(name));
}

/** Votes commit everywhere, and gives the outcomes. */
export async function commitAll(lives, name, sizeBytes) {
  const participants = reserveAll(lives, name);
  for (const life of lives) life.vote(name, participants, sizeBytes);
  await lives[0].world.until(() => lives.every((life) => life.outcomes[name]));
  return lives.map((life) => life.outcomes[name]);
}

class Follower {
  names = [];
  page;

  constructor(world, stream) {
    this.world = world;
    this.stream = stream;
  }

  async read() {
    let page;
    this.stream.read((read) => {
      page = read;
    });
    assert.equal(page, undefined, 'no callback runs before its call has returned');
    this.page = await this.world.until(() => page);
    if (page.type === 'updates') this.names.push(...page.updates.map(nameOf));
    return page;
  }

  async readUntil(isDone) {
    const deadlineMs = this.world.nowMs + 10_000;
    while ((await this.read()).type === 'updates' && !isDone(this.page)) {
      assert.ok(this.world.nowMs < deadlineMs, `the stream gets no further than ${this.names.slice(-3)}`);
      if (this.page.caughtUp) await this.world.run(20);
    }
    return this.page;
  }

  readThrough(name) {
    return this.readUntil(() => this.names.includes(name));
  }
}
