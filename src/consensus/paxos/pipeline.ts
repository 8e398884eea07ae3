// Phase 2 in a leader's round, for many instances at once. The proposals of one turn leave in one
// message, which also tells the acceptors what was decided since the last.

import type { Cancel } from '../../runtime/runtime.js';
import { DecidedPrefix } from '../decided-prefix.js';
import { Tally, type Voter } from '../quorum.js';
import type { Context } from './context.js';
import { acceptorService, PAGE_BYTES, PAGE_INSTANCES, type Proposal } from './messages.js';
import type { Round } from './round.js';

/** How long news of decisions waits for a proposal to travel with. */
const NEWS_DELAY_MS = 5;
const MIN_PATIENCE_MS = 100;
const MAX_PATIENCE_MS = 1000;
const MAX_RESENT_PAGES = 4;

interface Flight {
  readonly proposal: Proposal;
  readonly accepted: Tally;
  readonly proposedMs: number;
  resentMs: number | undefined;
}

export class Pipeline {
  readonly decided: DecidedPrefix;
  readonly #context: Context;
  readonly #log: string;
  readonly #round: Round;
  readonly #flights = new Map<number, Flight>();
  #unsent: Flight[] = [];
  #untold: number[] = [];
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
    const flight = { proposal, accepted: new Tally(roster), proposedMs: runtime.clock.nowMs(), resentMs: undefined };
    this.#flights.set(proposal.instance, flight);
    if (this.#unsent.push(flight) === 1) runtime.clock.defer(() => this.#sendUnsent());
    this.#stopResending ??= retrier.repeat(() => this.#resend());
  }

  /** Gives the proposal if this vote decides it. */
  onAccepted(voter: Voter, instance: number): Proposal | undefined {
    const flight = this.#flights.get(instance);
    if (!flight?.accepted.add(voter)) return undefined;
    const { runtime } = this.#context;
    const tookMs = Math.min(runtime.clock.nowMs() - flight.proposedMs, MAX_PATIENCE_MS);
    this.#context.latencyMs += (tookMs - this.#context.latencyMs) / 8;
    runtime.meter.count('consensus_instances');
    this.#untold.push(instance);
    this.#cancelNews ??= runtime.clock.after(NEWS_DELAY_MS, () => this.tellNews());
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
    this.#cancelNews?.();
    this.#cancelNews = undefined;
    if (this.#untold.length === 0 && !evenIfOld) return;
    this.#context.roster.tell(acceptorService, { type: 'news', ...this.#takeNews() });
  }

  stop(): void {
    this.#stopped = true;
    this.#stopResending?.();
    this.#cancelNews?.();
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
    for (const proposals of pages(flights)) {
      this.#context.roster.ask(acceptorService, { type: 'phase2a', ...this.#takeNews(), proposals });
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
    const news = { log: this.#log, round: this.#round, decided: [], decidedBelow: 0 };
    runtime.meter.count('consensus_resends');
    for (const node of roster.members) {
      const lacking = overdue.filter(({ accepted }) => !accepted.has(node));
      for (const proposals of pages(lacking).slice(0, MAX_RESENT_PAGES)) {
        runtime.network.send(node, acceptorService, { type: 'phase2a', ...news, proposals });
      }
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
