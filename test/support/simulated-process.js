// One life of a named process, and the `Runtime` that it is given. Once it is dead nothing of it runs,
// and what a handler still does in the event that killed it reaches neither the network nor the disk.

import { SimulatedScratch } from './simulated-scratch.js';

const EPOCH_MS = Date.UTC(2030, 0, 1);

export class SimulatedProcess {
  alive = true;
  /** Whether it died without its connections closing, as in a power cut. */
  silent = false;
  /** While it is paused: the events that came due. */
  backlog;
  /** The cause given to `runtime.halt`. */
  halted;
  /** What its boot function returned. */
  value;
  gauges = new Set();
  scratch = new SimulatedScratch();
  #world;
  #receivers = new Map();
  #disconnectListeners = new Set();

  constructor(world, name, boot, options) {
    this.#world = world;
    this.name = name;
    /** The node that it takes itself for, and that others take it for. */
    this.self = options.self ?? name;
    this.boot = boot;
    this.options = options;
    this.isClient = options.client ?? false;
    /** Added to its wall clock. Changing it makes that clock jump. */
    this.skewMs = options.skewMs ?? 0;
  }

  /** A node that carries out a reshard is a client of the shards meanwhile, and has promises as any client does. */
  get synchronous() {
    return this.options.synchronous === true && !this.#receivers.has('shard-reply');
  }

  later(delayMs, run) {
    const event = this.#world.at(this.#world.nowMs + Math.max(delayMs, 0), run, this);
    return () => {
      event.run = undefined;
    };
  }

  /** Hands over a message in an event of its own. */
  receive(envelope) {
    this.later(0, () => this.#handle(envelope));
  }

  /** Hands over a message within the event at hand. */
  deliver(envelope) {
    this.#world.enter({ process: this, run: () => this.#handle(envelope) });
  }

  disconnected(peer) {
    this.later(0, () => {
      for (const listener of [...this.#disconnectListeners]) listener(peer);
    });
  }

  createRuntime({ random, token, syncMs, offloadMs }) {
    const world = this.#world;
    const later = (delayMs, run) => this.later(delayMs, run);
    const log = (level) => (fields, message) => world.log(this.name, level, fields, message);
    return {
      clock: this.#clock(random.integer(0, 1000) * 1000),
      random: { next: () => random.next(), token },
      network: this.#network(),
      disk: world.disk(this.name).mount(later, syncMs),
      scratch: this.scratch,
      logger: { debug: log('debug'), info: log('info'), warn: log('warn'), error: log('error') },
      meter: {
        count: (name, amount = 1) => world.count(name, amount),
        observe: () => {},
        gauge: (name, read, label) => {
          const gauge = { name, read, label };
          this.gauges.add(gauge);
          return () => void this.gauges.delete(gauge);
        },
      },
      offload: (task, input, done) => later(random.duration(offloadMs), () => done(attempt(task, input))),
      halt: (cause) => {
        if (!this.alive) return;
        this.halted = cause;
        world.log(this.name, 'error', { cause: cause.message }, 'halted');
        world.crash(this.name);
      },
    };
  }

  #handle({ from, sender, service, message }) {
    this.#world.delivered(from, this.name, service, message);
    this.#receivers.get(service)?.(sender?.self ?? from, message);
  }

  #clock(originMs) {
    const world = this.#world;
    return {
      nowMs: () => originMs + world.nowMs,
      wallMs: () => Math.floor(EPOCH_MS + world.nowMs + this.skewMs),
      after: (delayMs, run) => this.later(delayMs, run),
      every: (periodMs, run) => {
        const tick = () => {
          cancel = this.later(periodMs, tick);
          run();
        };
        let cancel = this.later(periodMs, tick);
        return () => cancel();
      },
      defer: (run) => void world.at(world.nowMs, run, this),
    };
  }

  #network() {
    return {
      self: this.self,
      send: (to, service, message) => {
        if (this.alive) this.#world.network.send(this, to, service, message);
      },
      listen: ({ name }, receive) => {
        if (this.#receivers.has(name)) throw new Error(`${this.name} already listens to ${name}`);
        this.#receivers.set(name, receive);
        return () => {
          if (this.#receivers.get(name) === receive) this.#receivers.delete(name);
        };
      },
      onDisconnect: (listener) => {
        this.#disconnectListeners.add(listener);
        return () => void this.#disconnectListeners.delete(listener);
      },
    };
  }
}

function attempt(task, input) {
  try {
    return task.run(structuredClone(input));
  } catch (error) {
    return error;
  }
}
