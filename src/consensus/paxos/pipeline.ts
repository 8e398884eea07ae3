// Phase 2 in a leader's round, for many instances at once. The proposals of one turn leave in one
// message, which also tells the acceptors what was decided since the last.
//
// A decision needs only a quorum, and a message and a sync cost an acceptor about the same whatever they hold.
// So the quorum that was quickest to decide a proposal gets those of the next few milliseconds at once, and
// the other acceptors get them together afterwards. If one of the quorum stops, that is how long it holds things up.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { DecidedPrefix } from '../decided-prefix.js';
import { Tally, type Voter } from '../quorum.js';
import type { Context } from './context.js';
import { acceptorService, PAGE_BYTES, PAGE_INSTANCES, type Proposal } from './messages.js';
import type { Round } from './round.js';

/** How long, and for how many bytes, a quorum decides by itself. */
const SHORTCUT_MS = 40;
const SHORTCUT_BYTES = 256 * 1024;
/** How long news of decisions, and what a shortcut has held back, wait for a proposal to travel with. */
const NEWS_DELAY_MS = 50;
const MIN_PATIENCE_MS = 100;
const MAX_PATIENCE_MS = 1000;
const MAX_RESENT_PAGES = 4;

interface Flight {
  readonly proposal: Proposal;
  readonly accepted: Tally;
  readonly proposedMs: number;
  sentToAll: boolean;
  resentMs: number | undefined;
}

/** A time in which proposals go to one quorum. */
interface Shortcut {
  readonly quorum: readonly NodeId[];
  readonly endMs: number;
  /** What the other acceptors have yet to be sent. */
  readonly flights: Flight[];
  readonly decided: number[];
  bytes: number;
}

export class Pipeline {
  readonly decided: DecidedPrefix;
  readonly #context: Context;
  readonly #log: string;
  readonly #round: Round;
  readonly #flights = new Map<number, Flight>();
  #unsent: Flight[] = [];
  #untold: number[] = [];
  #shortcut: Shortcut | undefined;
  #newsDueMs: number | undefined;
  #cancelNews: Cancel | undefined;
  #stopResending: Cancel | undefined;
  #stopped = false;

  constructor(context: Context, log: string, round: Round, decidedBelow: number) {
    this.#context = context;
    this.#log = log;
    this.#round = round;
    this.decided = new DecidedPrefix(decidedBelow);
  }

  get inFlight(): ReadonlyMap<number, unknown> {
    return this.#flights;
  }

  propose(proposal: Proposal): void {
    const { runtime, roster, retrier } = this.#context;
    const proposedMs = runtime.clock.nowMs();
    const flight = { proposal, accepted: new Tally(roster), proposedMs, sentToAll: false, resentMs: undefined };
    this.#flights.set(proposal.instance, flight);
    if (this.#unsent.push(flight) === 1) runtime.clock.defer(() => this.#sendUnsent());
    this.#stopResending ??= retrier.repeat(() => this.#resend());
  }

  /** Gives the proposal if this vote decides it. */
  onAccepted(voter: Voter, instance: number): Proposal | undefined {
    const flight = this.#flights.get(instance);
    if (!flight?.accepted.add(voter)) return undefined;
    const { runtime } = this.#context;
    const nowMs = runtime.clock.nowMs();
    const tookMs = Math.min(nowMs - flight.proposedMs, MAX_PATIENCE_MS);
    this.#context.latencyMs += (tookMs - this.#context.latencyMs) / 8;
    runtime.meter.count('consensus_instances');
    this.#untold.push(instance);
    if (flight.sentToAll && !this.#shortcut) this.#beginShortcut(flight);
    this.#newsDueMs ??= nowMs + NEWS_DELAY_MS;
    this.#cancelNews ??= runtime.clock.after(NEWS_DELAY_MS, () => this.#onNewsTimer());
    this.land(instance);
    return flight.proposal;
  }

  /** The instance is decided, in whatever round. Tells whether it was in flight. */
  land(instance: number): boolean {
    this.decided.add(instance);
    const wasInFlight = this.#flights.delete(instance);
    if (this.#flights.size === 0) {
      this.#stopResending?.();
      this.#stopResending = undefined;
    }
    return wasInFlight;
  }

  /** With `evenIfOld`, an acceptor that missed earlier news finds out that it is behind. */
  tellNews(evenIfOld = false): void {
    this.#endShortcut();
    if (this.#untold.length === 0 && !evenIfOld) return;
    this.#context.roster.tell(acceptorService, { type: 'news', ...this.#takeNews() });
  }

  stop(): void {
    this.#stopped = true;
    this.#stopResending?.();
    this.#cancelNews?.();
  }

  /** The timer outlives the news that it was set for, which is cheaper than a timer for each instance. */
  #onNewsTimer(): void {
    const { clock } = this.#context.runtime;
    this.#cancelNews = undefined;
    if (this.#newsDueMs === undefined) return;
    const leftMs = this.#newsDueMs - clock.nowMs();
    if (leftMs < 1) this.tellNews();
    else this.#cancelNews = clock.after(leftMs, () => this.#onNewsTimer());
  }

  #takeNews() {
    const decided = this.#untold;
    this.#untold = [];
    return { log: this.#log, round: this.#round, decided, decidedBelow: this.decided.below };
  }

  #sendUnsent(): void {
    if (this.#stopped) return;
    const flights = this.#unsent;
    this.#unsent = [];
    if (this.#shortcut && this.#sendsToQuorum(this.#shortcut, flights)) return;
    this.#endShortcut();
    for (const flight of flights) flight.sentToAll = true;
    for (const proposals of pages(flights)) {
      this.#context.roster.ask(acceptorService, { type: 'phase2a', ...this.#takeNews(), proposals });
    }
  }

  #beginShortcut({ accepted, proposedMs }: Flight): void {
    const { members } = this.#context.roster;
    const quorum = members.filter((member) => accepted.has(member));
    if (quorum.length === members.length) return;
    this.#shortcut = { quorum, endMs: proposedMs + SHORTCUT_MS, flights: [], decided: [], bytes: 0 };
  }

  /** False if the flights do not fit in the shortcut. */
  #sendsToQuorum(shortcut: Shortcut, flights: readonly Flight[]): boolean {
    const { clock, network } = this.#context.runtime;
    for (const { proposal } of flights) shortcut.bytes += proposal.value.length;
    // A learner counts votes for itself, and may not be in touch with this quorum.
    const fits = shortcut.bytes <= SHORTCUT_BYTES && flights.every(({ proposal }) => !proposal.learners);
    if (!fits || clock.nowMs() >= shortcut.endMs) return false;
    for (const proposals of pages(flights)) {
      const message = { type: 'phase2a', ...this.#takeNews(), proposals } as const;
      for (const instance of message.decided) shortcut.decided.push(instance);
      for (const node of shortcut.quorum) network.send(node, acceptorService, message);
    }
    for (const flight of flights) shortcut.flights.push(flight);
    return true;
  }

  /** Brings all acceptors level. The caller goes on to send the news. */
  #endShortcut(): void {
    const shortcut = this.#shortcut;
    this.#shortcut = undefined;
    this.#newsDueMs = undefined;
    if (!shortcut || shortcut.flights.length === 0) return;
    const { runtime, roster } = this.#context;
    const news = { log: this.#log, round: this.#round, decided: shortcut.decided, decidedBelow: 0 };
    for (const node of roster.members) {
      if (shortcut.quorum.includes(node)) continue;
      this.#sendWithoutNews(node, pages(shortcut.flights));
      runtime.network.send(node, acceptorService, { type: 'news', ...news });
    }
  }

  #sendWithoutNews(node: NodeId, pages: readonly Proposal[][]): void {
    const news = { log: this.#log, round: this.#round, decided: [], decidedBelow: 0 };
    for (const proposals of pages) {
      this.#context.runtime.network.send(node, acceptorService, { type: 'phase2a', ...news, proposals });
    }
  }

  #resend(): void {
    const { runtime, roster, latencyMs } = this.#context;
    const nowMs = runtime.clock.nowMs();
    const patienceMs = Math.min(Math.max(4 * latencyMs, MIN_PATIENCE_MS), MAX_PATIENCE_MS);
    const overdue = [...this.#flights.values()].filter(
      (each) => nowMs - (each.resentMs ?? each.proposedMs) >= patienceMs,
    );
    if (overdue.length === 0) {
      // Start afresh, or steady traffic would stretch the interval to its longest.
      this.#stopResending?.();
      this.#stopResending = this.#context.retrier.repeat(() => this.#resend());
      return;
    }
    for (const flight of overdue) flight.resentMs = nowMs;
    runtime.meter.count('consensus_resends');
    for (const node of roster.members) {
      const lacking = overdue.filter(({ accepted }) => !accepted.has(node));
      this.#sendWithoutNews(node, pages(lacking).slice(0, MAX_RESENT_PAGES));
    }
  }
}

function pages(flights: readonly Flight[]): Proposal[][] {
  const result: Proposal[][] = [];
  let bytes = 0;
  for (const { proposal } of flights) {
    const page = result.at(-1);
    bytes += proposal.value.length;
    if (page && bytes <= PAGE_BYTES && page.length < PAGE_INSTANCES) page.push(proposal);
    else {
      result.push([proposal]);
      bytes = proposal.value.length;
    }
  }
  return result;
}
