// What a coordinator has heard of the undecided instances of one plan.

import type { NodeId } from '../../../runtime/network.js';
import { type CellAddress, cellKey } from '../../paxos/acceptor-records.js';
import type { Reports } from '../../paxos/reports.js';
import type { Voter } from '../../quorum.js';
import type { RoundHost } from './host.js';
import { Poll } from './poll.js';

/** A coordinator that lags further behind forgets the oldest instances, and reads them from the log instead. */
const MAX_INSTANCES = 1024;
const MAX_BYTES = 256 << 20;

export class OpenCell {
  readonly relays = new Poll<NodeId>();
  readonly votes: Poll<Voter>;
  readonly sinceMs: number;
  /** What a majority of the cell's relays has sent. */
  relayed: Uint8Array | undefined;
  /** What a quorum of the acceptors has voted for. */
  chosen: Uint8Array | undefined;

  constructor({ logNodes, runtime }: RoundHost) {
    this.votes = new Poll((voter) => logNodes.isCurrent(voter));
    this.sinceMs = runtime.clock.nowMs();
  }
}

export class OpenInstance {
  readonly sinceMs: number;
  /** The lanes that anybody has used. */
  readonly lanes = new Set<number>();
  /** The promises for each step after a collision. */
  readonly reports = new Map<number, Reports>();
  /** How many steps are known to have collided, and the last step for which this node has picked a value. */
  collidedSteps = 0;
  retriedStep = 0;
  /** The size of all that has been heard, repetitions included. */
  heardBytes = 0;
  heardMs = 0;
  readonly #host: RoundHost;
  readonly #cells = new Map<string, OpenCell>();

  constructor(host: RoundHost) {
    this.#host = host;
    this.sinceMs = host.runtime.clock.nowMs();
  }

  /** Every value that has been relayed in this instance. */
  get relayedValues(): Uint8Array[] {
    return [...this.#cells.values()].flatMap(({ relays }) => relays.values);
  }

  find(step: number, address: CellAddress): OpenCell | undefined {
    return this.#cells.get(`${step} ${cellKey(address)}`);
  }

  cell(step: number, address: CellAddress): OpenCell {
    const key = `${step} ${cellKey(address)}`;
    const cell = this.#cells.get(key) ?? new OpenCell(this.#host);
    this.#cells.set(key, cell);
    this.lanes.add(address.lane);
    return cell;
  }
}

export class OpenInstances {
  readonly #host: RoundHost;
  readonly #instances = new Map<number, OpenInstance>();
  /** An instance that was forgotten never opens again, or this node could send a second value in one step. */
  #forgottenBelow: number;
  #heardBytes = 0;

  constructor(host: RoundHost, from: number) {
    this.#host = host;
    this.#forgottenBelow = from;
  }

  find(instance: number): OpenInstance | undefined {
    return this.#instances.get(instance);
  }

  /** Returns the instance in which `sizeBytes` more have been heard, unless it is decided or forgotten. */
  hear(instance: number, sizeBytes: number): OpenInstance | undefined {
    while (this.#instances.size > MAX_INSTANCES || this.#heardBytes > MAX_BYTES) {
      this.forgetBelow(Math.min(...this.#instances.keys()) + 1);
    }
    if (instance < this.#forgottenBelow || this.#host.delivery.isDecided(instance)) return undefined;
    const open = this.#instances.get(instance) ?? new OpenInstance(this.#host);
    this.#instances.set(instance, open);
    open.heardMs = this.#host.runtime.clock.nowMs();
    open.heardBytes += sizeBytes;
    this.#heardBytes += sizeBytes;
    return open;
  }

  forgetBelow(below: number): void {
    if (below <= this.#forgottenBelow) return;
    this.#forgottenBelow = below;
    for (const [instance, { heardBytes }] of this.#instances) {
      if (instance < below && this.#instances.delete(instance)) this.#heardBytes -= heardBytes;
    }
  }
}
