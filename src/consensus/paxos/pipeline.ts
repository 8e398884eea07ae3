// Runs phase 2 in a leader's round, for many instances at once. The proposals of one turn of the event loop leave in
// one message, which also tells the acceptors what has been decided since the previous one.
//
// A decision needs only a quorum, and a message and a sync cost an acceptor about the same whatever they hold. So the
// quorum that was quickest to decide a proposal becomes the preferred quorum for a short time. It gets each proposal at
// once, and the other acceptors get them all together afterwards. If a member of the preferred quorum stops, decisions
// wait until that time is over.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { DecidedPrefix } from '../decided-prefix.js';
import { Tally, type Voter } from '../quorum.js';
import type { ProposerContext } from './context.js';
import { acceptorService, PAGE_BYTES, PAGE_INSTANCES, type Proposal } from './messages.js';
import type { Round } from './round.js';

/** For how long, and for how many bytes, proposals go only to the preferred quorum. */
const PREFERRED_QUORUM_MS = 40;
const PREFERRED_QUORUM_BYTES = 256 * 1024;
/**
 * How long a decision notice, and the proposals held back from the other acceptors, wait for a message to travel with.
 */
const NOTICE_DELAY_MS = 50;
const MIN_TIMEOUT_MS = 100;
const MAX_TIMEOUT_MS = 1000;
const MAX_RESENT_PAGES = 4;

interface PendingProposal {
  readonly proposal: Proposal;
  readonly accepted: Tally;
  readonly proposedMs: number;
  sentToAll: boolean;
  resentMs: number | undefined;
}

/** A period in which proposals go to only one quorum. */
interface PreferredQuorum {
  readonly quorum: readonly NodeId[];
  readonly endMs: number;
  /** The proposals, and in `decided` the decisions, that the other acceptors have not been sent yet. */
  readonly heldBack: PendingProposal[];
  readonly decided: number[];
  bytes: number;
}

export class Pipeline {
  readonly decided: DecidedPrefix;
  readonly #context: ProposerContext;
  readonly #log: string;
  readonly #round: Round;
  readonly #inFlight = new Map<number, PendingProposal>();
  #unsent: PendingProposal[] = [];
  /** The decided instances that no notice has named yet. */
  #unannounced: number[] = [];
  #preferred: PreferredQuorum | undefined;
  #noticeDueMs: number | undefined;
  #cancelNoticeTimer: Cancel | undefined;
  #stopResending: Cancel | undefined;
  #stopped = false;

  constructor(context: ProposerContext, log: string, round: Round, decidedBelow: number) {
    this.#context = context;
    this.#log = log;
    this.#round = round;
    this.decided = new DecidedPrefix(decidedBelow);
  }

  get inFlight(): ReadonlyMap<number, unknown> {
    return this.#inFlight;
  }

  propose(proposal: Proposal): void {
    const { runtime, logNodes, retrier } = this.#context;
    const proposedMs = runtime.clock.nowMs();
    const pending = { proposal, accepted: new Tally(logNodes), proposedMs, sentToAll: false, resentMs: undefined };
    this.#inFlight.set(proposal.instance, pending);
    if (this.#unsent.push(pending) === 1) runtime.clock.defer(() => this.#sendUnsent());
    this.#stopResending ??= retrier.repeat(() => this.#resend());
  }

  /** Counts an acceptor's vote. Returns the proposal if that vote decides it. */
  onAccepted(voter: Voter, instance: number): Proposal | undefined {
    const pending = this.#inFlight.get(instance);
    if (!pending?.accepted.add(voter)) return undefined;
    const { runtime } = this.#context;
    const nowMs = runtime.clock.nowMs();
    const tookMs = Math.min(nowMs - pending.proposedMs, MAX_TIMEOUT_MS);
    this.#context.latencyMs += (tookMs - this.#context.latencyMs) / 8;
    runtime.meter.count('consensus_instances');
    this.#unannounced.push(instance);
    if (pending.sentToAll && !this.#preferred) this.#preferQuorum(pending);
    this.#noticeDueMs ??= nowMs + NOTICE_DELAY_MS;
    this.#cancelNoticeTimer ??= runtime.clock.after(NOTICE_DELAY_MS, () => this.#onNoticeTimer());
    this.markDecided(instance);
    return pending.proposal;
  }

  /** Notes that the instance is decided, in whatever round. Returns whether it was in flight. */
  markDecided(instance: number): boolean {
    this.decided.add(instance);
    const wasInFlight = this.#inFlight.delete(instance);
    if (this.#inFlight.size === 0) {
      this.#stopResending?.();
      this.#stopResending = undefined;
    }
    return wasInFlight;
  }

  /**
   * Sends the pending decision notice now. With `evenIfEmpty` a notice is always sent, so that an acceptor that missed
   * an earlier one finds out that it is behind.
   */
  sendDecisionNotice(evenIfEmpty = false): void {
    this.#endPreference();
    if (this.#unannounced.length === 0 && !evenIfEmpty) return;
    this.#context.logNodes.tell(acceptorService, { type: 'news', ...this.#takeNotice() });
  }

  stop(): void {
    this.#stopped = true;
    this.#stopResending?.();
    this.#cancelNoticeTimer?.();
  }

  /**
   * The timer is not cancelled when its notice leaves early. Checking here is cheaper than a timer for each instance.
   */
  #onNoticeTimer(): void {
    const { clock } = this.#context.runtime;
    this.#cancelNoticeTimer = undefined;
    if (this.#noticeDueMs === undefined) return;
    const leftMs = this.#noticeDueMs - clock.nowMs();
    if (leftMs < 1) this.sendDecisionNotice();
    else this.#cancelNoticeTimer = clock.after(leftMs, () => this.#onNoticeTimer());
  }

  #takeNotice() {
    const decided = this.#unannounced;
    this.#unannounced = [];
    return { log: this.#log, round: this.#round, decided, decidedBelow: this.decided.below };
  }

  #sendUnsent(): void {
    if (this.#stopped) return;
    const batch = this.#unsent;
    this.#unsent = [];
    if (this.#preferred && this.#sendsToQuorum(this.#preferred, batch)) return;
    this.#endPreference();
    for (const pending of batch) pending.sentToAll = true;
    for (const proposals of pages(batch)) {
      this.#context.logNodes.ask(acceptorService, { type: 'phase2a', ...this.#takeNotice(), proposals });
    }
  }

  #preferQuorum({ accepted, proposedMs }: PendingProposal): void {
    const { members } = this.#context.logNodes;
    const quorum = members.filter((member) => accepted.has(member));
    if (quorum.length === members.length) return;
    this.#preferred = { quorum, endMs: proposedMs + PREFERRED_QUORUM_MS, heldBack: [], decided: [], bytes: 0 };
  }

  /**
   * Sends the proposals to the preferred quorum alone. Returns false, and sends nothing, if they must go to all
   * acceptors.
   */
  #sendsToQuorum(preferred: PreferredQuorum, batch: readonly PendingProposal[]): boolean {
    const { clock, network } = this.#context.runtime;
    for (const { proposal } of batch) preferred.bytes += proposal.value.length;
    // A learner counts votes for itself, and may be unable to reach this quorum.
    const fits = preferred.bytes <= PREFERRED_QUORUM_BYTES && batch.every(({ proposal }) => !proposal.learners);
    if (!fits || clock.nowMs() >= preferred.endMs) return false;
    for (const proposals of pages(batch)) {
      const message = { type: 'phase2a', ...this.#takeNotice(), proposals } as const;
      for (const instance of message.decided) preferred.decided.push(instance);
      for (const node of preferred.quorum) network.send(node, acceptorService, message);
    }
    for (const pending of batch) preferred.heldBack.push(pending);
    return true;
  }

  /** Sends the other acceptors what was held back from them. The caller must then send the pending decision notice. */
  #endPreference(): void {
    const preferred = this.#preferred;
    this.#preferred = undefined;
    this.#noticeDueMs = undefined;
    if (!preferred || preferred.heldBack.length === 0) return;
    const { runtime, logNodes } = this.#context;
    const notice = { log: this.#log, round: this.#round, decided: preferred.decided, decidedBelow: 0 };
    for (const node of logNodes.members) {
      if (preferred.quorum.includes(node)) continue;
      this.#sendWithoutNotice(node, pages(preferred.heldBack));
      runtime.network.send(node, acceptorService, { type: 'news', ...notice });
    }
  }

  #sendWithoutNotice(node: NodeId, pages: readonly Proposal[][]): void {
    const notice = { log: this.#log, round: this.#round, decided: [], decidedBelow: 0 };
    for (const proposals of pages) {
      this.#context.runtime.network.send(node, acceptorService, { type: 'phase2a', ...notice, proposals });
    }
  }

  #resend(): void {
    const { runtime, logNodes, latencyMs } = this.#context;
    const nowMs = runtime.clock.nowMs();
    const timeoutMs = Math.min(Math.max(4 * latencyMs, MIN_TIMEOUT_MS), MAX_TIMEOUT_MS);
    const overdue = [...this.#inFlight.values()].filter(
      (each) => nowMs - (each.resentMs ?? each.proposedMs) >= timeoutMs,
    );
    if (overdue.length === 0) {
      // Restart the backoff, or steady traffic would stretch the interval to its maximum.
      this.#stopResending?.();
      this.#stopResending = this.#context.retrier.repeat(() => this.#resend());
      return;
    }
    for (const pending of overdue) pending.resentMs = nowMs;
    runtime.meter.count('consensus_resends');
    for (const node of logNodes.members) {
      const lacking = overdue.filter(({ accepted }) => !accepted.has(node));
      this.#sendWithoutNotice(node, pages(lacking).slice(0, MAX_RESENT_PAGES));
    }
  }
}

/** Splits proposals into lists that each fit in one message. */
function pages(batch: readonly PendingProposal[]): Proposal[][] {
  const result: Proposal[][] = [];
  let bytes = 0;
  for (const { proposal } of batch) {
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
