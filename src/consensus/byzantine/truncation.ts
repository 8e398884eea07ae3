// Raises the log's floor, once a quorum has signed it. A replica signs only a floor that its own caller asked for, so
// liars can neither discard the log nor choose the snapshot. The caller must therefore ask a quorum of the replicas.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import type { ReplicaContext } from './context.js';
import { digestOf } from './keyring.js';
import type { Claim, Floor, Statement } from './messages.js';

interface Request {
  readonly floor: number;
  readonly snapshot: Uint8Array;
  readonly signatures: Map<NodeId, Statement>;
  /** Known once this replica has learned the log up to the floor. */
  own?: Statement;
  readonly finish: () => void;
}

function claimOf({ floor, snapshot, owners }: Omit<Floor, 'signatures'>): Claim {
  return { kind: 'floor', instance: floor, round: 0, lanes: [digestOf(snapshot), digestOf(JSON.stringify(owners))] };
}

export class Truncation {
  readonly #context: ReplicaContext;
  readonly #onRaised: () => void;
  readonly #requests = new Set<Request>();

  constructor(context: ReplicaContext, onRaised: () => void) {
    this.#context = context;
    this.#onRaised = onRaised;
  }

  request(floor: number, snapshot: Uint8Array, done: () => void): Cancel {
    const { retrier, runtime } = this.#context;
    const cancel = (): void => {
      stopAsking();
      this.#requests.delete(request);
    };
    const finish = (): void => {
      if (!this.#requests.has(request)) return;
      cancel();
      done();
    };
    const request: Request = { floor, snapshot, signatures: new Map(), finish };
    const stopAsking = retrier.repeat(() => this.#advance(request));
    this.#requests.add(request);
    runtime.clock.defer(() => this.#requests.has(request) && this.#advance(request));
    return cancel;
  }

  onSignature(signature: Statement): void {
    const { rules, store } = this.#context;
    for (const { floor, snapshot, signatures, own } of this.#requests) {
      if (!own || floor <= store.floor.floor || !rules.verify(signature, own)) continue;
      signatures.set(signature.signer, signature);
      if (signatures.size < rules.quorum) continue;
      const signed = { floor, snapshot, owners: [...store.ownersOf(floor)], signatures: [...signatures.values()] };
      this.#context.send(rules.members, { type: 'floor', floor: signed });
      this.onFloor(signed);
    }
  }

  onFloor(floor: Floor): void {
    const { rules, store } = this.#context;
    if (floor.floor <= store.floor.floor || !rules.isQuorum(floor.signatures, claimOf(floor))) return;
    store.raiseFloor(floor);
    this.#context.runtime.meter.count('floors_raised');
    this.#onRaised();
    for (const request of this.#requests) this.#advance(request);
  }

  close(): void {
    this.#requests.clear();
  }

  #advance(request: Request): void {
    const { rules, store } = this.#context;
    const { floor, snapshot } = request;
    if (floor <= store.floor.floor) return store.afterSync(request.finish);
    if (floor > store.next) return;
    request.own ??= rules.sign(claimOf({ floor, snapshot, owners: [...store.ownersOf(floor)] }));
    this.#context.send(rules.members, { type: 'floor-signature', signature: request.own });
  }
}
