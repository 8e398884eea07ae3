// Runs phase 1 for all instances of a log at once, in one round, for a node that wants to lead it. Each acceptor
// reports its votes page by page, and counts toward the quorum once its last page has arrived.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { Tally, type Voter } from '../quorum.js';
import type { ProposerContext } from './context.js';
import { type AcceptorReply, acceptorService, type InstanceState } from './messages.js';
import { compareRounds, type Round } from './round.js';

/** What phase 1 found out about the values that earlier rounds may have decided. */
export interface Phase1Result {
  readonly decidedBelow: number;
  /** For each instance that has any vote, the only vote whose value can have been decided. */
  readonly votes: ReadonlyMap<number, InstanceState>;
}

/**
 * Chooses between two acceptors' reports of one instance: a decided value wins, and otherwise the vote of the higher
 * round.
 */
export function highestVote(known: InstanceState | undefined, entry: InstanceState): InstanceState | undefined {
  if (!entry.value) return known;
  if (!known || !entry.round) return entry;
  return known.round && compareRounds(entry.round, known.round) > 0 ? entry : known;
}

export class Candidacy {
  readonly #context: ProposerContext;
  readonly #log: string;
  readonly #round: Round;
  readonly #promised: Tally;
  readonly #cursors = new Map<NodeId, { readonly voter: Voter; readonly instance: number }>();
  readonly #votes = new Map<number, InstanceState>();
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
    for (const entry of page.entries) {
      const vote = highestVote(this.#votes.get(entry.instance), entry);
      if (vote) this.#votes.set(entry.instance, vote);
    }
    if (page.next === undefined) {
      return this.#promised.add(voter) ? { decidedBelow: this.#decidedBelow, votes: this.#votes } : undefined;
    }
    this.#cursors.set(voter.node, { voter, instance: page.next });
    this.#askForPage(voter.node);
    return undefined;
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
