// The Byzantine engine as the log service sees it, on a node that is an acceptor and a coordinator. It keeps one log,
// whatever name it is given.

import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import { Retrier } from '../../runtime/retrier.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { FollowerEvents, LogFollower } from '../broadcast.js';
import { type Consensus, type Decided, NO_VALUE, type Truncated } from '../consensus.js';
import { isSystemError } from '../journal/journal.js';
import { JournalDamage } from '../journal/replay.js';
import type { ReplicaContext } from './context.js';
import { Keyring, type Keys } from './keyring.js';
import { replicaService } from './messages.js';
import { BYZANTINE_ACCEPTORS, type ByzantineMode } from './mode-names.js';
import { PlainRules } from './plain-rules.js';
import { Replica } from './replica.js';
import { Store } from './store.js';
import { UsigRules } from './usig-rules.js';

export interface ByzantineOptions {
  readonly mode: ByzantineMode;
  readonly acceptors: readonly NodeId[];
  /** The nodes whose records the log accepts. */
  readonly submitters: readonly NodeId[];
  readonly keys: Keys;
  /** The largest value of an instance. Its lanes share this equally. */
  readonly maxInstanceBytes: number;
  /** Set at the node's very first start only. At any other, an empty disk is a lost one. */
  readonly isNew: boolean;
  readonly segmentBytes?: number | undefined;
}

export class ByzantineLog implements Consensus, LogFollower {
  /** That of one lane, since a record must fit in one. */
  readonly maxValueBytes: number;
  readonly fallback = undefined;
  readonly #context: ReplicaContext;
  readonly #replica: Replica;
  readonly #subscriptions: Cancel[];
  /** The calls that wait for the journal to open. Undefined once it has. */
  #early: (() => void)[] | undefined = [];
  #closed = false;

  constructor(runtime: Runtime, options: ByzantineOptions) {
    const { mode, acceptors, submitters, keys, segmentBytes } = options;
    const { network } = runtime;
    const members = acceptors.toSorted();
    if (members.length < BYZANTINE_ACCEPTORS[mode]) {
      const needed = `${BYZANTINE_ACCEPTORS[mode]} acceptors to tolerate one that lies`;
      throw new SprintError('CONFIG', `The mode ${mode} needs ${needed}, and there are ${members.length}.`);
    }
    invariant(members.includes(network.self), 'with the Byzantine engine, every coordinator is an acceptor');
    const keyring = new Keyring(runtime.meter, keys);
    this.maxValueBytes = Math.floor(options.maxInstanceBytes / members.length);
    this.#context = {
      runtime,
      keyring,
      submitters,
      rules: new (mode === 'byzantine' ? PlainRules : UsigRules)(network.self, members, keyring),
      store: new Store(runtime, { segmentBytes, failed: (cause) => this.#halt(cause.message) }),
      retrier: new Retrier(runtime.clock),
      laneBytes: this.maxValueBytes,
      absent: new Set(),
      send(to, message) {
        for (const node of to) network.send(node, replicaService, message);
      },
    };
    this.#replica = new Replica(this.#context);
    this.#subscriptions = [
      network.listen(replicaService, (from, message) => this.#replica.receive(from, message)),
      network.onDisconnect((peer) => members.includes(peer) && this.#context.absent.add(peer)),
    ];
    try {
      this.#open(options.isNew);
    } catch (error) {
      if (!(error instanceof JournalDamage || isSystemError(error))) throw error;
      this.#halt(error.message);
    }
  }

  get trouble(): string | undefined {
    return this.#early ? 'its journal to be opened' : this.#replica.peers.trouble;
  }

  get isReady(): boolean {
    return this.trouble === undefined;
  }

  lead(): never {
    throw new Error('The Byzantine engine has no leader to propose values. Submit records instead.');
  }

  read(_log: string, from: number, done: (page: Decided | Truncated) => void): Cancel {
    return this.#soon(() => done(this.#replica.feed.page(from)));
  }

  /** Takes effect once a quorum of the acceptors have been asked for the same floor and snapshot. */
  truncate(_log: string, floor: number, snapshot: Uint8Array, done: () => void): Cancel {
    let cancel = this.#soon(() => {
      cancel = this.#replica.truncation.request(floor, snapshot, done);
    });
    return () => cancel();
  }

  retainedBytes(done: (bytes: number) => void): Cancel {
    return this.#soon(() => done(this.#context.store.retainedBytes));
  }

  follow(events: FollowerEvents): void {
    this.#replica.feed.follow(events);
    this.#soon(() => this.#replica.feed.catchUp());
  }

  frontier(done: () => void): void {
    this.#soon(() => this.#replica.frontier.wait(done));
  }

  /** No record is delivered before its instance is decided, so there is nothing to hurry. */
  publish(): void {}

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    for (const cancel of this.#subscriptions) cancel();
    this.#replica.close();
    this.#context.retrier.close();
    this.#context.store.close();
  }

  #open(isNew: boolean): void {
    const { rules, store } = this.#context;
    const isFounded = store.open();
    // It would have forgotten its votes, and its trusted counter would begin again.
    if (!isFounded && !isNew) return this.#halt('The journal is missing');
    store.afterSync(() => {
      if (!isFounded) store.raiseFloor({ floor: 0, snapshot: NO_VALUE, owners: [...rules.members], signatures: [] });
      store.afterSync(() => {
        const early = this.#early ?? [];
        this.#early = undefined;
        this.#replica.start();
        for (const run of early) run();
      });
    });
  }

  /** Runs a call after its caller has returned, and not before the journal is open. */
  #soon(call: () => void): Cancel {
    let cancelled = false;
    const run = (): void => {
      if (!cancelled && !this.#closed) call();
    };
    if (this.#early) this.#early.push(run);
    else this.#context.runtime.clock.defer(run);
    return () => {
      cancelled = true;
    };
  }

  #halt(reason: string): void {
    const { rules, runtime } = this.#context;
    this.close();
    const consequence = 'In a Byzantine mode an acceptor cannot be rebuilt, so it now counts among the faulty ones.';
    runtime.halt(new SprintError('UNAVAILABLE', `Log node ${rules.self} stops. ${reason}. ${consequence}`));
  }
}
