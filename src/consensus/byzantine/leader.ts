// The paper's coordinator, in one instance (Phase2Start). From the promises of a quorum it makes a complete map, and
// sends those promises with it as proof.

import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import { type InstanceContext, leaderOf } from './instance-context.js';
import { type MessageOf, type Report, SKIP } from './messages.js';

export class Leader {
  readonly #context: InstanceContext;
  /** The latest report of each acceptor. */
  readonly #reports = new Map<NodeId, Report>();
  #started: number;

  constructor(context: InstanceContext) {
    this.#context = context;
    this.#started = Math.max(0, ...context.store.kept('start').map(({ round }) => round));
  }

  /** `ownRound` is the round of this node's acceptor. Promises for later rounds come again when it has caught up. */
  onPromise({ report, fills }: MessageOf<'promise'>, ownRound: number): void {
    const { instance, proposals, rules } = this.#context;
    const { round, signer } = report.promise;
    if (round <= this.#started || round > ownRound || leaderOf(this.#context, round) !== rules.self) return;
    if (round <= (this.#reports.get(signer)?.promise.round ?? 0)) return;
    if (!rules.verify(report.promise, { kind: 'promise', instance }) || !rules.isSound(report)) return;
    // A vote for a fill that nobody can produce would bind the leader to a map that nobody may accept.
    if (!rules.mapsIn(report).every((lanes) => proposals.addFills(lanes, fills))) return;
    this.#reports.set(signer, report);
    const reports = [...this.#reports.values()].filter(({ promise }) => promise.round === round);
    if (reports.length === rules.quorum) this.#start(round, reports);
  }

  #start(round: number, reports: Report[]): void {
    const { instance, proposals, rules } = this.#context;
    const picked = rules.pick(reports);
    if (!picked) return;
    // The paper makes a skip of every free lane. Keeping the fills that have arrived saves proposing them again.
    const lanes = proposals.direct.map((direct, lane) => picked[lane] ?? direct ?? SKIP);
    const fills = proposals.fillsOf(lanes);
    invariant(fills, 'a leader holds the fills of the reports that it counts');
    const start = rules.sign({ kind: 'start', instance, round, lanes });
    this.#started = round;
    this.#context.say(rules.members, { type: 'start', instance, start, reports, fills }, [start]);
  }
}
