// Delivers a client's requests to the nodes that serve the shards, and gives each request exactly one result.
//
// A link records the latest known incarnation of one shard, and the node that runs it. A request either follows its
// shard from one incarnation to the next, or is pinned to one incarnation and is interrupted when that is lost. While
// an answer is overdue, the client probes the shard, and sends the request again if the shard has no trace of it.
// Shards recognize a repeated request by its id, so it runs only once (rule 7).

import { MAX_SHARDS } from '../../log-service/limits.js';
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
import { QUEUE_FULL, type QueueBudget } from './queue-budget.js';
import { SendWindow } from './send-window.js';

const TICK_MS = 25;
/** After this long without an answer, the client asks the directory whether the shard has moved. */
const SLOW_MS = 75;
const PROBE_MS = 250;
/** A coordinator node's report that a shard is down is believed once the shard has been silent for this long. */
const SILENT_MS = 1000;
/** For how long work that any shard could do avoids one that has kept a request waiting for `SILENT_MS`. */
const STALLED_MS = 60_000;
/**
 * How long the client keeps asking for a commit's outcome after the deadline. Each `deciding` reply from the shard
 * starts this period again.
 */
export const OUTCOME_WAIT_MS = 2000;
/** How long a closing Database waits for a shard that no node serves, or for a cluster that has no leader. */
const CLOSING_TICKS = 3000 / TICK_MS;

/** One incarnation of a shard, and the node that runs it. */
export interface ShardLocation {
  readonly node: NodeId;
  readonly incarnation: number;
}

export type RequestResult =
  | Answer
  /** No answer came in time. */
  | { readonly type: 'expired' }
  /** The request was cancelled, or the incarnation to which it was pinned is unreachable. */
  | { readonly type: 'interrupted' };

export interface RequestOptions {
  readonly shard: number;
  /** If its `stampMs` is 0, the stamp is set when the request is first sent, once the shard's clock is known. */
  readonly body: Body;
  /** The time at which the shard stops working on the request. */
  readonly deadlineMs: number;
  /** The time at which the client stops waiting for an answer. */
  readonly expiresMs: number;
  /** The only incarnation that may get the request. Without it, the request follows the shard when that moves. */
  readonly pinned?: ShardLocation | undefined;
  /** `location` is undefined if no copy of the request was ever sent, so that it cannot have run. */
  readonly done: (result: RequestResult, location: ShardLocation | undefined) => void;
}

export interface PendingRequest {
  readonly options: RequestOptions;
  readonly link: Link;
  request: number;
  sentTo: ShardLocation | undefined;
  readonly startedMs: number;
  expiresMs: number;
  /** The state of a large request in the `SendWindow`. Small requests bypass the window. */
  window: 'waiting' | 'in flight' | undefined;
  probeDueMs: number;
  /** Counts the copies that have been sent, so that a reply to a probe can be matched with one of them. */
  attempt: number;
}

interface Link {
  readonly service: Service<ShardRequest>;
  /** The latest incarnation that the client knows of. */
  location: ShardLocation | undefined;
  reachable: boolean;
  /** The shard is stalled for a while after a request has waited long, or until it completes one. Its log group may be down. */
  stalledUntilMs: number;
  heardMs: number;
  /**
   * When the client learned of the shard's last move, on the clock that gives transactions their age. An older
   * transaction may already have run on an earlier incarnation.
   */
  movedMs: number;
  /** The last tick at which the shard was reachable. It is updated only while the Database is closing. */
  reachedTick: number;
}

/** The notices that shards send unasked, each about the transaction with that sequence number. */
export interface ShardEvents {
  wounded(sequence: number): void;
  cancelled(sequence: number): void;
  voted(sequence: number, participants: Participant[]): void;
  reservationExpired(sequence: number, shard: number, ticket: number): void;
  /** The owner should ask the directory where the shards are, and pass the answer to `applyStatus`. */
  lookUp(): void;
}

const INTERRUPTED: RequestResult = { type: 'interrupted' };
const TOO_LARGE: RequestResult = {
  type: 'aborted',
  code: 'LIMIT',
  message: 'The statements sent together to one shard exceed 256 MB, and were rolled back. Send fewer at once.',
};

export class ShardLinks {
  readonly #runtime: ClientRuntime;
  readonly #events: ShardEvents;
  readonly #links: Link[] = [];
  readonly #pending = new Map<number, PendingRequest>();
  readonly #window: SendWindow<PendingRequest>;
  readonly #subscriptions: Cancel[];
  #stopTicking: Cancel | undefined;
  #nextRequest = 1;
  #lookedUpMs = Number.NEGATIVE_INFINITY;
  #clockOffsetMs = Number.NEGATIVE_INFINITY;
  /** The ticks since `beginClosing`, and the last of them at which the cluster was known to have a leader. */
  #closing: { ticks: number; ledTick: number } | undefined;
  #closed = false;

  constructor(runtime: ClientRuntime, shards: number, budget: QueueBudget, events: ShardEvents) {
    this.#runtime = runtime;
    this.#events = events;
    this.#window = new SendWindow(budget);
    this.#linkTo(shards - 1);
    this.#subscriptions = [
      runtime.network.listen(SHARD_REPLIES, (from, reply) => this.#receive(from, reply)),
      runtime.network.onDisconnect((peer) => {
        for (const link of this.#links) if (link.location?.node === peer) this.#markUnreachable(link);
      }),
    ];
  }

  /** How many shards the client has heard of, retired ones included. */
  get count(): number {
    return this.#links.length;
  }

  /**
   * The time with which to stamp a request id. It is never behind a shard's clock, because a shard treats an unknown id
   * with an old stamp as one that it has forgotten, and refuses to run it.
   */
  stampMs(): number {
    const { clock } = this.#runtime;
    return Math.max(clock.wallMs(), Math.ceil(clock.nowMs() + this.#clockOffsetMs));
  }

  isReachable(shard: number): boolean {
    return this.#links[shard]?.reachable ?? false;
  }

  /**
   * Picks a shard for work that any of the first `shards` could do, beginning at `first`. It prefers one that is
   * reachable and not stalled, then one that is reachable, and gives shard 0 if there is neither.
   */
  anyShard(first = 0, shards = this.#links.length): number {
    let stalled: number | undefined;
    for (let tried = 0; tried < shards; tried++) {
      const shard = (first + tried) % shards;
      const link = this.#links[shard];
      if (!link?.reachable) continue;
      if (link.stalledUntilMs === 0 || link.stalledUntilMs < this.#runtime.clock.nowMs()) return shard;
      stalled ??= shard;
    }
    return stalled ?? 0;
  }

  /** The incarnation that serves the shard, if it is reachable. */
  locationOf(shard: number): ShardLocation | undefined {
    const link = this.#links[shard];
    return link?.reachable ? link.location : undefined;
  }

  /** Sends a message that gets no answer, and may be lost. */
  notify(shard: number, message: ShardRequest): void {
    const link = this.#links[shard];
    if (link?.location !== undefined) this.#runtime.network.send(link.location.node, link.service, message);
  }

  /** Starts a request. Its `done` is called exactly once, possibly before this method returns. */
  ask(options: RequestOptions): PendingRequest | undefined {
    const link = this.#linkTo(options.shard);
    const { pinned, body, expiresMs } = options;
    if (link === undefined || this.#closed) {
      options.done({ type: 'expired' }, undefined);
      return undefined;
    }
    if (pinned !== undefined && !(link.reachable && link.location?.incarnation === pinned.incarnation)) {
      options.done(INTERRUPTED, undefined);
      return undefined;
    }
    const startedMs = this.#runtime.clock.nowMs();
    const request = this.#nextRequest++;
    const pending: PendingRequest = {
      options,
      link,
      request,
      sentTo: undefined,
      startedMs,
      expiresMs,
      window: undefined,
      probeDueMs: 0,
      attempt: 0,
    };
    this.#pending.set(request, pending);
    this.#stopTicking ??= this.#runtime.clock.every(TICK_MS, () => this.#onTick());
    const bytes = bytesOfBody(body);
    if (bytes >= LARGE_BYTES && 'ageMs' in body) this.#enqueue(pending, bytes, body.ageMs);
    else if (link.reachable) this.#send(pending, startedMs);
    if (!link.reachable) this.#lookUp(startedMs, TICK_MS);
    return pending;
  }

  /** Stops waiting for a request, whose result is then `interrupted`. The shard may still run it. */
  cancel(pending: PendingRequest | undefined): void {
    if (pending !== undefined) this.#end(pending, INTERRUPTED);
  }

  /** Greets each shard at the node that the directory names. A link changes location only when the shard answers. */
  applyStatus({ shards, retired = [], leader }: ClusterStatus): void {
    if (this.#closing !== undefined && leader !== null) this.#closing.ledTick = this.#closing.ticks;
    const nowMs = this.#runtime.clock.nowMs();
    for (const { id, node, incarnation } of [...shards, ...retired]) {
      const link = this.#linkTo(id);
      if (link === undefined) continue;
      const known = link.location?.incarnation ?? 0;
      if (node === null) {
        if (incarnation >= known) this.#verifyReachable(link, nowMs);
      } else if (!link.reachable || incarnation > known) {
        // This may greet an incarnation that has been replaced, which then finds that out.
        this.#sendHello(link, node);
      }
    }
  }

  /** From now on, a request to a cluster that is down expires within seconds, whatever its deadline. */
  beginClosing(): void {
    this.#closing ??= { ticks: 0, ledTick: 0 };
  }

  /** Makes every current and future request expire. */
  close(): void {
    this.#closed = true;
    for (const cancel of this.#subscriptions) cancel();
    this.#stopTicking?.();
    for (const pending of this.#pending.values()) this.#expire(pending);
  }

  /** A reshard can add shards, so a link is made when its shard is first named. */
  #linkTo(shard: number): Link | undefined {
    while (this.#links.length <= shard && shard < MAX_SHARDS) {
      const service = shardService(this.#links.length);
      const reachedTick = this.#closing?.ticks ?? 0;
      this.#links.push({
        service,
        location: undefined,
        reachable: false,
        stalledUntilMs: 0,
        heardMs: 0,
        movedMs: 0,
        reachedTick,
      });
    }
    return this.#links[shard];
  }

  #receive(from: NodeId, reply: ShardReply): void {
    switch (reply.type) {
      case 'answer':
      case 'idle': {
        const pending = this.#pending.get(reply.request);
        if (pending === undefined) break;
        if (reply.type === 'answer') this.#onAnswer(pending, reply.answer);
        // An `idle` reply about an earlier copy of the request says nothing about the latest copy.
        else if (reply.attempt === pending.attempt) this.#sendAgain(pending);
        break;
      }
      case 'deciding': {
        const pending = this.#pending.get(reply.request);
        if (pending?.options.body.type !== 'end') break;
        pending.expiresMs = Math.max(pending.expiresMs, this.#runtime.clock.nowMs() + OUTCOME_WAIT_MS);
        break;
      }
      case 'serving':
        this.#onServing(from, reply);
        break;
      case 'gone': {
        const link = this.#links[reply.shard];
        if (link?.location?.incarnation === reply.incarnation) this.#markUnreachable(link);
        break;
      }
      case 'wounded':
        this.#events.wounded(reply.sequence);
        break;
      case 'cancelled':
        this.#events.cancelled(reply.sequence);
        break;
      case 'voted':
        this.#events.voted(reply.sequence, reply.participants);
        break;
      case 'lapsed':
        this.#events.reservationExpired(reply.sequence, reply.shard, reply.ticket);
        break;
      default:
        unreachable(reply);
    }
  }

  #onAnswer(pending: PendingRequest, answer: Answer): void {
    // A shard can give these two answers without its log.
    if (answer.type !== 'executed' && answer.type !== 'aborted') pending.link.stalledUntilMs = 0;
    this.#end(pending, answer);
  }

  #onServing(node: NodeId, { shard, incarnation, timeMs }: Extract<ShardReply, { type: 'serving' }>): void {
    const link = this.#links[shard];
    const known = link?.location?.incarnation ?? 0;
    if (link === undefined || incarnation < known) return;
    const nowMs = this.#runtime.clock.nowMs();
    link.heardMs = nowMs;
    this.#clockOffsetMs = Math.max(this.#clockOffsetMs, timeMs - nowMs);
    if (link.reachable && incarnation === known) return;
    // The added millisecond covers ages that lie a fraction of a millisecond ahead of the stamp they were made from.
    if (known > 0 && incarnation > known) link.movedMs = this.stampMs() + 1;
    link.location = { node, incarnation };
    link.reachable = true;
    const requests = this.#pendingOn(link);
    for (const pending of requests) if (pending.options.pinned === undefined) this.#send(pending, nowMs);
    for (const pending of requests) if (pending.options.pinned !== undefined) this.#end(pending, INTERRUPTED);
  }

  #enqueue(pending: PendingRequest, bytes: number, ageMs: number): void {
    const entry = { shard: pending.options.shard, bytes, ageMs };
    if (!this.#window.add(pending, entry)) return this.#end(pending, { type: 'aborted', ...QUEUE_FULL });
    pending.window = 'waiting';
    // The request is stamped when it leaves. After a long wait, a stamp from now would look like that of a forgotten
    // id.
    pending.options.body.stampMs = 0;
    this.#sendWaiting();
  }

  #sendWaiting(): void {
    if (this.#closed) return;
    for (let pending = this.#window.next(); pending !== undefined; pending = this.#window.next()) {
      const nowMs = this.#runtime.clock.nowMs();
      // A request that is about to expire stays unsent, so that the client knows that it did not commit.
      if (nowMs >= pending.options.deadlineMs || this.#isAbandoned(pending.link)) continue;
      pending.window = 'in flight';
      if (pending.link.reachable) this.#send(pending, nowMs);
    }
  }

  /**
   * Repeats a request of which the shard has no trace. The cause may be that the request is too large for a network
   * frame. That is checked only now, because the check costs an encoding.
   */
  #sendAgain(pending: PendingRequest): void {
    if (fitsFrame(pending.options.body)) this.#send(pending, this.#runtime.clock.nowMs());
    else this.#end(pending, TOO_LARGE);
  }

  #send(pending: PendingRequest, nowMs: number): void {
    const { location, service, movedMs } = pending.link;
    if (location === undefined || pending.window === 'waiting') return;
    // The window can admit a pinned request after its shard has moved and before the request has been interrupted.
    if ((pending.options.pinned ?? location).incarnation !== location.incarnation) return;
    if (pending.sentTo !== undefined && pending.sentTo.incarnation !== location.incarnation) {
      // The new incarnation may commit the transaction. A fresh request number makes the client ignore a late "not
      // committed" from the old incarnation.
      this.#pending.delete(pending.request);
      pending.request = this.#nextRequest++;
      this.#pending.set(pending.request, pending);
    }
    const { body, deadlineMs } = pending.options;
    if (body.stampMs === 0) body.stampMs = this.stampMs();
    pending.sentTo = location;
    pending.attempt++;
    pending.probeDueMs = nowMs + PROBE_MS;
    const { request } = pending;
    const timeoutMs = Math.ceil(deadlineMs - nowMs);
    this.#runtime.network.send(location.node, service, {
      type: 'ask',
      request,
      incarnation: location.incarnation,
      timeoutMs,
      orphan: 'ageMs' in body && body.ageMs < movedMs,
      body,
    });
  }

  #onTick(): void {
    if (this.#pending.size === 0) {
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
    for (const pending of [...this.#pending.values()]) {
      const { link, options, request, attempt } = pending;
      if (nowMs - pending.startedMs > SILENT_MS) link.stalledUntilMs = nowMs + STALLED_MS;
      if (nowMs >= pending.expiresMs || this.#isAbandoned(link)) {
        this.#expire(pending);
      } else if (!link.reachable || nowMs - pending.startedMs >= SLOW_MS) {
        newestSlowMs = Math.max(newestSlowMs, pending.startedMs);
        if (!link.reachable || link.location === undefined || nowMs < pending.probeDueMs) continue;
        if (pending.window === 'waiting') continue;
        pending.probeDueMs = nowMs + PROBE_MS;
        const { client, sequence } = options.body;
        this.#runtime.network.send(link.location.node, link.service, {
          type: 'probe',
          request,
          client,
          sequence,
          attempt,
        });
      }
    }
    // Look-ups become less frequent as the wait grows longer, since a short extra delay then matters less.
    if (newestSlowMs > Number.NEGATIVE_INFINITY) this.#lookUp(nowMs, Math.min((nowMs - newestSlowMs) / 8, PROBE_MS));
  }

  #isAbandoned({ reachedTick }: Link): boolean {
    const closing = this.#closing;
    return closing !== undefined && closing.ticks - Math.min(reachedTick, closing.ledTick) > CLOSING_TICKS;
  }

  #lookUp(nowMs: number, pauseMs: number): void {
    if (nowMs - this.#lookedUpMs < pauseMs) return;
    this.#lookedUpMs = nowMs;
    this.#events.lookUp();
    // The shard may still be on its old node while the coordinator nodes are unreachable, so try that node too.
    for (const link of this.#links)
      if (!link.reachable && link.location !== undefined) this.#sendHello(link, link.location.node);
  }

  /**
   * Handles a report that no node serves the shard. The report can be wrong about a node that this client still
   * reaches, so the link is dropped only if the shard is silent too.
   */
  #verifyReachable(link: Link, nowMs: number): void {
    if (!link.reachable || link.location === undefined) return;
    this.#sendHello(link, link.location.node);
    const waiting = this.#pendingOn(link).some(({ startedMs }) => nowMs - startedMs > SILENT_MS);
    if (waiting && nowMs - link.heardMs > SILENT_MS) this.#markUnreachable(link);
  }

  #sendHello(link: Link, node: NodeId): void {
    this.#runtime.network.send(node, link.service, { type: 'hello', known: link.location?.incarnation ?? 0 });
  }

  #markUnreachable(link: Link): void {
    if (!link.reachable) return;
    link.reachable = false;
    for (const pending of this.#pendingOn(link)) {
      if (pending.options.pinned !== undefined) this.#end(pending, INTERRUPTED);
    }
  }

  #pendingOn(link: Link): PendingRequest[] {
    return [...this.#pending.values()].filter((pending) => pending.link === link);
  }

  #expire(pending: PendingRequest): void {
    this.#end(pending, { type: 'expired' });
  }

  #end(pending: PendingRequest, result: RequestResult): void {
    if (!this.#pending.delete(pending.request)) return;
    if (pending.window !== undefined) {
      this.#window.remove(pending);
      this.#sendWaiting();
    }
    pending.options.done(result, pending.sentTo);
  }
}
