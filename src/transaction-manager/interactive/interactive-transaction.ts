// One attempt at a transaction that holds locks: its turns with each shard, and its termination.
// Its commit request leaves only when every turn is answered, or travels with the one turn that is left. So no shard
// votes before the transaction holds all its locks (rule 4).

import type { Participant } from '../../log-service/log-service.js';
import type { Body, BodyOf, Commit, Ending, Output, Step, StepResult } from '../../protocol/shard-messages.js';
import { decode } from '../../runtime/codec.js';
import type { Cancel } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { type ClusterClient, errorOf, GRACE_MS, isEnding, timedOut, type Watcher } from '../requests/cluster-client.js';
import type { Exchange, Host, Question, Result } from '../requests/shard-links.js';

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
  /** Whether the commit may travel with the last turn. */
  readonly commitsEarly: boolean;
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
  /** The shard may refuse the commit with an error, which only a request from this client would hear. */
  mayRefuse: boolean;
  exchange: Exchange | undefined;
}

/** Its last turn is on its way with the commit. That shard may vote at any moment, so only it can still give up. */
interface LastTurn {
  readonly kind: 'last-turn';
  readonly part: Part;
  readonly body: Body;
  wounded: boolean;
  relayed: boolean;
}

type State =
  | { readonly kind: 'running' }
  | LastTurn
  /** Its commit or its last fence is on its way. */
  | { readonly kind: 'ending' }
  /** Its last turn has ended it. */
  | { readonly kind: 'committed' }
  /** It was rolled back, unless the error is OUTCOME_UNKNOWN. */
  | { readonly kind: 'failed'; readonly error: SprintError };

const WOUNDED = 'An older transaction needed the same rows, or one that wrote before this one has aborted';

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

  /** Why it has ended from outside. Whatever it has read is void. */
  get error(): SprintError | undefined {
    return this.#state.kind === 'failed' ? this.#state.error : undefined;
  }

  get writes(): boolean {
    return this.#writes;
  }

  /** For work that any shard can do: one that it has already reached, or else one within reach. */
  get anyShard(): number {
    return this.#parts.keys().next().value ?? this.#client.links.reachableShard();
  }

  /** One turn at a time for each shard. */
  turn(shard: number, groups: Step[][], catalog: number | null): Promise<readonly Output[]> {
    if (this.remainingMs < 0) this.abort(timedOut());
    if (this.#state.kind !== 'running') return Promise.reject(this.error ?? timedOut());
    const part = this.#partOn(shard);
    return new Promise((resolve, reject) => {
      this.#ask(part, this.#nextTurn(part, groups, catalog, undefined), (result, host) => {
        part.exchange = undefined;
        if (result.type !== 'executed') this.abort(this.#whyNot(result, shard));
        if (result.type !== 'executed' || this.#state.kind !== 'running') return reject(this.error);
        part.host = host;
        this.#onExecuted(part, result);
        resolve(result.outputs);
      });
    });
  }

  /**
   * A turn that no other is beside or behind. If all its steps succeed, the shard may commit the transaction before it
   * answers. Either way the caller goes on to `commit` or `release`, as after any turn.
   */
  async lastTurn(shard: number, groups: Step[][], catalog: number | null): Promise<readonly Output[]> {
    // The turn is pinned, since a copy that followed the shard would vote a second time under the same name.
    const host = this.#parts.get(shard)?.host ?? this.#client.links.hostOf(shard);
    if (host === undefined || !this.#mayCommitAt(shard)) return this.turn(shard, groups, catalog);
    const part = this.#partOn(shard);
    part.host = host;
    const body = this.#nextTurn(part, groups, catalog, { participants: this.#participants(), writes: this.#writes });
    const state: LastTurn = { kind: 'last-turn', part, body, wounded: false, relayed: false };
    this.#state = state;
    this.#stopTimer();
    const result = await new Promise<Result>((done) => this.#ask(part, body, done));
    part.exchange = undefined;
    // Nothing was sent, so nothing can have committed.
    const unsent = body.stampMs === 0;
    if (result.type === 'executed' || unsent) {
      this.#state = { kind: 'running' };
      if (state.wounded) this.abort(conflict(WOUNDED));
      else if (result.type !== 'executed') this.abort(this.#whyNot(result, shard));
      if (result.type !== 'executed' || state.wounded) throw this.error;
      this.#onExecuted(part, result);
      return result.outputs;
    }
    const results = await this.#concludeLastTurn(body, result);
    let start = 0;
    return groups.map(({ length }) => {
      start += length;
      return { type: 'results', results: results.slice(start - length, start) };
    });
  }

  /** After the last turn is answered. */
  async commit(): Promise<void> {
    if (this.#state.kind === 'committed') return;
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
    this.#state = { kind: 'failed', error };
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
    this.#client.clock.after(WOUND_GRACE_MS, () => {
      const state = this.#state;
      if (state.kind !== 'last-turn') return this.abort(conflict(WOUNDED));
      state.wounded = true;
      // The shard knows nothing of a turn that has yet to be sent.
      if (state.body.stampMs === 0) return this.#client.links.withdraw(state.part.exchange);
      const { client, sequence } = state.body;
      for (const shard of this.#parts.keys()) this.#client.links.tell(shard, { type: 'wounded', client, sequence });
    });
  }

  /** The shard of the last turn has asked the others to vote, perhaps in vain. */
  voted(participants: Participant[]): void {
    const state = this.#state;
    if (state.kind !== 'last-turn' || state.relayed) return;
    state.relayed = true;
    const { client, sequence, stampMs } = state.body;
    const toAll = this.#toAll({ type: 'commit', client, sequence, stampMs, participants });
    const others = toAll.filter(({ shard }) => shard !== state.part.shard);
    void this.#client
      .first(others, () => true)
      .then(({ type }) => type !== 'committed' && this.#client.links.withdraw(state.part.exchange));
  }

  failed(error: SprintError): void {
    this.abort(error);
  }

  lapsed(shard: number, ticket: number): void {
    const part = this.#parts.get(shard);
    if (part?.ticket === ticket) part.ticket = null;
  }

  #partOn(shard: number): Part {
    let part = this.#parts.get(shard);
    if (part === undefined) {
      part = { shard, host: undefined, turns: 0, ticket: null, mayRefuse: false, exchange: undefined };
      this.#parts.set(shard, part);
    }
    return part;
  }

  #nextTurn(part: Part, groups: Step[][], catalog: number | null, commit: Commit | undefined): BodyOf<'execute'> {
    const { lane, ageMs, readOnly, state } = this.#attempt;
    return {
      type: 'execute',
      client: lane,
      sequence: this.#sequence,
      stampMs: 0,
      ageMs,
      catalog,
      foreignKeys: state.foreignKeys,
      turn: part.turns++,
      groups,
      reserve: !readOnly && this.#client.shards > 1,
      commit,
    };
  }

  #ask(part: Part, body: Body, done: Question['done']): void {
    const { deadlineMs } = this.#attempt;
    const expiresMs = deadlineMs + GRACE_MS;
    part.exchange = this.#client.links.ask({ shard: part.shard, body, deadlineMs, expiresMs, pinned: part.host, done });
  }

  #onExecuted(part: Part, { ticket, mayRefuse, writes }: Extract<Result, { type: 'executed' }>): void {
    part.ticket = ticket;
    part.mayRefuse = mayRefuse;
    this.#writes ||= writes;
  }

  #mayCommitAt(last: number): boolean {
    if (this.#state.kind !== 'running' || !this.#attempt.commitsEarly || this.remainingMs < 0) return false;
    for (const { shard, exchange, ticket, mayRefuse } of this.#parts.values()) {
      if (shard !== last && (exchange !== undefined || ticket === null || mayRefuse)) return false;
    }
    return true;
  }

  /** Gives the results of the last turn's steps, once it is known to have ended the transaction well. */
  async #concludeLastTurn(body: Body, result: Result): Promise<readonly StepResult[]> {
    this.#client.watchers.delete(this.#sequence);
    let outcomeKnown = false;
    try {
      const shards = [...this.#parts.keys()];
      const ending = isEnding(result)
        ? result
        : await this.#client.settle(body, shards, this.#attempt.deadlineMs, true);
      outcomeKnown = true;
      const output =
        ending.type === 'aborted' || ending.output === null ? undefined : (decode(ending.output) as Output);
      if (output?.type !== 'results') {
        this.#cleanUp();
        if (this.remainingMs < 0) throw timedOut();
        throw result.type === 'aborted' ? errorOf(result) : conflict('One of its shards did not vote in time');
      }
      this.#writes ||= ending.type === 'committed';
      this.#state = { kind: 'committed' };
      return output.results;
    } catch (error) {
      if (error instanceof SprintError) this.#state = { kind: 'failed', error };
      throw error;
    } finally {
      this.#attempt.ended(outcomeKnown);
    }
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
    if (this.#state.kind === 'failed') throw this.#state.error;
    this.#state = { kind: 'ending' };
    this.#client.watchers.delete(this.#sequence);
    this.#stopTimer();
  }

  async #terminate(): Promise<Ending> {
    const id = { client: this.#attempt.lane, sequence: this.#sequence, stampMs: this.#client.links.stampMs() };
    const participants = this.#participants();
    const result = await this.#client.first(this.#toAll({ type: 'commit', ...id, participants }), () => true);
    if (isEnding(result)) return result;
    return this.#client.settle(id, [...this.#parts.keys()], this.#attempt.deadlineMs);
  }

  #participants(): Participant[] {
    return Array.from(this.#parts.values(), ({ shard, host, ticket }) => ({
      shard,
      node: host?.node ?? '',
      incarnation: host?.incarnation ?? 0,
      ticket: ticket ?? 0,
    }));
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
    const [shard] = this.#parts.keys();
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
