// The mode `byzantine-usig` (§5, Algorithm 3): 2f + 1 acceptors, each with a trusted counter. Two quorums may share
// only a liar, so a report is never believed. It has to prove what its signer voted for.

import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import { counterOf, type Keyring } from './keyring.js';
import { type Claim, type Lanes, type Report, SKIP, type Statement } from './messages.js';
import { Rules } from './rules.js';
import { needsCertificate, TrustedCounter } from './trusted-counter.js';

export class UsigRules extends Rules {
  readonly counter: TrustedCounter;

  constructor(self: NodeId, members: readonly NodeId[], keyring: Keyring) {
    super(self, members, keyring, Math.floor((members.length - 1) / 2));
    this.counter = new TrustedCounter(self, keyring, members.length);
  }

  get trustsSkips(): boolean {
    return true;
  }

  /**
   * A liar can vote for any map, and have that vote certified. Endorsements show later leaders that an honest acceptor
   * checked the map's proof, without which each proof would have to contain all earlier ones.
   */
  get needsEndorsements(): boolean {
    return true;
  }

  report(promise: Statement, history: Statement[], endorsements: Statement[]): Report {
    return { promise, history, endorsements };
  }

  isSound(report: Report): boolean {
    const { promise, history, endorsements } = report;
    const [endorsed] = endorsements;
    const endorsedRound = endorsed?.round ?? 0;
    return (
      this.isUnbroken(report) &&
      endorsedRound < promise.round &&
      history.every(({ kind, round }) => kind !== 'vote' || round <= endorsedRound) &&
      (!endorsed || this.isQuorum(endorsements, { ...endorsed, kind: 'endorsement', instance: promise.instance }))
    );
  }

  /**
   * Whether the history has everything that the signer's counter certified in this instance before the promise. The
   * paper's promises carry no counter, which loses decisions:
   *   1. A and the liar L vote for v, and A decides it.
   *   2. L promises B the next round, and says that it has not voted.
   *   3. B and L are a quorum, and decide something else.
   */
  isUnbroken({ promise, history }: Report): boolean {
    const { signer, instance } = promise;
    return (
      history.length === promise.sequence &&
      history.every((each, sequence) => {
        const kind = each.kind === 'vote' ? 'vote' : 'promise';
        return each.signer === signer && each.sequence === sequence && this.verify(each, { kind, instance });
      })
    );
  }

  mapsIn({ history, endorsements: [endorsed] }: Report): Lanes[] {
    return endorsed ? [endorsed.lanes] : history.filter(({ kind }) => kind === 'vote').map(({ lanes }) => lanes);
  }

  /**
   * The latest endorsed map stands. Without one, every fill that anybody voted for does. A skip needs no protection,
   * since its owner's counter will certify no fill beside it.
   */
  pick(reports: readonly Report[]): Lanes | undefined {
    const [latest] = reports.flatMap(({ endorsements }) => endorsements[0] ?? []).sort((a, b) => b.round - a.round);
    if (latest) return latest.lanes;
    const maps = reports.flatMap((report) => this.mapsIn(report));
    const fills = this.members.map((_, lane) => new Set(maps.map((map) => map[lane] ?? SKIP)));
    for (const digests of fills) digests.delete(SKIP);
    return fills.some(({ size }) => size > 1) ? undefined : fills.map(([digest]) => digest ?? null);
  }

  override remember(statement: Statement): void {
    this.counter.restore(statement);
  }

  override sign(claim: Claim): Statement {
    const statement = needsCertificate(claim.kind) ? this.counter.certify(claim) : super.sign(claim);
    invariant(statement, 'an honest node asks its counter only for what it may certify');
    return statement;
  }

  protected override partyOf({ kind, signer }: Statement): string {
    return needsCertificate(kind) ? counterOf(signer) : signer;
  }
}
