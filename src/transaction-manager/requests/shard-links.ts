// Carries requests to whichever node serves a shard, and keeps at it until an answer comes or time is up.

import type { Participant } from '../../log-service/log-service.js';
import type { ClusterStatus } from '../../protocol/directory-messages.js';
import { bytesOfBody, LARGE_BYTES } from '../../protocol/request-size.js';
import {
  type Answer,
  type Body,
  SHARD_REPLIES,
  type ShardReply,
  type ShardRequest,
  shardService,
} from '../../protocol/shard-messages.js';
import { fitsFrame } from '../../runtime/frames.js';
import { unreachable } from '../../runtime/invariant.js';
import type { NodeId, Service } from '../../runtime/network.js';
import type { Cancel, ClientRuntime } from '../../runtime/runtime.js';
import { SendWindow } from './send-window.js';
import { NO_ROOM_TO_WAIT, type WaitingRoom } from './queue-budget.js';

const TICK_MS = 25;
/** After this long without an answer, the shard may have moved. */
const SLOW_MS = 75;
const PROBE_MS = 250;
/** After this long without a word, believe a coordinator node that calls the shard's node dead. */
const SILENT_MS = 1000;
/** How long the outcome of a commit is sought past its deadline, and past each word that it is still to come. */
export const SETTLE_MS = 2000;
/** How long a Database that is closing waits for a shard that nobody serves, or for a cluster with no leader. */
const CLOSING_TICKS = 3000 / TICK_MS;

/** Where an incarnation lives. */
export interface Host {
  readonly node: NodeId;
  readonly incarnation: number;
}

export type Result =
  | Answer
  /** `sent` is false if no copy of the request ever left. */
  | { readonly type: 'expired'; readonly sent: boolean }
  /** The incarnation that the request was pinned to is out of reach, or the request was withdrawn. */
  | { readonly type: 'interrupted' };

export interface Question {
  readonly shard: number;
  /** A `stampMs` of 0 is filled in when it is first sent, by which time the shard's clock is known. */
  readonly body: Body;
  /** When the shard gives up. */
  readonly deadlineMs: number;
  /** When we give up. */
  readonly expiresMs: number;
  /** The only incarnation to ask. Otherwise the request follows the shard. */
  readonly pinned?: Host | undefined;
  readonly done: (result: Result, host: Host | undefined) => void;
}

export interface Exchange {
  readonly question: Question;
  readonly link: Link;
  request: number;
  sentTo: Host | undefined;
  readonly startedMs: number;
  expiresMs: number;
  /** Where a large request stands with the `SendWindow`. */
  window: 'waiting' | 'in flight' | undefined;
  probeDueMs: number;
  attempt: number;
}

interface Link {
  readonly service: Service<ShardRequest>;
  /** The latest incarnation known. */
  host: Host | undefined;
  reachable: boolean;
  heardMs: number;
  /** A transaction older than this, by the clock of its own age, may have been under way on an earlier incarnation. */
  movedMs: number;
  /** While closing: the last tick at which it was within reach. */
  reachedTick: number;
}

export interface LinkEvents {
  wounded(sequence: number): void;
  voted(sequence: number, participants: Participant[]): void;
  lapsed(sequence: number, shard: number, ticket: number): void;
  /** Ask where the shards are, and tell `learn`. */
  lookUp(): void;
}

const INTERRUPTED: Result = { type: 'interrupted' };
const TOO_LARGE: Result = {
  type: 'aborted',
  code: 'LIMIT',
  message: 'The statements sent together to one shard exceed 256 MB, and were rolled back. Send fewer at once.',
};

export class ShardLinks {
  readonly #runtime: ClientRuntime;
  readonly #events: LinkEvents;
  readonly #links: readonly Link[];
  readonly #exchanges = new Map<number, Exchange>();
  readonly #window: SendWindow<Exchange>;
  readonly #subscriptions: Cancel[];
  #stopTicking: Cancel | undefined;
  #nextRequest = 1;
  #lookedUpMs = Number.NEGATIVE_INFINITY;
  #clockOffsetMs = Number.NEGATIVE_INFINITY;
  /** Ticks since `hurry`, and the last of them at which the cluster was heard to have a leader. */
  #closing: { ticks: number; ledTick: number } | undefined;
  #closed = false;

  constructor(runtime: ClientRuntime, shards: number, room: WaitingRoom, events: LinkEvents) {
    this.#runtime = runtime;
    this.#events = events;
    this.#window = new SendWindow(room);
    this.#links = Array.from({ length: shards }, (_, shard) => ({
      service: shardService(shard),
      host: undefined,
      reachable: false,
      heardMs: 0,
      movedMs: 0,
      reachedTick: 0,
    }));
    this.#subscriptions = [
      runtime.network.listen(SHARD_REPLIES, (from, reply) => this.#receive(from, reply)),
      runtime.network.onDisconnect((peer) => {
        for (const link of this.#links) if (link.host?.node === peer) this.#lose(link);
      }),
    ];
  }

  /** The time, never behind that of a shard: a shard takes an id with too old a stamp for a forgotten one. */
  stampMs(): number {
    const { clock } = this.#runtime;
    return Math.max(clock.wallMs(), Math.ceil(clock.nowMs() + this.#clockOffsetMs));
  }

  isReachable(shard: number): boolean {
    return this.#links[shard]?.reachable ?? false;
  }

  /** The first shard within reach, or else shard 0. */
  reachableShard(): number {
    return Math.max(
      0,
      this.#links.findIndex(({ reachable }) => reachable),
    );
  }

  /** The incarnation that serves the shard, if one is within reach. */
  hostOf(shard: number): Host | undefined {
    const link = this.#links[shard];
    return link?.reachable ? link.host : undefined;
  }

  /** Sends a message that gets no answer, and may be lost. */
  tell(shard: number, message: ShardRequest): void {
    const link = this.#links[shard];
    if (link?.host !== undefined) this.#runtime.network.send(link.host.node, link.service, message);
  }

  /** Calls `done` once, perhaps before it returns. */
  ask(question: Question): Exchange | undefined {
    const link = this.#links[question.shard];
    const { pinned, body, expiresMs } = question;
    if (link === undefined || this.#closed) {
      question.done({ type: 'expired', sent: false }, undefined);
      return undefined;
    }
    if (pinned !== undefined && !(link.reachable && link.host?.incarnation === pinned.incarnation)) {
      question.done(INTERRUPTED, undefined);
      return undefined;
    }
    const startedMs = this.#runtime.clock.nowMs();
    const request = this.#nextRequest++;
    const exchange: Exchange = {
      question,
      link,
      request,
      sentTo: undefined,
      startedMs,
      expiresMs,
      window: undefined,
      probeDueMs: 0,
      attempt: 0,
    };
    this.#exchanges.set(request, exchange);
    this.#stopTicking ??= this.#runtime.clock.every(TICK_MS, () => this.#onTick());
    const bytes = bytesOfBody(body);
    if (bytes >= LARGE_BYTES && 'ageMs' in body) this.#enqueue(exchange, bytes, body.ageMs);
    else if (link.reachable) this.#send(exchange, startedMs);
    if (!link.reachable) this.#lookUp(startedMs, TICK_MS);
    return exchange;
  }

  withdraw(exchange: Exchange | undefined): void {
    if (exchange !== undefined) this.#end(exchange, INTERRUPTED);
  }

  learn({ shards, leader }: ClusterStatus): void {
    if (this.#closing !== undefined && leader !== null) this.#closing.ledTick = this.#closing.ticks;
    const nowMs = this.#runtime.clock.nowMs();
    for (const { id, node, incarnation } of shards) {
      const link = this.#links[id];
      const known = link?.host?.incarnation ?? 0;
      if (link === undefined || incarnation < known) continue;
      if (node === null) this.#doubt(link, nowMs);
      else if (!link.reachable || incarnation > known) this.#greet(link, node);
    }
  }

  /** From now on, a request to a cluster that is down expires within seconds, whatever its deadline. */
  hurry(): void {
    this.#closing ??= { ticks: 0, ledTick: 0 };
  }

  /** Every request expires, now and later. */
  close(): void {
    this.#closed = true;
    for (const cancel of this.#subscriptions) cancel();
    this.#stopTicking?.();
    for (const exchange of this.#exchanges.values()) this.#expire(exchange);
  }

  #receive(from: NodeId, reply: ShardReply): void {
    switch (reply.type) {
      case 'answer':
      case 'idle': {
        const exchange = this.#exchanges.get(reply.request);
        if (exchange === undefined) break;
        if (reply.type === 'answer') this.#end(exchange, reply.answer);
        // An `idle` that left before our last copy did says nothing about that copy.
        else if (reply.attempt === exchange.attempt) this.#sendAgain(exchange);
        break;
      }
      case 'deciding': {
        const exchange = this.#exchanges.get(reply.request);
        if (exchange?.question.body.type !== 'end') break;
        exchange.expiresMs = Math.max(exchange.expiresMs, this.#runtime.clock.nowMs() + SETTLE_MS);
        break;
      }
      case 'serving':
        this.#onServing(from, reply);
        break;
      case 'gone': {
        const link = this.#links[reply.shard];
        if (link?.host?.incarnation === reply.incarnation) this.#lose(link);
        break;
      }
      case 'wounded':
        this.#events.wounded(reply.sequence);
        break;
      case 'voted':
        this.#events.voted(reply.sequence, reply.participants);
        break;
      case 'lapsed':
        this.#events.lapsed(reply.sequence, reply.shard, reply.ticket);
        break;
      default:
        unreachable(reply);
    }
  }

  #onServing(node: NodeId, { shard, incarnation, timeMs }: Extract<ShardReply, { type: 'serving' }>): void {
    const link = this.#links[shard];
    const known = link?.host?.incarnation ?? 0;
    if (link === undefined || incarnation < known) return;
    const nowMs = this.#runtime.clock.nowMs();
    link.heardMs = nowMs;
    this.#clockOffsetMs = Math.max(this.#clockOffsetMs, timeMs - nowMs);
    if (link.reachable && incarnation === known) return;
    // An age can lie a fraction of a millisecond ahead of the stamp that it was made from.
    if (known > 0 && incarnation > known) link.movedMs = this.stampMs() + 1;
    link.host = { node, incarnation };
    link.reachable = true;
    const exchanges = this.#exchangesOf(link);
    for (const exchange of exchanges) if (exchange.question.pinned === undefined) this.#send(exchange, nowMs);
    for (const exchange of exchanges) if (exchange.question.pinned !== undefined) this.#end(exchange, INTERRUPTED);
  }

  #enqueue(exchange: Exchange, bytes: number, ageMs: number): void {
    const parcel = { shard: exchange.question.shard, bytes, ageMs };
    if (!this.#window.add(exchange, parcel)) return this.#end(exchange, { type: 'aborted', ...NO_ROOM_TO_WAIT });
    exchange.window = 'waiting';
    // After a long wait, a stamp from now could pass for that of a forgotten id.
    exchange.question.body.stampMs = 0;
    this.#sendWaiting();
  }

  #sendWaiting(): void {
    if (this.#closed) return;
    for (let exchange = this.#window.next(); exchange !== undefined; exchange = this.#window.next()) {
      const nowMs = this.#runtime.clock.nowMs();
      // One that is about to expire had better stay unsent, so that its outcome is known.
      if (nowMs >= exchange.question.deadlineMs || this.#isGivenUp(exchange.link)) continue;
      exchange.window = 'in flight';
      if (exchange.link.reachable) this.#send(exchange, nowMs);
    }
  }

  /** The shard has no trace of the request. Its size is looked at only now, since that costs an encoding. */
  #sendAgain(exchange: Exchange): void {
    if (fitsFrame(exchange.question.body)) this.#send(exchange, this.#runtime.clock.nowMs());
    else this.#end(exchange, TOO_LARGE);
  }

  #send(exchange: Exchange, nowMs: number): void {
    const { host, service, movedMs } = exchange.link;
    if (host === undefined || exchange.window === 'waiting') return;
    // A pinned request can get its turn in the window between the shard's move and its own interruption.
    if ((exchange.question.pinned ?? host).incarnation !== host.incarnation) return;
    if (exchange.sentTo !== undefined && exchange.sentTo.incarnation !== host.incarnation) {
      // From now on the new incarnation may commit it, so the old one's "not committed" must not be heard.
      this.#exchanges.delete(exchange.request);
      exchange.request = this.#nextRequest++;
      this.#exchanges.set(exchange.request, exchange);
    }
    const { body, deadlineMs } = exchange.question;
    if (body.stampMs === 0) body.stampMs = this.stampMs();
    exchange.sentTo = host;
    exchange.attempt++;
    exchange.probeDueMs = nowMs + PROBE_MS;
    const { request } = exchange;
    const timeoutMs = Math.ceil(deadlineMs - nowMs);
    this.#runtime.network.send(host.node, service, {
      type: 'ask',
      request,
      incarnation: host.incarnation,
      timeoutMs,
      orphan: 'ageMs' in body && body.ageMs < movedMs,
      body,
    });
  }

  #onTick(): void {
    if (this.#exchanges.size === 0) {
      this.#stopTicking?.();
      this.#stopTicking = undefined;
      return;
    }
    const nowMs = this.#runtime.clock.nowMs();
    if (this.#closing !== undefined) {
      const ticks = ++this.#closing.ticks;
      for (const link of this.#links) if (link.reachable) link.reachedTick = ticks;
      this.#lookUp(nowMs, PROBE_MS);
    }
    let newestSlowMs = Number.NEGATIVE_INFINITY;
    for (const exchange of [...this.#exchanges.values()]) {
      const { link, question, request, attempt } = exchange;
      if (nowMs >= exchange.expiresMs || this.#isGivenUp(link)) {
        this.#expire(exchange);
      } else if (!link.reachable || nowMs - exchange.startedMs >= SLOW_MS) {
        newestSlowMs = Math.max(newestSlowMs, exchange.startedMs);
        if (!link.reachable || link.host === undefined || nowMs < exchange.probeDueMs) continue;
        if (exchange.window === 'waiting') continue;
        exchange.probeDueMs = nowMs + PROBE_MS;
        const { client, sequence } = question.body;
        this.#runtime.network.send(link.host.node, link.service, { type: 'probe', request, client, sequence, attempt });
      }
    }
    // The longer a wait has lasted, the less one more moment matters.
    if (newestSlowMs > Number.NEGATIVE_INFINITY) this.#lookUp(nowMs, Math.min((nowMs - newestSlowMs) / 8, PROBE_MS));
  }

  #isGivenUp({ reachedTick }: Link): boolean {
    const closing = this.#closing;
    return closing !== undefined && closing.ticks - Math.min(reachedTick, closing.ledTick) > CLOSING_TICKS;
  }

  #lookUp(nowMs: number, pauseMs: number): void {
    if (nowMs - this.#lookedUpMs < pauseMs) return;
    this.#lookedUpMs = nowMs;
    this.#events.lookUp();
    // The shard may be where it was, with the coordinator nodes out of our reach.
    for (const link of this.#links) if (!link.reachable && link.host !== undefined) this.#greet(link, link.host.node);
  }

  /** A coordinator node can be wrong about a node that we still reach. */
  #doubt(link: Link, nowMs: number): void {
    if (!link.reachable || link.host === undefined) return;
    this.#greet(link, link.host.node);
    const waiting = this.#exchangesOf(link).some(({ startedMs }) => nowMs - startedMs > SILENT_MS);
    if (waiting && nowMs - link.heardMs > SILENT_MS) this.#lose(link);
  }

  #greet(link: Link, node: NodeId): void {
    this.#runtime.network.send(node, link.service, { type: 'hello' });
  }

  #lose(link: Link): void {
    if (!link.reachable) return;
    link.reachable = false;
    for (const exchange of this.#exchangesOf(link)) {
      if (exchange.question.pinned !== undefined) this.#end(exchange, INTERRUPTED);
    }
  }

  #exchangesOf(link: Link): Exchange[] {
    return [...this.#exchanges.values()].filter((exchange) => exchange.link === link);
  }

  #expire(exchange: Exchange): void {
    this.#end(exchange, { type: 'expired', sent: exchange.sentTo !== undefined });
  }

  #end(exchange: Exchange, result: Result): void {
    if (!this.#exchanges.delete(exchange.request)) return;
    if (exchange.window !== undefined) {
      this.#window.remove(exchange);
      this.#sendWaiting();
    }
    exchange.question.done(result, exchange.sentTo);
  }
}
