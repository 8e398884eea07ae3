// The ways in which a transaction ends on a shard, and when its answer may leave: a commit once the log
// has decided it (rule 1), and anything else that tells of what was read once it is fenced (rule 5).

import type { Incarnation, Participant } from '../log-service/log-service.js';
import { encode } from '../runtime/codec.js';
import type { Runtime } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { LockManager } from './locks/lock-manager.js';
import { type Answer, type Ending, type Failure, type Output, rolledBack } from './messages.js';
import { encodeUpdate, type Replica } from './replica.js';
import type { ShardTransaction, State } from './shard-transaction.js';
import type { Work } from './sqlite/work.js';
import { failed } from './step-runner.js';

const ANSWERING: State = { kind: 'answering' };
const NO_ROOM: Failure = {
  code: 'LIMIT',
  message: 'The shard remembers too many large results, so this was rolled back. Return less, or wait ten minutes.',
};

export class Termination {
  readonly #runtime: Runtime;
  readonly #replica: Replica;
  readonly #log: Incarnation;
  readonly #locks: LockManager<ShardTransaction>;
  readonly #finish: (transaction: ShardTransaction, answer: Answer) => void;

  /** `finish` sends the last answer and forgets the transaction. */
  constructor(
    runtime: Runtime,
    parts: { replica: Replica; log: Incarnation; locks: LockManager<ShardTransaction> },
    finish: (transaction: ShardTransaction, answer: Answer) => void,
  ) {
    this.#runtime = runtime;
    this.#replica = parts.replica;
    this.#log = parts.log;
    this.#locks = parts.locks;
    this.#finish = finish;
  }

  /** Ends a transaction of the fast path. */
  completeRun(transaction: ShardTransaction, work: Work, output: Output, keep: boolean): void {
    if (!transaction.readOnly && !this.#replica.requests.hasRoomFor(transaction, output)) {
      work.abort();
      this.answerFenced(transaction, this.bar(transaction, NO_ROOM));
      return;
    }
    const sealed = keep && !transaction.readOnly ? seal(work) : undefined;
    if (sealed instanceof Uint8Array) {
      this.#commitAlone(transaction, work, encode(output), sealed);
      return;
    }
    work.abort();
    if (!transaction.readOnly) {
      this.#release(transaction, sealed === undefined ? output : failed(sealed));
      return;
    }
    this.#letGo(transaction);
    // A timeout tells of no row. Waiting for a fence, past its deadline, it would be blamed on the log.
    if (output.type === 'failed' && output.code === 'TIMEOUT') this.#finish(transaction, { type: 'read', output });
    else this.answerFenced(transaction, { type: 'read', output });
  }

  /** Votes commit for an open transaction, which by now holds all its locks on all shards (rule 4). */
  commit(transaction: ShardTransaction, work: Work, participants: readonly Participant[]): void {
    const sealed = seal(work);
    if (sealed instanceof SprintError) {
      this.#undo(transaction);
      this.#release(transaction, failed(sealed));
    } else if (participants.length === 1) {
      this.#log.release(transaction.name);
      this.#commitAlone(transaction, work, null, sealed);
    } else {
      this.#vote(transaction, work, participants, sealed);
    }
  }

  /** Ends an open transaction at its client's wish. */
  rollBack(transaction: ShardTransaction): void {
    this.#undo(transaction);
    this.#release(transaction, undefined);
  }

  /** Takes away the locks of a transaction that has not voted. The answer tells of no row, so it needs no fence. */
  abort(transaction: ShardTransaction, { code, message }: Failure): void {
    this.#finish(transaction, this.bar(transaction, { code, message }));
  }

  /** Makes sure that this incarnation never commits the transaction. */
  bar(transaction: ShardTransaction, failure: Failure): Ending {
    const ending: Ending = { type: 'aborted', ...failure };
    this.#undo(transaction);
    this.#letGo(transaction);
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

  /** The shard moves on at once. If this vote does not count, no later one does, and the shard is replaced. */
  #commitAlone(transaction: ShardTransaction, work: Work, output: Uint8Array | null, changes?: Uint8Array): void {
    const update = encodeUpdate(transaction, this.#runtime.clock.wallMs(), output, changes);
    work.commit();
    this.#letGo(transaction);
    this.#log.voteAlone(update, () => this.#committed(transaction, output));
  }

  #vote(transaction: ShardTransaction, work: Work, participants: readonly Participant[], changes?: Uint8Array): void {
    const update = encodeUpdate(transaction, this.#runtime.clock.wallMs(), null, changes);
    transaction.state = { kind: 'voted', quietTicks: 0 };
    this.#log.vote(transaction.name, participants, update, (outcome) => {
      if (outcome === 'commit') {
        work.commit();
        this.#letGo(transaction);
        this.#committed(transaction, null);
      } else {
        work.abort();
        this.#runtime.meter.count('aborts', 1, 'CONFLICT');
        this.#release(transaction, undefined);
        this.#locks.settle();
      }
    });
  }

  #committed(transaction: ShardTransaction, output: Uint8Array | null): void {
    const ending: Ending = { type: 'committed', output };
    this.#record(transaction, ending);
    this.#runtime.meter.count('commits');
    this.#runtime.meter.observe('transaction_ms', this.#runtime.clock.nowMs() - transaction.startedMs);
    this.#finish(transaction, ending);
  }

  #release(transaction: ShardTransaction, output: Output | undefined): void {
    const ending: Ending = { type: 'released', output: output === undefined ? null : encode(output) };
    if (output?.type === 'failed') this.#runtime.meter.count('aborts', 1, output.code);
    this.#letGo(transaction);
    this.#record(transaction, ending);
    this.answerFenced(transaction, ending);
  }

  #undo(transaction: ShardTransaction): void {
    if (transaction.state.kind !== 'open') return;
    transaction.state.work.abort();
    this.#log.release(transaction.name);
  }

  #letGo(transaction: ShardTransaction): void {
    transaction.state = ANSWERING;
    this.#locks.release(transaction);
  }

  #record(transaction: ShardTransaction, ending: Ending): void {
    this.#replica.requests.record(transaction, ending, this.#runtime.clock.wallMs());
  }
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
