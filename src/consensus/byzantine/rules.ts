// What differs between the paper's two algorithms. The roles are the same in both.

import type { NodeId } from '../../runtime/network.js';
import type { Keyring } from './keyring.js';
import { type Claim, type Lanes, type Report, type Statement, sameLanes, textOf } from './messages.js';

/** What a statement must say. Any lanes or round will do if none is given. */
export type Expected = Pick<Claim, 'kind' | 'instance'> & Partial<Claim>;

export abstract class Rules {
  readonly self: NodeId;
  /** The acceptors, in the order of their lanes. */
  readonly members: readonly NodeId[];
  /** How many acceptors may lie or be down: the paper's f. */
  readonly faults: number;
  readonly quorum: number;
  protected readonly keyring: Keyring;

  constructor(self: NodeId, members: readonly NodeId[], keyring: Keyring, faults: number) {
    this.self = self;
    this.members = members;
    this.keyring = keyring;
    this.faults = faults;
    this.quorum = members.length - faults;
  }

  /** Whether an owner cannot both skip and fill its lane, so that its skip needs no votes. */
  abstract get trustsSkips(): boolean;

  /** Whether acceptors vote for a leader's map only once a quorum has endorsed it. */
  abstract get needsEndorsements(): boolean;

  /** Makes a report from a promise, the acceptor's earlier votes and promises, and its last vote's endorsements. */
  abstract report(promise: Statement, history: Statement[], endorsements: Statement[]): Report;

  /** Whether a report proves all that it must. Its promise has been verified. */
  abstract isSound(report: Report): boolean;

  /** The maps in a sound report that `pick` may draw on. */
  abstract mapsIn(report: Report): Lanes[];

  /**
   * The paper's goodRoundValue: what each lane must hold, given the sound reports of a quorum. A lane that is null
   * cannot have been decided. Returns undefined if the reports contradict each other.
   */
  abstract pick(reports: readonly Report[]): Lanes | undefined;

  /** Takes note of a statement that this node made before it restarted. */
  remember(_statement: Statement): void {}

  sign(claim: Claim): Statement {
    const unsigned = { ...claim, signer: this.self, sequence: 0 };
    return { ...unsigned, signature: this.keyring.sign(this.self, textOf(unsigned)) };
  }

  verify(
    statement: Statement,
    { kind, instance, round = statement.round, lanes = statement.lanes }: Expected,
  ): boolean {
    return (
      statement.kind === kind &&
      statement.instance === instance &&
      statement.round === round &&
      statement.lanes.length <= this.members.length &&
      sameLanes(statement.lanes, lanes) &&
      this.members.includes(statement.signer) &&
      this.keyring.verify(this.partyOf(statement), textOf(statement), statement.signature)
    );
  }

  /** Whether these are the statements of exactly one quorum. */
  isQuorum(statements: readonly Statement[], expected: Expected): boolean {
    return (
      statements.length === this.quorum &&
      new Set(statements.map(({ signer }) => signer)).size === this.quorum &&
      statements.every((statement) => this.verify(statement, expected))
    );
  }

  /** Whose key must have signed the statement. */
  protected partyOf(statement: Statement): string {
    return statement.signer;
  }
}
