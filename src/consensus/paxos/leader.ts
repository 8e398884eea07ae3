// The Multi-Paxos leader of one log. It runs phase 1 once, and decides every instance that its predecessors may have
// used, filling gaps with the empty value. From then on it needs only phase 2. If a higher round preempts it before it
// is elected, it tries again with a still higher one. If that happens afterwards, it steps down.

import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { type LeaderEvents, type Leadership, NO_VALUE } from '../consensus.js';
import type { Voter } from '../quorum.js';
import { MAX_OPEN_INSTANCES } from './acceptor-log.js';
import { Barriers } from './barriers.js';
import { Candidacy, type Phase1Result } from './candidacy.js';
import type { ProposerContext } from './context.js';
import { backOff } from './instance-recovery.js';
import { type AcceptorReply, acceptorService } from './messages.js';
import { Pipeline } from './pipeline.js';
import { NO_ROUND, type Round, sameRound } from './round.js';

const HEARTBEAT_MS = 400;
const MAX_REPAIRS = 256;

type Role =
  | { readonly kind: 'candidate'; readonly candidacy: Candidacy }
  | { readonly kind: 'preempted'; readonly cancel: Cancel }
  | { readonly kind: 'recovering'; readonly pipeline: Pipeline; readonly next: number }
  | { readonly kind: 'leader'; readonly pipeline: Pipeline; readonly barriers: Barriers; readonly cancel: Cancel }
  | { readonly kind: 'ended' };

/** What a leader needs from the rest of its node. */
export interface LeaderHost {
  readonly maxValueBytes: number;
  /** Forces a decision in one instance, with a higher round. The result comes back through `onDecided`. */
  recoverInstance(instance: number): void;
  /** Reports a decision to the learners on this node. */
  announce(instance: number, value: Uint8Array): void;
  ended(): void;
}

export class PaxosLeader implements Leadership {
  readonly #context: ProposerContext;
  readonly #log: string;
  readonly #events: LeaderEvents;
  readonly #host: LeaderHost;
  #round = NO_ROUND;
  #role: Role = { kind: 'ended' };
  #preemptions = 0;
  /**
   * For `#heartbeat`: the longest decided prefix that an acceptor has reported since the last heartbeat and in the
   * period before, and this leader's own prefix at the last heartbeat.
   */
  #progress = { reported: -1, reportedBefore: -1, ownBefore: 0 };

  constructor(context: ProposerContext, log: string, epoch: number, events: LeaderEvents, host: LeaderHost) {
    this.#context = context;
    this.#log = log;
    this.#events = events;
    this.#host = host;
    this.#startPhase1(epoch);
  }

  /** The round in which this leader is, or seeks to be, elected. */
  get round(): Round {
    return this.#round;
  }

  propose(instance: number, value: Uint8Array, learners?: readonly NodeId[], headBytes?: number): void {
    const role = this.#role;
    if (role.kind === 'ended') return;
    invariant(role.kind === 'leader', 'a leader proposes only once it is elected');
    invariant(value.length <= this.#host.maxValueBytes, 'a value fits in an instance');
    invariant(!role.pipeline.inFlight.has(instance), 'a leader proposes once in an instance');
    const others = learners?.filter((learner) => learner !== this.#context.runtime.network.self);
    role.pipeline.propose(others ? { instance, value, learners: others, headBytes } : { instance, value });
  }

  barrier(done: () => void): void {
    if (this.#role.kind === 'ended') return;
    invariant(this.#role.kind === 'leader', 'a leader raises a barrier only once it is elected');
    this.#role.barriers.raise(done);
  }

  resign(): void {
    if (this.#role.kind === 'ended') return;
    this.sendDecisionNotice();
    this.#become({ kind: 'ended' });
    this.#host.ended();
  }

  /** Notes that the instances below this one are decided, so that the heartbeat makes sure that the acceptors know it. */
  noteDecided(below: number): void {
    if (this.#role.kind === 'leader') this.#role.pipeline.decided.addBelow(below);
  }

  /** Tells the acceptors what has been decided, without the usual delay. */
  sendDecisionNotice(): void {
    this.#pipeline?.sendDecisionNotice();
  }

  receive(voter: Voter, reply: AcceptorReply<'phase1b' | 'phase2b' | 'confirmed' | 'refused'>): void {
    if (!sameRound(reply.round, this.#round)) return;
    if (reply.type === 'phase2b') this.#onPhase2b(voter, reply);
    else if (reply.type === 'confirmed') this.#onConfirmed(voter, reply);
    else if (reply.type === 'phase1b') this.#onPhase1b(voter, reply);
    else this.#onRefused(reply);
  }

  /** Handles a decision that this node learned in some other way than through this leader's round. */
  onDecided(instance: number, value: Uint8Array): void {
    if (!this.#pipeline?.markDecided(instance)) return;
    this.#context.logNodes.tell(acceptorService, { type: 'chosen', log: this.#log, instance, value });
    this.#report(instance, value, false);
  }

  onTruncated(floor: number): void {
    const pipeline = this.#pipeline;
    if (!pipeline) return;
    const forgotten = [...pipeline.inFlight.keys()].filter((instance) => instance < floor);
    if (forgotten.length === 0) return;
    // Nobody can tell any more what those instances decided, so an elected leader cannot report them as it must.
    if (this.#role.kind === 'leader') this.#stepDown();
    else {
      for (const instance of forgotten) pipeline.markDecided(instance);
      this.#finishRecovery();
    }
  }

  get #pipeline(): Pipeline | undefined {
    return 'pipeline' in this.#role ? this.#role.pipeline : undefined;
  }

  #become(next: Role): void {
    const role = this.#role;
    if ('cancel' in role) role.cancel();
    if (role.kind === 'candidate') role.candidacy.stop();
    if (role.kind === 'leader') role.barriers.stop();
    if (next.kind !== 'leader') this.#pipeline?.stop();
    this.#role = next;
  }

  #startPhase1(epoch: number): void {
    this.#round = { epoch, attempt: 0, proposer: this.#context.runtime.random.token() };
    this.#become({ kind: 'candidate', candidacy: new Candidacy(this.#context, this.#log, this.#round) });
  }

  #onPhase1b(voter: Voter, reply: AcceptorReply<'phase1b'>): void {
    const result = this.#role.kind === 'candidate' ? this.#role.candidacy.onPhase1b(voter, reply) : undefined;
    if (result) this.#recover(result);
  }

  #recover({ decidedBelow, values }: Phase1Result): void {
    let next = decidedBelow;
    for (const instance of values.keys()) next = Math.max(next, instance + 1);
    if (next - decidedBelow > 2 * MAX_OPEN_INSTANCES) {
      // No acceptor votes that far ahead, so a reply was corrupt. Filling the gap would exhaust memory.
      this.#onPreempted(this.#round.epoch);
      return;
    }
    const pipeline = new Pipeline(this.#context, this.#log, this.#round, decidedBelow);
    this.#become({ kind: 'recovering', pipeline, next });
    for (let instance = decidedBelow; instance < next; instance++) {
      pipeline.propose({ instance, value: values.get(instance) ?? NO_VALUE });
    }
    this.#finishRecovery();
  }

  #finishRecovery(): void {
    if (this.#role.kind !== 'recovering' || this.#role.pipeline.inFlight.size > 0) return;
    const { pipeline, next } = this.#role;
    const confirm = { type: 'confirm', log: this.#log, round: this.#round } as const;
    const barriers = new Barriers(this.#context, (sequence) => ({ ...confirm, sequence }));
    const cancel = this.#context.runtime.clock.every(HEARTBEAT_MS, () => this.#heartbeat(pipeline, barriers));
    this.#become({ kind: 'leader', pipeline, barriers, cancel });
    pipeline.sendDecisionNotice(true);
    this.#events.elected(next);
  }

  #onPhase2b(voter: Voter, { instances }: AcceptorReply<'phase2b'>): void {
    for (const instance of instances) {
      const proposal = this.#pipeline?.onAccepted(voter, instance);
      if (!proposal) continue;
      if (proposal.learners) this.#host.announce(instance, proposal.value.subarray(0, proposal.headBytes));
      this.#report(instance, proposal.value, true);
    }
  }

  #report(instance: number, value: Uint8Array, ownRound: boolean): void {
    if (this.#role.kind === 'leader') this.#events.decided(instance, value, ownRound);
    else this.#finishRecovery();
  }

  #onConfirmed(voter: Voter, { sequence, decidedBelow }: AcceptorReply<'confirmed'>): void {
    if (this.#role.kind !== 'leader') return;
    this.#progress.reported = Math.max(this.#progress.reported, decidedBelow);
    this.#role.pipeline.decided.addBelow(decidedBelow);
    this.#role.barriers.onConfirmed(voter, sequence);
  }

  #onRefused({ promised, instance }: AcceptorReply<'refused'>): void {
    if (instance !== undefined) {
      // Recovery proposes the empty value, not this leader's. Its higher round could otherwise get this leader's value
      // decided after a successor has finished phase 1.
      if (this.#pipeline?.inFlight.has(instance)) this.#host.recoverInstance(instance);
    } else if (this.#role.kind === 'leader') this.#stepDown();
    else if (this.#role.kind !== 'preempted' && this.#role.kind !== 'ended') this.#onPreempted(promised.epoch);
  }

  #onPreempted(epoch: number): void {
    const cancel = backOff(this.#context, this.#preemptions++, () => this.#startPhase1(epoch + 1));
    this.#become({ kind: 'preempted', cancel });
  }

  #stepDown(): void {
    this.resign();
    this.#events.deposed();
  }

  /**
   * Asks the acceptors to confirm this round, by which an idle leader finds out that it was deposed. It also repairs
   * lost decisions: if a decision notice was lost, or the only acceptor that had it died, readers would wait for ever.
   * So when the acceptors' decided prefix has stalled behind the leader's, the instances in between are decided again.
   */
  #heartbeat(pipeline: Pipeline, barriers: Barriers): void {
    const { reported, reportedBefore, ownBefore } = this.#progress;
    if (reported >= 0 && reported === reportedBefore) {
      const below = Math.min(ownBefore, reported + MAX_REPAIRS);
      for (let instance = reported; instance < below; instance++) this.#host.recoverInstance(instance);
    }
    this.#progress = {
      reported: -1,
      reportedBefore: reported < 0 ? reportedBefore : reported,
      ownBefore: pipeline.decided.below,
    };
    pipeline.sendDecisionNotice(reported < pipeline.decided.below);
    barriers.ask();
  }
}
