// The two ways in which an incarnation's records and fences reach the log. In classic rounds they go to the leading
// coordinator, which says what it lacks. Otherwise records are submitted to the log, and nobody notices a lost one but
// the incarnation itself.

import type { Submitter } from '../../consensus/broadcast.js';
import type { Network, NodeId } from '../../runtime/network.js';
import { coordinatorService, MAX_BATCHES_IN_FLIGHT, type ToLeader } from './messages.js';
import type { Outbox } from './outbox.js';
import { encodeInstance, type IncarnationClaim, keyOf, type LogRecord, type VoteBatch } from './records.js';

/** A batch is submitted again after it has been the oldest for 1, 2, 4 and 8 whole ticks, and then after every 8. */
const MAX_RESUBMIT_TICKS = 8;

export interface Uplink {
  /** How many vote batches may be in flight. */
  readonly window: number;
  /** `leader` is the coordinator that answered last. */
  sendBatch(leader: NodeId, batch: VoteBatch): void;
  sendFence(leader: NodeId, fence: ToLeader): void;
  sendClaim(claim: IncarnationClaim): void;
  /** Is called periodically while the incarnation waits for the log. */
  onTick?(outbox: Outbox): void;
}

export class LeaderUplink implements Uplink {
  readonly window = MAX_BATCHES_IN_FLIGHT;
  readonly #network: Network;
  readonly #coordinators: readonly NodeId[];

  constructor(network: Network, coordinators: readonly NodeId[]) {
    this.#network = network;
    this.#coordinators = coordinators;
  }

  sendBatch(leader: NodeId, batch: VoteBatch): void {
    this.#network.send(leader, coordinatorService, batch);
  }

  sendFence(leader: NodeId, fence: ToLeader): void {
    this.#network.send(leader, coordinatorService, fence);
  }

  sendClaim(claim: IncarnationClaim): void {
    for (const node of this.#coordinators) this.#network.send(node, coordinatorService, claim);
  }
}

export class SubmittingUplink implements Uplink {
  readonly window: number;
  readonly #network: Network;
  readonly #coordinators: readonly NodeId[];
  readonly #submitter: Submitter;
  #oldest: number | undefined;
  #oldestTicks = 0;

  constructor(network: Network, coordinators: readonly NodeId[], submitter: Submitter) {
    this.window = submitter.window;
    this.#network = network;
    this.#coordinators = coordinators;
    this.#submitter = submitter;
  }

  sendBatch(_: NodeId, batch: VoteBatch): void {
    this.#submit(batch);
  }

  sendFence(_: NodeId, fence: ToLeader): void {
    this.#tellCoordinators(fence);
  }

  /** The coordinators are told as well, so that they know whom to answer. */
  sendClaim(claim: IncarnationClaim): void {
    this.#tellCoordinators(claim);
    this.#submit(claim);
  }

  onTick(outbox: Outbox): void {
    this.#oldestTicks = outbox.oldest === this.#oldest ? this.#oldestTicks + 1 : 0;
    this.#oldest = outbox.oldest;
    const ticks = this.#oldestTicks;
    if (ticks === 0 || (ticks % MAX_RESUBMIT_TICKS !== 0 && MAX_RESUBMIT_TICKS % ticks !== 0)) return;
    for (const batch of outbox.unrecorded(0)) this.#submit(batch);
  }

  #submit(record: LogRecord): void {
    this.#submitter.submit(encodeInstance([record]), keyOf(record));
  }

  #tellCoordinators(message: ToLeader): void {
    for (const node of this.#coordinators) this.#network.send(node, coordinatorService, message);
  }
}
