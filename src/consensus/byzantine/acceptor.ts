// The acceptor, in one instance (Phase1b and Phase2b). In round 0 it votes for what the owners propose. In a later
// round it votes for the leader's map, if the promises that come with it allow that map.

import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import { type InstanceContext, leaderOf } from './instance-context.js';
import { type Lanes, type MessageOf, type Proposal, type Report, type Statement, sameLanes } from './messages.js';

export class Acceptor {
  readonly #context: InstanceContext;
  /** Its votes and promises, oldest first. */
  readonly #history: Statement[];
  /** The last start whose proof was good. */
  #start: Statement | undefined;
  /** The latest endorsement of each acceptor. */
  readonly #endorsements = new Map<NodeId, Statement>();

  constructor(context: InstanceContext) {
    const { store } = context;
    this.#context = context;
    this.#history = [...store.kept('promise'), ...store.kept('vote')].sort(
      (a, b) => a.round - b.round || a.sequence - b.sequence,
    );
    for (const { lanes } of store.kept('vote')) context.proposals.addFills(lanes, store.keptFills);
  }

  get round(): number {
    return this.#history.at(-1)?.round ?? 0;
  }

  /** Whether it has voted or promised. */
  get hasSpoken(): boolean {
    return this.#history.length > 0;
  }

  /**
   * Where skips need votes, nothing can be learned before the last skip has arrived, so one vote for the complete map
   * is as fast as the paper's vote for each lane. Elsewhere, each vote repeats the earlier ones and adds a fill.
   */
  onProposal(): void {
    const { proposals, rules } = this.#context;
    if (this.round > 0) return;
    const { direct } = proposals;
    const voted = this.#lastVote?.lanes;
    if (rules.trustsSkips) {
      const fills = direct.map((digest, lane) => voted?.[lane] ?? (digest || null));
      if (fills.some((digest, lane) => digest && !voted?.[lane])) this.#vote(0, fills, []);
    } else if (!voted && !direct.includes(null)) {
      this.#vote(0, direct, []);
    }
  }

  promise(round: number): void {
    const { instance, rules, store } = this.#context;
    if (round <= this.round) return;
    const vote = this.#lastVote;
    const lanes = vote?.lanes ?? [];
    const promise = rules.sign({ kind: 'promise', instance, round, lanes });
    const endorsements = store.kept('endorsement').filter((each) => each.round === vote?.round);
    const report = rules.report(promise, [...this.#history], endorsements);
    this.#history.push(promise);
    const message = { type: 'promise', instance, report, fills: this.#fillsOf(lanes) } as const;
    this.#context.say([leaderOf(this.#context, round)], message, [promise]);
  }

  onStart({ start, reports, fills }: MessageOf<'start'>): void {
    const { instance, proposals, rules } = this.#context;
    const { round, lanes } = start;
    if (round < this.round || round <= (this.#start?.round ?? 0) || round === this.#lastVote?.round) return;
    if (!this.#isProven(start, reports) || !proposals.addFills(lanes, fills)) return;
    this.#start = start;
    if (!rules.needsEndorsements) return this.#vote(round, lanes, []);
    const endorsement = rules.sign({ kind: 'endorsement', instance, round, lanes });
    this.#context.say(rules.members, { type: 'endorsement', instance, endorsement });
  }

  onEndorsement(endorsement: Statement): void {
    const { instance, rules } = this.#context;
    if (endorsement.round < (this.#endorsements.get(endorsement.signer)?.round ?? 0)) return;
    if (!rules.verify(endorsement, { kind: 'endorsement', instance })) return;
    this.#endorsements.set(endorsement.signer, endorsement);
    if (!this.#start) return;
    const { round, lanes } = this.#start;
    if (round < this.round || round === this.#lastVote?.round) return;
    const matching = [...this.#endorsements.values()].filter(
      (each) => each.round === round && sameLanes(each.lanes, lanes),
    );
    if (matching.length >= rules.quorum) this.#vote(round, lanes, matching.slice(0, rules.quorum));
  }

  get #lastVote(): Statement | undefined {
    return this.#history.findLast(({ kind }) => kind === 'vote');
  }

  /** Repeats the leader's computation, so that a lying leader cannot undo a decision. */
  #isProven(start: Statement, reports: readonly Report[]): boolean {
    const { instance, rules } = this.#context;
    const { round, lanes, signer } = start;
    if (signer !== leaderOf(this.#context, round) || !rules.verify(start, { kind: 'start', instance })) return false;
    if (lanes.length !== rules.members.length || lanes.includes(null)) return false;
    const promises = reports.map(({ promise }) => promise);
    if (!rules.isQuorum(promises, { kind: 'promise', instance, round })) return false;
    if (!reports.every((report) => rules.isSound(report))) return false;
    return rules.pick(reports)?.every((picked, lane) => picked === null || picked === lanes[lane]) === true;
  }

  #vote(round: number, lanes: Lanes, endorsements: Statement[]): void {
    const { instance, rules, runtime } = this.#context;
    const vote = rules.sign({ kind: 'vote', instance, round, lanes });
    if (!this.hasSpoken) runtime.meter.count('acceptor_votes');
    this.#history.push(vote);
    this.#context.say(rules.members, { type: 'vote', instance, vote }, [...endorsements, vote], this.#fillsOf(lanes));
  }

  #fillsOf(lanes: Lanes): Proposal[] {
    const fills = this.#context.proposals.fillsOf(lanes);
    invariant(fills, 'an acceptor holds the fills that it votes for');
    return fills;
  }
}
