// Generic multicast (Bolina, Algorithm 4.8). It is BaseCast, except that only messages that conflict are ordered: those
// that share a key on a shard. The clock advances only at a conflict, and a message waits only for those that conflict.

import { groupOf } from '../../consensus/log-groups.js';
import type { Envelope } from '../envelope.js';
import { BASECAST, BaseCast, type BaseCastState, type Stamped } from './basecast.js';
import type { Group, ProtocolRules } from './protocol.js';

/** With this many keys remembered, the clock advances as it does at a conflict. */
const MAX_PREVIOUS_KEYS = 1024;

interface GenericState extends BaseCastState {
  readonly previous: readonly string[];
}

export class GenericMulticast extends BaseCast {
  /** The paper's PreviousMsgs: the keys of the messages whose timestamp is the present value of the clock. */
  protected readonly previous: Set<string>;

  constructor(group: Group, saved?: GenericState) {
    super(group, saved);
    this.previous = new Set(saved?.previous);
  }

  override snapshot(): GenericState {
    return { ...super.snapshot(), previous: [...this.previous] };
  }

  protected override nextTimestamp(envelope: Envelope): number {
    const keys = this.#keysOf(envelope);
    if (keys.some((key) => this.previous.has(key))) this.#advanceTo(this.clock + 1);
    const timestamp = this.clock;
    this.#remember(keys);
    return timestamp;
  }

  /**
   * The clock jumps at the record that makes the timestamp final, and so before the delivery. The paper then forgets the
   * message, so that a later one that conflicts could get the same timestamp, and win the tie.
   */
  protected override synchronize({ envelope, timestamp, missing }: Stamped): void {
    if (missing.length > 0 || timestamp < this.clock) return;
    if (timestamp > this.clock) this.#advanceTo(timestamp);
    this.#remember(this.#keysOf(envelope));
  }

  protected override deliverable(ordered: readonly Stamped[]): readonly Stamped[] {
    const blocked = new Set<string>();
    return ordered.filter(({ envelope, missing }) => {
      const keys = this.#keysOf(envelope);
      const mustWait = missing.length > 0 || keys.some((key) => blocked.has(key));
      if (mustWait) for (const key of keys) blocked.add(key);
      return !mustWait;
    });
  }

  #advanceTo(clock: number): void {
    this.clock = clock;
    this.previous.clear();
  }

  #remember(keys: readonly string[]): void {
    for (const key of keys) this.previous.add(key);
    if (this.previous.size >= MAX_PREVIOUS_KEYS) this.#advanceTo(this.clock + 1);
  }

  /** A conflict on another group's shard is that group's to order. */
  #keysOf({ message }: Envelope): string[] {
    const { self, count } = this.group;
    return message.parts.flatMap(({ shard, keys }) =>
      groupOf(shard, count) === self ? keys.map((key) => `${shard} ${typeof key} ${key}`) : [],
    );
  }
}

export const GENERIC: ProtocolRules = {
  ...BASECAST,
  start: (group, saved) => new GenericMulticast(group, saved as GenericState | undefined),
};
