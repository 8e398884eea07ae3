// A seeded world in which named processes run on a virtual clock, network and disk. The same seed and
// the same code give the same run. Time moves only inside `until` and `run`, and an exception in any
// handler rejects them.
//
//   const world = new SimulatedWorld({ seed: 7, loss: 0.05 });
//   world.start('log1', (runtime) => new Acceptor(runtime, options));
//   const hold = world.network.hold({ to: 'log1', type: 'phase2a' });
//   await world.until(() => hold.held.length > 0);
//   world.restart('log1');

import { inspect } from 'node:util';
import { crc32 } from 'node:zlib';
import { SimulatedAgenda } from './simulated-agenda.js';
import { SimulatedDisk } from './simulated-disk.js';
import { SimulatedNetwork } from './simulated-network.js';
import { SimulatedProcess } from './simulated-process.js';
import { SimulatedRandom } from './simulated-random.js';

const MAX_EVENTS_AT_ONE_INSTANT = 200_000;
/** As on real sockets, a node takes a client for gone when it has answered no ping for this long. */
const SILENT_CLIENT_MS = 10_000;

/** Awaited from a promise job, this resumes only when every other job has run. */
const drainPromises = () => new Promise(process.nextTick);

const brief = (value) =>
  inspect(value, { depth: 5, breakLength: Number.POSITIVE_INFINITY, compact: true, maxStringLength: 200 }).replace(
    /<Buffer[^>]{25,}>/g,
    '<bytes>',
  );

export class SimulatedWorld {
  nowMs = 0;
  /** What all the processes' meters have counted, by name. */
  counts = {};
  /** What was logged above the debug level: `{ node, level, fields, message }`. */
  logs = [];
  #options;
  #agenda = new SimulatedAgenda();
  #processes = new Map();
  #disks = new Map();
  #lives = 0;
  #tokens = 0;
  #hash = 0;
  #failure;
  #mayHavePromises = false;
  #eventsAtThisInstant = 0;

  /**
   * Options: `seed`; `syncMs` and `offloadMs`, each a number or `[low, high]`; the network's `delayMs`,
   * `loss`, `duplication`, `reordering` and `lateMs`; `validate: false` to pass messages by reference,
   * unchecked; `trace` (or SIMULATION_TRACE), a regular expression for the events to print.
   */
  constructor(options = {}) {
    this.#options = { seed: 1, syncMs: [0.1, 2], offloadMs: [1, 10], trace: process.env.SIMULATION_TRACE, ...options };
    this.seed = this.#options.seed;
    this.random = new SimulatedRandom(this.seed, 'test');
    this.network = new SimulatedNetwork(this, new SimulatedRandom(this.seed, 'network'), options);
  }

  /** Equal for two runs only if they delivered the same messages at the same times. */
  get traceHash() {
    return (this.#hash >>> 0).toString(16).padStart(8, '0');
  }

  get names() {
    return [...this.#processes.keys()];
  }

  /** The latest life of a process, dead or alive. */
  process(name) {
    return this.#processes.get(name);
  }

  disk(name) {
    if (!this.#disks.has(name)) this.#disks.set(name, new SimulatedDisk(name, new SimulatedRandom(this.seed, name)));
    return this.#disks.get(name);
  }

  /**
   * Calls `boot(runtime)` and returns its result. Options: `client`, which may not send to services for
   * nodes; `skewMs` of its wall clock; `synchronous`, which settles no promise and so runs faster.
   */
  start(name, boot = (runtime) => runtime, options = {}) {
    if (this.process(name)?.alive) throw new Error(`${name} is already running`);
    const started = new SimulatedProcess(this, name, boot, options);
    const random = new SimulatedRandom(this.seed, `${name} ${this.#lives++}`);
    const token = () => random.integer(36 ** 3, 36 ** 4 - 1).toString(36) + (this.#tokens++).toString(36);
    this.#processes.set(name, started);
    this.note(`start ${name}`);
    started.runtime = started.createRuntime({ ...this.#options, random, token });
    started.value = boot(started.runtime);
    return started.value;
  }

  /** Options: `unsynced` writes are 'lost', 'torn' or 'kept' (default: by the seed); `silent` gives peers no hint. */
  crash(name, { unsynced, silent = false } = {}) {
    const dying = this.process(name);
    if (!dying.alive) return;
    this.note(`crash ${name}`);
    Object.assign(dying, { alive: false, silent, backlog: undefined });
    this.disk(name).crash(unsynced);
    this.after(0, () => dying.scratch.clear());
    if (!silent) this.network.hangUp(name);
    else if (dying.isClient) this.after(SILENT_CLIENT_MS, () => this.network.hangUp(name));
  }

  /** Crashes the process if it is alive, and boots it again. */
  restart(name, crashOptions) {
    this.crash(name, crashOptions);
    const { boot, options } = this.process(name);
    return this.start(name, boot, options);
  }

  /**
   * Starts the node on a new machine with an empty disk. The old machine goes on as it was, under the name
   * that is returned. It still sends as that node, and gets the messages that `network.redirect` gives it.
   */
  replaceMachine(name) {
    const old = this.process(name);
    const { boot, options } = old;
    Object.assign(old, { name: `old ${name}.${this.#lives}`, options: { ...options, self: name } });
    this.#processes.set(old.name, old).delete(name);
    this.#disks.set(old.name, this.disk(name)).delete(name);
    this.start(name, boot, options);
    return old.name;
  }

  /** Like SIGSTOP: its timers and messages wait, and its clocks go on. */
  pause(name) {
    this.note(`pause ${name}`);
    this.process(name).backlog ??= [];
  }

  resume(name) {
    const paused = this.process(name);
    const backlog = paused.backlog ?? [];
    this.note(`resume ${name}`);
    paused.backlog = undefined;
    for (const event of backlog) this.after(0, () => this.enter(event));
  }

  at(atMs, run, process) {
    return this.#agenda.add(atMs, process, run);
  }

  /** Runs outside every process, so no crash or pause affects it. */
  after(delayMs, run) {
    this.at(this.nowMs + delayMs, run);
  }

  /** For code that runs beside `until`. */
  sleep(delayMs) {
    return new Promise((resolve) =>
      this.after(delayMs, () => {
        this.#mayHavePromises = true;
        resolve();
      }),
    );
  }

  async run(durationMs) {
    await this.until(this.sleep(durationMs), durationMs + 1);
  }

  /** Runs until a function returns something truthy or a promise settles, and gives that result. */
  async until(goal, withinMs = 60_000) {
    if (typeof goal !== 'function') {
      let settled = false;
      const settle = () => {
        settled = true;
      };
      goal.then(settle, settle);
      await this.until(() => settled, withinMs);
      return goal;
    }
    const deadlineMs = this.nowMs + withinMs;
    await undefined;
    this.#mayHavePromises = true;
    for (;;) {
      if (this.#mayHavePromises) await drainPromises();
      this.#mayHavePromises = false;
      if (this.#failure) throw this.#failure;
      const result = goal();
      if (result) return result;
      if (this.#agenda.nextMs > deadlineMs) throw new Error(`No progress in ${withinMs} ms (seed ${this.seed})`);
      this.#step();
    }
  }

  /** Makes the `until` or `run` in progress reject. */
  fail(error) {
    this.#failure ??= error;
  }

  close() {
    for (const process of this.#processes.values()) {
      process.alive = false;
      process.scratch.clear();
    }
  }

  count(name, amount = 1) {
    this.counts[name] = (this.counts[name] ?? 0) + amount;
  }

  /** Adds a line to the printed trace. */
  note(text) {
    if (!this.#options.trace) return;
    const line = `${this.nowMs.toFixed(2).padStart(9)} ${text}`;
    if (new RegExp(this.#options.trace).test(line)) console.log(line);
  }

  // The rest is for the network and the processes.

  enter(event) {
    const { process, run } = event;
    if (run === undefined || process?.alive === false) return;
    if (process?.backlog) return void process.backlog.push(event);
    run();
    if (process && !process.synchronous) this.#mayHavePromises = true;
  }

  record(bytes) {
    this.#hash = crc32(bytes, this.#hash >>> 0);
  }

  delivered(from, to, service, message) {
    this.#hash = Math.imul(this.#hash ^ (this.nowMs * 1024) ^ service.length, 0x01000193) + 1;
    if (this.#options.trace) this.note(`${from} > ${to} ${service} ${brief(message)}`);
  }

  log(node, level, fields, message) {
    if (level !== 'debug') this.logs.push({ node, level, fields, message });
    if (this.#options.trace) this.note(`${node} ${level}: ${message} ${brief(fields)}`);
  }

  #step() {
    const event = this.#agenda.take();
    this.#eventsAtThisInstant = event.atMs > this.nowMs ? 0 : this.#eventsAtThisInstant + 1;
    if (this.#eventsAtThisInstant > MAX_EVENTS_AT_ONE_INSTANT) throw new Error(`Livelock in ${event.process?.name}`);
    this.nowMs = event.atMs;
    this.enter(event);
  }
}
