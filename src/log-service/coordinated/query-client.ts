// Puts a query to one coordinator after another until one answers, and stays with the one that did.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { coordinatorService, type LogQuery, type QueryAnswer } from './messages.js';

const FIRST_TIMEOUT_MS = 200;
const MAX_TIMEOUT_MS = 1000;

interface OpenQuery {
  readonly query: LogQuery;
  readonly done: (answer: QueryAnswer) => void;
  asked: number;
  attempts: number;
  cancelTimer?: Cancel;
}

export class QueryClient {
  readonly #runtime: Runtime;
  readonly #coordinators: readonly NodeId[];
  readonly #open = new Map<string, OpenQuery>();
  #preferred: number;

  constructor(runtime: Runtime, coordinators: readonly NodeId[]) {
    this.#runtime = runtime;
    this.#coordinators = coordinators;
    // The last coordinator is the least likely to lead, and so has time for followers.
    const own = coordinators.indexOf(runtime.network.self);
    this.#preferred = own >= 0 ? own : coordinators.length - 1;
  }

  ask(query: LogQuery, done: (answer: QueryAnswer) => void): Cancel {
    const id = this.#runtime.random.token();
    const open: OpenQuery = { query, done, asked: this.#preferred, attempts: 0 };
    this.#open.set(id, open);
    this.#send(id, open);
    return () => this.#forget(id);
  }

  receive(from: NodeId, id: string, answer: QueryAnswer): void {
    const open = this.#open.get(id);
    if (open === undefined || !this.#coordinators.includes(from) || !fits(open.query, answer)) return;
    this.#preferred = this.#coordinators.indexOf(from);
    this.#forget(id);
    open.done(answer);
  }

  /** Once each has been tried the timer sets the pace, or a cluster that is down would be asked without pause. */
  disconnected(peer: NodeId): void {
    for (const [id, open] of this.#open) {
      if (this.#coordinators[open.asked] === peer && open.attempts < this.#coordinators.length) this.#askNext(id, open);
    }
  }

  close(): void {
    for (const id of this.#open.keys()) this.#forget(id);
  }

  #askNext(id: string, open: OpenQuery): void {
    open.cancelTimer?.();
    open.asked = (open.asked + 1) % this.#coordinators.length;
    this.#send(id, open);
  }

  #send(id: string, open: OpenQuery): void {
    const { clock, network } = this.#runtime;
    const node = this.#coordinators[open.asked];
    if (node !== undefined) network.send(node, coordinatorService, { type: 'query', id, query: open.query });
    const laps = Math.floor(open.attempts++ / this.#coordinators.length);
    open.cancelTimer = clock.after(Math.min(FIRST_TIMEOUT_MS * (laps + 1), MAX_TIMEOUT_MS), () => {
      this.#askNext(id, open);
    });
  }

  #forget(id: string): void {
    this.#open.get(id)?.cancelTimer?.();
    this.#open.delete(id);
  }
}

function fits(query: LogQuery, answer: QueryAnswer): boolean {
  if (query.type === 'measure') return answer.type === 'measured';
  return answer.type === 'truncated' || (query.type === 'read' && answer.type === 'records');
}
