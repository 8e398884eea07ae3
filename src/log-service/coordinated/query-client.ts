// Sends a node's queries about the log to the coordinators. Any coordinator can answer, so a query goes to one after
// another until it is answered. Later queries go first to the coordinator that answered last.

import type { NodeId } from '../../runtime/network.js';
import { Requests } from '../../runtime/requests.js';
import { Retrier } from '../../runtime/retrier.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { coordinatorService, type LogQuery, type QueryAnswer } from './messages.js';

/** The timeout grows by this much each time that every coordinator has been asked in vain. */
const TIMEOUT_STEP_MS = 200;
const MAX_TIMEOUT_MS = 1000;

interface OpenQuery {
  readonly query: LogQuery;
  /** The index of the coordinator that is asked first. */
  readonly first: number;
  id: number;
  attempts: number;
  lastAsked: NodeId | undefined;
}

export class QueryClient {
  readonly #runtime: Runtime;
  readonly #coordinators: readonly NodeId[];
  readonly #retrier: Retrier;
  readonly #requests: Requests<NodeId, QueryAnswer>;
  readonly #open = new Set<OpenQuery>();
  #preferred: number;

  constructor(runtime: Runtime, coordinators: readonly NodeId[]) {
    this.#runtime = runtime;
    this.#coordinators = coordinators;
    this.#retrier = new Retrier(runtime.clock);
    this.#requests = new Requests(this.#retrier, runtime.random);
    // The last coordinator is the least likely to lead, and so has time for followers.
    const own = coordinators.indexOf(runtime.network.self);
    this.#preferred = own >= 0 ? own : coordinators.length - 1;
  }

  ask(query: LogQuery, done: (answer: QueryAnswer) => void): Cancel {
    const open: OpenQuery = { query, first: this.#preferred, id: 0, attempts: 0, lastAsked: undefined };
    const end = (): void => {
      endRequest();
      this.#open.delete(open);
    };
    this.#open.add(open);
    const endRequest = this.#requests.start(
      (id) => {
        open.id = id;
        this.#askNext(open);
      },
      (from, answer) => {
        if (!fits(query, answer)) return;
        this.#preferred = this.#coordinators.indexOf(from);
        end();
        done(answer);
      },
      TIMEOUT_STEP_MS,
      () => Math.min(TIMEOUT_STEP_MS * (Math.floor(open.attempts / this.#coordinators.length) + 1), MAX_TIMEOUT_MS),
    );
    return end;
  }

  receive(from: NodeId, id: number, answer: QueryAnswer): void {
    if (this.#coordinators.includes(from)) this.#requests.deliver(id, from, answer);
  }

  /**
   * Moves the queries that wait for this peer on to the next coordinator. Once a query has tried them all, it waits for
   * its timeout instead, or a cluster that is down would be asked without pause.
   */
  disconnected(peer: NodeId): void {
    for (const open of this.#open) {
      if (open.lastAsked === peer && open.attempts < this.#coordinators.length) this.#askNext(open);
    }
  }

  /** Stops resending. The owner must also stop calling `receive` and `disconnected`. */
  close(): void {
    this.#retrier.close();
  }

  #askNext(open: OpenQuery): void {
    const { id, query } = open;
    const node = this.#coordinators[(open.first + open.attempts++) % this.#coordinators.length];
    open.lastAsked = node;
    if (node !== undefined) this.#runtime.network.send(node, coordinatorService, { type: 'query', id, query });
  }
}

function fits(query: LogQuery, answer: QueryAnswer): boolean {
  if (query.type === 'measure') return answer.type === 'measured';
  return answer.type === 'truncated' || (query.type === 'read' && answer.type === 'records');
}
