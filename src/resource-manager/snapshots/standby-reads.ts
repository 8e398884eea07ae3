// Answers snapshot reads on a data node, from read copies of the shards for which the node is a standby. A copy is made
// when the first reader asks for it, and dropped when it has gone unused, or when the node stops being that standby.
//
// A read runs only while its copy is held for its reader at the cut that it names. So whatever is lost, repeated or
// restarted, a snapshot either sees one cut on all shards, or ends.

import type { NodeRows } from '../../protocol/inspection-messages.js';
import {
  type EndReason,
  MAX_HELD_BYTES,
  STANDBY_READS,
  STANDBY_REPLIES,
  type StandbyAnswer,
  type StandbyQuestion,
  type StandbyRead,
  type StandbyRequest,
} from '../../protocol/standby-messages.js';
import { labelOf, type NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { ShardSource } from '../recovery/follower.js';
import { ReadCopy } from './read-copy.js';
import type { ReadThread } from './read-replicas.js';

const MAX_READERS = 1024;
const MAX_CLOSED_READERS = 8192;
const TICK_MS = 100;
const UNUSED_MS = 5 * 60_000;
/** How long the node makes no copy after one has failed. */
const FAILURE_REST_MS = 5000;

const WAITING: StandbyAnswer = { type: 'waiting' };
const DONE: StandbyAnswer = { type: 'done' };

export interface Standby {
  /** The same object for as long as the node stays the shard's standby. */
  readonly source: ShardSource;
  readonly sizeBytes: number;
}

export interface StandbyReadsOptions {
  readonly thread: ReadThread;
  standbys(): ReadonlyMap<number, Standby>;
  /** Keeps a copy of every such shard, whether or not it is used. */
  readonly isEager: boolean;
}

interface Reader {
  readonly name: string;
  readonly client: NodeId;
  readonly copies: ReadonlyMap<number, ReadCopy>;
  readonly openedMs: number;
  readonly deadlineMs: number;
  latest: { readonly statement: string | undefined; readonly startedMs: number } | undefined;
  /** Whether the copies have been told to expect the reader's marker. */
  isOpen: boolean;
  ended: EndReason | undefined;
  /** The request that waits for the copies to load or, if it names one, to reach a cut. */
  waiting: { readonly request: number; readonly cut: string | undefined } | undefined;
  /** The latest read of each shard. It has a `cancel` until it is answered. */
  readonly reads: Map<number, { readonly request: number; cancel: Cancel | undefined }>;
}

export class StandbyReads {
  readonly #runtime: Runtime;
  readonly #options: StandbyReadsOptions;
  readonly #copies = new Map<number, ReadCopy>();
  readonly #readers = new Map<string, Reader>();
  /** The latest readers to be closed. A late request to open one would hold the copies until its deadline. */
  readonly #closed = new Set<string>();
  readonly #subscriptions: Cancel[];
  #copiesMade = 0;
  #failedMs = Number.NEGATIVE_INFINITY;
  #isReviewDue = false;
  #stopTicking: Cancel | undefined;

  constructor(runtime: Runtime, options: StandbyReadsOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.#subscriptions = [
      runtime.network.listen(STANDBY_READS, (from, message) => this.#receive(from, message)),
      runtime.network.onDisconnect((peer) => {
        for (const reader of this.#readers.values()) if (reader.client === peer) this.#forget(reader);
      }),
    ];
    if (options.isEager) this.#keepTicking();
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    this.#stopTicking?.();
    for (const copy of this.#copies.values()) this.#drop(copy);
    this.#readers.clear();
  }

  activity(): NodeRows['sprintdb_activity'][] {
    const nowMs = this.#runtime.clock.nowMs();
    return [...this.#readers.values()].flatMap(({ name, client, copies, reads, openedMs, latest, ended, waiting }) =>
      Array.from(ended ? [] : copies.keys(), (shard): NodeRows['sprintdb_activity'] => {
        const state = reads.get(shard)?.cancel ? 'running' : waiting ? 'queued' : 'idle';
        const [ageMs, statementMs] = [Math.round(nowMs - openedMs), nowMs - (latest?.startedMs ?? openedMs)];
        return [name, labelOf(client), ageMs, state, latest?.statement ?? null, statementMs, null, shard];
      }),
    );
  }

  /** This may be called from inside a statement of one of the node's serving shards. */
  cancel(name: string): boolean {
    const reader = this.#readers.get(name);
    if (reader === undefined || reader.ended !== undefined) return false;
    this.#runtime.clock.defer(() => this.#readers.get(name) === reader && this.#end(reader, 'cancelled'));
    return true;
  }

  /** Without this check, a copy that an abandoned cut has stopped could answer beside copies at another cut. */
  isHeldAt(copy: ReadCopy, reader: string, cut: string): boolean {
    return copy.follower.cutOf(reader) === cut;
  }

  isOverfull(heldBytes: number): boolean {
    return heldBytes > MAX_HELD_BYTES;
  }

  #receive(from: NodeId, { request, reader: name, question }: StandbyRequest): void {
    const reader = this.#readers.get(name) ?? (question.type === 'open' ? this.#open(from, name, question) : undefined);
    if (question.type === 'close') {
      if (reader) this.#forget(reader);
      this.#noteClosed(name);
      this.#send(from, request, DONE);
    } else if (reader === undefined || reader.ended !== undefined) {
      const reason = reader?.ended ?? (question.type === 'open' ? 'refused' : 'lost');
      this.#send(from, request, { type: 'ended', reason });
    } else if (question.type === 'read') {
      this.#onRead(reader, request, question);
    } else if (question.type === 'probe') {
      const isRunning = [...reader.reads.values()].some((read) => read.request === request && read.cancel);
      this.#send(from, request, isRunning ? WAITING : { type: 'ended', reason: 'lost' });
    } else if (request >= (reader.waiting?.request ?? 0)) {
      if (request === reader.waiting?.request) this.#send(from, request, WAITING);
      reader.waiting = { request, cut: question.type === 'reach' ? question.cut : undefined };
      if (question.type === 'reach') for (const { follower } of reader.copies.values()) follower.hurry();
      this.#review(reader);
    }
  }

  #noteClosed(name: string): void {
    this.#closed.add(name);
    const [oldest = name] = this.#closed;
    if (this.#closed.size > MAX_CLOSED_READERS) this.#closed.delete(oldest);
  }

  #open(client: NodeId, name: string, open: Extract<StandbyQuestion, { type: 'open' }>): Reader | undefined {
    if (this.#closed.has(name)) return undefined;
    const standbys = this.#options.standbys();
    const copies = new Map<number, ReadCopy>();
    for (const shard of open.shards) {
      const standby = standbys.get(shard);
      const copy = standby && this.#copyOf(standby);
      if (copy === undefined) return undefined;
      copies.set(shard, copy);
    }
    const isBusy = [...copies.values()].some(({ follower }) => follower.busyMs > open.patienceMs);
    if (isBusy || this.#readers.size >= MAX_READERS) return undefined;
    const openedMs = this.#runtime.clock.nowMs();
    const reader: Reader = {
      name,
      client,
      copies,
      openedMs,
      deadlineMs: openedMs + open.timeoutMs,
      latest: undefined,
      isOpen: false,
      ended: undefined,
      waiting: undefined,
      reads: new Map(),
    };
    this.#readers.set(name, reader);
    this.#keepTicking();
    return reader;
  }

  #copyOf({ source, sizeBytes }: Standby): ReadCopy | undefined {
    const { thread, isEager } = this.#options;
    const nowMs = this.#runtime.clock.nowMs();
    const present = this.#copies.get(source.shard);
    if (present?.source === source) {
      present.usedMs = nowMs;
      return present;
    }
    if (present) this.#drop(present);
    if (nowMs - this.#failedMs < FAILURE_REST_MS) return undefined;
    if (!isEager && !thread.hasRoomFor(sizeBytes + this.#loadingBytes)) return undefined;
    const copy: ReadCopy = new ReadCopy(this.#runtime, source, thread, ++this.#copiesMade, {
      changed: () => this.#reviewSoon(),
      failed: (cause) => this.#onFailure(copy, cause),
    });
    this.#copies.set(source.shard, copy);
    this.#keepTicking();
    return copy;
  }

  /** The memory that the copies which are still loading will come to need. */
  get #loadingBytes(): number {
    let bytes = 0;
    for (const [shard, { sizeBytes }] of this.#options.standbys()) {
      if (this.#copies.get(shard)?.follower.isLoading) bytes += sizeBytes;
    }
    return bytes;
  }

  #onRead(reader: Reader, request: number, read: StandbyRead): void {
    const copy = reader.copies.get(read.shard);
    const previous = reader.reads.get(read.shard);
    // A duplicate must not run, since each `fetch` takes another page.
    if (previous !== undefined && request <= previous.request) return;
    if (copy === undefined || previous?.cancel !== undefined || !this.isHeldAt(copy, reader.name, read.cut)) {
      this.#end(reader, 'lost');
      return this.#send(reader.client, request, { type: 'ended', reason: 'lost' });
    }
    const running: { request: number; cancel: Cancel | undefined } = { request, cancel: undefined };
    reader.reads.set(read.shard, running);
    reader.latest = { statement: read.source, startedMs: this.#runtime.clock.nowMs() };
    running.cancel = copy.read(reader.name, read, (outcome) => {
      running.cancel = undefined;
      this.#runtime.meter.count('snapshot_reads');
      this.#send(reader.client, request, { type: 'read', outcome });
    });
  }

  /** The review may release or drop a copy, so it does not run inside that copy's own callback. */
  #reviewSoon(): void {
    if (this.#isReviewDue) return;
    this.#isReviewDue = true;
    this.#runtime.clock.defer(() => {
      this.#isReviewDue = false;
      let heldBytes = 0;
      for (const { follower } of this.#copies.values()) heldBytes += follower.bufferedBytes;
      const overflows = this.isOverfull(heldBytes);
      for (const reader of this.#readers.values()) {
        const holds = [...reader.copies.values()].some(({ follower }) => follower.cutOf(reader.name) !== undefined);
        if (overflows && holds) this.#end(reader, 'overflowed');
        else this.#review(reader);
      }
    });
  }

  /** Answers the reader's waiting request, if the copies are ready for it or never will be. */
  #review(reader: Reader): void {
    const { name, waiting } = reader;
    if (waiting === undefined) return;
    const { request, cut } = waiting;
    const copies = [...reader.copies.values()];
    if (cut !== undefined) {
      const behind = copies.filter((copy) => !this.isHeldAt(copy, name, cut));
      if (behind.some(({ follower }) => !follower.expects(name))) return this.#end(reader, 'lost');
      if (behind.length > 0) return;
    } else if (!reader.isOpen) {
      if (copies.some(({ follower }) => follower.isLoading)) return;
      for (const { follower } of copies) follower.expect(name);
      reader.isOpen = true;
    }
    reader.waiting = undefined;
    this.#send(reader.client, request, DONE);
  }

  #keepTicking(): void {
    this.#stopTicking ??= this.#runtime.clock.every(TICK_MS, () => this.#onTick());
  }

  #onTick(): void {
    const nowMs = this.#runtime.clock.nowMs();
    const standbys = this.#options.standbys();
    for (const reader of this.#readers.values()) {
      if (nowMs > reader.deadlineMs) this.#forget(reader);
      else for (const copy of reader.copies.values()) copy.usedMs = nowMs;
    }
    if (this.#options.isEager) for (const standby of standbys.values()) this.#copyOf(standby);
    for (const [shard, copy] of this.#copies) {
      if (standbys.get(shard)?.source !== copy.source || nowMs - copy.usedMs > UNUSED_MS) this.#drop(copy);
    }
    if (this.#options.isEager || this.#copies.size + this.#readers.size > 0) return;
    this.#stopTicking?.();
    this.#stopTicking = undefined;
  }

  /** A read copy is only a convenience, so its failure does not stop the node. */
  #onFailure(copy: ReadCopy, cause: Error): void {
    const { shard } = copy.source;
    if (this.#copies.get(shard) !== copy) return;
    this.#runtime.logger.warn({ shard, cause: cause.message }, 'dropped a read copy, so snapshots take locks for now');
    this.#failedMs = this.#runtime.clock.nowMs();
    this.#drop(copy);
  }

  #drop(copy: ReadCopy): void {
    const { shard } = copy.source;
    this.#copies.delete(shard);
    copy.discard();
    for (const reader of this.#readers.values()) if (reader.copies.get(shard) === copy) this.#end(reader, 'lost');
  }

  /** Frees the reader's copies. The reader stays until it is closed, so that its client can learn the reason. */
  #end(reader: Reader, reason: EndReason): void {
    if (reader.ended !== undefined) return;
    reader.ended = reason;
    const unanswered = [...reader.reads.values()].filter(({ cancel }) => cancel !== undefined);
    for (const { cancel } of unanswered) cancel?.();
    for (const { request } of reader.waiting ? [reader.waiting, ...unanswered] : unanswered) {
      this.#send(reader.client, request, { type: 'ended', reason });
    }
    reader.waiting = undefined;
    for (const copy of reader.copies.values()) copy.release(reader.name);
  }

  #forget(reader: Reader): void {
    this.#end(reader, 'lost');
    this.#readers.delete(reader.name);
  }

  #send(to: NodeId, request: number, answer: StandbyAnswer): void {
    this.#runtime.network.send(to, STANDBY_REPLIES, { request, answer });
  }
}
