// Runs TPC-C on SprintDB, using only its public interface.

import { type Database, SprintError, type Transaction } from 'sprintdb';
import { PARTS, type RunBoth, type RunPart, transactionsOf } from './parts.js';
import { sendSteps } from './steps.js';
import type { System } from './system.js';

/** In the 'procedures' style each part is one procedure call. In the 'sql' style the client sends each statement. */
export type Style = 'procedures' | 'sql';

/** The module that a cluster's `procedures` setting must name for the 'procedures' style. */
export const PROCEDURES_MODULE = new URL('./procedures.js', import.meta.url);

/** Loading and checking read or write far more at a time than any transaction of the mix. */
const BULK = { timeoutMs: 120_000 };
const OUTCOME_ATTEMPTS = 10;

const COMMIT = { commit: true };

const calling =
  (tx: Transaction): RunPart =>
  (name, input, last) =>
    tx.call(`tpcc_${name}`, input, last ? COMMIT : undefined);

const sending =
  (tx: Transaction): RunPart =>
  (name, input, last = false) =>
    sendSteps(PARTS[name](input), last, (sql, params, commit) => tx.query(sql, params, commit ? COMMIT : undefined));

export function createSprintSystem(db: Database, style: Style): System {
  const within = style === 'procedures' ? calling : sending;
  let retries = 0;
  const together = <Output>(body: (run: RunPart) => Promise<Output>): Promise<Output> => {
    let attempts = 0;
    return db.transaction((tx) => {
      if (attempts++ > 0) retries++;
      return body(within(tx));
    });
  };
  const alone: RunPart =
    style === 'procedures'
      ? (name, input) => db.call(`tpcc_${name}`, input)
      : (name, input) => together((run) => run(name, input, true));
  const both: RunBoth = (...parts) => db.callAll(parts.map(([name, input]) => [`tpcc_${name}`, input]));

  return {
    transactions: transactionsOf({ alone, together, both: style === 'procedures' ? both : undefined }),
    get retries() {
      return retries;
    },
    // A procedure cannot write a replicated table.
    populate: (portion) =>
      style === 'procedures' && portion.kind !== 'items'
        ? db.call('tpcc_populate', portion, BULK)
        : db.transaction((tx) => sending(tx)('populate', portion), BULK),
    query: async (sql, params) => (await db.query<number[]>(sql, params, { ...BULK, rowMode: 'array' })).rows,
    shardOf: (warehouse) => db.locate('warehouse', warehouse),
    didCommit: (error) => didCommit(db, error),
  };
}

async function didCommit(db: Database, error: unknown, attempts: number = OUTCOME_ATTEMPTS): Promise<boolean> {
  if (!(error instanceof SprintError)) throw error;
  if (error.code === 'CONFLICT' || error.code === 'TIMEOUT' || error.code === 'UNAVAILABLE') return false;
  if (error.transactionId === undefined || attempts === 0) throw error;
  try {
    return (await db.outcome(error.transactionId)) === 'committed';
  } catch (again) {
    if (!(again instanceof SprintError && again.code === 'OUTCOME_UNKNOWN')) throw again;
    return didCommit(db, again, attempts - 1);
  }
}

export async function hasProcedures(db: Database): Promise<boolean> {
  try {
    return await db.call('tpcc_present', null);
  } catch (error) {
    if (error instanceof SprintError && error.code === 'MISUSE') return false;
    throw error;
  }
}
