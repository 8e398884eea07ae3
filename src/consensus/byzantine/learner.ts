// The learner, in one instance (Learn). A lane is learned from the votes of a quorum in one round, or, where skips are
// trusted, from its owner's skip. The instance is decided once every lane is.

import type { NodeId } from '../../runtime/network.js';
import type { ReplicaContext } from './context.js';
import { type Decision, type Lanes, type Proposal, SKIP, type Statement } from './messages.js';
import { isFill, Proposals } from './proposals.js';
import type { Rules } from './rules.js';

export class Learner {
  readonly #rules: Rules;
  readonly #instance: number;
  readonly #proposals: Proposals;
  /** The latest vote of each acceptor. */
  readonly #votes = new Map<NodeId, Statement>();

  constructor(rules: Rules, instance: number, proposals: Proposals) {
    this.#rules = rules;
    this.#instance = instance;
    this.#proposals = proposals;
  }

  /** Returns whether the vote is valid and new. */
  add(vote: Statement): boolean {
    const known = this.#votes.get(vote.signer);
    if (known && (vote.round - known.round || vote.sequence - known.sequence) <= 0) return false;
    if (!this.#rules.verify(vote, { kind: 'vote', instance: this.#instance })) return false;
    this.#votes.set(vote.signer, vote);
    return true;
  }

  get decision(): Decision | undefined {
    const all = [...this.#votes.values()];
    const inRound = (round: number): Statement[] => all.filter((vote) => vote.round === round);
    const round = all.find((vote) => inRound(vote.round).length >= this.#rules.quorum)?.round;
    if (round === undefined) return undefined;
    const votes = inRound(round);
    const skips = this.trustsSkipsIn(round) ? this.#directSkips : [];
    const skippers = skips.map(({ statement }) => statement.signer);
    const lanes = this.#learn(votes, skippers);
    const fills = lanes.includes(null) ? undefined : this.#proposals.fillsOf(lanes);
    return fills && { votes, proposals: [...fills, ...skips] };
  }

  /** Without a trusted counter, an owner could tell one learner that it skips and have its fill decided (§4.3). */
  trustsSkipsIn(round: number): boolean {
    return this.#rules.trustsSkips && round === 0;
  }

  get #directSkips(): Proposal[] {
    return this.#proposals.owners
      .flatMap((owner) => this.#proposals.directOf(owner) ?? [])
      .filter((each) => !isFill(each));
  }

  #learn(votes: readonly Statement[], skippers: readonly NodeId[]): Lanes {
    const { members, quorum } = this.#rules;
    return members.map((member, lane) => {
      if (skippers.includes(member) || !this.#proposals.owners.includes(member)) return SKIP;
      const voted = votes.flatMap(({ lanes }) => lanes[lane] ?? []);
      return voted.find((value) => voted.filter((other) => other === value).length >= quorum) ?? null;
    });
  }
}

/** Learns the open instance from another replica's word, which counts only for the signatures in it. */
export function learnFrom(context: ReplicaContext, { votes, proposals: offered }: Decision): Decision | undefined {
  const { next, owners } = context.store;
  const proposals = new Proposals(context, next, owners);
  const learner = new Learner(context.rules, next, proposals);
  for (const proposal of offered) proposals.addDirect(proposal);
  for (const vote of votes) learner.add(vote);
  return learner.decision;
}
