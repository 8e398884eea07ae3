// Ends transactions on a shard, and decides when their answers may be sent.
//
// - A commit is acknowledged once the log has recorded it (rule 1).
// - Any other answer that reveals what was read waits for a read fence (rule 5): a quorum's confirmation that this
//   incarnation has not been replaced, and that its earlier single-shard votes have committed.
//
// Both also wait for the released votes whose writes the transaction may have seen (rule 4).

import type { Incarnation, Outcome, Participant } from '../log-service/log-service.js';
import {
  type Answer,
  type Commit,
  type Ending,
  type Failure,
  type GroupOutput,
  rolledBack,
  type StepResult,
  shardService,
} from '../protocol/shard-messages.js';
import { encode } from '../runtime/codec.js';
import { isBytes } from '../runtime/realm.js';
import type { Runtime } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import { NO_ROOM_FOR_RESULT, UNDONE } from './failures.js';
import type { LockManager } from './locks/lock-manager.js';
import type { CallOrder } from './ordered/call-order.js';
import { encodeUpdate, type Replica } from './replica.js';
import type { ShardTransaction, State, Voted } from './shard-transaction.js';
import type { ReleasedVote, Speculation } from './speculation.js';
import { failed } from './step-runner.js';
import type { LocalTransaction } from './storage/local-transaction.js';

const ANSWERING: State = { kind: 'answering' };

export interface TerminationParts {
  readonly replica: Replica;
  readonly log: Incarnation;
  readonly locks: LockManager<ShardTransaction>;
  readonly speculation: Speculation<ShardTransaction>;
  readonly order: CallOrder | undefined;
  /** Sends the last answer and forgets the transaction. */
  finish(transaction: ShardTransaction, answer: Answer): void;
  /** Starts over one-shot transactions that were undone, and wakes any that waited for the locks of those undone. */
  rerun(transactions: readonly ShardTransaction[]): void;
}

/** The contents of the update that a commit vote logs. */
interface Result {
  readonly output: Uint8Array | null;
  readonly changes: Uint8Array | undefined;
}

export class Termination {
  readonly #runtime: Runtime;
  readonly #replica: Replica;
  readonly #log: Incarnation;
  readonly #locks: LockManager<ShardTransaction>;
  readonly #speculation: Speculation<ShardTransaction>;
  readonly #order: CallOrder | undefined;
  readonly #finish: TerminationParts['finish'];
  readonly #rerun: TerminationParts['rerun'];
  #votesCast = 0;

  constructor(runtime: Runtime, parts: TerminationParts) {
    this.#runtime = runtime;
    this.#replica = parts.replica;
    this.#log = parts.log;
    this.#locks = parts.locks;
    this.#speculation = parts.speculation;
    this.#order = parts.order;
    this.#finish = parts.finish;
    this.#rerun = parts.rerun;
  }

  /** How many commit votes the incarnation has cast. */
  get votesCast(): number {
    return this.#votesCast;
  }

  /** Whether a vote that comes with the last round trip frees its row locks at once, given these participants. */
  releasesAtVote(participants: readonly Participant[]): boolean {
    return participants.length === 1 || this.#log.enforcesDependencies;
  }

  /** Ends a one-shot transaction that has run. Its writes are committed if `keep` is set, and otherwise undone. */
  completeOneShot(transaction: ShardTransaction, local: LocalTransaction, output: GroupOutput, keep: boolean): void {
    if (!transaction.readOnly && !this.#replica.requests.hasRoomFor(transaction, output)) {
      local.abort();
      this.answerFenced(transaction, this.bar(transaction, NO_ROOM_FOR_RESULT));
      return;
    }
    const sealed = keep && !transaction.readOnly ? seal(local) : undefined;
    if (isBytes(sealed)) {
      this.#commitSingleShard(transaction, local, { output: encode(output), changes: sealed });
      return;
    }
    local.abort();
    if (!transaction.readOnly) {
      this.#speculation.observe(transaction);
      this.#endUnchanged(transaction, sealed === undefined ? output : failed(sealed));
      return;
    }
    this.#releaseLocks(transaction);
    const finish = (): void => this.#finish(transaction, { type: 'read', output });
    if (this.#log.isFenced && !this.#speculation.isActive) return finish();
    // A timeout reveals no row. If it waited for a fence past its deadline, the log would be blamed for the delay.
    if (output.type === 'failed' && output.code === 'TIMEOUT') return finish();
    this.#speculation.observe(transaction);
    this.fenceReads(transaction, finish);
  }

  /** Votes commit for an interactive transaction, which by now holds all its locks on all shards (rule 4). */
  commit(transaction: ShardTransaction, local: LocalTransaction, participants: Participant[]): void {
    const sealed = seal(local);
    if (sealed instanceof SprintError) {
      this.#undo(transaction);
      this.#endUnchanged(transaction, failed(sealed));
    } else if (participants.length === 1) {
      this.#log.release(transaction.name);
      this.#commitSingleShard(transaction, local, { output: null, changes: sealed });
    } else {
      this.#voteHoldingLocks(transaction, local, voted(participants, false, local), { output: null, changes: sealed });
    }
  }

  /**
   * Ends a transaction whose last round trip has just run, and asks the other participants to vote. The transaction
   * holds all its locks on all shards by now (rule 4). Returns false, having changed nothing, if the client has to end
   * the transaction instead.
   */
  commitLastRoundTrip(
    transaction: ShardTransaction,
    local: LocalTransaction,
    commit: Commit,
    results: readonly StepResult[],
  ): boolean {
    const { writes } = commit;
    // Every answer of this shard waits for a released vote, so no other log group may be needed to abort it.
    const participants = this.#log.arrange?.(commit.participants) ?? commit.participants;
    const changes = seal(local);
    const output: GroupOutput = { type: 'results', results };
    if (changes instanceof SprintError || !this.#replica.requests.hasRoomFor(transaction, output)) return false;
    this.#speculation.observe(transaction);
    if (participants.length === 1) {
      this.#log.release(transaction.name);
      if (changes === undefined) {
        local.abort();
        this.#endUnchanged(transaction, output);
      } else {
        this.#commitSingleShard(transaction, local, { output: encode(output), changes });
      }
      return true;
    }
    // A transaction that only reads needs a fence on each shard, and no vote.
    if (changes === undefined && !writes) return false;
    const result = { output: encode(output), changes };
    if (this.releasesAtVote(participants) && !local.exclusive) {
      this.#voteAndRelease(transaction, local, voted(participants, true, undefined), result);
    } else {
      this.#voteHoldingLocks(transaction, local, voted(participants, true, local), result);
    }
    this.#askForVotes(transaction, participants);
    return true;
  }

  /** Rolls back an interactive transaction because its client asked for that. */
  rollBack(transaction: ShardTransaction): void {
    this.#undo(transaction);
    this.#endUnchanged(transaction, undefined);
  }

  /**
   * Rolls back a transaction that cannot commit, and answers at once. The answer reveals no row, so it needs no fence.
   */
  abort(transaction: ShardTransaction, { code, message }: Failure): void {
    this.#finish(transaction, this.bar(transaction, { code, message }));
  }

  /** Rolls the transaction back, and neither records nor answers anything. */
  discard(transaction: ShardTransaction): void {
    this.#undo(transaction);
    this.#releaseLocks(transaction);
    this.#speculation.forget(transaction);
  }

  /** Rolls the transaction back and records that, so that this incarnation never commits it. Sends no answer. */
  bar(transaction: ShardTransaction, failure: Failure): Ending {
    const ending: Ending = { type: 'aborted', ...failure };
    this.discard(transaction);
    if (!transaction.readOnly) this.#record(transaction, ending);
    this.#runtime.meter.count('aborts', 1, failure.code);
    return ending;
  }

  /**
   * Answers after a fence, since a replaced resource manager may still be running, and must not reveal its old state.
   */
  answerFenced(transaction: ShardTransaction, answer: Answer): void {
    this.fence(() => this.#finish(transaction, answer));
  }

  fence(done: () => void): void {
    this.#log.fence(done);
  }

  /**
   * Calls `done` once all that the transaction may have seen has committed (rule 5). The fence covers the single-shard
   * votes, and the transaction's dependency covers the others.
   */
  fenceReads(transaction: ShardTransaction, done: () => void): void {
    this.fence(this.#speculation.onceCommitted(transaction, done));
  }

  /**
   * Commits in SQLite and frees the locks without waiting for the log. The vote can fail in only two ways: its
   * dependency aborts, which undoes it, or the shard has been replaced, and then no later vote counts either.
   */
  #commitSingleShard(transaction: ShardTransaction, local: LocalTransaction, result: Result): void {
    const speculation = this.#speculation;
    const update = this.#updateOf(transaction, result);
    speculation.expose(transaction, local);
    this.#releaseLocks(transaction);
    const recorded = speculation.onceCommitted(transaction, () => this.#committed(transaction, result.output));
    this.#votesCast++;
    this.#log.voteSingleShard(update, recorded, speculation.dependencyOf(transaction));
  }

  #voteHoldingLocks(transaction: ShardTransaction, local: LocalTransaction, state: Voted, result: Result): void {
    this.#vote(transaction, state, result, (outcome) => {
      if (outcome === 'commit') {
        local.commit();
        this.#releaseLocks(transaction);
        this.#committed(transaction, result.output, state);
      } else {
        local.abort();
        this.#runtime.meter.count('aborts', 1, 'CONFLICT');
        this.#endUnchanged(transaction, undefined);
        this.#rerun([]);
      }
    });
  }

  #voteAndRelease(transaction: ShardTransaction, local: LocalTransaction, state: Voted, result: Result): void {
    this.#vote(transaction, state, result, (outcome) => {
      if (outcome === 'abort') return this.#undoReleasedVote(vote);
      this.#releaseLocks(transaction);
      this.#speculation.commit(vote);
      this.#committed(transaction, result.output, state);
    });
    const vote = this.#speculation.release(transaction, transaction.name, local);
    this.#locks.releaseRows(transaction);
    this.#runtime.meter.count('released_votes');
  }

  #vote(transaction: ShardTransaction, state: Voted, result: Result, decided: (outcome: Outcome) => void): void {
    const update = this.#updateOf(transaction, result);
    // If the dependency aborts first, the transaction has been undone by the time that the log reports its outcome.
    const unlessUndone = (outcome: Outcome): void => {
      if (transaction.state === state) decided(outcome);
    };
    transaction.state = state;
    this.#order?.leave(transaction);
    const dependency = this.#speculation.dependencyOf(transaction);
    this.#votesCast++;
    this.#log.vote(transaction.name, state.participants, update, unlessUndone, dependency);
  }

  #askForVotes({ client, sequence, stampMs }: ShardTransaction, participants: Participant[]): void {
    const voter = this.#replica.shard;
    const body = { type: 'commit', client, sequence, stampMs, participants } as const;
    for (const { shard, node, incarnation } of participants) {
      if (shard === voter) continue;
      this.#runtime.network.send(node, shardService(shard), { type: 'vote', voter, incarnation, body });
    }
  }

  /** Undoes an aborted released vote. The log counts no vote that depends on it, so its dependents can start over. */
  #undoReleasedVote(vote: ReleasedVote<ShardTransaction>): void {
    const undone = this.#speculation.abort(vote, (dependent) => this.#undo(dependent));
    this.#runtime.meter.count('undone_transactions', undone.length);
    for (const transaction of undone) if (transaction.run === undefined) this.abort(transaction, UNDONE);
    this.#rerun(undone.filter(({ run }) => run !== undefined));
  }

  #updateOf(transaction: ShardTransaction, { output, changes }: Result): Uint8Array {
    return encodeUpdate(transaction, this.#runtime.clock.wallMs(), output, changes);
  }

  #committed(transaction: ShardTransaction, output: Uint8Array | null, vote?: Voted): void {
    const ending: Ending = { type: 'committed', output };
    this.#record(transaction, ending);
    this.#runtime.meter.count('commits');
    // Only the lowest participant counts the transaction, so that the sum over all nodes has it once.
    if (!vote?.participants.some(({ shard }) => shard < this.#replica.shard)) this.#runtime.meter.count('transactions');
    this.#runtime.meter.observe('transaction_ms', this.#runtime.clock.nowMs() - transaction.startedMs);
    this.#finish(transaction, ending);
  }

  /**
   * Ends a transaction that changed nothing. The ending is recorded only after the fence, because until then the writes
   * that the transaction read may yet be undone.
   */
  #endUnchanged(transaction: ShardTransaction, output: GroupOutput | undefined): void {
    const ending: Ending = { type: 'released', output: output === undefined ? null : encode(output) };
    if (output?.type === 'failed') this.#runtime.meter.count('aborts', 1, output.code);
    this.#releaseLocks(transaction);
    this.fenceReads(transaction, () => {
      this.#record(transaction, ending);
      this.#finish(transaction, ending);
    });
  }

  /** Rolls back the local transaction, if the transaction's locks still protect one. */
  #undo({ name, state }: ShardTransaction): void {
    if (state.kind === 'voted') state.locked?.abort();
    if (state.kind !== 'interactive') return;
    state.local.abort();
    this.#log.release(name);
  }

  #releaseLocks(transaction: ShardTransaction): void {
    transaction.state = ANSWERING;
    this.#locks.release(transaction);
    this.#order?.leave(transaction);
  }

  #record(transaction: ShardTransaction, ending: Ending): void {
    this.#replica.requests.record(transaction, ending, this.#runtime.clock.wallMs());
  }
}

function voted(participants: Participant[], first: boolean, locked: LocalTransaction | undefined): Voted {
  return { kind: 'voted', participants, first, locked, ticks: 0, quietTicks: 0 };
}

function seal(local: LocalTransaction): Uint8Array | undefined | SprintError {
  if (local.rolledBack) return rolledBack();
  try {
    return local.seal();
  } catch (error) {
    if (error instanceof SprintError) return error;
    throw error;
  }
}
