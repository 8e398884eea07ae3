// Acceptors, coordinators and submitters of one log in planned rounds, in the simulated world. Records are texts, and a
// witness checks all that anybody is told.

import assert from 'node:assert/strict';
import { LeaderElection } from '#src/consensus/leader-election.js';
import { LogNode } from '#src/consensus/log-node.js';
import { Paxos } from '#src/consensus/paxos/paxos.js';
import { RoundsMember } from '#src/consensus/rounds/member.js';
import { ROUNDS_MODES } from '#src/consensus/rounds/mode-names.js';
import { RoundsSubmitter } from '#src/consensus/rounds/submitter.js';
import { bytesOf, textOf } from '../support/log-cluster.js';
import { SimulatedWorld } from '../support/simulated-world.js';
import { snapshotAt, Witness } from './rounds-witness.js';

export const PLANNED_MODES = ROUNDS_MODES.filter((mode) => mode !== 'classic');
export const LOG = 'log';
const MAX_VALUE_BYTES = 2000;
const RESUBMIT_MS = 200;

export const namesOf = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}${index + 1}`);

/** One life of a coordinator. */
class Follower {
  /** The first instance that it has not been given. */
  next = 0;
  /** What it has foreseen in that instance. */
  foreseen = [];
  /** The floors that it has been moved to. */
  floors = [];
  /** While this is set, the node believes that it leads, whatever the election says. */
  usurps = false;

  constructor(runtime, cluster) {
    const { acceptors, coordinators, mode, sites, segmentBytes, witness } = cluster;
    const { self } = runtime.network;
    const logNode = acceptors.includes(self) && new LogNode(runtime, { members: acceptors, segmentBytes });
    const paxos = new Paxos(runtime, { acceptors, maxValueBytes: MAX_VALUE_BYTES });
    const election = new LeaderElection(runtime, coordinators);
    const oracle = Object.defineProperty({ onChange: (listener) => election.onChange(listener) }, 'leader', {
      get: () => (this.usurps ? self : election.leader),
    });
    const canVote = () => Boolean(logNode) && logNode.waitingFor === undefined;
    const member = new RoundsMember(runtime, paxos, oracle, { log: LOG, mode, coordinators, sites, canVote });
    Object.assign(this, { name: self, witness, logNode, paxos, election, member });
    member.follow({
      decided: (value) => {
        witness.decided(self, this.next, value);
        this.#moveTo(this.next + 1);
        cluster.onDelivered?.(self);
      },
      foreseen: (record) => {
        this.foreseen.push(textOf(record));
        witness.foreseen(this.next, this.foreseen);
        cluster.onDelivered?.(self);
      },
      truncated: (truncated) => {
        witness.truncated(this.next, truncated);
        this.floors.push(truncated.floor);
        this.#moveTo(truncated.floor);
      },
    });
  }

  get isReady() {
    return this.member.isReady && this.logNode.waitingFor === undefined;
  }

  frontier(done) {
    const { top } = this.witness;
    let hasReturned = false;
    this.member.frontier(() => {
      assert.ok(hasReturned, 'no callback runs before its call has returned');
      assert.ok(this.next >= top, `the frontier of ${this.name} is stale: ${this.next} is below ${top}`);
      done();
    });
    hasReturned = true;
  }

  /** `done` gets the instance after the page. */
  read(from, done) {
    this.paxos.read(LOG, from, (page) => {
      if (page.type === 'truncated') this.witness.truncated(from, page);
      else for (const [at, value] of page.values.entries()) this.witness.decided('a reader', from + at, value);
      done(page.floor ?? from + page.values.length);
    });
  }

  truncate(floor, done) {
    this.witness.floor = Math.max(this.witness.floor, floor);
    this.paxos.truncate(LOG, floor, snapshotAt(floor), done);
  }

  #moveTo(next) {
    Object.assign(this, { next, foreseen: [] });
  }
}

export class RoundsCluster {
  witness = new Witness();
  /** Is called with a coordinator's name, just after it has been told of a decided or foreseen record. */
  onDelivered;

  /** `extras` counts the coordinators that are no acceptors. Other options go to the world. */
  constructor(mode, { size = 3, extras = 0, submitters = 2, sites, segmentBytes, ...options } = {}) {
    Object.assign(this, { mode, sites, segmentBytes });
    this.world = new SimulatedWorld(options);
    this.network = this.world.network;
    this.acceptors = namesOf('log', size);
    this.coordinators = [...this.acceptors, ...namesOf('spare', extras)];
    this.submitters = namesOf('data', submitters);
    const submitter = (runtime) =>
      new RoundsSubmitter(runtime, MAX_VALUE_BYTES, { log: LOG, mode, coordinators: this.coordinators, sites });
    for (const name of this.coordinators) {
      this.world.start(name, (runtime) => new Follower(runtime, this), { synchronous: true });
    }
    for (const name of this.submitters) this.world.start(name, submitter, { synchronous: true });
  }

  static async founded(mode, options) {
    const cluster = new RoundsCluster(mode, options);
    await cluster.settled();
    return cluster;
  }

  node(name) {
    return this.world.process(name).value;
  }

  /** The coordinators that run. */
  get followers() {
    return this.coordinators.filter((name) => this.world.process(name).alive).map((name) => this.node(name));
  }

  get leader() {
    return this.followers[0].election.leader;
  }

  /** Waits until everybody has had time to hear of a plan that the leader has no reason to change. */
  async settled() {
    await this.world.until(() => this.followers.every(({ isReady }) => isReady));
    await this.world.run(300);
  }

  /** Submits a new record once. */
  submit(submitter, key, sizeBytes) {
    const record = this.witness.record(key, sizeBytes);
    this.node(submitter).submit(bytesOf(record), key);
    return record;
  }

  /** Submits a new record until it is decided. */
  offer(submitter, key) {
    const record = this.submit(submitter, key);
    const repeat = () => {
      if (this.witness.hasDecided(record)) return;
      this.node(submitter).submit(bytesOf(record), key);
      this.world.after(RESUBMIT_MS, repeat);
    };
    this.world.after(RESUBMIT_MS, repeat);
    return record;
  }

  async decide(submitter, key) {
    const record = this.offer(submitter, key);
    await this.world.until(() => this.witness.hasDecided(record));
    return record;
  }

  /** Waits until every coordinator that runs has been given all that anybody has. */
  delivered() {
    const { top } = this.witness;
    return this.world.until(() => this.followers.every(({ next }) => next >= top));
  }

  /** Waits for a callback, and gives its argument. */
  async call(start) {
    const results = [];
    start((result) => results.push(result));
    await this.world.until(() => results.length > 0);
    return results[0];
  }

  /** Restarts every coordinator, and has the log delivered and read again. The witness fails if it has changed. */
  async checkAfterColdStart() {
    for (const name of this.coordinators) this.world.crash(name);
    for (const name of this.coordinators) this.world.restart(name);
    await this.delivered();
    const { top } = this.witness;
    for (let from = 0; from < top; ) from = await this.call((done) => this.followers[0].read(from, done));
  }
}
