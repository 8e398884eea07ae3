// Runs phase 1 for all instances of a log at once, in one round, for a node that wants to lead it. Each acceptor
// reports its votes page by page, and counts toward the quorum once its last page has arrived.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { Tally, type Voter } from '../quorum.js';
import type { ProposerContext } from './context.js';
import { type AcceptorReply, acceptorService } from './messages.js';
import { close, pickEach, type ReportedLog } from './pick.js';
import type { Round } from './round.js';

/** What phase 1 found out about the values that earlier rounds may have decided. */
export interface Phase1Result {
  readonly decidedBelow: number;
  /** For each instance that has any vote, the value that must be proposed there. */
  readonly values: ReadonlyMap<number, Uint8Array>;
}

export class Candidacy {
  readonly #context: ProposerContext;
  readonly #log: string;
  readonly #round: Round;
  readonly #promised: Tally;
  readonly #cursors = new Map<NodeId, { readonly voter: Voter; readonly instance: number }>();
  readonly #reports = new Map<Voter, ReportedLog>();
  #decidedBelow = 0;
  readonly stop: Cancel;

  constructor(context: ProposerContext, log: string, round: Round) {
    this.#context = context;
    this.#log = log;
    this.#round = round;
    this.#promised = new Tally(context.logNodes);
    this.stop = context.retrier.start(() => {
      if (this.#cursors.size === 0) context.logNodes.ask(acceptorService, { type: 'phase1a', log, round, instance: 0 });
      else for (const node of context.logNodes.members) if (!this.#promised.has(node)) this.#askForPage(node);
    });
  }

  /** Returns the result once a quorum has promised. */
  onPhase1b(voter: Voter, page: AcceptorReply<'phase1b'>): Phase1Result | undefined {
    if (page.instance !== this.#cursorOf(voter.node)) return undefined;
    this.#decidedBelow = Math.max(this.#decidedBelow, page.decidedBelow);
    const reported: ReportedLog = this.#reports.get(voter) ?? new Map();
    this.#reports.set(voter, reported);
    for (const entry of page.entries) reported.set(entry.instance, entry);
    if (page.next === undefined) return this.#promised.add(voter) ? this.#result() : undefined;
    this.#cursors.set(voter.node, { voter, instance: page.next });
    this.#askForPage(voter.node);
    return undefined;
  }

  #result(): Phase1Result {
    const reports = this.#promised.voters.flatMap((voter) => this.#reports.get(voter) ?? []);
    const picked = pickEach(reports, this.#context.logNodes.members.length);
    return { decidedBelow: this.#decidedBelow, values: new Map(picked.map((vote) => [vote.instance, close(vote)])) };
  }

  /**
   * The page to ask an acceptor for. A new generation starts again from the first, since its predecessor sent the
   * others.
   */
  #cursorOf(node: NodeId): number {
    const cursor = this.#cursors.get(node);
    return cursor && this.#context.logNodes.isCurrent(cursor.voter) ? cursor.instance : 0;
  }

  #askForPage(node: NodeId): void {
    const request = { type: 'phase1a', log: this.#log, round: this.#round, instance: this.#cursorOf(node) } as const;
    this.#context.runtime.network.send(node, acceptorService, request);
  }
}
