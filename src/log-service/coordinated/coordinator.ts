// The coordinator role. While the oracle names this node, it takes the lead of the log, applies what its
// ledger lacks, and serves the shards. Otherwise it keeps the leader's latest ledger, ready to take over.

import type { Consensus, Decided, LeaderOracle, Leadership, Truncated } from '../../consensus/consensus.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { readOrHalt, restore } from '../stored-format.js';
import { LeadingCoordinator } from './leader.js';
import { emptySnapshot, Ledger, type LedgerObserver, type Snapshot } from './ledger.js';
import { coordinatorService, shardLogService, type ToCoordinator, type ToLeader } from './messages.js';
import { QueryServer } from './query-server.js';
import { decodeInstance, LOG_NAME } from './records.js';

/** A successor reads about this much of the log's recent past. */
const SHARE_LEDGER_MS = 250;
/** An unchanged ledger is shared this many times less often, for a coordinator that has restarted. */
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
  readonly shards: number;
  /** Whom the leader keeps ready to take over. Without them, a successor reads the whole log. */
  readonly coordinators?: readonly NodeId[];
}

export class Coordinator {
  readonly #runtime: Runtime;
  readonly #consensus: Consensus;
  readonly #oracle: LeaderOracle;
  readonly #options: CoordinatorOptions;
  readonly #queries: QueryServer;
  readonly #subscriptions: Cancel[];
  #role: Role = { kind: 'standby' };
  #snapshot: Snapshot;
  /** Each shard's latest call for a leader, to be answered the moment that this node becomes one. */
  readonly #unanswered = new Map<number, [from: NodeId, message: ToLeader]>();

  constructor(runtime: Runtime, consensus: Consensus, oracle: LeaderOracle, options: CoordinatorOptions) {
    this.#runtime = runtime;
    this.#consensus = consensus;
    this.#oracle = oracle;
    this.#options = options;
    this.#queries = new QueryServer(runtime, consensus);
    this.#snapshot = emptySnapshot(options.shards);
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

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    this.#queries.close();
    this.#standDown();
  }

  #receive(from: NodeId, message: ToCoordinator): void {
    if (message.type === 'query') this.#queries.receive(from, message.id, message.query);
    else if (message.type === 'ledger') this.#adopt(message.snapshot);
    else if (message.shard < this.#options.shards) this.#onShardMessage(from, message);
  }

  #onShardMessage(from: NodeId, message: ToLeader): void {
    if (this.#role.kind === 'leader') this.#role.leader.receive(from, message);
    if (message.type !== 'probe' && message.type !== 'claim') return;
    if (this.#role.kind !== 'leader') this.#unanswered.set(message.shard, [from, message]);
    const reason = this.#consensus.trouble;
    if (reason !== undefined) {
      this.#runtime.network.send(from, shardLogService, { type: 'trouble', shard: message.shard, reason });
    }
  }

  /** The ledger follows from the log alone, so it does not matter who worked it out. */
  #adopt(snapshot: Snapshot): void {
    if (snapshot.next > this.#snapshot.next && snapshot.accounts.length === this.#options.shards) {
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

  /** The pause is random so that two who both believe the oracle do not depose each other for ever. */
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

  #catchUp(next: number): void {
    const role = this.#role;
    if (role.kind !== 'candidate') return;
    const from = this.#snapshot;
    if (from.next === next) {
      this.#serve(role.leadership);
    } else if (from.next > next) {
      // Only a later leader can have got so far. Trust the log, not the message that said so.
      this.#snapshot = emptySnapshot(this.#options.shards);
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
    const leader = new LeadingCoordinator(this.#runtime, leadership, this.#consensus.maxValueBytes, this.#snapshot);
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
