// Keeps the address of each node. Addresses come from the configuration and from what nodes report to each other. The
// reports let a running process reach a node that was added later, and let a client follow a node that was replaced.

import type { NodeId } from '../network.js';

export type Addresses = Readonly<Record<NodeId, string>>;

export const MAX_NODES = 1024;

export class AddressBook {
  readonly #followsMoves: boolean;
  #configured: Map<NodeId, string>;
  /** The addresses that nodes outside the configuration gave for themselves. */
  readonly #claimed = new Map<NodeId, string>();
  readonly #reported = new Map<NodeId, string>();
  readonly #lastReports = new Map<NodeId, Map<NodeId, string>>();

  /**
   * With `followsMoves`, a reported move overrides the configuration. That suits a process that never reads it again.
   */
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

  /**
   * The addresses from the configuration and from the nodes themselves. Reports are not passed on, or a stale one could
   * circulate for ever.
   */
  knownDirectly(): [NodeId, string][] {
    return [...new Map([...this.#claimed, ...this.#configured])].slice(0, MAX_NODES);
  }

  configure(addresses: Addresses): void {
    this.#configured = new Map(Object.entries(addresses));
  }

  /** Records the address that a node gave for itself. Returns whether that changed anything. */
  claim(node: NodeId, address: string): boolean {
    if (this.#configured.has(node) || this.#claimed.get(node) === address) return false;
    remember(this.#claimed, node, address);
    return true;
  }

  report(reporter: NodeId, addresses: readonly (readonly [NodeId, string])[]): void {
    const last = this.#lastReports.get(reporter) ?? new Map<NodeId, string>();
    remember(this.#lastReports, reporter, last);
    for (const [node, address] of addresses) {
      // Only a change in a reporter's answer counts as a move. An address that merely differs from the configured one
      // does not, because this process may have been configured to go through a tunnel.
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
