// One acceptor of the Byzantine engine, which is also an owner, a leader in its turn, and a learner. It runs one
// instance after another (Algorithm 1), and fetches the decisions that it has missed. docs/byzantine.md has the design.

import type { NodeId } from '../../runtime/network.js';
import { NO_BACKOFF } from '../../runtime/retrier.js';
import { Backlog } from './backlog.js';
import type { ReplicaContext } from './context.js';
import { Feed } from './feed.js';
import { Frontier } from './frontier.js';
import { learnFrom } from './learner.js';
import {
  admission,
  type Decision,
  type InstanceMessage,
  type Message,
  type MessageOf,
  type SignedRecord,
} from './messages.js';
import { OpenInstance } from './open-instance.js';
import { Peers } from './peers.js';
import { isSubmitted, ownersAfter, recordsOf } from './proposals.js';
import { Truncation } from './truncation.js';

const TICK_MS = 50;

export class Replica {
  readonly feed: Feed;
  readonly frontier: Frontier;
  readonly truncation: Truncation;
  readonly peers: Peers;
  readonly #context: ReplicaContext;
  readonly #backlog: Backlog;
  readonly #admit: (received: Message) => Message | undefined;
  /** Undefined until the journal may be written, and after `close`. */
  #open: OpenInstance | undefined;
  #closed = false;
  #atLastTick: { readonly next: number; readonly oldest?: SignedRecord | undefined } = { next: -1 };

  constructor(context: ReplicaContext) {
    this.#context = context;
    this.#backlog = new Backlog(context.laneBytes);
    this.#admit = admission({ acceptors: context.rules.members.length, laneBytes: context.laneBytes });
    this.peers = new Peers(context);
    this.feed = new Feed(context, () => this.frontier.check());
    this.frontier = new Frontier(context, () => this.feed.delivered);
    this.truncation = new Truncation(context, () => this.#onFloorRaised());
  }

  start(): void {
    const { retrier, rules, store } = this.#context;
    for (const kind of ['proposal', 'start', 'promise', 'vote'] as const) {
      for (const statement of store.kept(kind)) rules.remember(statement);
    }
    this.#openNext();
    this.feed.catchUp();
    retrier.repeat(() => this.#tick(), TICK_MS, NO_BACKOFF);
  }

  receive(from: NodeId, received: Message): void {
    const message = this.#admit(received);
    if (!message || !this.#open) return;
    if (message.type === 'submit') return this.#onSubmit(from, message.record);
    if (!this.#context.rules.members.includes(from)) return;
    this.peers.heard(from);
    switch (message.type) {
      case 'forward':
        return this.#take(from, message.records);
      case 'lagging':
        return this.#onLagging(from, message);
      case 'decisions':
        return this.#onDecisions(from, message);
      case 'floor':
        return this.truncation.onFloor(message.floor);
      case 'floor-signature':
        return this.truncation.onSignature(message.signature);
      case 'ask-reach':
        return this.frontier.onAsk(from, message, this.#open.reach);
      case 'reach':
        return this.frontier.onReach(message);
      default:
        return this.#onInstanceMessage(from, message);
    }
  }

  close(): void {
    this.#closed = true;
    this.#open?.close();
    this.#open = undefined;
    this.feed.close();
    this.truncation.close();
  }

  /** A replica passes on only what a source itself gave it. Otherwise a liar's replays would use up its quota. */
  #onSubmit(from: NodeId, record: SignedRecord): void {
    const { absent, rules, store } = this.#context;
    if (from !== record.source || !isSubmitted(this.#context, record)) return;
    this.#take(from, [record]);
    if (store.owners.includes(rules.self)) return;
    const owner = store.owners.find((each) => !absent.has(each));
    if (owner !== undefined) this.#context.send([owner], { type: 'forward', records: [record] });
  }

  #take(from: NodeId, records: readonly SignedRecord[]): void {
    for (const record of records) if (isSubmitted(this.#context, record)) this.#backlog.add(from, record);
    // The records that arrive together share a lane.
    this.#context.runtime.clock.defer(() => this.#open?.propose());
  }

  #onInstanceMessage(from: NodeId, message: InstanceMessage): void {
    const { absent, store } = this.#context;
    if (message.instance >= store.next - 1) absent.delete(from);
    if (message.instance > store.next) this.peers.holdEarly(from, message);
    else this.#handle(message);
  }

  #handle(message: InstanceMessage): void {
    const decision = message.instance === this.#context.store.next && this.#open?.receive(message);
    if (!decision) return;
    this.#decide(decision);
    this.#openNext();
  }

  #onLagging(from: NodeId, { next, floor }: MessageOf<'lagging'>): void {
    const { absent, store } = this.#context;
    if (next >= store.next) absent.delete(from);
    if (floor < store.floor.floor) this.#context.send([from], { type: 'floor', floor: store.floor });
    const first = Math.max(next, store.floor.floor);
    if (first < store.next)
      this.#context.send([from], { type: 'decisions', from: first, decisions: store.read(first) });
  }

  #onDecisions(from: NodeId, { from: first, decisions }: MessageOf<'decisions'>): void {
    const { store } = this.#context;
    const before = store.next;
    if (first > before) return;
    for (const offered of decisions.slice(before - first)) {
      const decision = this.#open && learnFrom(this.#context, offered);
      if (!decision) break;
      this.#decide(decision);
    }
    if (store.next === before) return;
    this.#openNext();
    store.afterSync(() => this.#askForDecisions(from));
  }

  #onFloorRaised(): void {
    if (this.#open?.instance !== this.#context.store.next) this.#openNext();
    this.feed.catchUp();
  }

  #decide(decision: Decision): void {
    const { rules, runtime, store } = this.#context;
    const instance = store.next;
    const records = recordsOf(decision);
    store.decide(decision, ownersAfter(rules, store.owners, decision));
    for (const record of records) this.#backlog.remove(record);
    runtime.meter.count(decision.votes[0]?.round === 0 ? 'rounds_planned' : 'rounds_recovered');
    if (rules.self === rules.members[0]) runtime.meter.count('consensus_instances');
    this.feed.onDecided(instance, records);
  }

  #openNext(): void {
    if (this.#closed) return;
    this.#open?.close();
    this.#open = new OpenInstance(this.#context, this.#backlog);
    this.#open.propose();
    for (const message of this.peers.takeDue()) this.#handle(message);
  }

  #tick(): void {
    const { rules, store } = this.#context;
    const isOwner = store.owners.includes(rules.self);
    const records = isOwner ? [] : this.#backlog.nextLane((sender, { source }) => sender === source);
    const [oldest] = records;
    // The owner that was given these may be a liar, but not all owners are.
    if (oldest && oldest === this.#atLastTick.oldest) this.#context.send(store.owners, { type: 'forward', records });
    if (store.next === this.#atLastTick.next) this.#askForDecisions(this.peers.nextToAsk());
    this.#atLastTick = { next: store.next, oldest };
  }

  #askForDecisions(peer: NodeId): void {
    const { next, floor } = this.#context.store;
    this.#context.send([peer], { type: 'lagging', next, floor: floor.floor });
  }
}
