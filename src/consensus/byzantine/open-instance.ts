// A replica's roles in the one instance that it has not yet learned: one run of the paper's M-Consensus.

import { unreachable } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import { NO_BACKOFF } from '../../runtime/retrier.js';
import type { Cancel } from '../../runtime/runtime.js';
import { Acceptor } from './acceptor.js';
import type { Backlog } from './backlog.js';
import type { ReplicaContext } from './context.js';
import type { InstanceContext } from './instance-context.js';
import { Leader } from './leader.js';
import { Learner } from './learner.js';
import type { Decision, InstanceMessage, Proposal, Statement } from './messages.js';
import { Owner } from './owner.js';
import { Proposals } from './proposals.js';
import { RoundTimer } from './round-timer.js';

const CHECK_MS = 25;

export class OpenInstance {
  readonly #context: InstanceContext;
  readonly #owner: Owner;
  readonly #acceptor: Acceptor;
  readonly #leader: Leader;
  readonly #learner: Learner;
  readonly #timer: RoundTimer;
  /** What is being repeated: the last message of each type, and the timer's check. */
  readonly #repeating = new Map<InstanceMessage['type'] | 'check', Cancel>();
  #closed = false;

  constructor(replica: ReplicaContext, backlog: Backlog) {
    const { next: instance, owners } = replica.store;
    const proposals = new Proposals(replica, instance, owners);
    const context: InstanceContext = { ...replica, instance, proposals, say: this.#say.bind(this) };
    this.#context = context;
    this.#owner = new Owner(context, backlog);
    this.#acceptor = new Acceptor(context);
    this.#leader = new Leader(context);
    this.#learner = new Learner(context.rules, instance, proposals);
    this.#timer = new RoundTimer(context, this.#acceptor);
    if (this.#acceptor.hasSpoken || replica.store.kept('proposal').length > 0) this.#startTimer();
  }

  get instance(): number {
    return this.#context.instance;
  }

  /** This replica has voted in no instance from this one on. */
  get reach(): number {
    return this.instance + (this.#acceptor.hasSpoken ? 1 : 0);
  }

  /** Fills this replica's lane, if it has one and has records for it. */
  propose(): void {
    this.#owner.propose();
  }

  /** Returns the decision, if this message completes it. */
  receive(message: InstanceMessage): Decision | undefined {
    switch (message.type) {
      case 'proposal':
        if (!this.#context.proposals.addDirect(message.proposal)) return undefined;
        this.#startTimer();
        this.#owner.propose();
        this.#acceptor.onProposal();
        break;
      case 'vote':
        if (!this.#learner.add(message.vote)) return undefined;
        this.#startTimer();
        break;
      case 'wishes':
        if (this.#timer.onWishes(message.wishes)) this.#startTimer();
        break;
      case 'promise':
        this.#leader.onPromise(message, this.#acceptor.round);
        break;
      case 'start':
        this.#acceptor.onStart(message);
        break;
      case 'endorsement':
        this.#acceptor.onEndorsement(message.endorsement);
        break;
      default:
        unreachable(message);
    }
    return this.#learner.decision;
  }

  close(): void {
    this.#closed = true;
    for (const cancel of this.#repeating.values()) cancel();
  }

  #startTimer(): void {
    if (this.#repeating.has('check')) return;
    const check = (): void => this.#timer.check();
    this.#repeating.set('check', this.#context.retrier.repeat(check, CHECK_MS, NO_BACKOFF));
  }

  /** A message that waited for a sync goes out even if the instance has ended here, since slower learners need it. */
  #say(
    to: readonly NodeId[],
    message: InstanceMessage,
    kept?: readonly Statement[],
    fills?: readonly Proposal[],
  ): void {
    const { retrier, store } = this.#context;
    const send = (): void => this.#context.send(to, message);
    const begin = (): void => {
      send();
      if (this.#closed) return;
      this.#repeating.get(message.type)?.();
      this.#repeating.set(message.type, retrier.repeat(send));
    };
    this.#startTimer();
    if (!kept) return begin();
    store.keep(kept, fills);
    store.afterSync(begin);
  }
}
