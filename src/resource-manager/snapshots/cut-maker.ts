// Makes cuts, one at a time, on a coordinator node. The readers that are waiting share the next one.
//
// The maker pauses the votes of every shard, so that there is a moment at which all are paused. It then has each shard
// vote on the transactions that have a vote elsewhere, and log a marker. The markers therefore follow exactly those
// transactions whose first vote came before that moment. A transaction casts its first vote while it holds all its
// locks, and before it is acknowledged, so the order of first votes is a strictly serial order, and a cut is a prefix of it.
//
// A cut counts only once every marker is recorded. That is its fence (rule 5): a replaced incarnation records nothing.

import {
  CUT_REPLIES,
  CUT_STEP_REPLIES,
  CUTS,
  type CutStep,
  type CutStepReply,
  cutStepService,
} from '../../protocol/cut-messages.js';
import { type BodyOf, transactionName } from '../../protocol/shard-messages.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';

const MAX_READERS = 1024;
const RESEND_MS = 40;
const GIVE_UP_MS = 2500;
/** A shard stays paused for this long at most, and for two round trips more, up to the second limit. */
const PAUSE_LIMIT_MS = 100;
const MAX_PAUSE_LIMIT_MS = 1000;
/** The rest between two cuts, as a multiple of the pause. It keeps the shards paused for under a tenth of the time. */
const REST_FACTOR = 9;
const MAX_REST_MS = 250;

export type OnCut = (cut: string | undefined) => void;

interface Reader {
  readonly shards: number;
  readonly done: OnCut;
}

interface Cut {
  readonly name: string;
  /** The node that serves each shard. */
  readonly servers: readonly NodeId[];
  readonly startedMs: number;
  readonly stopResending: Cancel;
  phase: 'ready' | 'paused' | 'marked';
  phaseMs: number;
  /** The present phase's message for each shard that has not answered it. */
  readonly unanswered: Map<number, CutStep>;
  readonly pauses: Map<number, string>;
  readonly begun: Map<string, BodyOf<'commit'>>;
  /** The readers that the markers name. */
  readonly readers: Map<string, Reader>;
}

export class CutMaker {
  readonly #runtime: Runtime;
  readonly #serverOf: (shard: number) => NodeId | undefined;
  readonly #waiting = new Map<string, Reader>();
  readonly #subscriptions: Cancel[];
  #cut: Cut | undefined;
  #restUntilMs = Number.NEGATIVE_INFINITY;
  #cancelRest: Cancel | undefined;

  constructor(runtime: Runtime, serverOf: (shard: number) => NodeId | undefined) {
    const { network } = runtime;
    this.#runtime = runtime;
    this.#serverOf = serverOf;
    this.#subscriptions = [
      network.listen(CUTS, (from, { request, reader, shards }) =>
        this.request(reader, shards, (cut) => network.send(from, CUT_REPLIES, { request, cut: cut ?? null })),
      ),
      network.listen(CUT_STEP_REPLIES, (_, reply) => this.#onReply(reply)),
    ];
  }

  /**
   * Calls `done`, possibly at once, with a cut that is marked after this call and names the reader. A cut that fails
   * may have left such markers too, so a reader asks only once.
   */
  request(reader: string, shards: number, done: OnCut): void {
    if (this.#waiting.has(reader) || this.#cut?.readers.has(reader)) return;
    if (this.#waiting.size >= MAX_READERS || this.#serversOf(shards) === undefined) return done(undefined);
    this.#waiting.set(reader, { shards, done });
    this.#startWhenRested();
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    this.#cancelRest?.();
    this.#cut?.stopResending();
  }

  #serversOf(shards: number): NodeId[] | undefined {
    const servers: NodeId[] = [];
    while (servers.length < shards) {
      const server = this.#serverOf(servers.length);
      if (server === undefined) return undefined;
      servers.push(server);
    }
    return servers;
  }

  #startWhenRested(): void {
    if (this.#cut !== undefined || this.#cancelRest !== undefined || this.#waiting.size === 0) return;
    const { clock } = this.#runtime;
    const restMs = this.#restUntilMs - clock.nowMs();
    if (restMs < 1) return this.#start();
    this.#cancelRest = clock.after(restMs, () => {
      this.#cancelRest = undefined;
      this.#start();
    });
  }

  #start(): void {
    const { clock, random } = this.#runtime;
    const servers = this.#serversOf(Math.max(...Array.from(this.#waiting.values(), ({ shards }) => shards)));
    if (servers === undefined) return answer(this.#waiting, undefined);
    const cut: Cut = {
      name: random.token(),
      servers,
      startedMs: clock.nowMs(),
      stopResending: clock.every(RESEND_MS, () => this.#onTick(cut)),
      phase: 'ready',
      phaseMs: 0,
      unanswered: new Map(),
      pauses: new Map(),
      begun: new Map(),
      readers: new Map(),
    };
    this.#cut = cut;
    this.#enter(cut, 'ready', () => ({ type: 'probe', cut: cut.name }));
  }

  #onReply(reply: CutStepReply): void {
    const cut = this.#cut;
    if (cut?.name !== reply.cut || !cut.unanswered.has(reply.shard)) return;
    if (reply.type === 'refused') return this.#fail(cut);
    if (reply.type !== cut.phase) return;
    cut.unanswered.delete(reply.shard);
    if (reply.type === 'paused') {
      cut.pauses.set(reply.shard, reply.pause);
      for (const commit of reply.begun) cut.begun.set(transactionName(commit), commit);
    }
    if (cut.unanswered.size > 0) return;
    if (cut.phase === 'ready') this.#pause(cut);
    else if (cut.phase === 'paused') this.#mark(cut);
    else this.#end(cut, cut.readers, cut.name);
  }

  #pause(cut: Cut): void {
    const roundTripMs = this.#runtime.clock.nowMs() - cut.phaseMs;
    const limitMs = Math.ceil(Math.min(PAUSE_LIMIT_MS + 2 * roundTripMs, MAX_PAUSE_LIMIT_MS));
    this.#enter(cut, 'paused', () => ({ type: 'pause', cut: cut.name, limitMs }));
  }

  /** A reader that arrived during the pause can share the cut, since no marker has been logged yet. */
  #mark(cut: Cut): void {
    this.#restAfterPause(cut);
    for (const [name, reader] of this.#waiting) {
      if (reader.shards > cut.servers.length) continue;
      this.#waiting.delete(name);
      cut.readers.set(name, reader);
    }
    const [begun, readers] = [[...cut.begun.values()], [...cut.readers.keys()]];
    this.#enter(cut, 'marked', (shard) => ({
      type: 'mark',
      cut: cut.name,
      pause: cut.pauses.get(shard) ?? '',
      begun: begun.filter(({ participants }) => participants.some((participant) => participant.shard === shard)),
      readers,
    }));
  }

  #enter(cut: Cut, phase: Cut['phase'], stepFor: (shard: number) => CutStep): void {
    cut.phase = phase;
    cut.phaseMs = this.#runtime.clock.nowMs();
    for (const shard of cut.servers.keys()) cut.unanswered.set(shard, stepFor(shard));
    for (const [shard, step] of cut.unanswered) this.#send(cut, shard, step);
  }

  #onTick(cut: Cut): void {
    const nowMs = this.#runtime.clock.nowMs();
    const isOverdue = cut.phase === 'paused' && nowMs - cut.phaseMs > MAX_PAUSE_LIMIT_MS;
    const hasMoved = [...cut.unanswered.keys()].some((shard) => this.#serverOf(shard) !== cut.servers[shard]);
    if (isOverdue || hasMoved || nowMs - cut.startedMs > GIVE_UP_MS) return this.#fail(cut);
    if (nowMs - cut.phaseMs < RESEND_MS) return;
    for (const [shard, step] of cut.unanswered) this.#send(cut, shard, step);
  }

  #fail(cut: Cut): void {
    if (cut.phase === 'paused') this.#restAfterPause(cut);
    for (const shard of cut.servers.keys()) this.#send(cut, shard, { type: 'resume', cut: cut.name });
    this.#end(cut, cut.phase === 'marked' ? cut.readers : this.#waiting, undefined);
  }

  #end(cut: Cut, readers: Map<string, Reader>, name: string | undefined): void {
    cut.stopResending();
    this.#cut = undefined;
    this.#runtime.meter.count(name === undefined ? 'failed_cuts' : 'cuts');
    answer(readers, name);
    this.#startWhenRested();
  }

  #restAfterPause({ phaseMs }: Cut): void {
    const nowMs = this.#runtime.clock.nowMs();
    this.#restUntilMs = nowMs + Math.min(REST_FACTOR * (nowMs - phaseMs), MAX_REST_MS);
  }

  #send({ servers }: Cut, shard: number, step: CutStep): void {
    const server = servers[shard];
    if (server !== undefined) this.#runtime.network.send(server, cutStepService(shard), step);
  }
}

function answer(readers: Map<string, Reader>, cut: string | undefined): void {
  const answered = [...readers.values()];
  readers.clear();
  for (const { done } of answered) done(cut);
}
