// Runs a multicast protocol on a coordinator. While the oracle names this node, the host leads the group's multicast log,
// applies the instances that it lacks, serves, and now and then replaces the log by a snapshot.
//
// Each protocol has a log of its own. After a change of the setting, the old protocol's messages just stay in theirs, in
// all groups alike, and the incarnations that they address are gone.

import type { Consensus, Decided, LeaderOracle, Leadership, Truncated } from '../../consensus/consensus.js';
import { readOrHalt, restore, restoreAll, store } from '../../log-service/stored-format.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { hostService, submissionService, type ToHost } from '../messages.js';
import { PROTOCOLS } from '../protocols/protocols.js';
import type { MulticastRecord } from '../records.js';
import { type HostOptions, MulticastLeader } from './leader.js';
import { Listeners } from './listeners.js';
import { Replica, type ReplicaState } from './replica.js';

/** A successor has to read only the log of this long. */
const TRUNCATE_MS = 1000;
const RETRY_LEAD_MS = 100;
const RETRY_READ_MS = 5;

export type HostSettings = Omit<HostOptions, 'group' | 'maxValueBytes'>;

export class MulticastHost {
  readonly #runtime: Runtime;
  readonly #consensus: Consensus;
  readonly #oracle: LeaderOracle;
  readonly #options: HostOptions;
  readonly #log: string;
  readonly #listeners: Listeners;
  readonly #subscriptions: Cancel[];
  #replica: Replica;
  #leadership: Leadership | undefined;
  #leader: MulticastLeader | undefined;
  /** Ends the one timer, read or truncation that the host is waiting for. */
  #cancelWait: Cancel | undefined;

  constructor(runtime: Runtime, consensus: Consensus, oracle: LeaderOracle, options: HostSettings) {
    const { network } = runtime;
    const group = options.groups.findIndex(({ coordinators }) => coordinators.includes(network.self));
    this.#runtime = runtime;
    this.#consensus = consensus;
    this.#oracle = oracle;
    this.#options = { ...options, group, maxValueBytes: consensus.maxValueBytes };
    this.#log = `multicast-${options.protocol}`;
    this.#listeners = new Listeners(network);
    this.#replica = this.#replicaOf(undefined);
    this.#subscriptions = [
      network.listen(submissionService, (from, submission) => this.#leader?.submit(from, submission)),
      network.listen(hostService, (from, message) => this.#receive(from, message)),
      oracle.onChange(() => this.#followOracle()),
    ];
    this.#followOracle();
  }

  /** Whether this node leads the log and orders messages. */
  get isServing(): boolean {
    return this.#leader !== undefined;
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    this.#standDown();
  }

  #receive(from: NodeId, message: ToHost): void {
    if (message.type === 'listen') {
      for (const receipt of message.receipts) this.#listeners.hear(from, receipt, message.isPoll);
    }
    this.#leader?.receive(message);
  }

  #followOracle(): void {
    const isChosen = this.#oracle.leader === this.#runtime.network.self;
    if (isChosen && this.#leadership) return;
    this.#standDown();
    if (!isChosen) return;
    const leadership = this.#consensus.lead(this.#log, {
      elected: (next) => this.#catchUp(leadership, next),
      decided: (instance, value) => {
        if (this.#leader?.decided(instance, value) === false) this.#onDeposed();
      },
      deposed: () => this.#onDeposed(),
    });
    this.#leadership = leadership;
  }

  /** The pause is random, so that two nodes that both believe they lead do not depose each other for ever. */
  #onDeposed(): void {
    const { clock, random } = this.#runtime;
    this.#standDown();
    this.#cancelWait = clock.after(RETRY_LEAD_MS * (0.5 + random.next()), () => this.#followOracle());
  }

  #standDown(): void {
    this.#cancelWait?.();
    this.#leader?.close();
    this.#leadership?.resign();
    this.#cancelWait = this.#leader = this.#leadership = undefined;
  }

  /** Applies the log up to the instance `next`, and then serves. */
  #catchUp(leadership: Leadership, next: number): void {
    const from = this.#replica.next;
    if (from > next) {
      this.#onDeposed();
    } else if (from === next) {
      const term = { leadership, replica: this.#replica, listeners: this.#listeners };
      this.#leader = new MulticastLeader(this.#runtime, this.#options, term);
      this.#truncateLater(0);
    } else {
      this.#cancelWait = this.#consensus.read(this.#log, from, (page) => {
        const reached = readOrHalt(this.#runtime, () => this.#advance(page));
        if (reached === undefined) return;
        if (reached > from) this.#catchUp(leadership, next);
        else this.#cancelWait = this.#runtime.clock.after(RETRY_READ_MS, () => this.#catchUp(leadership, next));
      });
    }
  }

  #advance(page: Decided | Truncated): number {
    if (page.type === 'truncated') {
      this.#replica = this.#replicaOf(restore(page.snapshot, "The multicast log's snapshot"));
    } else {
      for (const value of page.values) {
        this.#replica.applyInstance(restoreAll<MulticastRecord[]>(value, 'The multicast log').flat());
      }
    }
    return this.#replica.next;
  }

  #truncateLater(floor: number): void {
    this.#cancelWait = this.#runtime.clock.after(TRUNCATE_MS, () => {
      const { next } = this.#replica;
      const again = (): void => this.#truncateLater(next);
      if (next === floor) again();
      else this.#cancelWait = this.#consensus.truncate(this.#log, next, store(this.#replica.snapshot()), again);
    });
  }

  #replicaOf(saved: ReplicaState | undefined): Replica {
    const { protocol, group, groups } = this.#options;
    return new Replica(PROTOCOLS[protocol], { self: group, count: groups.length }, this.#runtime.meter, saved);
  }
}
