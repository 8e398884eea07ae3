// The ways in which a transaction ends on a shard, and when its answer may leave: a commit once the log
// has decided it (rule 1), and anything else that tells of what was read once it is fenced (rule 5).
// Either also waits for the released votes that the transaction may have seen (rule 4).

import type { Incarnation, Outcome, Participant } from '../log-service/log-service.js';
import {
  type Answer,
  type Commit,
  type Ending,
  type Failure,
  type Output,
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
import { encodeUpdate, type Replica } from './replica.js';
import type { ShardTransaction, State, Voted } from './shard-transaction.js';
import type { ReleasedVote, Speculation } from './speculation.js';
import { failed } from './step-runner.js';
import type { Work } from './storage/local-transaction.js';

const ANSWERING: State = { kind: 'answering' };

export interface TerminationParts {
  readonly replica: Replica;
  readonly log: Incarnation;
  readonly locks: LockManager<ShardTransaction>;
  readonly speculation: Speculation<ShardTransaction>;
  /** Sends the last answer and forgets the transaction. */
  finish(transaction: ShardTransaction, answer: Answer): void;
  /** These transactions of the fast path were undone, and start over. Others may have stopped waiting for locks. */
  rerun(transactions: readonly ShardTransaction[]): void;
}

/** What a commit vote logs. */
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
  readonly #finish: TerminationParts['finish'];
  readonly #rerun: TerminationParts['rerun'];

  constructor(runtime: Runtime, parts: TerminationParts) {
    this.#runtime = runtime;
    this.#replica = parts.replica;
    this.#log = parts.log;
    this.#locks = parts.locks;
    this.#speculation = parts.speculation;
    this.#finish = parts.finish;
    this.#rerun = parts.rerun;
  }

  /** Whether a last turn that votes among these participants frees its rows at once. */
  releasesAtVote(participants: readonly Participant[]): boolean {
    return participants.length === 1 || this.#log.enforcesDependencies;
  }

  /** Ends a transaction of the fast path. */
  completeRun(transaction: ShardTransaction, work: Work, output: Output, keep: boolean): void {
    if (!transaction.readOnly && !this.#replica.requests.hasRoomFor(transaction, output)) {
      work.abort();
      this.answerFenced(transaction, this.bar(transaction, NO_ROOM_FOR_RESULT));
      return;
    }
    const sealed = keep && !transaction.readOnly ? seal(work) : undefined;
    if (isBytes(sealed)) {
      this.#commitAlone(transaction, work, { output: encode(output), changes: sealed });
      return;
    }
    work.abort();
    if (!transaction.readOnly) {
      this.#speculation.observe(transaction);
      this.#release(transaction, sealed === undefined ? output : failed(sealed));
      return;
    }
    this.#letGo(transaction);
    const finish = (): void => this.#finish(transaction, { type: 'read', output });
    if (this.#log.isFenced && !this.#speculation.isActive) return finish();
    // A timeout tells of no row. Waiting for a fence, past its deadline, it would be blamed on the log.
    if (output.type === 'failed' && output.code === 'TIMEOUT') return finish();
    this.#speculation.observe(transaction);
    this.fenceReads(transaction, finish);
  }

  /** Votes commit for an open transaction, which by now holds all its locks on all shards (rule 4). */
  commit(transaction: ShardTransaction, work: Work, participants: Participant[]): void {
    const sealed = seal(work);
    if (sealed instanceof SprintError) {
      this.#undo(transaction);
      this.#release(transaction, failed(sealed));
    } else if (participants.length === 1) {
      this.#log.release(transaction.name);
      this.#commitAlone(transaction, work, { output: null, changes: sealed });
    } else {
      this.#voteHoldingLocks(transaction, work, voted(participants, false, work), { output: null, changes: sealed });
    }
  }

  /**
   * Ends a transaction whose last turn has just run, so that it holds all its locks on all shards (rule 4), and asks
   * the other participants to vote. Returns false, having changed nothing, if the client has to end it instead.
   */
  commitLastTurn(transaction: ShardTransaction, work: Work, commit: Commit, results: readonly StepResult[]): boolean {
    const { participants, writes } = commit;
    const changes = seal(work);
    const output: Output = { type: 'results', results };
    if (changes instanceof SprintError || !this.#replica.requests.hasRoomFor(transaction, output)) return false;
    this.#speculation.observe(transaction);
    if (participants.length === 1) {
      this.#log.release(transaction.name);
      if (changes === undefined) {
        work.abort();
        this.#release(transaction, output);
      } else {
        this.#commitAlone(transaction, work, { output: encode(output), changes });
      }
      return true;
    }
    // A transaction that only reads needs a fence on each shard, and no vote.
    if (changes === undefined && !writes) return false;
    const result = { output: encode(output), changes };
    if (this.releasesAtVote(participants) && !work.exclusive) {
      this.#voteAndRelease(transaction, work, voted(participants, true, undefined), result);
    } else {
      this.#voteHoldingLocks(transaction, work, voted(participants, true, work), result);
    }
    this.#askForVotes(transaction, participants);
    return true;
  }

  /** Ends an open transaction at its client's wish. */
  rollBack(transaction: ShardTransaction): void {
    this.#undo(transaction);
    this.#release(transaction, undefined);
  }

  /** Takes away the locks of a transaction that cannot commit. The answer tells of no row, so it needs no fence. */
  abort(transaction: ShardTransaction, { code, message }: Failure): void {
    this.#finish(transaction, this.bar(transaction, { code, message }));
  }

  /** Makes sure that this incarnation never commits the transaction. */
  bar(transaction: ShardTransaction, failure: Failure): Ending {
    const ending: Ending = { type: 'aborted', ...failure };
    this.#undo(transaction);
    this.#letGo(transaction);
    this.#speculation.forget(transaction);
    if (!transaction.readOnly) this.#record(transaction, ending);
    this.#runtime.meter.count('aborts', 1, failure.code);
    return ending;
  }

  /** A replaced resource manager may still be running, and must not tell of its old state. */
  answerFenced(transaction: ShardTransaction, answer: Answer): void {
    this.fence(() => this.#finish(transaction, answer));
  }

  fence(done: () => void): void {
    this.#log.fence(done);
  }

  /** Rule 5. The fence covers the lone votes that the transaction may have seen, and its dependency the others. */
  fenceReads(transaction: ShardTransaction, done: () => void): void {
    this.fence(this.#speculation.onceCommitted(transaction, done));
  }

  /** The shard moves on at once. The vote fails only with its dependency, or if the shard has been replaced. */
  #commitAlone(transaction: ShardTransaction, work: Work, result: Result): void {
    const speculation = this.#speculation;
    const update = this.#updateOf(transaction, result);
    speculation.expose(transaction, work);
    this.#letGo(transaction);
    const recorded = speculation.onceCommitted(transaction, () => this.#committed(transaction, result.output));
    this.#log.voteSingleShard(update, recorded, speculation.dependencyOf(transaction));
  }

  #voteHoldingLocks(transaction: ShardTransaction, work: Work, state: Voted, result: Result): void {
    this.#vote(transaction, state, result, (outcome) => {
      if (outcome === 'commit') {
        work.commit();
        this.#letGo(transaction);
        this.#committed(transaction, result.output);
      } else {
        work.abort();
        this.#runtime.meter.count('aborts', 1, 'CONFLICT');
        this.#release(transaction, undefined);
        this.#locks.settle();
      }
    });
  }

  #voteAndRelease(transaction: ShardTransaction, work: Work, state: Voted, result: Result): void {
    this.#vote(transaction, state, result, (outcome) => {
      if (outcome === 'abort') return this.#takeBack(vote);
      this.#letGo(transaction);
      this.#speculation.commit(vote);
      this.#committed(transaction, result.output);
    });
    const vote = this.#speculation.release(transaction, transaction.name, work);
    this.#locks.releaseRows(transaction);
    this.#runtime.meter.count('released_votes');
  }

  #vote(transaction: ShardTransaction, state: Voted, result: Result, decided: (outcome: Outcome) => void): void {
    const update = this.#updateOf(transaction, result);
    // The shard knows the outcome early if it hears first that the dependency has aborted.
    const unlessUndone = (outcome: Outcome): void => {
      if (transaction.state === state) decided(outcome);
    };
    transaction.state = state;
    const dependency = this.#speculation.dependencyOf(transaction);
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

  /** A released vote has aborted. The log counts no vote that names it, so its dependents are free to start over. */
  #takeBack(vote: ReleasedVote<ShardTransaction>): void {
    const undone = this.#speculation.abort(vote, (dependent) => this.#undo(dependent));
    this.#runtime.meter.count('undone_transactions', undone.length);
    for (const transaction of undone) if (transaction.run === undefined) this.abort(transaction, UNDONE);
    this.#rerun(undone.filter(({ run }) => run !== undefined));
  }

  #updateOf(transaction: ShardTransaction, { output, changes }: Result): Uint8Array {
    return encodeUpdate(transaction, this.#runtime.clock.wallMs(), output, changes);
  }

  #committed(transaction: ShardTransaction, output: Uint8Array | null): void {
    const ending: Ending = { type: 'committed', output };
    this.#record(transaction, ending);
    this.#runtime.meter.count('commits');
    this.#runtime.meter.observe('transaction_ms', this.#runtime.clock.nowMs() - transaction.startedMs);
    this.#finish(transaction, ending);
  }

  /** The ending is recorded only behind the fence. Until then, what the transaction read may yet be taken back. */
  #release(transaction: ShardTransaction, output: Output | undefined): void {
    const ending: Ending = { type: 'released', output: output === undefined ? null : encode(output) };
    if (output?.type === 'failed') this.#runtime.meter.count('aborts', 1, output.code);
    this.#letGo(transaction);
    this.fenceReads(transaction, () => {
      this.#record(transaction, ending);
      this.#finish(transaction, ending);
    });
  }

  /** Rolls back the work that the transaction's locks still protect. */
  #undo({ name, state }: ShardTransaction): void {
    if (state.kind === 'voted') state.lockedWork?.abort();
    if (state.kind !== 'open') return;
    state.work.abort();
    this.#log.release(name);
  }

  #letGo(transaction: ShardTransaction): void {
    transaction.state = ANSWERING;
    this.#locks.release(transaction);
  }

  #record(transaction: ShardTransaction, ending: Ending): void {
    this.#replica.requests.record(transaction, ending, this.#runtime.clock.wallMs());
  }
}

function voted(participants: Participant[], first: boolean, lockedWork: Work | undefined): Voted {
  return { kind: 'voted', participants, first, lockedWork, ticks: 0, quietTicks: 0 };
}

function seal(work: Work): Uint8Array | undefined | SprintError {
  if (work.rolledBack) return rolledBack();
  try {
    return work.seal();
  } catch (error) {
    if (error instanceof SprintError) return error;
    throw error;
  }
}
