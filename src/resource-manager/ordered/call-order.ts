// Makes a shard start ordered calls in the order of their multicast. An ordered call is an interactive transaction whose
// first request here waits until the call heads the queues of all its keys. It leaves them when it votes or ends.
//
// This class only delays or aborts transactions that have not voted. So whatever the order, it cannot break a rule.

import type { Multicast, Ordered } from '../../multicast/multicast.js';
import {
  ALIVE_MS,
  ORDERED_REPLIES,
  type OrderedNotice,
  OUTRANKED,
  orderedService,
  UNDELIVERED,
} from '../../protocol/ordered-messages.js';
import type { BodyOf, Failure } from '../../protocol/shard-messages.js';
import { unreachable } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { LOST, MAX_TRANSACTIONS } from '../failures.js';
import type { ShardTransaction } from '../shard-transaction.js';
import { KeyQueues } from './key-queues.js';
import { Ranks } from './ranks.js';

const TICK_MS = 50;
/**
 * How long a call may hold up others once its client is silent. It is also how long a call waits for anything but its
 * turn. That counts from when the shard first hears of it, so the calls of a queue do not wait one after another.
 */
const PATIENCE_TICKS = (5 * ALIVE_MS) / TICK_MS;
/** How long a call that has sent no request, and holds up nobody, keeps its place once its client is silent. */
const UNCONTESTED_TICKS = 30_000 / TICK_MS;

export interface CallOrderParts {
  readonly shard: number;
  readonly incarnation: number;
  readonly transactions: ReadonlyMap<string, ShardTransaction>;
  abort(transaction: ShardTransaction, failure: Failure): void;
  /** The transaction behind which this one waits for a lock, if any. */
  obstacleOf(transaction: ShardTransaction): ShardTransaction | undefined;
  /** `precedes` may now give other answers. */
  reranked(): void;
  /** A timer or a message has let something go on, so `next` may have a call to give. */
  eased(): void;
}

/** What the shard knows of a call. Its delivery, its request and its withdrawal can arrive in any order. */
interface Call {
  readonly name: string;
  transaction: ShardTransaction | undefined;
  hasStarted: boolean;
  /** The call is over. It is remembered for a while, so that a late delivery takes no place. */
  hasEnded: boolean;
  ticks: number;
  /** The ticks since the shard last heard of the call. */
  quietTicks: number;
}

export class CallOrder {
  readonly ranks = new Ranks();
  readonly #runtime: Runtime;
  readonly #multicast: Pick<Multicast, 'receive'>;
  readonly #parts: CallOrderParts;
  readonly #calls = new Map<string, Call>();
  readonly #queues = new KeyQueues<Call>();
  readonly #startable = new Set<Call>();
  #stopTicking: Cancel | undefined;

  constructor(runtime: Runtime, multicast: Pick<Multicast, 'receive'>, parts: CallOrderParts) {
    this.#runtime = runtime;
    this.#multicast = multicast;
    this.#parts = parts;
  }

  /** Starts to receive. Call it once the parts can be used. */
  open(): Cancel {
    const { shard, incarnation } = this.#parts;
    const stopListening = this.#runtime.network.listen(orderedService(shard), (from, notice) =>
      this.#receive(from, notice),
    );
    const stopReceiving = this.#multicast.receive(shard, incarnation, (message) => this.#onDelivery(message));
    return () => {
      stopListening();
      stopReceiving();
      this.#stopTicking?.();
      this.#startable.clear();
    };
  }

  /** Every new transaction comes through here. Returns whether it is an ordered call, which starts only through `next`. */
  takes(transaction: ShardTransaction, body: BodyOf<'run' | 'execute'>): boolean {
    if (body.type === 'run' || !body.ordered) {
      if (this.ranks.promote(transaction, this.#runtime.clock.nowMs())) this.#parts.reranked();
      return false;
    }
    this.ranks.addOrdered(transaction);
    const call = this.#hearOf(transaction.name);
    if (call === undefined || call.hasEnded) {
      this.#parts.abort(transaction, LOST);
      return true;
    }
    transaction.state = { kind: 'held', body };
    call.transaction = transaction;
    if (call.ticks > PATIENCE_TICKS && !this.#queues.has(call)) this.#giveUp(call, UNDELIVERED);
    else this.#offer(call);
    return true;
  }

  /** A transaction whose turn has come. */
  next(): ShardTransaction | undefined {
    const [call] = this.#startable;
    if (call === undefined) return undefined;
    this.#startable.delete(call);
    call.hasStarted = true;
    return call.transaction;
  }

  /** Whether the transaction waits for ordered calls that were delivered before it. */
  isQueued({ name }: ShardTransaction): boolean {
    const call = this.#calls.get(name);
    return call !== undefined && !call.hasStarted && this.#queues.has(call);
  }

  /** The transaction has voted or ended, so it will ask for no more locks on any shard. */
  leave({ name }: ShardTransaction): void {
    const call = this.#calls.get(name);
    if (call === undefined) return;
    // Its delivery has come, and the shard never admits an id twice, so nothing of it can arrive late.
    if (this.#queues.has(call)) this.#calls.delete(name);
    this.#end(call);
  }

  #receive(from: NodeId, notice: OrderedNotice): void {
    const { meter } = this.#runtime;
    switch (notice.type) {
      case 'alive':
        return this.#onAlive(from, notice.calls);
      case 'withdraw':
        return this.#onWithdraw(notice.call);
      case 'aborted':
        return meter.count('ordered_aborts');
      case 'fell-back':
        return meter.count('ordered_fallbacks', 1, notice.reason);
      default:
        return unreachable(notice);
    }
  }

  #onDelivery({ id, parts }: Ordered): void {
    const { shard } = this.#parts;
    // Only the first addressee counts the call, so that the sum over all nodes has it once.
    if (parts[0]?.shard === shard) this.#runtime.meter.count('ordered_calls');
    const call = this.#hearOf(id);
    if (call === undefined || call.hasEnded || this.#queues.has(call)) return;
    this.#queues.join(call, parts.find((part) => part.shard === shard)?.keys ?? []);
    this.#offer(call);
    if (this.#startable.size > 0) this.#parts.eased();
  }

  #onAlive(from: NodeId, names: readonly string[]): void {
    this.#runtime.network.send(from, ORDERED_REPLIES, { shard: this.#parts.shard });
    for (const name of names) this.#hearOf(name);
  }

  #onWithdraw(name: string): void {
    const call = this.#hearOf(name);
    if (call !== undefined) this.#giveUp(call, LOST);
    this.#parts.eased();
  }

  #onTick(): void {
    if (this.#calls.size === 0) {
      this.#stopTicking?.();
      this.#stopTicking = undefined;
    }
    for (const call of this.#calls.values()) {
      call.ticks++;
      const isSilent = ++call.quietTicks > PATIENCE_TICKS;
      if (isSilent && call.transaction === undefined && !this.#queues.has(call)) this.#calls.delete(call.name);
      else if (isSilent && this.#isInTheWay(call)) this.#giveUp(call, LOST);
      else if (this.#hasWaitedOutDelivery(call)) this.#giveUp(call, UNDELIVERED);
      else if (this.#isOutranked(call)) this.#giveUp(call, OUTRANKED);
    }
    this.#reviewRanks();
    this.#parts.eased();
  }

  /** A silent call is left alone otherwise, since its client or another of its shards may only be busy. */
  #isInTheWay(call: Call): boolean {
    return this.#queues.sharesAQueue(call) || (call.transaction === undefined && call.quietTicks > UNCONTESTED_TICKS);
  }

  #hasWaitedOutDelivery(call: Call): boolean {
    return !this.#queues.has(call) && this.#isOutOfPatience(call);
  }

  /** Every senior precedes an ordered call, so a stream of them would starve it. Without an order, it wins by its age. */
  #isOutranked(call: Call): boolean {
    const obstacle = call.transaction && this.#isOutOfPatience(call) && this.#parts.obstacleOf(call.transaction);
    return obstacle ? !this.ranks.isOrdered(obstacle) : false;
  }

  /** A call with a near deadline gives up sooner, so that it has time to run without an order. */
  #isOutOfPatience({ transaction, ticks }: Call): boolean {
    if (transaction === undefined) return false;
    return ticks > PATIENCE_TICKS || this.#runtime.clock.nowMs() > (transaction.startedMs + transaction.deadlineMs) / 2;
  }

  /** Gives undefined if there is no room (rule 10). The call then aborts, here or for want of its delivery. */
  #hearOf(name: string): Call | undefined {
    let call = this.#calls.get(name);
    if (call === undefined) {
      if (this.#calls.size >= MAX_TRANSACTIONS) return undefined;
      call = { name, transaction: undefined, hasStarted: false, hasEnded: false, ticks: 0, quietTicks: 0 };
      this.#calls.set(name, call);
    }
    call.quietTicks = 0;
    if (this.#stopTicking === undefined) {
      this.#stopTicking = this.#runtime.clock.every(TICK_MS, () => this.#onTick());
      this.#reviewRanks();
    }
    return call;
  }

  #reviewRanks(): void {
    if (this.ranks.review(this.#parts.transactions.values(), this.#runtime.clock.nowMs())) this.#parts.reranked();
  }

  #offer(call: Call): void {
    if (call.transaction !== undefined && !call.hasStarted && this.#queues.isFirst(call)) this.#startable.add(call);
  }

  /** The call's transaction has not voted, since a vote takes it from the call. */
  #giveUp(call: Call, failure: Failure): void {
    const { transaction } = call;
    this.#end(call);
    if (transaction !== undefined) this.#parts.abort(transaction, transaction.cancellation ?? failure);
  }

  #end(call: Call): void {
    call.hasEnded = true;
    call.transaction = undefined;
    call.quietTicks = 0;
    this.#startable.delete(call);
    for (const head of this.#queues.leave(call)) this.#offer(head);
  }
}
