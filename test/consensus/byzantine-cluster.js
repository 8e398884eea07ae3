// The Byzantine engine in the simulated world, with checks that run throughout: honest followers agree, deliver only
// what was submitted, pass a frontier only when they have everything decided before it, and see only real floors.

import assert from 'node:assert/strict';
import { ByzantineLog } from '#src/consensus/byzantine/byzantine-log.js';
import { ByzantineSubmitter } from '#src/consensus/byzantine/byzantine-submitter.js';
import { dealKeys } from '#src/consensus/byzantine/keyring.js';
import { BYZANTINE_ACCEPTORS } from '#src/consensus/byzantine/mode-names.js';
import { SimulatedWorld } from '../support/simulated-world.js';
import { Liar } from './byzantine-liar.js';

export const SOURCES = ['data1', 'data2', 'data3'];
const RESUBMIT_MS = 200;

export const acceptorsOf = (count) => Array.from({ length: count }, (_, index) => `log${index + 1}`).sort();
export const snapshotAt = (floor) => Buffer.from(`snapshot ${floor}`);
export const namesIn = (value) => Buffer.from(value).toString().split(';').slice(0, -1);

/** Deriving a key takes longer than a whole instance, so runs share them. */
export const keysOf = dealKeys('simulated', [...acceptorsOf(11), ...SOURCES]);

export class ByzantineCluster {
  /** The value of each instance, as text, from the first honest node that delivered it. */
  values = [];
  submitted = new Set();
  decided = new Set();
  #floors = new Set();

  /** The nodes in `liars` are started as `Liar`s, which do nothing until told to. Other options go to the world. */
  constructor(mode, { size = BYZANTINE_ACCEPTORS[mode], liars = [], segmentBytes, ...worldOptions } = {}) {
    this.world = new SimulatedWorld(worldOptions);
    this.acceptors = acceptorsOf(size);
    this.honest = this.acceptors.filter((name) => !liars.includes(name));
    const started = new Set();
    const optionsOf = (name) => {
      const isNew = !started.has(name);
      started.add(name);
      const { acceptors } = this;
      return { mode, acceptors, submitters: SOURCES, keys: keysOf(name), maxInstanceBytes: 6000, isNew, segmentBytes };
    };
    const start = (name, boot) => this.world.start(name, (run) => boot(run, optionsOf(name)), { synchronous: true });
    for (const name of this.honest) start(name, (runtime, options) => this.#follow(new ByzantineLog(runtime, options)));
    for (const name of liars) start(name, (runtime, options) => new Liar(runtime, options));
    for (const name of SOURCES) start(name, (runtime, options) => new ByzantineSubmitter(runtime, options));
  }

  static async start(mode, options) {
    const cluster = new ByzantineCluster(mode, options);
    await cluster.world.until(() => cluster.honest.every((name) => cluster.node(name).log.isReady));
    return cluster;
  }

  /** An honest acceptor's `{ log, next }`, a `Liar`, or a source's submitter. */
  node(name) {
    return this.world.process(name).value;
  }

  /** Submits a record once. */
  offer(source, name) {
    this.submitted.add(name);
    this.node(source).submit(Buffer.from(`${name};`));
  }

  /** Submits a record again and again until it is decided, as a shard does. */
  submit(source, name) {
    if (this.decided.has(name)) return;
    this.offer(source, name);
    this.world.after(RESUBMIT_MS, () => this.submit(source, name));
  }

  async commit(source, name) {
    this.submit(source, name);
    await this.world.until(() => this.decided.has(name));
  }

  /** Waits until these nodes have delivered every instance that any node has by now. */
  async settle(names = this.honest) {
    const { length } = this.values;
    await this.world.until(() => names.every((name) => this.node(name).next >= length));
  }

  frontier(name) {
    const node = this.node(name);
    const { length } = this.values;
    const frontier = { passed: false };
    node.log.frontier(() => {
      assert.ok(node.next >= length, `${name} passes a frontier at ${node.next}, before instance ${length - 1}`);
      frontier.passed = true;
    });
    return frontier;
  }

  truncate(floor, names = this.honest) {
    const truncation = { done: 0 };
    this.#floors.add(floor);
    for (const name of names) this.node(name).log.truncate('log', floor, snapshotAt(floor), () => truncation.done++);
    return truncation;
  }

  async read(name, from) {
    const pages = [];
    this.node(name).log.read('log', from, (page) => pages.push(page));
    assert.deepEqual(pages, [], 'no callback runs before its call has returned');
    return this.world.until(() => pages[0]);
  }

  #follow(log) {
    const node = { log, next: 0 };
    log.follow({
      decided: (value) => {
        const instance = node.next++;
        const text = Buffer.from(value).toString();
        this.values[instance] ??= text;
        assert.equal(text, this.values[instance], `honest nodes disagree on instance ${instance}`);
        for (const name of namesIn(value)) {
          assert.ok(this.submitted.has(name), `${name} is decided, but was never submitted`);
          this.decided.add(name);
        }
      },
      foreseen: () => assert.fail('the engine delivers only decided instances'),
      truncated: ({ floor, snapshot }) => {
        assert.ok(this.#floors.has(floor) && snapshotAt(floor).equals(snapshot), `nobody asked for the floor ${floor}`);
        assert.ok(floor > node.next, 'a floor is ahead of the follower that is told of it');
        node.next = floor;
      },
    });
    return node;
  }
}
