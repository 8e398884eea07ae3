// Asks one node questions that it answers at once, and that are safe to repeat. If the node has no result yet, its
// answer is `waiting`.

import { onAbort } from '../runtime/abort.js';
import type { NodeId, Service } from '../runtime/network.js';
import { Requests } from '../runtime/requests.js';
import { Retrier } from '../runtime/retrier.js';
import type { Cancel, ClientRuntime } from '../runtime/runtime.js';
import { type ErrorCode, SprintError } from '../runtime/sprint-error.js';
import { sleep } from '../runtime/timers.js';
import { checkCancelled, checkLimits, type Job } from './job.js';

const POLL_MS = 10;
const RESEND_MS = 500;

interface Failed {
  readonly type: 'failed';
  readonly code: ErrorCode;
  readonly message: string;
}

export interface Channel<Question, Answer> {
  readonly node: NodeId;
  /** After this long without an answer, a question fails with `CONFLICT`. */
  readonly patienceMs: number;
  readonly replies: Service<{ request: number; answer: Answer }>;
  send(request: number, question: Question): void;
}

export class Questions<Question, Answer extends { readonly type: string }> {
  readonly retrier: Retrier;
  readonly #runtime: ClientRuntime;
  readonly #channel: Channel<Question, Answer>;
  readonly #job: Job;
  readonly #requests: Requests<NodeId, Answer>;
  readonly #stopListening: Cancel;

  constructor(runtime: ClientRuntime, channel: Channel<Question, Answer>, job: Job) {
    this.#runtime = runtime;
    this.#channel = channel;
    this.#job = job;
    this.retrier = new Retrier(runtime.clock);
    this.#requests = new Requests(this.retrier, runtime.random);
    this.#stopListening = runtime.network.listen(channel.replies, (from, { request, answer }) =>
      this.#requests.deliver(request, from, answer),
    );
  }

  /** Throws if the answer is `failed`. */
  async askOnce(question: Question): Promise<Answer> {
    checkCancelled(this.#job);
    const answer = await this.#exchange(question);
    checkCancelled(this.#job);
    if (answer === undefined) throw new SprintError('CONFLICT', `${this.#channel.node} stopped answering.`);
    if (isFailed(answer)) throw new SprintError(answer.code, answer.message);
    return answer;
  }

  /** Repeats the question for as long as the answer is `waiting`. */
  async ask(question: Question, deadlineMs: number): Promise<Answer> {
    for (; ; await sleep(POLL_MS)) {
      checkLimits(this.#job, this.#runtime.clock, deadlineMs);
      const answer = await this.askOnce(question);
      if (answer.type !== 'waiting') return answer;
    }
  }

  /** Sends a last message, and awaits no answer to it. */
  close(farewell: Question): void {
    this.#channel.send(this.#requests.newId(), farewell);
    this.#stopListening();
    this.retrier.close();
  }

  #exchange(question: Question): Promise<Answer | undefined> {
    return new Promise((resolve) => {
      let sends = 0;
      const finish = (answer: Answer | undefined): void => {
        end();
        stopWatching();
        resolve(answer);
      };
      const stopWatching = onAbort(this.#job.signal, () => finish(undefined));
      const end = this.#requests.start(
        (request) => {
          if (sends++ * RESEND_MS < this.#channel.patienceMs) this.#channel.send(request, question);
          else finish(undefined);
        },
        (_from, answer) => finish(answer),
        RESEND_MS,
      );
    });
  }
}

function isFailed(answer: { readonly type: string }): answer is Failed {
  return answer.type === 'failed';
}
