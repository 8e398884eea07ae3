// The links between simulated processes. Predicates and taps see an envelope,
// `{ from, to, service, message, sizeBytes }`, whose `service` is the service's name.

import * as v from 'valibot';
import { decode, encode } from '#src/runtime/codec.js';

/** A pattern such as `{ to: 'log1', type: 'phase2a' }` matches fields of the envelope or of its message. */
function matcher(pattern) {
  if (typeof pattern === 'function') return pattern;
  const fields = Object.entries(pattern);
  return (envelope) => fields.every(([key, value]) => (key in envelope ? envelope : envelope.message)[key] === value);
}

const newLink = () => ({ cuts: new Set(), machine: undefined, used: false, hinting: false, busyUntilMs: 0 });

export class SimulatedNetwork {
  /** A number, `[low, high]`, or a function of the envelope. These settings may change at any time. */
  delayMs;
  loss;
  duplication;
  /** The share of messages that take up to `lateMs` longer. The others keep their order on a link. */
  reordering;
  lateMs;
  #validate;
  #world;
  #random;
  #links = new Map();
  #holds = new Set();
  #taps = new Set();

  constructor(world, random, options) {
    this.#world = world;
    this.#random = random;
    this.delayMs = options.delayMs ?? [0.1, 1];
    this.loss = options.loss ?? 0;
    this.duplication = options.duplication ?? 0;
    this.reordering = options.reordering ?? 0;
    this.lateMs = options.lateMs ?? 50;
    this.#validate = options.validate ?? true;
  }

  /** Silently loses all that `from` sends to `to`. The other direction still works. Returns what mends this cut. */
  cut(from, to) {
    const { cuts } = this.#link(from, to);
    const mend = () => void cuts.delete(mend);
    cuts.add(mend);
    return mend;
  }

  /** What `from` sends to `to` goes to `machine`, as with an outdated address. Returns what ends that. */
  redirect(from, to, machine) {
    const link = this.#link(from, to);
    link.machine = machine;
    return () => {
      if (link.machine === machine) link.machine = undefined;
    };
  }

  /** Cuts both directions between the named processes and all the others. */
  isolate(...names) {
    for (const other of this.#world.names.filter((name) => !names.includes(name))) {
      for (const name of names) {
        this.cut(name, other);
        this.cut(other, name);
      }
    }
  }

  heal() {
    for (const links of this.#links.values()) for (const link of links.values()) link.cuts.clear();
  }

  /** Keeps back matching messages, a process's own to itself too, until `release` or `discard` ends the hold. */
  hold(pattern) {
    const hold = { matches: matcher(pattern), held: [] };
    this.#holds.add(hold);
    const discard = () => {
      this.#holds.delete(hold);
      return hold.held.splice(0);
    };
    const release = () => {
      for (const envelope of discard()) this.#dispatch(envelope);
    };
    return { held: hold.held, release, discard };
  }

  /** Shows each message as it is sent, whatever becomes of it. Returns what ends the tap. */
  tap(observe) {
    this.#taps.add(observe);
    return () => this.#taps.delete(observe);
  }

  /** Gives `name` the hint that its connection to `peer` closed. */
  hint(name, peer) {
    const link = this.#link(peer, name);
    if (link.cuts.size > 0 || link.hinting) return;
    link.hinting = true;
    const delayMs = typeof this.delayMs === 'function' ? 1 : this.#random.duration(this.delayMs);
    this.#world.after(Math.max(delayMs, link.busyUntilMs - this.#world.nowMs), () => {
      link.hinting = false;
      this.#world.process(name)?.disconnected(peer);
    });
  }

  /** Tells everybody who exchanged messages with `name` that it has gone. */
  hangUp(name) {
    for (const peer of this.#world.names) {
      if (peer !== name && (this.#link(name, peer).used || this.#link(peer, name).used)) this.hint(peer, name);
    }
  }

  send(sender, node, service, message) {
    const to = node === sender.self ? sender.name : (this.#link(sender.name, node).machine ?? node);
    const envelope = { from: sender.name, to, service: service.name, message, sizeBytes: 0, sender };
    if (this.#validate && to !== sender.name) this.#encode(envelope, service);
    for (const observe of this.#taps) observe(envelope);
    this.#dispatch(envelope);
  }

  #encode(envelope, service) {
    const bytes = Buffer.from(encode(envelope.message));
    const problem = (text) => this.#world.fail(new Error(`${envelope.from} sent ${service.name} ${text}`));
    this.#world.record(bytes);
    envelope.sizeBytes = bytes.length;
    envelope.message = decode(bytes);
    if (service.senders === 'nodes' && envelope.sender.isClient) problem('a message, but clients may not');
    const { issues } = v.safeParse(service.schema, envelope.message);
    if (issues) problem(`a ${envelope.message?.type ?? 'message'} that its schema refuses: ${v.summarize(issues)}`);
  }

  #dispatch(envelope) {
    for (const hold of this.#holds) if (hold.matches(envelope)) return void hold.held.push(envelope);
    if (envelope.from === envelope.to) return void envelope.sender.receive(envelope);
    const random = this.#random;
    const link = this.#link(envelope.from, envelope.to);
    link.used = true;
    if (link.cuts.size > 0 || random.chance(this.loss)) return;
    const { nowMs } = this.#world;
    const delayMs = typeof this.delayMs === 'function' ? this.delayMs(envelope) : random.duration(this.delayMs);
    const arrive = () => this.#arrive(envelope);
    if (random.chance(this.reordering)) {
      this.#world.after(delayMs + random.between(0, this.lateMs), arrive);
    } else {
      link.busyUntilMs = Math.max(link.busyUntilMs, nowMs + delayMs);
      this.#world.at(link.busyUntilMs, arrive);
    }
    if (random.chance(this.duplication)) this.#world.after(delayMs + random.between(0, this.lateMs), arrive);
  }

  #arrive(envelope) {
    const receiver = this.#world.process(envelope.to);
    if (receiver?.alive) receiver.deliver(envelope);
    else if (!receiver?.silent) this.hint(envelope.from, envelope.to);
  }

  #link(from, to) {
    const links = this.#links.get(from) ?? this.#links.set(from, new Map()).get(from);
    return links.get(to) ?? links.set(to, newLink()).get(to);
  }
}
