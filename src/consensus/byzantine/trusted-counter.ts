// The USIG of §5.1, in software: the one part of a node that is assumed to keep to its rules even if the node lies. As
// in Algorithm 3, a node has a counter for each of its roles. Unlike there, a counter knows the instance and round of
// what it certifies, so a receiver can judge a certificate without having seen all earlier ones.

import type { NodeId } from '../../runtime/network.js';
import { counterOf, type Keyring } from './keyring.js';
import { type Claim, type Kind, type Statement, textOf } from './messages.js';

type Role = 'owner' | 'leader' | 'acceptor';
type Reading = Pick<Statement, 'instance' | 'round' | 'sequence'>;

const ROLES: Partial<Record<Kind, Role>> = {
  proposal: 'owner',
  start: 'leader',
  vote: 'acceptor',
  promise: 'acceptor',
  reach: 'acceptor',
};
const UNUSED: Reading = { instance: -1, round: 0, sequence: 0 };

export function needsCertificate(kind: Kind): boolean {
  return ROLES[kind] !== undefined;
}

export class TrustedCounter {
  readonly #node: NodeId;
  readonly #keyring: Keyring;
  readonly #lanes: number;
  readonly #readings: Record<Role, Reading> = { owner: UNUSED, leader: UNUSED, acceptor: UNUSED };

  constructor(node: NodeId, keyring: Keyring, lanes: number) {
    this.#node = node;
    this.#keyring = keyring;
    this.#lanes = lanes;
  }

  /**
   * The paper's createUI. It refuses an earlier instance or round, a second proposal or start in one round, and a
   * reach that hides a vote. An acceptor's statements in one instance are numbered from 0, without gaps. It gets as
   * many as an honest one can need: a vote for each lane in round 0, and a promise and a vote for each later round.
   */
  certify(claim: Claim): Statement | undefined {
    const role = ROLES[claim.kind];
    if (!role) return undefined;
    const last = this.#readings[role];
    if (claim.kind === 'reach') return claim.instance > last.instance ? this.#seal(claim, 0) : undefined;
    const ahead = claim.instance - last.instance || claim.round - last.round;
    if (ahead < 0 || (ahead === 0 && role !== 'acceptor')) return undefined;
    const sequence = claim.instance === last.instance ? last.sequence + 1 : 0;
    if (sequence >= this.#lanes + 2 * claim.round) return undefined;
    const statement = this.#seal(claim, sequence);
    this.#readings[role] = statement;
    return statement;
  }

  /** Hardware would keep its readings by itself. This counter gets them back from the node's journal. */
  restore(statement: Statement): void {
    const role = ROLES[statement.kind];
    if (!role) return;
    const last = this.#readings[role];
    if ((statement.instance - last.instance || statement.sequence - last.sequence) > 0)
      this.#readings[role] = statement;
  }

  #seal(claim: Claim, sequence: number): Statement {
    const unsigned = { ...claim, signer: this.#node, sequence };
    return { ...unsigned, signature: this.#keyring.sign(counterOf(this.#node), textOf(unsigned)) };
  }
}
