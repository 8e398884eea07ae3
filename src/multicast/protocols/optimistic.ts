// The quasi-genuine protocol of "Optimistic Atomic Multicast in One Communication Delay", Algorithms 1 and 2. A message's
// timestamp is its sender's clock. One group, its source, holds it for a window so that earlier ones can catch up, and
// then sends it to the destinations. Each group's timestamps only rise, so each is a barrier: a destination delivers a
// message once every group, itself included, has sent one that is at least as high.
//
// The order of the senders' clocks is the paper's tentative order. Nothing is delivered in it, since a shard cannot undo
// a call. A message that misses its window gets a later timestamp, which makes that order wrong, and is counted.

import { destinationsOf, type Envelope } from '../envelope.js';
import type { Entry } from '../records.js';
import { inTimestampOrder } from './basecast.js';
import type { Group, Protocol, ProtocolRules } from './protocol.js';

/** A group that has not acknowledged this many entries is sent no more bare barriers. */
const MAX_BARRIER_BACKLOG = 256;

interface Timed {
  readonly envelope: Envelope;
  readonly timestamp: number;
}

interface OptimisticState {
  /** The messages that this group is the source of, and whose window is still open. */
  waiting: Timed[];
  stamped: Timed[];
  /** For each group, a timestamp below all that it will send. Timestamps are in microseconds. */
  readonly barriers: number[];
}

export class Optimistic implements Protocol {
  protected readonly group: Group;
  protected readonly state: OptimisticState;

  constructor(group: Group, saved?: OptimisticState) {
    this.group = group;
    this.state = saved ?? { waiting: [], stamped: [], barriers: Array.from({ length: group.count }, () => 0) };
  }

  get held(): number {
    return this.state.waiting.length + this.state.stamped.length;
  }

  submit(envelope: Envelope): void {
    this.state.waiting.push({ envelope, timestamp: 1000 * envelope.sentMs });
  }

  receive(from: number, { envelope, timestamp }: Entry): void {
    this.state.barriers[from] = timestamp;
    if (envelope) this.state.stamped.push({ envelope, timestamp });
  }

  /** The window has closed for the messages that were sent before `wallMs`. */
  tick(wallMs: number): void {
    const { self, count } = this.group;
    const { waiting, barriers } = this.state;
    const horizon = 1000 * wallMs - 1;
    const closed = barriers[self] ?? 0;
    this.state.waiting = waiting.filter(({ timestamp }) => timestamp > horizon);
    for (const { envelope, timestamp } of inTimestampOrder(waiting.filter((timed) => timed.timestamp <= horizon))) {
      if (timestamp <= closed) this.group.note('multicast_restamped');
      const entry = { envelope, timestamp: Math.max(timestamp, (barriers[self] ?? 0) + 1) };
      barriers[self] = entry.timestamp;
      for (const to of destinationsOf(envelope.message, count)) this.#send(to, entry);
    }
    const barrier = { timestamp: Math.max(horizon, barriers[self] ?? 0) };
    for (let to = 0; to < count; to++) if (this.group.backlog(to) < MAX_BARRIER_BACKLOG) this.#send(to, barrier);
  }

  settle(): void {
    const barrier = this.lowestBarrier();
    const ordered = inTimestampOrder(this.state.stamped);
    this.state.stamped = ordered.filter(({ timestamp }) => timestamp > barrier);
    for (const { envelope, timestamp } of ordered) if (timestamp <= barrier) this.group.deliver(envelope);
  }

  snapshot(): OptimisticState {
    return this.state;
  }

  protected lowestBarrier(): number {
    return Math.min(...this.state.barriers);
  }

  #send(to: number, entry: Entry): void {
    if (to === this.group.self) this.receive(to, entry);
    else this.group.send(to, entry);
  }
}

export const OPTIMISTIC: ProtocolRules = {
  start: (group, saved) => new Optimistic(group, saved as OptimisticState | undefined),
  entrances: (destinations) => destinations.slice(0, 1),
  tickMs: 10,
};
