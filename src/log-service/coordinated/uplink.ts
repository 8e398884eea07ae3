// The two ways in which an incarnation's records and fences reach the log. In classic rounds they go to the leading
// coordinator, which says what it lacks. Otherwise records are submitted to the log, and nobody notices a lost one but
// the incarnation itself.

import type { Submitter } from '../../consensus/broadcast.js';
import type { Network, NodeId } from '../../runtime/network.js';
import { coordinatorService, MAX_BATCHES_IN_FLIGHT, type ToLeader } from './messages.js';
import type { Outbox } from './outbox.js';
import { encodeInstance, type IncarnationClaim, keyOf, type LogRecord, type VoteBatch } from './records.js';
import { ResubmitTimer } from './resubmit-timer.js';

export interface Uplink {
  /** How many vote batches may be in flight. */
  readonly window: number;
  /** `leader` is the coordinator that answered last. */
  sendBatch(leader: NodeId, batch: VoteBatch): void;
  /** Sends a fence, or a request to publish. */
  ask(leader: NodeId, request: ToLeader): void;
  sendClaim(claim: IncarnationClaim): void;
  onAnswer?(from: NodeId, isTrouble: boolean): void;
  /** A batch or a claim has reached the log. */
  onRecorded?(): void;
  /** Is called periodically while the incarnation waits for the log. There is no outbox until the claim is recorded. */
  onTick?(outbox: Outbox | undefined): void;
  /** Sends again whatever has not been recorded. */
  resubmit?(outbox: Outbox | undefined): void;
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

  ask(leader: NodeId, request: ToLeader): void {
    this.#network.send(leader, coordinatorService, request);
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
  #claim: IncarnationClaim | undefined;
  readonly #timer = new ResubmitTimer();

  constructor(network: Network, coordinators: readonly NodeId[], submitter: Submitter) {
    this.window = submitter.window;
    this.#network = network;
    this.#coordinators = coordinators;
    this.#submitter = submitter;
  }

  sendBatch(_: NodeId, batch: VoteBatch): void {
    this.#submit(batch);
  }

  ask(_: NodeId, request: ToLeader): void {
    this.#tellCoordinators(request);
  }

  /** The coordinators are told as well, so that they know whom to answer. */
  sendClaim(claim: IncarnationClaim): void {
    this.#tellCoordinators(claim);
    if (claim.replaces === this.#claim?.replaces) return;
    this.#claim = claim;
    this.#submit(claim);
  }

  onAnswer(from: NodeId, isTrouble: boolean): void {
    this.#timer.onAnswer(from, isTrouble);
  }

  onRecorded(): void {
    this.#timer.recorded();
  }

  onTick(outbox: Outbox | undefined): void {
    if (this.#timer.onTick(outbox ? outbox.oldest : this.#claim)) this.resubmit(outbox);
  }

  resubmit(outbox: Outbox | undefined): void {
    if (outbox) for (const batch of outbox.unrecorded(0)) this.#submit(batch);
    else if (this.#claim) this.#submit(this.#claim);
  }

  #submit(record: LogRecord): void {
    this.#submitter.submit(encodeInstance([record]), keyOf(record));
  }

  #tellCoordinators(message: ToLeader): void {
    for (const node of this.#coordinators) this.#network.send(node, coordinatorService, message);
  }
}
