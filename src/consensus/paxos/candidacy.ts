// Phase 1 for every instance of a log at once, in one round. Each acceptor reports its votes page by
// page, and counts toward the quorum with its last.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { Tally, type Voter } from '../quorum.js';
import type { ProposerContext } from './context.js';
import { type AcceptorReply, acceptorService, type InstanceState } from './messages.js';
import { compareRounds, type Round } from './round.js';

/** What earlier rounds may have decided. */
export interface Phase1Result {
  readonly decidedBelow: number;
  /** For each instance that somebody voted in, the one vote whose value can have been decided. */
  readonly votes: ReadonlyMap<number, InstanceState>;
}

/** Phase 1's choice between two reports of one instance: a decision, or else the vote of the higher round. */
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

  /** Gives the result once a quorum has promised. */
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

  /** A new generation starts from the first page, since the earlier ones were not its own. */
  #cursorOf(node: NodeId): number {
    const cursor = this.#cursors.get(node);
    return cursor && this.#context.logNodes.isCurrent(cursor.voter) ? cursor.instance : 0;
  }

  #askForPage(node: NodeId): void {
    const request = { type: 'phase1a', log: this.#log, round: this.#round, instance: this.#cursorOf(node) } as const;
    this.#context.runtime.network.send(node, acceptorService, request);
  }
}
