// What all transactions of one Database share: the links to the shards, sequence numbers, ages, and
// the way to learn how a transaction ended when its answer did not come.

import type { Participant } from '../../log-service/log-service.js';
import type { Ending, Failure, RequestId } from '../../protocol/shard-messages.js';
import { decode } from '../../runtime/codec.js';
import type { NodeId } from '../../runtime/network.js';
import type { ClientRuntime, Clock } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { Directory } from './directory.js';
import { type Exchange, type LinkEvents, type Question, type Result, SETTLE_MS, ShardLinks } from './shard-links.js';
import { WaitingRoom } from './queue-budget.js';

/** Past a deadline, how long the shard's own word on it is awaited. */
export const GRACE_MS = 250;

export interface Watcher {
  wounded(): void;
  voted(participants: Participant[]): void;
  lapsed(shard: number, ticket: number): void;
  /** The Database has failed or closed. */
  failed(error: SprintError): void;
}

export class ClusterClient {
  readonly clock: Clock;
  readonly shards: number;
  readonly links: ShardLinks;
  readonly directory: Directory;
  readonly waitingRoom = new WaitingRoom();
  /** The open transactions, by sequence. */
  readonly watchers = new Map<number, Watcher>();
  #failure: SprintError | undefined;
  #sequence = 0;
  #ageMs = 0;

  constructor(runtime: ClientRuntime, shards: number, coordinators: () => readonly NodeId[]) {
    this.clock = runtime.clock;
    this.shards = shards;
    this.directory = new Directory(runtime, coordinators, (status) => this.links.learn(status));
    const events: LinkEvents = {
      wounded: (sequence) => this.watchers.get(sequence)?.wounded(),
      voted: (sequence, participants) => this.watchers.get(sequence)?.voted(participants),
      lapsed: (sequence, shard, ticket) => this.watchers.get(sequence)?.lapsed(shard, ticket),
      lookUp: () => this.directory.poll(),
    };
    this.links = new ShardLinks(runtime, shards, this.waitingRoom, events);
  }

  get failure(): SprintError | undefined {
    return this.#failure;
  }

  nextSequence(): number {
    return ++this.#sequence;
  }

  nextAgeMs(): number {
    this.#ageMs = Math.max(this.links.stampMs(), this.#ageMs + 0.001);
    return this.#ageMs;
  }

  /** Asks several shards, and gives the first result that `decisive` accepts, or else the last. */
  first(questions: readonly Omit<Question, 'done'>[], decisive: (result: Result) => boolean): Promise<Result> {
    return new Promise((resolve) => {
      const exchanges: (Exchange | undefined)[] = [];
      let open = questions.length;
      const done = (result: Result): void => {
        if (open === 0 || (--open > 0 && !decisive(result))) return;
        open = 0;
        resolve(result);
        for (const exchange of exchanges) this.links.withdraw(exchange);
      };
      for (const question of questions) if (open > 0) exchanges.push(this.links.ask({ ...question, done }));
    });
  }

  /**
   * Brings a transaction whose commit was sent to an end, and tells which. Any participant can say, unless the
   * caller `needsOutput`: only the shard that ran the last turn has that.
   */
  async settle(id: RequestId, shards: readonly number[], deadlineMs: number, needsOutput = false): Promise<Ending> {
    const suffices = (result: Result): result is Ending =>
      isEnding(result) && !(needsOutput && result.type === 'committed' && result.output === null);
    const expiresMs = Math.max(deadlineMs, this.clock.nowMs() + SETTLE_MS);
    const { client, sequence, stampMs } = id;
    const result = await this.first(
      shards.map((shard) => ({ shard, body: { type: 'end', client, sequence, stampMs }, deadlineMs, expiresMs })),
      suffices,
    );
    if (suffices(result)) return result;
    const transactionId = [client, sequence, stampMs, shards.join('+')].join(':');
    const message =
      result.type === 'forgotten'
        ? 'The transaction may have committed: its shard no longer remembers. Check the data.'
        : `The transaction may have committed: ${this.#failure?.message ?? 'the cluster stayed out of reach.'} Ask db.outcome(error.transactionId).`;
    throw new SprintError('OUTCOME_UNKNOWN', message, { transactionId });
  }

  async outcome(transactionId: string, deadlineMs: number): Promise<Ending> {
    const [, client, sequence, stampMs, list] =
      /^([\w-]{1,100}):(\d{1,15}):([1-9]\d{0,14}):([\d+]+)$/.exec(transactionId) ?? [];
    const shards = list?.split('+').map(Number) ?? [];
    if (client === undefined || shards.some((shard) => shard >= this.shards)) {
      throw new SprintError(
        'MISUSE',
        'db.outcome takes the transactionId of an OUTCOME_UNKNOWN error of this database.',
      );
    }
    return this.settle({ client, sequence: Number(sequence), stampMs: Number(stampMs) }, shards, deadlineMs);
  }

  /** Why a request that cannot have committed got no answer. */
  unanswered(shard: number): SprintError {
    if (this.#failure !== undefined) return this.#failure;
    if (this.links.isReachable(shard)) {
      return new SprintError('TIMEOUT', `Shard ${shard} did not answer before the deadline. Raise timeoutMs.`);
    }
    return new SprintError(
      'UNAVAILABLE',
      `No node served shard ${shard} before the deadline. Check "sprintdb status".`,
    );
  }

  /** Everything under way fails with this error, unless it may have committed. */
  close(error: SprintError): void {
    this.#failure ??= error;
    for (const watcher of [...this.watchers.values()]) watcher.failed(error);
    this.directory.close(error);
    this.links.close();
  }
}

export function isEnding(result: Result): result is Ending {
  return result.type === 'committed' || result.type === 'released' || result.type === 'aborted';
}

export function errorOf({ code, message, cause }: Failure): SprintError {
  if (cause === undefined) return new SprintError(code, message);
  return new SprintError(code, message, {
    cause: Object.fromEntries(cause.map(([key, value]) => [key, decode(value)])),
  });
}

export function timedOut(): SprintError {
  return new SprintError('TIMEOUT', 'The deadline passed, and the transaction was rolled back. Raise timeoutMs.');
}
