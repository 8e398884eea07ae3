// Moves one instance on to its next round, in place of the paper's Phase1a. A replica that has waited too long wishes
// for that round, and enters it when a quorum has. So liars can neither end a round early nor run the numbers up.

import type { NodeId } from '../../runtime/network.js';
import type { Acceptor } from './acceptor.js';
import { type InstanceContext, leaderOf } from './instance-context.js';
import type { Statement } from './messages.js';

/** Each round may take this much longer than the one before. */
const ROUND_MS = 400;

export class RoundTimer {
  readonly #context: InstanceContext;
  readonly #acceptor: Acceptor;
  /** The latest wish of each acceptor. */
  readonly #wishes = new Map<NodeId, Statement>();
  #timed: { readonly round: number; readonly dueMs: number } | undefined;

  constructor(context: InstanceContext, acceptor: Acceptor) {
    this.#context = context;
    this.#acceptor = acceptor;
  }

  /** Call this often while the instance is under way. */
  check(): void {
    const { absent, instance, proposals, rules, runtime } = this.#context;
    const { round } = this.#acceptor;
    const nowMs = runtime.clock.nowMs();
    if (this.#timed?.round !== round) this.#timed = { round, dueMs: nowMs + ROUND_MS * (round + 1) };
    if ((this.#wishes.get(rules.self)?.round ?? 0) > round) return;
    const awaited = round > 0 ? [leaderOf(this.#context, round)] : proposals.silentOwners;
    if (nowMs < this.#timed.dueMs && !awaited.some((node) => absent.has(node))) return;
    if (round === 0 && proposals.hasFill && nowMs >= this.#timed.dueMs) {
      for (const owner of awaited) if (owner !== rules.self) absent.add(owner);
    }
    this.#wishes.set(rules.self, rules.sign({ kind: 'wish', instance, round: round + 1, lanes: [] }));
    this.#spread();
    this.#enter();
  }

  /** Returns whether any of the wishes is valid and new. */
  onWishes(wishes: readonly Statement[]): boolean {
    const { instance, rules } = this.#context;
    let isNew = false;
    for (const wish of wishes) {
      if (wish.round <= (this.#wishes.get(wish.signer)?.round ?? 0)) continue;
      if (!rules.verify(wish, { kind: 'wish', instance })) continue;
      this.#wishes.set(wish.signer, wish);
      isNew = true;
    }
    // A replica that restarted gets its own wish back from the others, and must go on repeating it.
    if (isNew && wishes.some(({ signer }) => signer === rules.self)) this.#spread();
    if (isNew) this.#enter();
    return isNew;
  }

  #enter(): void {
    const rounds = [...this.#wishes.values()].map(({ round }) => round).sort((a, b) => b - a);
    const round = rounds[this.#context.rules.quorum - 1] ?? 0;
    if (round <= this.#acceptor.round) return;
    // The others may lack a wish that a liar showed only to this replica.
    this.#spread();
    this.#acceptor.promise(round);
  }

  #spread(): void {
    const { instance, rules } = this.#context;
    this.#context.say(rules.members, { type: 'wishes', instance, wishes: [...this.#wishes.values()] });
  }
}
