// Where each node is. The configuration has the first word; nodes also report what they know, so that a
// running process can reach a node that was added, and a client can follow one that was replaced.

import type { NodeId } from '../network.js';

export type Addresses = Readonly<Record<NodeId, string>>;

export const MAX_NODES = 1024;

export class AddressBook {
  readonly #followsMoves: boolean;
  #configured: Map<NodeId, string>;
  /** What nodes that are not in the configuration said of themselves. */
  readonly #claimed = new Map<NodeId, string>();
  readonly #reported = new Map<NodeId, string>();
  readonly #lastReports = new Map<NodeId, Map<NodeId, string>>();

  /** `followsMoves` is for a process that never reads the configuration again. */
  constructor(configured: Addresses, followsMoves: boolean) {
    this.#configured = new Map(Object.entries(configured));
    this.#followsMoves = followsMoves;
  }

  addressOf(node: NodeId): string | undefined {
    if (this.#followsMoves) return this.#reported.get(node) ?? this.#configured.get(node);
    return this.#configured.get(node) ?? this.#claimed.get(node) ?? this.#reported.get(node);
  }

  configuredAddressOf(node: NodeId): string | undefined {
    return this.#configured.get(node);
  }

  /** What this process knows at first hand. Passing on reports as well could keep a stale one going round. */
  knownDirectly(): [NodeId, string][] {
    return [...new Map([...this.#claimed, ...this.#configured])].slice(0, MAX_NODES);
  }

  configure(addresses: Addresses): void {
    this.#configured = new Map(Object.entries(addresses));
  }

  /** Returns whether that was news. */
  claim(node: NodeId, address: string): boolean {
    if (this.#configured.has(node) || this.#claimed.get(node) === address) return false;
    remember(this.#claimed, node, address);
    return true;
  }

  report(reporter: NodeId, addresses: readonly (readonly [NodeId, string])[]): void {
    const last = this.#lastReports.get(reporter) ?? new Map<NodeId, string>();
    remember(this.#lastReports, reporter, last);
    for (const [node, address] of addresses) {
      // A mere difference is no move: this process may have been told to go through a tunnel.
      const moved = (last.get(node) ?? address) !== address;
      if (moved || !this.#configured.has(node)) remember(this.#reported, node, address);
      remember(last, node, address);
    }
  }
}

function remember<Value>(map: Map<NodeId, Value>, node: NodeId, value: Value): void {
  map.set(node, value);
  const [oldest] = map.keys();
  if (map.size > MAX_NODES && oldest !== undefined) map.delete(oldest);
}
