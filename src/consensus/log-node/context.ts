// What the roles of one log node share: its journal, its view of its peers, and its one way to answer.

import { invariant } from '../../runtime/invariant.js';
import type { NodeId, Service } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Journal, JournalClient } from '../journal/journal.js';
import { LogNodeSet, type Stamp, type Stamped } from '../quorum.js';
import { Retrier } from '../retrier.js';

const MAX_EARLY_MESSAGES = 64;

/** A role whose state a new generation must copy before it answers anybody. */
export interface ReplicatedRole extends JournalClient {
  /** Takes in at least what `source` holds at the time of the call. */
  copyFrom(source: NodeId, done: () => void): Cancel;
  /** Once the replayed journal is synced, and before anything else. */
  open?(): void;
}

export class LogNodeContext {
  readonly runtime: Runtime;
  readonly journal: Journal;
  readonly logNodes: LogNodeSet;
  readonly retrier: Retrier;
  readonly peers: readonly NodeId[];
  /** Set by the membership once this node is a member. */
  stamp: Stamp | undefined;
  readonly #subscriptions: Cancel[] = [];
  /** Requests that came before this node could serve. Keeping a few spares their senders a timeout. */
  readonly #early: (() => void)[] = [];
  #serving = false;

  constructor(runtime: Runtime, members: readonly NodeId[], journal: Journal) {
    this.runtime = runtime;
    this.journal = journal;
    this.logNodes = new LogNodeSet(runtime, members);
    this.retrier = new Retrier(runtime.clock);
    this.peers = this.logNodes.members.filter((member) => member !== runtime.network.self);
  }

  get serving(): boolean {
    return this.#serving;
  }

  /** The membership has found that this node may answer requests. */
  serve(): void {
    this.#serving = true;
    for (const receive of this.#early.splice(0)) receive();
  }

  /** Receives requests only while this node serves and its disk keeps up. */
  answer<Message>(service: Service<Message>, receive: (from: NodeId, message: Message) => void): void {
    this.onClose(
      this.runtime.network.listen(service, (from, message) => {
        if (this.journal.congested) return;
        if (this.#serving) receive(from, message);
        else if (this.#early.length < MAX_EARLY_MESSAGES) this.#early.push(() => receive(from, message));
      }),
    );
  }

  /** Runs now and then, while this node serves. */
  every(periodMs: number, run: () => void): void {
    this.onClose(this.runtime.clock.every(periodMs, () => this.#serving && run()));
  }

  /** For every reply that vouches for this node's state: nobody hears of what a crash could still undo. */
  persistThenSend<Body>(to: NodeId, service: Service<Stamped<Body>>, body: Body): void {
    this.journal.afterSync(() => this.send(to, service, body));
  }

  /** For replies that stay true whatever becomes of this node's disk. */
  send<Body>(to: NodeId, service: Service<Stamped<Body>>, body: Body): void {
    invariant(this.stamp, 'only a member replies');
    this.runtime.network.send(to, service, { stamp: this.stamp, body });
  }

  /** Cancels something when the node closes. */
  onClose(cancel: Cancel): void {
    this.#subscriptions.push(cancel);
  }

  close(): void {
    for (const cancel of this.#subscriptions.splice(0)) cancel();
    this.retrier.close();
    this.journal.close();
  }
}
