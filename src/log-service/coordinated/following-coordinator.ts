// The coordinator role in a log that has no single proposer. Shards submit their records to the log themselves. Every
// coordinator follows it, keeps a ledger and answers them, so a shard never waits for one particular coordinator.

import type { LogFollower } from '../../consensus/broadcast.js';
import type { Consensus } from '../../consensus/consensus.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { MAX_SHARDS } from '../limits.js';
import { readOrHalt, restore } from '../stored-format.js';
import { Foresight } from './foresight.js';
import { emptySnapshot, Ledger, type LedgerObserver, type Snapshot } from './ledger.js';
import { coordinatorService, type Status, shardLogService, type ToCoordinator, type ToLeader } from './messages.js';
import { QueryServer } from './query-server.js';
import { decodeInstance, type IncarnationClaim, maxRecordBytes } from './records.js';

/** The latest incarnation of a shard that has contacted this coordinator. The ledger may not have reached it yet. */
interface Host {
  readonly node: NodeId;
  readonly incarnation: number;
  fencesAsked: number;
  fencesConfirmed: number;
}

export class FollowingCoordinator {
  readonly #runtime: Runtime;
  readonly #consensus: Consensus;
  readonly #follower: LogFollower;
  readonly #queries: QueryServer;
  readonly #stopListening: Cancel;
  readonly #hosts = new Map<number, Host>();
  /** Each shard's latest claim. Other claimants ask again. */
  readonly #claims = new Map<number, { readonly node: NodeId; readonly token: string }>();
  /** The shards whose status has changed since it was last sent. */
  readonly #changed = new Set<number>();
  /** The shards whose fences wait for the next frontier. */
  readonly #fencing = new Set<number>();
  readonly #observer: LedgerObserver = {
    recorded: ({ shard }) => this.#onChanged(shard),
    decided: (shard) => this.#onChanged(shard),
    incarnated: (shard) => this.#onIncarnated(shard),
  };
  #ledger: Ledger;
  #foresight: Foresight | undefined;
  #awaitsFrontier = false;

  constructor(runtime: Runtime, consensus: Consensus, follower: LogFollower, { shards }: { readonly shards: number }) {
    this.#runtime = runtime;
    this.#consensus = consensus;
    this.#follower = follower;
    this.#queries = new QueryServer(runtime, consensus);
    this.#ledger = new Ledger(emptySnapshot(shards), this.#observer);
    this.#stopListening = runtime.network.listen(coordinatorService, (from, message) => this.#receive(from, message));
    follower.follow({
      decided: (value) => readOrHalt(runtime, () => this.#onDecided(value)),
      foreseen: (record) => readOrHalt(runtime, () => this.#onForeseen(record)),
      truncated: ({ snapshot }) => readOrHalt(runtime, () => this.#restart(snapshot)),
    });
  }

  close(): void {
    this.#stopListening();
    this.#queries.close();
    this.#hosts.clear();
  }

  #receive(from: NodeId, message: ToCoordinator): void {
    if (message.type === 'query') this.#queries.receive(from, message.id, message.query);
    else if (message.type !== 'ledger' && message.shard < MAX_SHARDS) this.#onShardMessage(from, message);
  }

  #onShardMessage(from: NodeId, message: ToLeader): void {
    const { shard } = message;
    if (message.type === 'claim') this.#onClaim(from, message);
    else if (message.incarnation < this.#ledger.stateOf(shard).incarnation) this.#sendHolder(from, shard);
    else if (message.type === 'publish') this.#follower.publish();
    else if (message.type !== 'run') this.#onAsked(from, message);
    const reason = message.type === 'probe' || message.type === 'claim' ? this.#consensus.trouble : undefined;
    if (reason !== undefined) this.#runtime.network.send(from, shardLogService, { type: 'trouble', shard, reason });
  }

  #onClaim(from: NodeId, { shard, replaces, token }: IncarnationClaim): void {
    if (replaces >= this.#ledger.stateOf(shard).incarnation) this.#claims.set(shard, { node: from, token });
    this.#sendHolder(from, shard);
  }

  #onAsked(from: NodeId, { type, shard, incarnation, fences }: Extract<ToLeader, { fences: number }>): void {
    const host = this.#meet(shard, from, incarnation);
    if (host.incarnation !== incarnation) return;
    if (type === 'probe') this.#onChanged(shard);
    if (fences <= host.fencesAsked) return;
    host.fencesAsked = fences;
    this.#fencing.add(shard);
    this.#confirmFences();
  }

  #meet(shard: number, node: NodeId, incarnation: number): Host {
    const known = this.#hosts.get(shard);
    if (known && known.incarnation >= incarnation) return known;
    const host = { node, incarnation, fencesAsked: 0, fencesConfirmed: 0 };
    this.#hosts.set(shard, host);
    return host;
  }

  // Rule 5: once the frontier has been reached, the ledger has applied every claim that was in effect when the fences
  // arrived. A status is sent only to the incarnation that is then current, so a replaced one never hears of this.
  #confirmFences(): void {
    if (this.#awaitsFrontier || this.#fencing.size === 0) return;
    const asked = [...this.#fencing].map((shard) => {
      const host = this.#hosts.get(shard);
      return { shard, host, fences: host?.fencesAsked ?? 0 };
    });
    this.#fencing.clear();
    this.#awaitsFrontier = true;
    this.#follower.frontier(() => {
      this.#awaitsFrontier = false;
      for (const { shard, host, fences } of asked) {
        if (host) host.fencesConfirmed = fences;
        this.#onChanged(shard);
      }
      this.#confirmFences();
    });
  }

  #onDecided(value: Uint8Array): void {
    this.#foresight = undefined;
    this.#ledger.apply(decodeInstance(value), 1);
  }

  #onForeseen(record: Uint8Array): void {
    this.#foresight ??= new Foresight(this.#ledger, {
      ...this.#observer,
      decided: (shard, _, outcome) => (outcome === 'abort' ? this.#follower.publish() : this.#onChanged(shard)),
    });
    this.#foresight.apply(decodeInstance(record));
  }

  #restart(snapshot: Uint8Array): void {
    this.#foresight = undefined;
    this.#ledger = new Ledger(restore<Snapshot>(snapshot, "The log's snapshot"), this.#observer);
    for (const shard of this.#hosts.keys()) this.#onChanged(shard);
  }

  #onIncarnated(shard: number): void {
    const { incarnation, token } = this.#ledger.stateOf(shard);
    const [host, claim] = [this.#hosts.get(shard), this.#claims.get(shard)];
    for (const node of new Set([host?.node, claim?.node])) if (node !== undefined) this.#sendHolder(node, shard);
    if (claim?.token !== token) return;
    this.#claims.delete(shard);
    this.#meet(shard, claim.node, incarnation);
  }

  #onChanged(shard: number): void {
    if (!this.#hosts.has(shard)) return;
    if (this.#changed.size === 0) this.#runtime.clock.defer(() => this.#sendStatuses());
    this.#changed.add(shard);
  }

  #sendStatuses(): void {
    for (const shard of this.#changed) {
      const host = this.#hosts.get(shard);
      const { token: _, outcomes, ...state } = (this.#foresight ?? this.#ledger).stateOf(shard);
      if (host?.incarnation !== state.incarnation) continue;
      const status: Status = { type: 'status', shard, ...state, outcomes: [...outcomes], fences: host.fencesConfirmed };
      this.#runtime.network.send(host.node, shardLogService, status);
    }
    this.#changed.clear();
  }

  #sendHolder(to: NodeId, shard: number): void {
    const { incarnation, token } = this.#ledger.stateOf(shard);
    const maxRunBytes = maxRecordBytes(this.#consensus.maxValueBytes);
    this.#runtime.network.send(to, shardLogService, { type: 'holder', shard, incarnation, token, maxRunBytes });
  }
}
