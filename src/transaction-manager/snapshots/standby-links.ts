// Puts a client's questions to the nodes that hold read copies, and gives each question exactly one final answer. A node
// that disconnects or stays silent counts as having lost the reader.

import {
  STANDBY_READS,
  STANDBY_REPLIES,
  type StandbyAnswer,
  type StandbyQuestion,
} from '../../protocol/standby-messages.js';
import type { NodeId } from '../../runtime/network.js';
import { Requests } from '../../runtime/requests.js';
import { NO_BACKOFF, Retrier } from '../../runtime/retrier.js';
import type { Cancel, ClientRuntime } from '../../runtime/runtime.js';

const RESEND_MS = 200;
/** Silence is counted in messages and not in elapsed time, so that a pause of this process is not blamed on the node. */
const MAX_UNANSWERED = 15;

const LOST: StandbyAnswer = { type: 'ended', reason: 'lost' };

export class StandbyLinks {
  readonly #runtime: ClientRuntime;
  readonly #retrier: Retrier;
  readonly #requests: Requests<NodeId, StandbyAnswer>;
  /** The function that ends each open question. */
  readonly #open = new Map<(answer: StandbyAnswer) => void, { readonly node: NodeId; readonly reader: string }>();
  readonly #subscriptions: Cancel[];
  #isClosed = false;

  constructor(runtime: ClientRuntime) {
    this.#runtime = runtime;
    this.#retrier = new Retrier(runtime.clock);
    this.#requests = new Requests(this.#retrier, runtime.random);
    this.#subscriptions = [
      runtime.network.listen(STANDBY_REPLIES, (from, reply) =>
        this.#requests.deliver(reply.request, from, reply.answer),
      ),
      runtime.network.onDisconnect((peer) => {
        for (const [finish, { node }] of this.#open) if (node === peer) finish(LOST);
      }),
    ];
  }

  /** Resolves to the first answer other than `waiting`. */
  ask(node: NodeId, reader: string, question: StandbyQuestion): Promise<StandbyAnswer> {
    if (this.#isClosed) return Promise.resolve(LOST);
    return new Promise((resolve) => {
      let next = question;
      let unanswered = 0;
      const finish = (answer: StandbyAnswer): void => {
        end();
        this.#open.delete(finish);
        resolve(answer);
      };
      this.#open.set(finish, { node, reader });
      const end = this.#requests.start(
        (request) => {
          if (unanswered++ === MAX_UNANSWERED) return finish(LOST);
          this.#runtime.network.send(node, STANDBY_READS, { request, reader, question: next });
          if (question.type === 'read') next = { type: 'probe' };
        },
        (_from, answer) => {
          unanswered = 0;
          if (answer.type !== 'waiting') finish(answer);
        },
        RESEND_MS,
        NO_BACKOFF,
      );
    });
  }

  /** Ends the reader's open questions, and has the nodes release their copies. */
  closeReader(reader: string, nodes: Iterable<NodeId>): void {
    for (const [finish, open] of this.#open) if (open.reader === reader) finish(LOST);
    for (const node of nodes) void this.ask(node, reader, { type: 'close' });
  }

  close(): void {
    this.#isClosed = true;
    for (const cancel of this.#subscriptions) cancel();
    for (const finish of this.#open.keys()) finish(LOST);
    this.#retrier.close();
  }
}
