// Forces a decision in a single instance, by running both phases of Paxos in a round above the leader's. The pick
// rule says what to propose, and whether the caller's offer can be used. The leader keeps the rest of the log.

import type { Cancel } from '../../runtime/runtime.js';
import { Tally, type Voter } from '../quorum.js';
import type { ProposerContext } from './context.js';
import { type AcceptorReply, type AcceptorRequest, acceptorService } from './messages.js';
import { close } from './pick.js';
import { Reports } from './reports.js';
import { type Round, sameRound } from './round.js';

const MAX_BACK_OFF_MS = 1000;

/**
 * Schedules a retry after a preemption. The first retry is immediate, since the first refusal only tells which round to
 * exceed. Later ones wait for a random time, so that one of the competing proposers can finish.
 */
export function backOff({ runtime, latencyMs }: ProposerContext, preemptions: number, retry: () => void): Cancel {
  const longestMs = preemptions === 0 ? 0 : Math.min((latencyMs + 10) * 2 ** preemptions, MAX_BACK_OFF_MS);
  return runtime.clock.after(runtime.random.next() * longestMs, retry);
}

export interface RecoveryOptions {
  /** Is asked after phase 1 for what to propose, if the pick rule leaves room for it. */
  offer(): Uint8Array;
  /** Schedules a retry after a preemption, instead of `backOff`. */
  backOff?(preemptions: number, retry: () => void): Cancel;
}

type Phase =
  | { readonly kind: 'promising'; readonly tally: Tally; readonly reports: Reports }
  | { readonly kind: 'accepting'; readonly tally: Tally; readonly value: Uint8Array }
  | { readonly kind: 'preempted' };

export class InstanceRecovery {
  readonly #context: ProposerContext;
  readonly #log: string;
  readonly #instance: number;
  readonly #options: RecoveryOptions;
  #round: Round;
  #phase: Phase = { kind: 'preempted' };
  #preemptions = 0;
  #cancel: Cancel | undefined;

  /** `epoch` is the highest known in this log. A higher one would preempt a leader that has yet to be elected. */
  constructor(context: ProposerContext, log: string, instance: number, options: RecoveryOptions, epoch: number) {
    this.#context = context;
    this.#log = log;
    this.#instance = instance;
    this.#options = options;
    this.#round = { epoch, attempt: 1, proposer: context.runtime.random.token() };
    this.#prepare();
  }

  /** Handles an acceptor's reply. Returns the value once it is decided. */
  receive(voter: Voter, reply: AcceptorReply<'phase1b' | 'phase2b' | 'refused'>): Uint8Array | undefined {
    const phase = this.#phase;
    if (phase.kind === 'preempted' || !sameRound(reply.round, this.#round)) return undefined;
    if (reply.type === 'refused') this.#onPreempted(reply.promised);
    else if (reply.type === 'phase2b' && phase.kind === 'accepting') {
      if (phase.tally.add(voter)) return phase.value;
    } else if (reply.type === 'phase1b' && phase.kind === 'promising') {
      phase.tally.add(voter);
      const result = phase.reports.add(voter, reply.entries[0]);
      if (result) this.#propose(close(result.picked, this.#options.offer));
    }
    return undefined;
  }

  get proposer(): string {
    return this.#round.proposer;
  }

  /** Cuts short a wait that the first caller has chosen, because a leader now depends on this recovery. */
  hurry(): void {
    if (this.#phase.kind === 'preempted' && this.#options.backOff) this.#prepare();
  }

  stop(): void {
    this.#cancel?.();
  }

  #prepare(): void {
    const tally = new Tally(this.#context.logNodes);
    this.#phase = { kind: 'promising', tally, reports: new Reports(this.#context.logNodes) };
    this.#keepAsking({ type: 'phase1a', log: this.#log, round: this.#round, instance: this.#instance }, tally);
  }

  #propose(value: Uint8Array): void {
    const tally = new Tally(this.#context.logNodes);
    const proposals = [{ instance: this.#instance, value }];
    this.#phase = { kind: 'accepting', tally, value };
    this.#keepAsking(
      { type: 'phase2a', log: this.#log, round: this.#round, decided: [], decidedBelow: 0, proposals },
      tally,
    );
  }

  #onPreempted({ epoch, attempt }: Round): void {
    this.stop();
    this.#phase = { kind: 'preempted' };
    this.#round = { epoch, attempt: attempt + 1, proposer: this.#round.proposer };
    const [preemptions, retry] = [this.#preemptions++, (): void => this.#prepare()];
    this.#cancel = this.#options.backOff?.(preemptions, retry) ?? backOff(this.#context, preemptions, retry);
  }

  #keepAsking(request: AcceptorRequest, tally: Tally): void {
    const { retrier, logNodes, latencyMs } = this.#context;
    this.stop();
    this.#cancel = retrier.start(() => logNodes.ask(acceptorService, request, tally), 100 + 2 * latencyMs);
  }
}
