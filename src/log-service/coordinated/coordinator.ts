// The coordinator role. While the leader oracle names this node, the coordinator takes the lead of the log, applies the
// instances that its ledger lacks, and then serves the shards. Otherwise it keeps the latest ledger snapshot that the
// leader has sent, so that it can take over quickly.

import type { Consensus, Decided, LeaderOracle, Leadership, Truncated } from '../../consensus/consensus.js';
import { type LogGroup, placeOf } from '../../consensus/log-groups.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { MAX_SHARDS } from '../limits.js';
import { readOrHalt, restore } from '../stored-format.js';
import { LeadingCoordinator } from './leader.js';
import { emptySnapshot, Ledger, type LedgerObserver, type Snapshot } from './ledger.js';
import { coordinatorService, shardLogService, type ToCoordinator, type ToLeader } from './messages.js';
import { QueryServer } from './query-server.js';
import { decodeInstance, LOG_NAME } from './records.js';

/**
 * How often the leader sends its ledger to the other coordinators. A successor has to read only the log written since.
 */
const SHARE_LEDGER_MS = 250;
/** An unchanged ledger is sent once in this many periods, for the sake of a coordinator that has restarted. */
const IDLE_SHARE_PERIODS = 20;
const RETRY_LEAD_MS = 100;
const RETRY_READ_MS = 5;

const UNOBSERVED: LedgerObserver = { recorded() {}, decided() {}, incarnated() {} };

type Role =
  | { readonly kind: 'standby'; readonly cancel?: Cancel }
  | { readonly kind: 'candidate'; readonly leadership: Leadership; cancel?: Cancel }
  | {
      readonly kind: 'leader';
      readonly leadership: Leadership;
      readonly leader: LeadingCoordinator;
      readonly cancel: Cancel;
    };

export interface CoordinatorOptions {
  /** The number of shards that the log was founded with. */
  readonly shards: number;
  /** The nodes to which the leader sends its ledger. Without them, a successor reads the whole log. */
  readonly coordinators?: readonly NodeId[];
  /** All log groups, if there are several. The coordinator serves the one that its node is in. */
  readonly groups?: readonly LogGroup[] | undefined;
}

export class Coordinator {
  readonly #runtime: Runtime;
  readonly #consensus: Consensus;
  readonly #oracle: LeaderOracle;
  readonly #options: CoordinatorOptions;
  readonly #queries: QueryServer;
  readonly #subscriptions: Cancel[];
  #role: Role = { kind: 'standby' };
  readonly #emptySnapshot: Snapshot;
  #snapshot: Snapshot;
  /** Each shard's latest probe or claim, which this node answers as soon as it becomes the leader. */
  readonly #unanswered = new Map<number, [from: NodeId, message: ToLeader]>();

  constructor(runtime: Runtime, consensus: Consensus, oracle: LeaderOracle, options: CoordinatorOptions) {
    this.#runtime = runtime;
    this.#consensus = consensus;
    this.#oracle = oracle;
    this.#options = options;
    this.#queries = new QueryServer(runtime, consensus);
    this.#emptySnapshot = emptySnapshot(options.shards, placeOf(runtime.network.self, options.groups));
    this.#snapshot = this.#emptySnapshot;
    this.#subscriptions = [
      runtime.network.listen(coordinatorService, (from, message) => this.#receive(from, message)),
      oracle.onChange(() => this.#followOracle()),
    ];
    this.#followOracle();
  }

  /** Whether this node leads the log and answers the shards. */
  get serving(): boolean {
    return this.#role.kind === 'leader';
  }

  /** What keeps this group from serving its shards. Only its leader knows. */
  get waitingFor(): string | undefined {
    return this.#role.kind === 'leader' ? this.#role.leader.waitingFor : undefined;
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    this.#queries.close();
    this.#standDown();
  }

  #receive(from: NodeId, message: ToCoordinator): void {
    if (message.type === 'query') this.#queries.receive(from, message.id, message.query);
    else if (message.type === 'ledger') this.#adopt(message.snapshot);
    else if (message.shard < MAX_SHARDS) this.#onShardMessage(from, message);
  }

  #onShardMessage(from: NodeId, message: ToLeader): void {
    if (this.#role.kind === 'leader') this.#role.leader.receive(from, message);
    if (message.type !== 'probe' && message.type !== 'claim') return;
    if (this.#role.kind !== 'leader') this.#unanswered.set(message.shard, [from, message]);
    const { waitingFor } = this;
    const reason = this.#consensus.trouble ?? (waitingFor && `it is waiting for ${waitingFor}`);
    if (reason !== undefined) {
      this.#runtime.network.send(from, shardLogService, { type: 'trouble', shard: message.shard, reason });
    }
  }

  /**
   * Keeps a snapshot if it is newer. The ledger depends on the log alone, so it does not matter which node computed it.
   */
  #adopt(snapshot: Snapshot): void {
    if (snapshot.next > this.#snapshot.next && snapshot.accounts.length >= this.#options.shards) {
      this.#snapshot = snapshot;
    }
  }

  #followOracle(): void {
    const chosen = this.#oracle.leader === this.#runtime.network.self;
    if (!chosen) this.#standDown();
    else if (this.#role.kind === 'standby') this.#seekLeadership();
  }

  #seekLeadership(): void {
    this.#role.cancel?.();
    const leadership = this.#consensus.lead(LOG_NAME, {
      elected: (next) => this.#catchUp(next),
      decided: (instance, value, ownRound) => {
        if (this.#role.kind === 'leader' && !this.#role.leader.decided(instance, value, ownRound)) this.#onDeposed();
      },
      deposed: () => this.#onDeposed(),
    });
    this.#role = { kind: 'candidate', leadership };
  }

  /**
   * Tries again after a pause. It is random, so that two nodes that both believe they lead do not depose each other for
   * ever.
   */
  #onDeposed(): void {
    this.#standDown();
    const delayMs = RETRY_LEAD_MS * (0.5 + this.#runtime.random.next());
    this.#role = { kind: 'standby', cancel: this.#runtime.clock.after(delayMs, () => this.#followOracle()) };
  }

  #standDown(): void {
    const role = this.#role;
    this.#role = { kind: 'standby' };
    role.cancel?.();
    if (role.kind !== 'standby') role.leadership.resign();
    if (role.kind !== 'leader') return;
    this.#adopt(role.leader.snapshot());
    role.leader.close();
  }

  /** Applies the log up to instance `next`, and then starts serving. */
  #catchUp(next: number): void {
    const role = this.#role;
    if (role.kind !== 'candidate') return;
    const from = this.#snapshot;
    if (from.next === next) {
      this.#serve(role.leadership);
    } else if (from.next > next) {
      // The snapshot is ahead of the log, so either a later leader exists or the snapshot is wrong. Trust only the log.
      this.#snapshot = this.#emptySnapshot;
      this.#onDeposed();
    } else {
      role.cancel = this.#consensus.read(LOG_NAME, from.next, (page) => {
        const snapshot = readOrHalt(this.#runtime, () => advance(from, page));
        if (snapshot === undefined) return;
        this.#adopt(snapshot);
        if (this.#snapshot !== from) this.#catchUp(next);
        else role.cancel = this.#runtime.clock.after(RETRY_READ_MS, () => this.#catchUp(next));
      });
    }
  }

  #serve(leadership: Leadership): void {
    const { maxValueBytes } = this.#consensus;
    const leader = new LeadingCoordinator(
      this.#runtime,
      leadership,
      maxValueBytes,
      this.#snapshot,
      this.#options.groups,
    );
    this.#role = { kind: 'leader', leadership, leader, cancel: this.#shareLedger(leader) };
    this.#runtime.logger.info({ instance: this.#snapshot.next }, 'leading the log');
    for (const [from, message] of this.#unanswered.values()) leader.receive(from, message);
    this.#unanswered.clear();
  }

  #shareLedger(leader: LeadingCoordinator): Cancel {
    const { clock, network } = this.#runtime;
    const others = (this.#options.coordinators ?? []).filter((node) => node !== network.self);
    if (others.length === 0) return () => {};
    let periods = 0;
    return clock.every(SHARE_LEDGER_MS, () => {
      const snapshot = leader.snapshot();
      if (snapshot.next === this.#snapshot.next && ++periods % IDLE_SHARE_PERIODS !== 0) return;
      this.#snapshot = snapshot;
      for (const node of others) network.send(node, coordinatorService, { type: 'ledger', snapshot });
    });
  }
}

function advance(from: Snapshot, page: Decided | Truncated): Snapshot {
  if (page.type === 'truncated') return restore<Snapshot>(page.snapshot, "The log's snapshot");
  const ledger = new Ledger(from, UNOBSERVED);
  for (const value of page.values) ledger.apply(decodeInstance(value), 1);
  return ledger.snapshot();
}
