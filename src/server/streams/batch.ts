// Runs the steps of a batch. A client has seen nothing of a transaction that began in the same batch, so after a
// conflict the batch returns to that transaction's beginning.

import { SprintError } from '../../runtime/sprint-error.js';
import { yieldTurn } from '../../runtime/timers.js';
import {
  type Condition,
  type Failure,
  failureOf,
  type Outcome,
  type Statement,
  type Step,
} from '../protocol/messages.js';
import { type Prepared, prepare } from '../statements/prepared.js';
import type { Connection } from './connection.js';
import { type Mark, type Reply, TOO_LARGE } from './reply.js';

/** Steps that fail or are skipped never wait, so a long batch of them would hold the thread. */
const STEPS_PER_TURN = 256;

/**
 * After an error with one of these codes, running the steps again would only take as long, or would commit what has been
 * cancelled. They all report it.
 */
const FINAL_CODES = new Set(['TIMEOUT', 'UNAVAILABLE', 'CANCELLED']);

/** Whether a step has succeeded, has failed, or was skipped. */
type Status = 'ok' | 'error' | undefined;

export class Batch {
  readonly #connection: Connection;
  readonly #steps: readonly Step[];
  readonly #reply: Reply;
  readonly #outcomes: Outcome[] = [];
  /** The step after the one that began the open transaction. */
  #restartAt: { readonly step: number; readonly mark: Mark } | undefined;

  constructor(connection: Connection, steps: readonly Step[], reply: Reply) {
    this.#connection = connection;
    this.#steps = steps;
    this.#reply = reply;
  }

  /** Throws if a transaction's outcome is unknown, because no condition could then be decided. */
  async run(): Promise<Outcome[]> {
    const connection = this.#connection;
    const outcomes = this.#outcomes;
    const statusOf = (step: number): Status => statusIn(outcomes[step]);
    for (let count = 1, step = this.#steps[0]; step && !connection.isClosed; step = this.#steps[outcomes.length]) {
      const isAutocommit = connection.transaction === undefined;
      if (!holds(step.condition, statusOf, isAutocommit)) outcomes.push(undefined);
      else if (!isAutocommit || !(await this.#runWholeTransaction())) await this.#runStep(step.statement);
      if (count++ % STEPS_PER_TURN === 0) await yieldTurn();
    }
    return outcomes;
  }

  async #runStep(statement: Statement): Promise<void> {
    const connection = this.#connection;
    const { transaction } = connection;
    try {
      this.#outcomes.push(await connection.execute(statement, this.#reply));
      if (!transaction) this.#restartAt = { step: this.#outcomes.length, mark: this.#reply.mark };
    } catch (error) {
      if (!(error instanceof SprintError) || error.code === 'OUTCOME_UNKNOWN') throw error;
      if (error.code === 'CONFLICT' && transaction?.isUnseen && this.#restartAt) {
        this.#outcomes.length = this.#restartAt.step;
        this.#reply.rewind(this.#restartAt.mark);
        await transaction.restart();
      } else {
        this.#outcomes.push(failureOf(error));
      }
    }
  }

  /**
   * If the next steps are a whole transaction, tries them in the hope that all succeed. Returns false if they have to
   * run one by one, which is also how the step that fails is found.
   */
  async #runWholeTransaction(): Promise<boolean> {
    const statements = this.#wholeTransaction();
    if (statements === undefined) return false;
    try {
      for (const outcome of await this.#connection.executeWhole(statements, this.#reply)) this.#outcomes.push(outcome);
      return true;
    } catch (error) {
      if (!(error instanceof SprintError) || error.code === 'OUTCOME_UNKNOWN') throw error;
      if (!FINAL_CODES.has(error.code)) return false;
      await this.#runStep(statements[0] as Statement);
      this.#connection.transaction?.fail(error);
      return true;
    }
  }

  /** Returns the statements from a BEGIN to its COMMIT, if all are plain ones that would run as long as none fails. */
  #wholeTransaction(): Statement[] | undefined {
    const first = this.#outcomes.length;
    const statusOf = (step: number): Status => (step < first ? statusIn(this.#outcomes[step]) : 'ok');
    const statements: Statement[] = [];
    for (let step = this.#steps[first]; step; step = this.#steps[first + statements.length]) {
      const prepared = tryToPrepare(step.statement);
      const verb = prepared?.control?.verb;
      const isFirst = statements.push(step.statement) === 1;
      if (!prepared || !holds(step.condition, statusOf, isFirst)) return undefined;
      if (verb === 'commit' && !isFirst) return statements;
      if (isFirst ? verb !== 'begin' : prepared.isSpecial) return undefined;
    }
    return undefined;
  }
}

/** A script is a batch in which each statement runs if the one before it has succeeded. */
export function stepsOfScript(statements: readonly string[]): Step[] {
  return statements.map((sql, index) => ({
    condition: index === 0 ? undefined : { type: 'ok', step: index - 1 },
    statement: { sql, args: [], namedArgs: [], wantRows: false },
  }));
}

export function firstFailure(outcomes: readonly Outcome[]): Failure | undefined {
  return outcomes.find((outcome): outcome is Failure => statusIn(outcome) === 'error');
}

function statusIn(outcome: Outcome): Status {
  return outcome && (outcome.type === 'result' || outcome.code === TOO_LARGE ? 'ok' : 'error');
}

function holds(condition: Condition | undefined, statusOf: (step: number) => Status, isAutocommit: boolean): boolean {
  switch (condition?.type) {
    case undefined:
      return true;
    case 'ok':
    case 'error':
      return statusOf(condition.step) === condition.type;
    case 'not':
      return !holds(condition.condition, statusOf, isAutocommit);
    case 'and':
      return condition.conditions.every((each) => holds(each, statusOf, isAutocommit));
    case 'or':
      return condition.conditions.some((each) => holds(each, statusOf, isAutocommit));
    case 'is_autocommit':
      return isAutocommit;
  }
}

function tryToPrepare({ sql }: Statement): Prepared | undefined {
  try {
    return prepare(sql);
  } catch (error) {
    if (error instanceof SprintError) return undefined;
    throw error;
  }
}
