// What the roles of one log node share: the journal, the view of the other log nodes, and the methods through which
// they receive requests and send replies.

import { invariant } from '../../runtime/invariant.js';
import type { NodeId, Service } from '../../runtime/network.js';
import { Retrier } from '../../runtime/retrier.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Journal, JournalClient } from '../journal/journal.js';
import { LogNodeSet, type Stamp, type Stamped } from '../quorum.js';

const MAX_EARLY_MESSAGES = 64;

/** A role whose state a new generation of a log node must copy from its peers before it answers any request. */
export interface ReplicatedRole extends JournalClient {
  /** Copies at least the state that `source` holds at the time of the call. */
  copyFrom(source: NodeId, done: () => void): Cancel;
  /** Is called once the copies from these sources, a majority of the log nodes, are complete. */
  finishCopy?(sources: readonly NodeId[]): void;
  /** Is called once the replayed journal has been synced, before the role gets any request. */
  open?(): void;
}

export class LogNodeContext {
  readonly runtime: Runtime;
  readonly journal: Journal;
  readonly logNodes: LogNodeSet;
  readonly retrier: Retrier;
  readonly peers: readonly NodeId[];
  /** What every reply is stamped with. `Membership` sets it once this node is a member of the cluster. */
  stamp: Stamp | undefined;
  readonly #subscriptions: Cancel[] = [];
  /** Requests that arrived before this node could serve. Keeping a few saves their senders a timeout. */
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

  /** This node's own generation, once it is a member of the cluster. */
  get generation(): number | undefined {
    return this.stamp?.generations[this.logNodes.members.indexOf(this.runtime.network.self)];
  }

  /** Starts answering requests. `Membership` calls this once a majority has confirmed the node. */
  serve(): void {
    this.#serving = true;
    for (const receive of this.#early.splice(0)) receive();
  }

  /** Listens to a service. Requests are passed on only while this node serves and its disk keeps up. */
  answer<Message>(service: Service<Message>, receive: (from: NodeId, message: Message) => void): void {
    this.onClose(
      this.runtime.network.listen(service, (from, message) => {
        if (this.journal.congested) return;
        if (this.#serving) receive(from, message);
        else if (this.#early.length < MAX_EARLY_MESSAGES) this.#early.push(() => receive(from, message));
      }),
    );
  }

  /** Calls `run` periodically while this node serves. */
  every(periodMs: number, run: () => void): void {
    this.onClose(this.runtime.clock.every(periodMs, () => this.#serving && run()));
  }

  /**
   * Sends a reply once the journal is synced. Use it for every reply that reports this node's state, so that nobody
   * hears of something that a crash could still undo (rule 1).
   */
  persistThenSend<Body>(to: NodeId, service: Service<Stamped<Body>>, body: Body): void {
    this.journal.afterSync(() => this.send(to, service, body));
  }

  /** Sends a reply at once. Use it only for replies that stay true whatever happens to this node's disk. */
  send<Body>(to: NodeId, service: Service<Stamped<Body>>, body: Body): void {
    invariant(this.stamp, 'only a member replies');
    this.runtime.network.send(to, service, { stamp: this.stamp, body });
  }

  /** Calls `cancel` when the node closes. */
  onClose(cancel: Cancel): void {
    this.#subscriptions.push(cancel);
  }

  close(): void {
    for (const cancel of this.#subscriptions.splice(0)) cancel();
    this.retrier.close();
    this.journal.close();
  }
}
