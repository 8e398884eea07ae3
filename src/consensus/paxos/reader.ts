// Reads decided values from one acceptor, by preference the one on this node. It asks all acceptors if that one is
// silent or knows that it lags. It also does so now and then while that one has nothing new, because it may be cut off
// from the others.

import type { NodeId } from '../../runtime/network.js';
import type { Requests } from '../../runtime/requests.js';
import type { Cancel } from '../../runtime/runtime.js';
import type { Decided, Truncated } from '../consensus.js';
import { Tally, type Voter } from '../quorum.js';
import type { ProposerContext } from './context.js';
import { type AcceptorReply, acceptorService } from './messages.js';

const CROSS_CHECK_MS = 500;
const RETURN_TO_LOCAL_MS = 2000;

const NOTHING_NEW: Decided = { type: 'decided', values: [], more: false };

export class Reader {
  readonly #context: ProposerContext;
  readonly #requests: Requests<Voter, AcceptorReply>;
  readonly #local: NodeId | undefined;
  /** For each log, when a read last returned values or a quorum agreed that there were none. */
  readonly #upToDateMs = new Map<string, number>();
  #source: NodeId | undefined;
  #sourceSinceMs = 0;

  constructor(context: ProposerContext, requests: Requests<Voter, AcceptorReply>) {
    const { self } = context.runtime.network;
    this.#context = context;
    this.#requests = requests;
    this.#local = context.logNodes.members.includes(self) ? self : undefined;
  }

  /** Stops reading from a node whose connection has closed. */
  avoid(node: NodeId): void {
    if (this.#source === node) this.#source = undefined;
  }

  read(log: string, from: number, done: (page: Decided | Truncated) => void): Cancel {
    const { runtime, logNodes } = this.#context;
    const { clock, network } = runtime;
    if (this.#local !== undefined && clock.nowMs() - this.#sourceSinceMs > RETURN_TO_LOCAL_MS) this.#source = undefined;
    const source = this.#source ?? this.#local;
    const empty = new Tally(logNodes);
    let askedAll = source === undefined;
    let sent = false;
    let firstEmpty: NodeId | undefined;

    const finish = (page: Decided | Truncated, node: NodeId): void => {
      end();
      if (askedAll) {
        this.#source = node;
        this.#sourceSinceMs = clock.nowMs();
      }
      if (askedAll || page.type === 'truncated' || page.values.length > 0) this.#upToDateMs.set(log, clock.nowMs());
      done(page);
    };
    const ask = (id: number): void => {
      const request = { type: 'read', id, log, from } as const;
      askedAll ||= sent;
      sent = true;
      if (askedAll) logNodes.ask(acceptorService, request, empty);
      else if (source !== undefined) network.send(source, acceptorService, request);
    };
    const end = this.#requests.start(
      (id) => (firstEmpty === undefined ? ask(id) : finish(NOTHING_NEW, firstEmpty)),
      (voter, reply) => {
        if (reply.type === 'truncated') {
          finish({ type: 'truncated', floor: reply.floor, snapshot: reply.snapshot }, voter.node);
        } else if (reply.type === 'values') {
          const doubtful = reply.behind || clock.nowMs() - (this.#upToDateMs.get(log) ?? -Infinity) > CROSS_CHECK_MS;
          firstEmpty ??= voter.node;
          if (reply.values.length > 0) finish({ type: 'decided', values: reply.values, more: reply.more }, voter.node);
          else if (empty.add(voter) || !(askedAll || doubtful)) finish(NOTHING_NEW, firstEmpty);
          else if (!askedAll) ask(reply.id);
        }
      },
    );
    return end;
  }
}
