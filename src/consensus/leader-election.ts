// Elects one of the coordinator nodes, by heartbeats. A leader stays in office while it and a majority can hear each
// other, and no node stands for election until a majority has no leader. So neither a node that returns nor one bad
// connection causes an election. Each node measures silence by counting its own heartbeats, so that it does not mistake
// a stall of its own for the death of all the others.

import * as v from 'valibot';
import type { NodeId, Service } from '../runtime/network.js';
import type { Cancel, Runtime } from '../runtime/runtime.js';
import { count } from '../runtime/shapes.js';
import type { LeaderOracle } from './consensus.js';
import { majorityOf } from './quorum.js';

const HEARTBEAT_MS = 150;
const SILENT_BEATS = 10;
/** For this many heartbeats, a node lets a candidate whose name sorts before its own claim the lead first. */
const DEFERENCE_BEATS = 4;

const heartbeat = v.object({
  /** A token for this run of the sender's process. `sequence` starts again with each run. */
  life: v.string(),
  sequence: count,
  /** The nodes whose heartbeats the sender receives. */
  hears: v.array(v.string()),
  /** The highest term that the sender knows. A leader sends the term in which it claimed the lead. */
  term: count,
  /** The leader that the sender hears directly, or the sender itself if it leads. */
  follows: v.optional(v.string()),
  /** Whether the sender is willing to lead, and in touch with a majority. */
  stands: v.boolean(),
});

type Heartbeat = v.InferOutput<typeof heartbeat>;

const electionService: Service<Heartbeat> = { name: 'election', senders: 'nodes', schema: heartbeat };

export class LeaderElection implements LeaderOracle {
  readonly #runtime: Runtime;
  readonly #self: NodeId;
  readonly #peers: readonly NodeId[];
  readonly #majority: number;
  readonly #life: string;
  readonly #heard = new Map<NodeId, { readonly heartbeat: Heartbeat; readonly atBeat: number }>();
  readonly #listeners = new Set<(leader: NodeId | undefined) => void>();
  readonly #subscriptions: Cancel[];
  #beat = 0;
  #sequence = 0;
  #highestTerm = 0;
  #claimedTerm: number | undefined;
  #vacantSinceBeat: number | undefined;
  #abdicated = false;
  #lastSent = '';
  #leader: NodeId | undefined;

  constructor(runtime: Runtime, coordinators: readonly NodeId[]) {
    const { network, clock } = runtime;
    this.#runtime = runtime;
    this.#self = network.self;
    this.#peers = coordinators.filter((node) => node !== network.self);
    this.#majority = majorityOf(coordinators.length);
    this.#life = runtime.random.token();
    this.#subscriptions = [
      network.listen(electionService, (from, message) => this.#onHeartbeat(from, message)),
      network.onDisconnect((peer) => this.#heard.delete(peer) && this.#review()),
      clock.after(0, () => this.#review()),
    ];
    if (this.#peers.length > 0) this.#subscriptions.push(clock.every(HEARTBEAT_MS, () => this.#onBeat()));
  }

  get leader(): NodeId | undefined {
    return this.#leader;
  }

  onChange(listener: (leader: NodeId | undefined) => void): Cancel {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  abdicate(): void {
    // With no other node to take over, it is better to serve the last requests than to drop them.
    if (this.#peers.length === 0 || this.#abdicated) return;
    this.#abdicated = true;
    this.#subscriptions.push(this.#runtime.clock.after(0, () => this.#review()));
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    this.#listeners.clear();
  }

  #onHeartbeat(from: NodeId, heartbeat: Heartbeat): void {
    const last = this.#heard.get(from)?.heartbeat;
    if (!this.#peers.includes(from) || (last?.life === heartbeat.life && last.sequence >= heartbeat.sequence)) return;
    this.#heard.set(from, { heartbeat, atBeat: this.#beat });
    this.#highestTerm = Math.max(this.#highestTerm, heartbeat.term);
    this.#review();
  }

  #onBeat(): void {
    this.#beat++;
    for (const [peer, { atBeat }] of this.#heard) if (this.#beat - atBeat > SILENT_BEATS) this.#heard.delete(peer);
    this.#lastSent = '';
    this.#review();
  }

  /** Works out the leader from the latest heartbeats, and claims the lead if a majority has none. */
  #review(): void {
    const heard = [...this.#heard].map(([node, { heartbeat }]) => ({ node, ...heartbeat }));
    const inTouch = heard.filter(({ hears }) => hears.includes(this.#self));
    const stands = !this.#abdicated && inTouch.length + 1 >= this.#majority;
    if (!stands) this.#claimedTerm = undefined;

    const claims = heard.filter(({ node, follows }) => follows === node).map(({ node, term }) => ({ node, term }));
    if (this.#claimedTerm !== undefined) claims.push({ node: this.#self, term: this.#claimedTerm });
    let follows = claims.sort((a, b) => b.term - a.term || (a.node < b.node ? -1 : 1))[0]?.node;
    if (follows !== this.#self) this.#claimedTerm = undefined;

    const leaderless = inTouch.filter((peer) => peer.follows === undefined);
    if (stands && follows === undefined && leaderless.length + 1 >= this.#majority) {
      this.#vacantSinceBeat ??= this.#beat;
      const outranked = heard.some((peer) => peer.stands && peer.node < this.#self);
      if (!outranked || this.#beat - this.#vacantSinceBeat >= DEFERENCE_BEATS) {
        this.#claimedTerm = ++this.#highestTerm;
        follows = this.#self;
      }
    } else this.#vacantSinceBeat = undefined;

    this.#broadcast({
      hears: heard.map(({ node }) => node),
      term: this.#claimedTerm ?? this.#highestTerm,
      follows,
      stands,
    });
    const reportedLeader = heard.find((peer) => peer.follows !== undefined && peer.follows !== this.#self)?.follows;
    this.#announce(follows ?? reportedLeader);
  }

  /** Sends this node's view whenever it changes, so that a takeover does not wait for the next heartbeat. */
  #broadcast(view: Omit<Heartbeat, 'life' | 'sequence'>): void {
    const text = JSON.stringify(view);
    if (text === this.#lastSent) return;
    this.#lastSent = text;
    const message = { life: this.#life, sequence: ++this.#sequence, ...view };
    for (const peer of this.#peers) this.#runtime.network.send(peer, electionService, message);
  }

  #announce(leader: NodeId | undefined): void {
    if (leader === this.#leader) return;
    this.#leader = leader;
    if (leader === this.#self) this.#runtime.meter.count('leader_elections');
    for (const listener of [...this.#listeners]) listener(leader);
  }
}
