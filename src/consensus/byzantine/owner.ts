// The paper's collision-fast proposer, in one instance (Phase2a). It fills its lane if it has records, and skips as
// soon as it sees another lane filled.

import type { Backlog } from './backlog.js';
import type { InstanceContext } from './instance-context.js';
import { laneOf } from './proposals.js';

export class Owner {
  readonly #context: InstanceContext;
  readonly #backlog: Backlog;
  #mayPropose: boolean;

  constructor(context: InstanceContext, backlog: Backlog) {
    const { proposals, rules, store } = context;
    this.#context = context;
    this.#backlog = backlog;
    this.#mayPropose = proposals.owners.includes(rules.self) && store.kept('proposal').length === 0;
  }

  propose(): void {
    if (!this.#mayPropose) return;
    const { instance, proposals, rules } = this.#context;
    const records = this.#backlog.nextLane();
    if (records.length === 0 && !proposals.hasFill) return;
    this.#mayPropose = false;
    const absent = [...this.#context.absent];
    const statement = rules.sign({
      kind: 'proposal',
      instance,
      round: 0,
      lanes: [laneOf(rules.self, absent, records)],
    });
    // Where skips need votes, an owner that restarts and proposes again does no harm, and so need not wait for a sync.
    const kept = rules.trustsSkips ? [statement] : undefined;
    this.#context.say(rules.members, { type: 'proposal', instance, proposal: { statement, absent, records } }, kept);
  }
}
