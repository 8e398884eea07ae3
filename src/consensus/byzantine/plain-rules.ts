// The mode `byzantine` (§4, Algorithm 2): 5f + 1 acceptors, and nothing but signatures. A liar can tell each listener
// something else, so even a skip needs the votes of a quorum.

import type { NodeId } from '../../runtime/network.js';
import type { Keyring } from './keyring.js';
import type { Lanes, Report, Statement } from './messages.js';
import { Rules } from './rules.js';

export class PlainRules extends Rules {
  constructor(self: NodeId, members: readonly NodeId[], keyring: Keyring) {
    super(self, members, keyring, Math.floor((members.length - 1) / 5));
  }

  get trustsSkips(): boolean {
    return false;
  }

  get needsEndorsements(): boolean {
    return false;
  }

  report(promise: Statement): Report {
    return { promise, history: [], endorsements: [] };
  }

  /** The leader passes a report on whole, so it must hold nothing that goes unchecked. */
  isSound({ history, endorsements }: Report): boolean {
    return history.length === 0 && endorsements.length === 0;
  }

  mapsIn({ promise }: Report): Lanes[] {
    return [promise.lanes];
  }

  /**
   * Of the reporters, at most f missed a decision and at most f lie, so a decided lane shows in 2f + 1 reports and
   * nothing else does. The paper counts only the highest round's votes (line 32). One liar could then name a higher
   * round, and have every honest vote ignored.
   */
  pick(reports: readonly Report[]): Lanes {
    return this.members.map((_, lane) => {
      const voted = reports.flatMap(({ promise }) => promise.lanes[lane] ?? []);
      return voted.find((value) => voted.filter((other) => other === value).length > 2 * this.faults) ?? null;
    });
  }
}
