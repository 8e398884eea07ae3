// The state that all transactions of one Database share: the links to the shards, the directory client, and the
// counters for sequence numbers and ages. It also finds out how a transaction ended when the answer to its commit did
// not arrive.

import type { Participant } from '../../log-service/log-service.js';
import { isServed } from '../../protocol/directory-messages.js';
import type { Ending, RequestId } from '../../protocol/shard-messages.js';
import { cancelled, onAbort } from '../../runtime/abort.js';
import type { NodeId } from '../../runtime/network.js';
import type { ClientRuntime, Clock } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { CutClient } from './cut-client.js';
import { Directory } from './directory.js';
import { Inspections } from './inspections.js';
import { QueueBudget } from './queue-budget.js';
import {
  OUTCOME_WAIT_MS,
  type PendingRequest,
  type RequestOptions,
  type RequestResult,
  type ShardEvents,
  ShardLinks,
} from './shard-links.js';

/** How long after a deadline the client waits for the shard's own answer, which tells more than silence does. */
export const GRACE_MS = 250;

/** An interactive transaction, as the receiver of the notices that shards send about it. */
export interface TransactionListener {
  /** An older transaction wants this one's locks, or this one has already lost them. */
  wounded(): void;
  /** A shard has rolled the transaction back, because somebody cancelled it. */
  cancelled(): void;
  /** The shard of the last round trip has voted, and is still waiting for the other participants' votes. */
  voted(participants: Participant[]): void;
  /** The log instance that the shard had reserved for this transaction's vote is no longer available. */
  reservationExpired(shard: number, ticket: number): void;
  /** The Database has failed or closed. */
  failed(error: SprintError): void;
}

interface OutcomeOptions {
  readonly needsOutput?: boolean;
  readonly withdrawn?: boolean;
  /** Only for `db.outcome`. The call that sent a commit has to wait for its outcome, even if it is cancelled. */
  readonly signal?: AbortSignal | undefined;
}

export class ClusterClient {
  readonly clock: Clock;

  readonly links: ShardLinks;
  readonly directory: Directory;
  readonly cuts: CutClient;
  readonly inspections: Inspections;
  readonly queueBudget = new QueueBudget();
  /** The interactive transactions in progress, by sequence number. */
  readonly listeners = new Map<number, TransactionListener>();
  /** Each ends one pause early. */
  readonly #pauses = new Set<() => void>();
  #failure: SprintError | undefined;
  #sequence = 0;
  #ageMs = 0;

  constructor(runtime: ClientRuntime, shards: number, coordinators: () => readonly NodeId[]) {
    this.clock = runtime.clock;

    this.directory = new Directory(runtime, coordinators, (status) => this.links.applyStatus(status));
    this.cuts = new CutClient(runtime);
    this.inspections = new Inspections(runtime, coordinators);
    const events: ShardEvents = {
      cancelled: (sequence) => this.listeners.get(sequence)?.cancelled(),
      wounded: (sequence) => this.listeners.get(sequence)?.wounded(),
      voted: (sequence, participants) => this.listeners.get(sequence)?.voted(participants),
      reservationExpired: (sequence, shard, ticket) => this.listeners.get(sequence)?.reservationExpired(shard, ticket),
      lookUp: () => this.directory.poll(),
    };
    this.links = new ShardLinks(runtime, shards, this.queueBudget, events);
  }

  get failure(): SprintError | undefined {
    return this.#failure;
  }

  nextSequence(): number {
    return ++this.#sequence;
  }

  /** The start time of a new transaction, which decides lock conflicts. It increases strictly within a Database. */
  nextAgeMs(): number {
    this.#ageMs = Math.max(this.links.stampMs(), this.#ageMs + 0.001);
    return this.#ageMs;
  }

  /**
   * Sends all the requests. Returns the first result that `decisive` accepts and cancels the rest. If it accepts none,
   * returns the last result. The signal interrupts them all.
   */
  askAll(
    requests: readonly Omit<RequestOptions, 'done'>[],
    decisive: (result: RequestResult) => boolean,
    signal?: AbortSignal,
  ): Promise<RequestResult> {
    return new Promise((resolve) => {
      const started: (PendingRequest | undefined)[] = [];
      let open = requests.length;
      const stopListening = onAbort(signal, () => {
        for (const pending of started) this.links.cancel(pending);
      });
      const done = (result: RequestResult): void => {
        if (open === 0 || (--open > 0 && !decisive(result))) return;
        open = 0;
        stopListening();
        resolve(result);
        for (const pending of started) this.links.cancel(pending);
      };
      for (const options of requests) if (open > 0) started.push(this.links.ask({ ...options, done }));
    });
  }

  /**
   * Forces a transaction whose commit was sent to an outcome, and returns that outcome. Throws OUTCOME_UNKNOWN if no
   * shard can tell in time. Any participant's answer will do, unless the caller `needsOutput`: only the shard that ran
   * the last round trip has its results. `withdrawn` is only for the sender of a one-shot request that is no longer
   * pending.
   */
  async resolveOutcome(
    id: RequestId,
    shards: readonly number[],
    deadlineMs: number,
    { needsOutput = false, withdrawn = false, signal }: OutcomeOptions = {},
  ): Promise<Ending> {
    const suffices = (result: RequestResult): result is Ending =>
      isEnding(result) && !(needsOutput && result.type === 'committed' && result.output === null);
    const expiresMs = Math.max(deadlineMs, this.clock.nowMs() + OUTCOME_WAIT_MS);
    const { client, sequence, stampMs } = id;
    const result = await this.askAll(
      shards.map((shard) => ({
        shard,
        body: { type: 'end', client, sequence, stampMs, withdrawn },
        deadlineMs,
        expiresMs,
      })),
      suffices,
      signal,
    );
    if (suffices(result)) return result;
    if (signal?.aborted) throw cancelled(signal, 'has not found the outcome. The transaction may have committed');
    const transactionId = [client, sequence, stampMs, shards.join('+')].join(':');
    const message =
      result.type === 'forgotten'
        ? 'The transaction may have committed: its shard no longer remembers. Check the data.'
        : `The transaction may have committed: ${this.#failure?.message ?? 'the cluster stayed out of reach.'} Ask db.outcome(error.transactionId).`;
    throw new SprintError('OUTCOME_UNKNOWN', message, { transactionId });
  }

  /** Resolves the transaction that an OUTCOME_UNKNOWN error named. */
  async outcome(transactionId: string, deadlineMs: number, signal?: AbortSignal): Promise<Ending> {
    const [, client, sequence, stampMs, list] =
      /^([\w-]{1,100}):(\d{1,15}):([1-9]\d{0,14}):([\d+]+)$/.exec(transactionId) ?? [];
    const shards = list?.split('+').map(Number) ?? [];
    const areKnown = (): boolean => shards.every((shard) => shard < this.links.count);
    if (!areKnown()) await this.directory.status(Math.ceil(deadlineMs - this.clock.nowMs()), isServed);
    if (client === undefined || !areKnown()) {
      throw new SprintError(
        'MISUSE',
        'db.outcome takes the transactionId of an OUTCOME_UNKNOWN error of this database.',
      );
    }
    return this.resolveOutcome({ client, sequence: Number(sequence), stampMs: Number(stampMs) }, shards, deadlineMs, {
      signal,
    });
  }

  /** The error for a request that got no answer and cannot have committed. */
  unansweredError(shard: number): SprintError {
    if (this.#failure !== undefined) return this.#failure;
    if (this.links.isReachable(shard)) {
      return new SprintError('TIMEOUT', `Shard ${shard} did not answer before the deadline. Raise timeoutMs.`);
    }
    return new SprintError(
      'UNAVAILABLE',
      `No node served shard ${shard} before the deadline. Check "sprintdb status".`,
    );
  }

  /** Resolves early if the client closes, since its clock may then stop. */
  pause(durationMs: number): Promise<void> {
    return new Promise((resolve) => {
      if (this.#failure !== undefined) return resolve();
      const end = (): void => {
        cancel();
        this.#pauses.delete(end);
        resolve();
      };
      const cancel = this.clock.after(durationMs, end);
      this.#pauses.add(end);
    });
  }

  /** Fails all work in progress with this error. A transaction that may have committed gets OUTCOME_UNKNOWN instead. */
  close(error: SprintError): void {
    this.#failure ??= error;
    for (const listener of [...this.listeners.values()]) listener.failed(error);
    for (const end of this.#pauses) end();
    this.directory.close(error);
    this.cuts.close();
    this.inspections.close();
    this.links.close();
  }
}

export function isEnding(result: RequestResult): result is Ending {
  return result.type === 'committed' || result.type === 'released' || result.type === 'aborted';
}
