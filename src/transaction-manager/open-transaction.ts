// One attempt at a transaction that holds locks: its turns with each shard, and its termination.
// Its commit request leaves only when every turn is answered, so by then it holds all its locks (rule 4).

import type { Body, Ending, Output, Step } from '../resource-manager/messages.js';
import { decode } from '../runtime/codec.js';
import type { Cancel } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import { type ClusterClient, errorOf, GRACE_MS, timedOut, type Watcher } from './cluster-client.js';
import type { Exchange, Host, Question, Result } from './shard-links.js';

/** How long it is tried to tell a shard of a rollback. After that, the shard's own deadline ends it. */
const CLEAN_UP_MS = 5000;
const TICKET_RETRY_MS = 5;
const WOUND_GRACE_MS = 1;

export interface Attempt {
  readonly lane: string;
  readonly ageMs: number;
  readonly deadlineMs: number;
  /** Known from the start to write nothing, so it needs no place in the log. */
  readonly readOnly: boolean;
  readonly state: { readonly foreignKeys: boolean };
  /** Runs once, when nothing more will be asked under the lane's name that matters. */
  readonly ended: (outcomeKnown: boolean) => void;
}

interface Part {
  readonly shard: number;
  /** The incarnation that answered first. No other can go on (rule 3). */
  host: Host | undefined;
  turns: number;
  ticket: number | null;
  exchange: Exchange | undefined;
}

type State =
  | { readonly kind: 'running' }
  /** Its commit or its last fence is on its way. */
  | { readonly kind: 'ending' }
  | { readonly kind: 'aborted'; readonly error: SprintError };

function conflict(cause: string): SprintError {
  return new SprintError('CONFLICT', `${cause}, so the transaction was rolled back. Run it again.`);
}

export class OpenTransaction implements Watcher {
  readonly #client: ClusterClient;
  readonly #attempt: Attempt;
  readonly #sequence: number;
  readonly #parts = new Map<number, Part>();
  readonly #stopTimer: Cancel;
  #state: State = { kind: 'running' };
  #writes = false;
  /** Hears that the deadline has passed with the transaction still running. */
  onOverdue: ((error: SprintError) => void) | undefined;

  constructor(client: ClusterClient, attempt: Attempt) {
    this.#client = client;
    this.#attempt = attempt;
    this.#sequence = client.nextSequence();
    client.watchers.set(this.#sequence, this);
    this.#stopTimer = client.clock.after(this.remainingMs + GRACE_MS, () => {
      const waiting = [...this.#parts.values()].find(({ exchange }) => exchange !== undefined);
      const error = waiting === undefined ? timedOut() : client.unanswered(waiting.shard);
      this.abort(error);
      this.onOverdue?.(error);
    });
  }

  get remainingMs(): number {
    return this.#attempt.deadlineMs - this.#client.clock.nowMs();
  }

  /** Why it was rolled back from outside. Whatever it has read is void. */
  get error(): SprintError | undefined {
    return this.#state.kind === 'aborted' ? this.#state.error : undefined;
  }

  get writes(): boolean {
    return this.#writes;
  }

  /** A shard that it has already reached. */
  get anyShard(): number | undefined {
    return this.#parts.keys().next().value;
  }

  /** One turn at a time for each shard. */
  turn(shard: number, groups: Step[][], catalog: number | null): Promise<readonly Output[]> {
    if (this.remainingMs < 0) this.abort(timedOut());
    if (this.#state.kind !== 'running') return Promise.reject(this.error ?? timedOut());
    const part = this.#parts.get(shard) ?? { shard, host: undefined, turns: 0, ticket: null, exchange: undefined };
    this.#parts.set(shard, part);
    const { lane: client, ageMs, deadlineMs, readOnly, state } = this.#attempt;
    const reserve = !readOnly && this.#client.shards > 1;
    const turn = part.turns++;
    const body: Body = {
      type: 'execute',
      client,
      sequence: this.#sequence,
      stampMs: 0,
      ageMs,
      catalog,
      foreignKeys: state.foreignKeys,
      turn,
      groups,
      reserve,
    };
    return new Promise((resolve, reject) => {
      const done: Question['done'] = (result, host) => {
        part.exchange = undefined;
        if (result.type !== 'executed') this.abort(this.#whyNot(result, shard));
        if (result.type !== 'executed' || this.#state.kind !== 'running') return reject(this.error);
        part.host = host;
        part.ticket = result.ticket;
        this.#writes ||= result.writes;
        resolve(result.outputs);
      };
      const expiresMs = deadlineMs + GRACE_MS;
      part.exchange = this.#client.links.ask({ shard, body, deadlineMs, expiresMs, pinned: part.host, done });
    });
  }

  /** After the last turn is answered. */
  async commit(): Promise<void> {
    // A read that had a shard to itself looks like a write, but has reserved no vote.
    if (!this.#writes || this.#attempt.readOnly) return this.release();
    if (this.#parts.size > 1) while (this.#lacksTickets()) await this.#renewTickets();
    if (this.remainingMs < 0) this.abort(timedOut());
    this.#beginEnding();
    let outcomeKnown = false;
    try {
      const ending = await this.#terminate();
      outcomeKnown = true;
      if (ending.type !== 'committed') throw await this.#explain(ending);
    } finally {
      this.#attempt.ended(outcomeKnown);
    }
  }

  /** Ends it without a change, after the last turn is answered. Throws unless what it read stands (rule 5). */
  async release(): Promise<void> {
    this.#beginEnding();
    try {
      await this.#fence();
    } finally {
      this.#attempt.ended(true);
    }
  }

  /** Rolls back at once, unless it is already ending. Turns under way fail with the error. */
  abort(error: SprintError): void {
    if (this.#state.kind !== 'running') return;
    this.#state = { kind: 'aborted', error };
    this.#client.watchers.delete(this.#sequence);
    if (this.onOverdue === undefined) this.#stopTimer();
    for (const part of this.#parts.values()) this.#client.links.withdraw(part.exchange);
    this.#cleanUp();
    this.#attempt.ended(true);
  }

  /** Nobody waits for `onOverdue` any more. */
  forget(): void {
    this.#stopTimer();
  }

  wounded(): void {
    // The news often comes with the last answer. Then the commit is about to leave, and frees the locks as soon.
    this.#client.clock.after(WOUND_GRACE_MS, () => this.abort(conflict('An older transaction needed the same rows')));
  }

  failed(error: SprintError): void {
    this.abort(error);
  }

  lapsed(shard: number, ticket: number): void {
    const part = this.#parts.get(shard);
    if (part?.ticket === ticket) part.ticket = null;
  }

  #lacksTickets(): boolean {
    for (const { ticket } of this.#parts.values()) if (ticket === null) return true;
    return false;
  }

  async #renewTickets(): Promise<void> {
    const lacking = [...this.#parts.values()].filter(({ ticket }) => ticket === null);
    await Promise.all(lacking.map(({ shard }) => this.turn(shard, [], null)));
    if (lacking.some(({ ticket }) => ticket === null)) {
      await new Promise<void>((resolve) => this.#client.clock.after(TICKET_RETRY_MS, resolve));
    }
  }

  #beginEnding(): void {
    if (this.#state.kind === 'aborted') throw this.#state.error;
    this.#state = { kind: 'ending' };
    this.#client.watchers.delete(this.#sequence);
    this.#stopTimer();
  }

  async #terminate(): Promise<Ending> {
    const id = { client: this.#attempt.lane, sequence: this.#sequence, stampMs: this.#client.links.stampMs() };
    const participants = [...this.#parts.values()].map(({ shard, host, ticket }) => ({
      shard,
      node: host?.node ?? '',
      incarnation: host?.incarnation ?? 0,
      ticket: ticket ?? 0,
    }));
    const result = await this.#client.first(this.#toAll({ type: 'commit', ...id, participants }), () => true);
    if (result.type === 'committed' || result.type === 'released' || result.type === 'aborted') return result;
    return this.#client.settle(id, [...this.#parts.keys()], this.#attempt.deadlineMs);
  }

  async #explain(ending: Exclude<Ending, { type: 'committed' }>): Promise<SprintError> {
    const output = ending.type === 'released' && ending.output !== null ? (decode(ending.output) as Output) : undefined;
    if (output?.type === 'failed') {
      // A deferred constraint tells of rows, like any other answer.
      await this.#fence();
      return errorOf(output);
    }
    this.#cleanUp();
    if (this.remainingMs < 0) return timedOut();
    return ending.type === 'aborted' ? errorOf(ending) : conflict('One of its shards did not vote in time');
  }

  /** Each shard confirms that the transaction kept its locks until now, and that it has not been replaced. */
  async #fence(): Promise<void> {
    const shard = this.anyShard;
    if (shard === undefined) return;
    const result = await this.#client.first(this.#toAll(this.#endBody()), ({ type }) => type !== 'released');
    if (result.type === 'released') return;
    this.#cleanUp();
    throw this.#whyNot(result, shard);
  }

  #cleanUp(): void {
    const expiresMs = this.#client.clock.nowMs() + CLEAN_UP_MS;
    for (const shard of this.#parts.keys()) {
      this.#client.links.ask({ shard, body: this.#endBody(), deadlineMs: expiresMs, expiresMs, done: () => {} });
    }
  }

  #endBody(): Body {
    return { type: 'end', client: this.#attempt.lane, sequence: this.#sequence, stampMs: 0 };
  }

  #toAll(body: Body): Omit<Question, 'done'>[] {
    const { deadlineMs } = this.#attempt;
    const expiresMs = Math.max(deadlineMs, this.#client.clock.nowMs()) + GRACE_MS;
    return [...this.#parts.values()].map(({ shard, host }) => ({ shard, body, deadlineMs, expiresMs, pinned: host }));
  }

  #whyNot(result: Result, shard: number): SprintError {
    if (result.type === 'aborted') return errorOf(result);
    if (result.type === 'expired') return this.#client.unanswered(shard);
    return conflict('One of its shards moved or went out of reach');
  }
}
