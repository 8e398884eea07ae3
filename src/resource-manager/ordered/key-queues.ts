// A first-come queue for each partition key. A member joins the queues of all its keys at once, so the earliest member
// always heads all of its own.

import type { Key } from '../../sql/values.js';

export class KeyQueues<Member> {
  readonly #queues = new Map<Key, Set<Member>>();
  readonly #keys = new Map<Member, readonly Key[]>();

  join(member: Member, keys: readonly Key[]): void {
    this.#keys.set(member, keys);
    for (const key of keys) this.#queues.set(key, (this.#queues.get(key) ?? new Set<Member>()).add(member));
  }

  has(member: Member): boolean {
    return this.#keys.has(member);
  }

  /** Whether the member has joined, and heads all its queues. */
  isFirst(member: Member): boolean {
    return this.#keys.get(member)?.every((key) => this.#headOf(key) === member) ?? false;
  }

  sharesAQueue(member: Member): boolean {
    return this.#keys.get(member)?.some((key) => this.#queues.get(key)?.size !== 1) ?? false;
  }

  /** Returns the members that now head the queues which this one has left. */
  leave(member: Member): Member[] {
    const keys = this.#keys.get(member) ?? [];
    this.#keys.delete(member);
    for (const key of keys) {
      const queue = this.#queues.get(key);
      if (queue?.delete(member) && queue.size === 0) this.#queues.delete(key);
    }
    return keys.flatMap((key) => this.#headOf(key) ?? []);
  }

  #headOf(key: Key): Member | undefined {
    return this.#queues.get(key)?.values().next().value;
  }
}
