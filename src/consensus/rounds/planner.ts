// The leader's only work in planned rounds. It runs phase 1, decides what earlier rounds left open, and announces a
// plan. Whenever another plan would be better, it does all that again in a higher round.

import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { LeaderOracle } from '../consensus.js';
import type { PaxosLeader } from '../paxos/leader.js';
import type { Paxos } from '../paxos/paxos.js';
import { Fallback } from './fallback.js';
import { classic } from './modes/classic.js';
import { MODES } from './modes/modes.js';
import { type Plan, type RoundsOptions, siteOf } from './plan/plan.js';
import type { Presence } from './roster.js';

const RETRY_LEAD_MS = 100;

export interface PlannerHost {
  /** The coordinators that are present, this one first. */
  members(): (Presence & { readonly node: string })[];
  announce(plan: Plan): void;
}

type Draft = Omit<Plan, 'round' | 'from'>;

type Role =
  | { readonly kind: 'idle'; readonly cancel?: Cancel }
  | { readonly kind: 'candidate'; readonly leader: PaxosLeader }
  | { readonly kind: 'leader'; readonly leader: PaxosLeader; readonly draft: Draft };

export class Planner {
  readonly #runtime: Runtime;
  readonly #paxos: Paxos;
  readonly #oracle: LeaderOracle;
  readonly #options: RoundsOptions;
  readonly #host: PlannerHost;
  readonly #fallback = new Fallback();
  #role: Role = { kind: 'idle' };

  constructor(runtime: Runtime, paxos: Paxos, oracle: LeaderOracle, options: RoundsOptions, host: PlannerHost) {
    this.#runtime = runtime;
    this.#paxos = paxos;
    this.#oracle = oracle;
    this.#options = options;
    this.#host = host;
  }

  /** Starts or stops leading, as the oracle says, and replaces a plan that no longer fits the cluster. */
  review(): void {
    const role = this.#role;
    if (this.#oracle.leader !== this.#runtime.network.self) this.resign();
    else if (role.kind === 'idle' && !role.cancel) this.#lead();
    else if (role.kind === 'leader' && JSON.stringify(role.draft) !== JSON.stringify(this.#draft())) this.#lead();
  }

  /** Readers would wait for ever at a decision that the coordinators know and no acceptor does. The leader repairs that. */
  noteDecided(below: number): void {
    if (this.#role.kind === 'leader') this.#role.leader.noteDecided(below);
  }

  /** Notes how an instance was decided under the mode's own plan. */
  count(wasRecovered: boolean): void {
    if (this.#role.kind === 'leader' && this.#fallback.count(wasRecovered, this.#runtime.clock.nowMs())) this.review();
  }

  resign(): void {
    const role = this.#role;
    this.#role = { kind: 'idle' };
    if (role.kind === 'idle') role.cancel?.();
    else role.leader.resign();
  }

  #lead(): void {
    this.resign();
    const leader: PaxosLeader = this.#paxos.lead(this.#options.log, {
      elected: (from) => this.#onElected(leader, from),
      decided: () => {},
      deposed: () => this.#onDeposed(),
    });
    this.#role = { kind: 'candidate', leader };
  }

  #onElected(leader: PaxosLeader, from: number): void {
    const draft = this.#draft();
    const { mode, fallback, lanes } = draft;
    this.#role = { kind: 'leader', leader, draft };
    this.#runtime.meter.count('rounds_plans');
    this.#runtime.logger.info({ instance: from, mode, fallback, lanes }, 'planning the log');
    this.#host.announce({ ...draft, round: leader.round, from });
  }

  /** The pause is random, so that two nodes that both believe they lead do not depose each other for ever. */
  #onDeposed(): void {
    const { clock, random } = this.#runtime;
    const cancel = clock.after(RETRY_LEAD_MS * (0.5 + random.next()), () => {
      this.#role = { kind: 'idle' };
      this.review();
    });
    this.#role = { kind: 'idle', cancel };
  }

  #draft(): Draft {
    const { mode } = this.#options;
    const { generations } = this.#paxos.context.logNodes;
    const present = this.#host.members();
    const members = present.map(({ node, token }) => ({ node, token }));
    const candidates = present.map(({ node, votes }) => ({ node, votes, site: siteOf(this.#options, node) }));
    const lanes =
      this.#fallback.reason(this.#runtime.clock.nowMs()) ?? MODES[mode].lanes(candidates, generations.length);
    if (typeof lanes !== 'string') return { mode, members, lanes, generations };
    return { mode: 'classic', fallback: lanes, members, lanes: classic.lanes(candidates), generations };
  }
}
